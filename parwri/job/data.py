"""The job's [data] table. Most keys concern files of traces alone."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, Strict, model_validator

from parwri.job.base import Count, FilePath, Flag, NonNegative, Number, Positive, Table, Whole

FOR_ANY_DATA = {
    *("path", "noise", "condition", "combine", "measure"),
    *("exclude", "weights", "component"),
}
_FOR_ANY_TRACES = {"mute_before", "mute_after", "window", "taper", "spreading"}
HeaderField = Annotated[int, Strict()] | str  # first byte, or the Seismic Unix or segyio name


class Headers(Table):
    """z is depth minus elevation. 0 names no field."""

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
    """The line t = time + offset / velocity, with a cosine ramp of `taper` seconds."""

    time: Number = 0.0
    velocity: Positive | None = None
    taper: NonNegative = 0.05


class EarlyWindow(Table):
    """From `before` the first break to `after` it (s). Its ends are cosine ramps."""

    before: Positive
    after: Positive


class ColumnFile(Table):
    """A table of numbers. `columns` names them where its own header does not."""

    path: FilePath
    columns: list[str] | None = None


def as_file(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class Exclude(Table):
    """Shots and receivers count from 1, in the order that the log and `parwri info` use."""

    shots: list[Count] = Field(default=[])
    receivers: list[Count] = Field(default=[])
    records: list[Whole] = Field(default=[])  # the field's numbers
    channels: list[Whole] = Field(default=[])
    traces: list[tuple[Count, Count]] = Field(default=[])
    outside: Flag = False  # the stations beyond the grid


class DataTable(Table):
    path: FilePath | None = None
    noise: Annotated[NonNegative, Field(lt=1)] | None = None  # ‖noise‖/‖data‖
    condition: Flag = True
    combine: Flag = True
    measure: Flag = True
    exclude: Exclude = Exclude()
    weights: Annotated[ColumnFile, BeforeValidator(as_file)] | None = None

    component: (
        Literal["pressure", "vertical", "crossline", "inline"] | Annotated[int, Strict()] | None
    ) = None
    sample_format: Literal["ibm", "ieee"] | None = None
    sources: Annotated[ColumnFile, BeforeValidator(as_file)] | None = None
    receivers: Annotated[ColumnFile, BeforeValidator(as_file)] | None = None
    navigation: Annotated[list[FilePath], BeforeValidator(_listed), Field(min_length=1)] | None = (
        None
    )
    shifts: Annotated[ColumnFile, BeforeValidator(as_file)] | None = None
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
    def placed_apart(self) -> bool:
        """Whether other files than the traces' give any positions."""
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
