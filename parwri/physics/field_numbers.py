"""The numbers that the field crew has given the stations."""

from dataclasses import dataclass

from parwri.arrays import Real


@dataclass(frozen=True, eq=False)
class FieldNumbers:
    """For the real sources and the real receivers, each with a row in the order of parwri's own.

    A row has a record or a channel, a line, and a station. Zero stands for none, or for several.
    """

    sources: Real
    receivers: Real

    def words(self, kind: str, number: int) -> list[str]:
        """Those that tell more than parwri's own `number` of a "shot" or a "receiver"."""
        first, line, station = (self.sources if kind == "shot" else self.receivers)[number - 1]
        found = {"record" if kind == "shot" else "channel": first, "station": station}
        found = {name: x for name, x in found.items() if x not in (0, number)}
        if line > 0 and station:
            found = {"line": line} | found
        return [f"{name} {x:.10g}" for name, x in found.items()]
