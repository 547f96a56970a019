"""Define the job's [survey] table, which gives the acquisition geometry and the wavelet."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from parwri.job.base import FilePath, Flag, NonNegative, Number, Positive, Table
from parwri.job.data import Component, Components
from parwri.job.model import Numbers
from parwri.survey.sensors import Kind


class Positions(Table):
    """This gives stations by a CSV file or by coordinates (m). `carpet` pairs all x with all y."""

    path: FilePath | None = None
    x: Numbers | None = None
    y: Numbers | None = None
    z: Numbers | None = None
    depth: Numbers | None = None  # in place of z: under the surface
    carpet: Flag = False

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.path is not None and (self.x or self.y or self.z or self.depth or self.carpet):
            raise ValueError("give a file or coordinates, not both")
        if self.path is None and not (self.x and bool(self.z) != bool(self.depth)):
            raise ValueError("give `x` and `z`, or `x` and `depth`, or a CSV file")
        return self


class WaveletTable(Table):
    ricker: Positive | None = None  # peak frequency (Hz)
    delay: Number | None = None  # of the Ricker's peak (s)
    path: FilePath | None = None
    samples: Annotated[list[list[Number]], Field(min_length=2)] | None = None  # the file's rows
    dt: Positive | None = None  # s, for values without times
    each: Flag = False  # the file has a column for each shot
    estimate: Literal["shared", "each"] | None = None
    impulse: Flag = False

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
    """This gives the offsets (m), weights and delays (s) of a source or receiver array."""

    x: Numbers | None = None
    y: Numbers | None = None
    z: Numbers | None = None
    weights: Numbers | None = None
    delays: Numbers | None = None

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
    sources: PositionSpec | None = None
    receivers: PositionSpec | None = None
    streamer: Flag = False  # the receivers' x and y are relative to each source
    source: Component | None = None
    component: Kind | Components | None = None
    gauge_length: Positive | None = None  # m
    point_sources: Flag | None = None
    source_array: ArrayTable | None = None
    receiver_array: ArrayTable | None = None
    wavelet: WaveletSpec | None = None
    offsets: tuple[NonNegative, NonNegative] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.offsets and self.offsets[0] >= self.offsets[1]:
            raise ValueError("`offsets` is [least, greatest], in that order")
        return self
