"""Define the job's [data] table. Most of its keys apply only to trace files."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, Strict, model_validator

from parwri.job.base import Count, FilePath, Flag, NonNegative, Number, Positive, Table, Whole

FOR_ANY_DATA = {
    *("path", "noise", "condition", "combine", "measure"),
    *("exclude", "weights", "component"),
}
_FOR_ANY_TRACES = {"mute_before", "mute_after", "window", "taper", "spreading"}
Component = Literal["pressure", "vertical", "crossline", "inline"]
HeaderField = Annotated[int, Strict()] | str  # first byte, or the Seismic Unix or segyio name


def _several(components: list[Component]) -> list[Component]:
    if len(set(components)) < max(len(components), 2):
        raise ValueError("a list has two or more components, and each of them once")
    return components


Components = Annotated[list[Component], AfterValidator(_several)]


class Headers(Table):
    """This names the header field of each quantity, or 0 for none. z is depth minus elevation."""

    source_x: HeaderField = "sx"
    source_y: HeaderField = "sy"
    source_depth: HeaderField = "sdepth"
    source_elevation: HeaderField = "selev"
    receiver_x: HeaderField = "gx"
    receiver_y: HeaderField = "gy"
    receiver_depth: HeaderField = 0
    receiver_elevation: HeaderField = "gelev"
    source_water_depth: HeaderField = "swdep"
    receiver_water_depth: HeaderField = "gwdep"
    delay: HeaderField = "delrt"
    source_station: HeaderField = "ep"
    receiver_station: HeaderField = 0
    source_line: HeaderField = 0
    receiver_line: HeaderField = 0


class Mute(Table):
    """This is the mute line t = time + offset / velocity, with a cosine ramp of `taper` seconds."""

    time: Number = 0.0
    velocity: Positive | None = None
    taper: NonNegative = 0.05


class EarlyWindow(Table):
    """This cosine-tapered window runs from `before` the first break to `after` it (s)."""

    before: Positive
    after: Positive


class ColumnFile(Table):
    """This is a file with a table of numbers. `columns` names them if its headings do not."""

    path: FilePath
    columns: list[str] | None = None


def _as_file(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


ColumnSpec = Annotated[ColumnFile, BeforeValidator(_as_file)]
_Paths = Annotated[list[FilePath], BeforeValidator(_listed), Field(min_length=1)]


class Exclude(Table):
    """This lists the data to leave out. Stations count from 1, as in the log and `parwri info`."""

    shots: list[Count] = Field(default=[])
    receivers: list[Count] = Field(default=[])
    records: list[Whole] = Field(default=[])  # field record numbers
    channels: list[Whole] = Field(default=[])
    traces: list[tuple[Count, Count]] = Field(default=[])
    outside: Flag = False  # leaves out the stations beyond the grid


class DataTable(Table):
    path: FilePath | None = None
    noise: Annotated[NonNegative, Field(lt=1)] | None = None  # ‖noise‖/‖data‖
    condition: Flag = True
    combine: Flag = True
    measure: Flag = True
    exclude: Exclude = Exclude()
    weights: ColumnSpec | None = None

    component: Component | Annotated[int, Strict()] | Components | None = None
    sample_format: Literal["ibm", "ieee"] | None = None
    sources: ColumnSpec | None = None
    receivers: ColumnSpec | None = None
    navigation: _Paths | None = None
    shifts: ColumnSpec | None = None
    delay: Number | None = None  # s
    dt: Positive | None = None
    byte_order: Literal["little", "big"] | None = None
    headers: Headers = Headers()
    unit: Literal["m", "ft"] | None = None
    source_z: Number | None = None
    receiver_z: Number | None = None
    source_depth: NonNegative | None = None  # under the surface
    receiver_depth: NonNegative | None = None
    elevation_positive: Literal["up", "down"] = "up"
    origin: tuple[Number, Number] | None = None
    azimuth: Number | None = None
    snap: Positive | None = None

    mute_before: Mute | None = None
    mute_after: Mute | None = None
    window: EarlyWindow | None = None
    taper: NonNegative = 0.0
    spreading: Positive | None = None  # m/s

    @property
    def trace_keys(self) -> list[str]:
        return sorted(self.model_fields_set - FOR_ANY_DATA)

    @property
    def has_position_files(self) -> bool:
        """Return whether any positions come from separate files rather than trace headers."""
        return bool(self.sources or self.receivers or self.navigation)

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if self.path is None and (keys := sorted(set(self.trace_keys) - _FOR_ANY_TRACES)):
            raise ValueError(f"`path` is required for `{keys[0]}`")
        for side in ("source", "receiver"):
            if None not in (getattr(self, f"{side}_z"), getattr(self, f"{side}_depth")):
                raise ValueError(f"give one of `{side}_z` and `{side}_depth`")
        if self.navigation and (self.sources or self.receivers):
            raise ValueError("give `navigation`, or `sources` and `receivers`")
        if self.azimuth is not None and self.origin is None:
            raise ValueError("`azimuth` needs `origin`")
        return self
