"""Define the job's [survey] table, which gives the acquisition geometry and the wavelet."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from parwri.job.base import FilePath, Flag, NonNegative, Number, Positive, Table
from parwri.job.data import Component, Components
from parwri.job.model import Numbers
from parwri.survey.sensors import Kind


class Positions(Table):
    """Stations are given by a file name, or by their coordinates (m)."""

    path: FilePath | None = None
    """A table of positions."""
    x: Numbers | None = None
    """The x of each station, or of all."""
    y: Numbers | None = None
    """The y of each station, or of all."""
    z: Numbers | None = None
    """The z of each station, or of all."""
    depth: Numbers | None = None
    """The depth under the surface, in place of `z`."""
    carpet: Flag = False
    """Whether every combination of the values is a station."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.path is not None and (self.x or self.y or self.z or self.depth or self.carpet):
            raise ValueError("give a file or coordinates, not both")
        if self.path is None and not (self.x and bool(self.z) != bool(self.depth)):
            raise ValueError("give `x` and `z`, or `x` and `depth`, or a CSV file")
        return self


class WaveletTable(Table):
    """A wavelet has one of `ricker`, `path`, `samples`, `estimate` and `impulse`."""

    ricker: Positive | None = None
    """The peak frequency of a Ricker wavelet (Hz)."""
    delay: Number | None = None
    """The time of its peak (s).

    Default: one period.
    """
    path: FilePath | None = None
    """A text or npy file of times and values, or a trace in SEG-Y, SU or SEG-2."""
    samples: Annotated[list[list[Number]], Field(min_length=2)] | None = None
    """Rows of a time and a value."""
    dt: Positive | None = None
    """The sample interval (s) of values that have no times. The first is at time 0."""
    each: Flag = False
    """Whether the file has a column or a trace for each shot."""
    estimate: Literal["shared", "each"] | None = None
    """One wavelet is estimated for all shots with `"shared"`, and one for each with `"each"`."""
    impulse: Flag = False
    """Whether the wavelet is 1 at every frequency."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = self.ricker, self.path, self.samples, self.estimate, self.impulse
        if sum(map(bool, kinds)) != 1:
            raise ValueError("give one of `ricker`, `path`, `samples`, `estimate` and `impulse`")
        if self.dt is not None and not (self.path or self.samples):
            raise ValueError("`dt` goes with `path` or `samples`")
        if self.samples and (len({*map(len, self.samples)}) > 1 or not self.samples[0]):
            raise ValueError(
                "each row of `samples` has a time (s), and a value or one for each shot"
            )
        if self.delay is not None and not self.ricker:
            raise ValueError("`delay` goes with `ricker`")
        if self.each and not self.path:
            raise ValueError('`each` goes with `path`. To estimate them, write estimate = "each"')
        return self


class ArrayTable(Table):
    """Each key takes one number for all elements of the array, or one for each."""

    x: Numbers | None = None
    """The offsets from the station along x (m)."""
    y: Numbers | None = None
    """The offsets along y (m)."""
    z: Numbers | None = None
    """The offsets in depth (m)."""
    weights: Numbers | None = None
    """The factors on the elements.

    Default: equal, with a sum of 1.
    """
    delays: Numbers | None = None
    """The delay of each element (s)."""

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if not (self.x or self.y or self.z or self.delays):
            raise ValueError("give the elements' offsets from the station, as `x`, `y` or `z`")
        lengths = {name: len(values) for name, values in self if values}
        if len(set(lengths.values()) - {1}) > 1:
            listed = ", ".join(f"{count} `{name}`" for name, count in lengths.items())
            raise ValueError(f"{listed} do not pair up: give one, or one for each element")
        if self.weights and not any(self.weights):
            raise ValueError("the weights are all zero")
        return self


def _rows(value: Any) -> Any:
    """Return `value` as a matrix of real numbers, or None if it is not one."""
    try:
        rows = np.asarray(value)
    except ValueError:
        return None
    return rows.astype(float) if rows.ndim == 2 and rows.dtype.kind in "iuf" else None


def _positions(value: Any) -> Any:
    if isinstance(value, np.ndarray | list):
        rows = _rows(value)
        if rows is None or rows.shape[1] not in (2, 3):
            raise ValueError("an array of positions has a row (z, x), or (z, y, x), for each")
        return dict(zip("zx" if rows.shape[1] == 2 else "zyx", rows.T, strict=True))
    return {"path": value} if isinstance(value, str) else value


def _wavelet(value: Any) -> Any:
    if isinstance(value, np.ndarray | list):
        if (rows := _rows(value)) is None:
            raise ValueError("a wavelet's array has a row for each sample: its time (s) and value")
        return {"samples": (rows.T if len(rows) == 2 < rows.shape[1] else rows).tolist()}
    words = {"impulse": {"impulse": True}, "estimate": {"estimate": "shared"}}
    return words.get(value, {"path": value}) if isinstance(value, str) else value


PositionSpec = Annotated[Positions, BeforeValidator(_positions)]
WaveletSpec = Annotated[WaveletTable, BeforeValidator(_wavelet)]


class SurveyTable(Table):
    """Recorded data bring their own positions. See docs/how-to/stations.md."""

    sources: PositionSpec | None = None
    """The positions of the sources, which need not lie on nodes."""
    receivers: PositionSpec | None = None
    """The positions of the receivers."""
    streamer: Flag = False
    """Whether the receivers' x and y are relative to each source. Those off the grid are dropped.
    """
    source: Component | None = None
    """The source is `"pressure"` for an explosion, or a force that is `"vertical"`, `"inline"` (x)
    or `"crossline"` (y).

    Default: from the headers, and a vertical force on the surface.
    """
    component: Kind | Components | None = None
    """What the receivers record, or a list of several components. A direction means the particle
    velocity, and a strain means a fibre.

    Default: from the headers, or else pressure.
    """
    gauge_length: Positive | None = None
    """The length (m) over which a fibre averages the strain."""
    point_sources: Flag | None = None
    """Whether the sources on a 2D grid are points, and not lines.

    Default: estimated from recorded data, or else false.
    """
    source_array: ArrayTable | None = None
    """The elements that every source has."""
    receiver_array: ArrayTable | None = None
    """The elements that every receiver has."""
    wavelet: WaveletSpec | None = None
    """A wavelet table, a file name, `"impulse"` or `"estimate"`.

    Default: estimated from recorded data, or else an impulse.
    """
    offsets: tuple[NonNegative, NonNegative] | None = None
    """The least and the greatest horizontal offset to use (m)."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.offsets and self.offsets[0] >= self.offsets[1]:
            raise ValueError("`offsets` is [least, greatest], in that order")
        return self
