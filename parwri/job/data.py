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
    """A header field is given by its first byte, its Seismic Unix name or its segyio name. 0 names
    no field.
    """

    source_x: HeaderField = "sx"
    """The source's easting."""
    source_y: HeaderField = "sy"
    """The source's northing."""
    source_depth: HeaderField = "sdepth"
    """The source's depth."""
    source_elevation: HeaderField = "selev"
    """The elevation at the source."""
    receiver_x: HeaderField = "gx"
    """The receiver's easting."""
    receiver_y: HeaderField = "gy"
    """The receiver's northing."""
    receiver_depth: HeaderField = 0
    """The receiver's depth."""
    receiver_elevation: HeaderField = "gelev"
    """The elevation at the receiver."""
    source_water_depth: HeaderField = "swdep"
    """The water depth at the source."""
    receiver_water_depth: HeaderField = "gwdep"
    """The water depth at the receiver."""
    delay: HeaderField = "delrt"
    """The time of the first sample."""
    source_station: HeaderField = "ep"
    """The source's station number."""
    receiver_station: HeaderField = 0
    """The receiver's station number."""
    source_line: HeaderField = 0
    """The source's line number."""
    receiver_line: HeaderField = 0
    """The receiver's line number."""


class Mute(Table):
    """A mute follows the line t = time + offset / velocity."""

    time: Number = 0.0
    """The time at zero offset (s)."""
    velocity: Positive | None = None
    """The velocity of the line (m/s).

    Default: infinite.
    """
    taper: NonNegative = 0.05
    """The length of its cosine ramp (s)."""


class EarlyWindow(Table):
    """The first breaks are those of the tomogram, or else of the start. The outer half of each side
    of the window is a cosine ramp.
    """

    before: Positive
    """The time to keep before the first break (s)."""
    after: Positive
    """The time to keep after it (s)."""


class ColumnFile(Table):
    """A table is given by its file name, or by these keys. See docs/reference/tables.md."""

    path: FilePath
    """The file."""
    columns: list[str] | None = None
    """The names of its columns, where `""` skips one.

    Default: the file's headings.
    """


def _as_file(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


ColumnSpec = Annotated[ColumnFile, BeforeValidator(_as_file)]
_Paths = Annotated[list[FilePath], BeforeValidator(_listed), Field(min_length=1)]


class Exclude(Table):
    """Shots and receivers have the log's numbers, which count from 1 in the order of x, y and z."""

    shots: list[Count] = Field(default=[])
    """The shots to leave out."""
    receivers: list[Count] = Field(default=[])
    """The receivers to leave out."""
    records: list[Whole] = Field(default=[])
    """The field records to leave out, before repeated traces are averaged."""
    channels: list[Whole] = Field(default=[])
    """The channels to leave out, before repeated traces are averaged."""
    traces: list[tuple[Count, Count]] = Field(default=[])
    """The traces to leave out, as pairs of a shot and a receiver."""
    outside: Flag = False
    """Whether stations beyond the grid are left out."""


class DataTable(Table):
    """These keys name the recorded data, and say how to read and process them. See
    docs/how-to/shot-records.md.
    """

    path: FilePath | None = None
    """A SEG-Y, SU or SEG-2 file, a glob of such files, or a data file of spectra."""
    noise: Annotated[NonNegative, Field(lt=1)] | None = None
    """The ratio ‖noise‖/‖data‖. A batch stops once it fits the data that closely.

    Default: estimated.
    """
    condition: Flag = True
    """Whether faulty traces are found and mended. See docs/how-to/bad-traces.md."""
    combine: Flag = True
    """Whether traces are averaged where they sample the waves many times over."""
    measure: Flag = True
    """Whether the physics that the job leaves unstated is estimated from the data."""
    exclude: Exclude = Exclude()
    """The data to leave out."""
    weights: ColumnSpec | None = None
    """A table with the columns `shot`, `receiver` and `weight`. An empty cell or a 0 stands for all
    stations, and a weight of 0 leaves a trace out.
    """

    component: Component | Annotated[int, Strict()] | Components | None = None
    """The traces to use, as a component, a list of components, or an identification code.

    Default: pressure.
    """
    sample_format: Literal["ibm", "ieee"] | None = None
    """The kind of floating-point samples, if the header is wrong."""
    sources: ColumnSpec | None = None
    """A table of the sources' positions, with a row for each record."""
    receivers: ColumnSpec | None = None
    """A table of the receivers' positions, with a row for each channel or station."""
    navigation: _Paths | None = None
    """SPS or P1/90 files, as a list or a glob."""
    shifts: ColumnSpec | None = None
    """A table of the times to add to some records, with the columns `record` and `shift`."""
    delay: Number | None = None
    """The time (s) of each trace's first sample.

    Default: the headers'.
    """
    dt: Positive | None = None
    """The sample interval (s).

    Default: the headers'.
    """
    byte_order: Literal["little", "big"] | None = None
    """The byte order of the file.

    Default: detected.
    """
    headers: Headers = Headers()
    """Other header fields to read the positions from."""
    unit: Literal["m", "ft"] | None = None
    """The unit of length in the headers, and in navigation files that name none.

    Default: the binary header's.
    """
    source_z: Number | None = None
    """One z (m) for all sources.

    Default: the headers' depth minus their elevation.
    """
    receiver_z: Number | None = None
    """One z (m) for all receivers.

    Default: the headers' depth minus their elevation.
    """
    source_depth: NonNegative | None = None
    """One depth under the surface (m) for all sources."""
    receiver_depth: NonNegative | None = None
    """One depth under the surface (m) for all receivers."""
    elevation_positive: Literal["up", "down"] = "up"
    """This is `"up"`, or `"down"` for files that store a depth as a positive elevation."""
    origin: tuple[Number, Number] | None = None
    """The easting and the northing of x = y = 0.

    Default: fitted in 2D.
    """
    azimuth: Number | None = None
    """The direction of the x axis, in degrees from north.

    Default: fitted in 2D.
    """
    snap: Positive | None = None
    """Horizontal positions are rounded to this step (m). That merges shots whose headers scatter,
    at a cost in accuracy.
    """

    mute_before: Mute | None = None
    """The traces are zeroed before this line."""
    mute_after: Mute | None = None
    """The traces are zeroed after this line."""
    window: EarlyWindow | None = None
    """Only this window around each first break is kept."""
    taper: NonNegative = 0.0
    """The length (s) of a cosine ramp at the end of each trace."""
    spreading: Positive | None = None
    """A velocity v (m/s). The traces are multiplied by √(2πi v² t/ω), which turns a point source's
    direct wave into a line source's.
    """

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
