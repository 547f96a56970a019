"""A table's rows name stations by their field numbers, their positions or parwri's numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.geometry import Recording
from parwri.io.text.places import PLACES, SIDES, depths, of_side, on_map
from parwri.io.text.tables import Columns
from parwri.survey.geometry import Survey

NAMES = (
    *("shot", "receiver", "record", "channel", "station", "line"),
    *(f"{side}_{word}" for side in SIDES for word in ("station", "line", *PLACES)),
)
_NEAR = 0.02  # a position may miss its station by this fraction of the longest offset
_CLEAR = 3.0  # the next station must be so many times as far away
_MOST = 0.9  # this fraction of a table's rows counts as nearly all
_AMBIGUOUS = -2  # stands for a row where several stations match


def _looked_up(keys: Real, values: Index, wanted: Real) -> Index:
    """Return the value of each `wanted` row among the `keys` (n, k), −1 or `_AMBIGUOUS`."""
    _, which = np.unique(np.vstack([keys, wanted]), axis=0, return_inverse=True)
    own, asked = np.split(which.ravel(), [len(keys)])
    least, most = np.full(which.max() + 1, np.iinfo(int).max), np.full(which.max() + 1, -1)
    np.minimum.at(least, own, values)
    np.maximum.at(most, own, values)
    return np.where(least < most, _AMBIGUOUS, most)[asked]


def _nearest(stations: Real, points: Real, reach: float) -> Index:
    """Return each point's station, −1 if none is near, or `_AMBIGUOUS` if two are about as near."""
    distance, rows = KDTree(stations).query(points, 2)
    clear = _CLEAR * distance[:, 0] < distance[:, 1]
    return np.where(distance[:, 0] > reach, -1, np.where(clear, rows[:, 0], _AMBIGUOUS))


@dataclass(frozen=True, eq=False)
class StationLookup:
    """This finds the stations of a whole `survey`, which may come from a `recording`.

    Stations are returned as rows from 0, or as −1 if the data lack them. Warnings go to `notes`.
    """

    survey: Survey
    recording: Recording | None
    notes: list[str]

    @cached_property
    def _files(self) -> tuple[Index, Index, Index]:
        """These are the record, the channel and the survey's trace of each live file trace."""
        if (source := self.recording) is None:
            raise InputError("only shot records have numbers for records and channels")
        live = source.trace >= 0
        return source.numbers[source.record[live]], source.channel[live], source.trace[live]

    def _by_number(self, table: Columns, name: str) -> Index:
        numbers, count = table[name], self.survey.shape[name == "receiver"]
        if (wrong := (numbers % 1 != 0) | (numbers < 1) | (numbers > count)).any():
            row, (ns, nr) = np.argmax(wrong), self.survey.shape
            raise table.fault(
                row,
                f"it names {name} {numbers[row]:g}, but there are {ns} shots and {nr} receivers. "
                "If these are the field's numbers, head them `record` and `channel`",
            )
        return numbers.astype(int) - 1

    def by_record(self, numbers: Real) -> Index:
        """Return the shot of each record number, −1 for none, or −2 for several."""
        record, _, trace = self._files
        count = len(self.survey.sources)
        pairs = np.unique(record.astype(np.int64) * count + self.survey.shot[trace])
        record, shot = np.divmod(pairs, count)
        return _looked_up(record[:, None], shot, numbers[:, None])

    def _by_channel(self, shots: Index, numbers: Real) -> Index:
        _, channel, trace = self._files
        keys = np.column_stack([self.survey.shot[trace], channel])
        return _looked_up(keys, self.survey.receiver[trace], np.column_stack([shots, numbers]))

    def _by_station(self, table: Columns, side: str) -> Index:
        field, own = self.survey.field, of_side(table, side).values
        if side == "receiver":
            own = {name: table[name] for name in ("station", "line") if name in table} | own
        keys = None if field is None else (field.sources, field.receivers)[side == "receiver"]
        if keys is None or not keys[:, 2].any():
            raise InputError(
                f"the data have no numbers for the {side}s' stations. `data.headers.{side}_station`"
                " or `data.navigation` gives them"
            )
        wanted = [own["station"]]
        if "line" in own and keys[:, 1].any():
            wanted.insert(0, own["line"])
        return _looked_up(keys[:, -len(wanted) :], np.arange(len(keys)), np.column_stack(wanted))

    def _interpretations(self, places: Columns) -> list[tuple[list[int], Real]]:
        """List the ways to read the positions, each as axes of the grid and values on them.

        The map comes before the grid. A table's heights may have another datum, so they come last.
        """
        (x, y), z, ndim = on_map(places), depths(places), self.survey.sources.shape[1]
        flat = [x[:, None]]
        if ndim == 3:
            if y is None:
                raise InputError(f"{places.path} has positions without a y, for a 3D grid")
            flat = [np.column_stack([y, x])]
        if y is not None and self.recording is not None:
            turned = self.recording.frame.to_grid(np.column_stack([x, y]))
            flat.insert(0, turned[:, : ndim - 1][:, ::-1])
        found = [(list(range(1, ndim)), points) for points in flat]
        if z is not None:
            found += [(list(range(ndim)), np.column_stack([z, points])) for points in flat]
        return found

    def _by_position(self, places: Columns, shots: Index | None, side: str) -> Index:
        """Match positions. A receiver is sought among those of its shot, if `shots` are given."""
        survey, matches = self.survey, []
        stations = survey.sources if side == "source" else survey.receivers
        reach = _NEAR * survey.longest
        for axes, points in self._interpretations(places):
            if shots is None:
                rows = _nearest(stations[:, axes], points, reach)
            else:
                rows, order = np.full(len(points), -1), np.argsort(shots)
                for some in np.split(order, 1 + np.flatnonzero(np.diff(shots[order]))):
                    if shots[some[0]] >= 0 and len(own := survey.receivers_of(shots[some[0]])):
                        near = _nearest(stations[own][:, axes], points[some], reach)
                        rows[some] = np.where(near < 0, near, own[near.clip(0)])
            matches.append(rows)
        best = max(matches, key=lambda rows: np.count_nonzero(rows >= 0))
        return np.where(best == _AMBIGUOUS, -1, best)

    def _first_match(
        self, table: Columns, what: str, ways: dict[str, Callable[[], Index]]
    ) -> Index:
        """Use the first of the `ways` that matches most rows, and none of them ambiguously."""
        errors = []
        for name, way in ways.items():
            try:
                rows = way()
                if (several := rows == _AMBIGUOUS).any():
                    raise table.fault(np.argmax(several), f"several {what}s have this {name}")
                if 2 * np.sum(rows >= 0) < len(rows):
                    cause = f"no {what} has this {name}, nor that of most rows"
                    raise table.fault(np.argmax(rows < 0), cause)
            except InputError as error:
                errors.append(error)
            else:
                self.notes.extend(f"warning: {error}. So its {name}s are used" for error in errors)
                return rows
        if not errors:
            raise InputError(
                f"{table.path} has no column that names the {what}s. Head them shot and receiver, "
                "record and channel, source_station and receiver_station, or source_x and "
                "receiver_x"
            )
        raise errors[0]

    def _by_number_or_record(self, table: Columns) -> Index:
        """Match a "shot" column beside channels, where it may well mean the field record."""
        try:
            records = self.by_record(table["shot"])
        except InputError:
            return self._by_number(table, "shot")
        own = table["shot"] - 1
        if (records == -1).all() or np.array_equal(records, own):
            return self._by_number(table, "shot")
        if own.max() >= len(self.survey.sources):
            return records
        raise InputError(
            f"{table.path}: its shots may be records or parwri's numbers, which differ. Head them "
            "`record`, or give their positions"
        )

    def shots(self, table: Columns) -> Index:
        places, ways = of_side(table, "source"), dict[str, Callable[[], Index]]()
        if "record" in table:
            ways["record"] = lambda: self.by_record(table["record"])
        if "station" in places:
            ways["station"] = lambda: self._by_station(table, "source")
        if "x" in places or "easting" in places:
            ways["position"] = lambda: self._by_position(places, None, "source")
        if "shot" in table and "channel" in table and "receiver" not in table:
            ways["number"] = lambda: self._by_number_or_record(table)
        elif "shot" in table:
            ways["number"] = lambda: self._by_number(table, "shot")
        rows = self._first_match(table, "shot", ways)
        if self.recording is not None and list(ways) == ["number"] and "channel" not in table:
            self._warn_if_field_numbers(table, "shot", rows, self.by_record(table["shot"]))
        return rows

    def receivers(self, table: Columns, shots: Index | None) -> Index:
        """Return each row's receiver. A channel names one only together with its shot."""
        places, ways = of_side(table, "receiver"), dict[str, Callable[[], Index]]()
        if "channel" in table and shots is not None:
            ways["channel"] = lambda: self._by_channel(shots, table["channel"])
        if "station" in places or "station" in table:
            ways["station"] = lambda: self._by_station(table, "receiver")
        if "x" in places or "easting" in places:
            ways["position"] = lambda: self._by_position(places, shots, "receiver")
        if "receiver" in table:
            ways["number"] = lambda: self._by_number(table, "receiver")
        rows = self._first_match(table, "receiver", ways)
        if self.recording is not None and list(ways) == ["number"]:
            fullest = np.full(len(table), np.argmax(self.survey.folds()[0]))
            others = self._by_channel(fullest if shots is None else shots, table["receiver"])
            self._warn_if_field_numbers(table, "receiver", rows, others)
        return rows

    def _warn_if_field_numbers(self, table: Columns, name: str, rows: Index, others: Index) -> None:
        """Warn if the numbers could be field numbers, which would mean the `others`."""
        if np.mean(others >= 0) > _MOST and (rows != others)[others >= 0].any():
            word = "record" if name == "shot" else "channel"
            self.notes.append(
                f"warning: {table.path}: `{name}` is taken as parwri's number, which rises with "
                f"x, and the field's {word}s run otherwise. If it is theirs, head it `{word}`"
            )

    def of_channels(self, numbers: Real) -> Index:
        """Return which of these distinct channels each of the survey's traces is, or −1."""
        _, channel, trace = self._files
        if len(lacking := numbers[~np.isin(numbers, channel)]) == len(numbers):
            raise InputError(f"no live trace has the channel {lacking[0]:g}")
        found = np.full(self.survey.count, -1)
        found[trace] = _looked_up(numbers[:, None], np.arange(len(numbers)), channel[:, None])
        return found

    def traces(self, table: Columns) -> tuple[Index, Index]:
        """Return each row's shot and receiver. Both are −1 where the data lack either."""
        shots = self.shots(table)
        receivers = self.receivers(table, shots)
        if (lacking := (shots < 0) | (receivers < 0)).any():
            self.notes.append(
                f"{table.path}: {lacking.sum()} rows name no live trace, and are left out. "
                f"The first is on line {table.lines[np.argmax(lacking)]}"
            )
        return np.where(lacking, -1, shots), np.where(lacking, -1, receivers)

    def field_numbers(self, part: Survey) -> dict[str, Index]:
        """Return a `part`'s records and channels, if unambiguous and unlike parwri's numbers."""
        if self.recording is None:
            return {}
        record, channel, trace = self._files
        first = np.unique(trace, return_index=True)[1][part.places_in(self.survey)]
        shot, receiver = part.labels[0][part.shot] - 1, part.labels[1][part.receiver] - 1
        found = {}
        if np.array_equal(self.by_record(record[first]), shot):
            found["record"] = record[first]
        if np.array_equal(self._by_channel(shot, channel[first]), receiver):
            found["channel"] = channel[first]
        own = {"record": shot + 1, "channel": receiver + 1}
        return found if any((x != own[name]).any() for name, x in found.items()) else {}
