"""Define the values that a job may give in several forms: models and lists of numbers."""

import os
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WrapSerializer,
    WrapValidator,
    model_validator,
)

from parwri.job.base import Count, FilePath, Flag, NonNegative, Number, Positive, Table
from parwri.result import Result
from parwri.units import UnitName, known_unit

_FILE_KEYS = (
    *("format", "dataset", "shape", "order", "sample_type", "byte_order"),
    *("spacing", "origin", "reverse", "lateral_average"),
)
_LONGEST_RANGE = 1_000_000


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _unit(value: Any) -> Any:
    """Accept s^2/km^2 and s²/km² for s2/km2, and any case."""
    return (known_unit(value) or value) if isinstance(value, str) else value


def _order(value: str) -> str:
    if sorted(value) not in (["x", "z"], ["x", "y", "z"]):
        raise ValueError(
            'name the axes as the file stores them, slowest first: "zx" (x fastest) or '
            '"xz" (z fastest); in 3D "zyx", "yxz", "xyz" and so on'
        )
    return value


def _axes(value: tuple[int, ...]) -> tuple[int, ...]:
    if len(value) not in (2, 3):
        raise ValueError("give [nz, nx], or [nz, ny, nx] in 3D")
    return value


_AnyCase = BeforeValidator(_lower)
_EachAxis = BeforeValidator(_listed)  # one number stands for every axis
_Format = Literal["npy", "hdf5", "matlab", "netcdf", "segy", "rsf", "text", "raw", "log"]
_SampleType = Literal["float32", "float64", "int8", "uint8", "int16", "uint16", "int32", "uint32"]
Unit = Annotated[UnitName, BeforeValidator(_unit)]


class ModelTable(Table):
    """A model table has one of `path`, `value` and `profile`. Lengths are in metres, and lists run
    depth first. The model is converted to SI units, resampled, averaged, smoothed and scaled, in
    that order. See docs/reference/model-files.md.
    """

    path: FilePath | None = None
    """The file."""
    value: Number | None = None
    """A constant, or the value at z = 0."""
    gradient: Number | None = None
    """The model is `value + gradient * z`."""
    profile: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1)] | None = None
    """Pairs of a depth and a value. The model is linear between them, and constant beyond them."""
    below_surface: Flag = False
    """Whether the depths of a gradient, a profile or a log count from the topography."""
    unit: Unit | None = None
    """The unit of the values.

    Default: the file's, or else m/s and 1/Q.
    """

    format: Annotated[_Format, _AnyCase] | None = None
    """The file's format.

    Default: detected.
    """
    dataset: str | None = None
    """The HDF5 dataset, the MATLAB or NetCDF variable, or the log's curve.

    Default: the only array.
    """
    shape: Annotated[tuple[Count, ...], AfterValidator(_axes)] | None = None
    """The file's counts of nodes.

    Default: the file's.
    """
    order: Annotated[str, _AnyCase, AfterValidator(_order)] | None = None
    """The axes as they are stored, slowest first. With `"xz"`, z runs fastest.

    Default: by the format.
    """
    sample_type: Annotated[_SampleType, _AnyCase] | None = None
    """The type of raw binary values.

    Default: float32.
    """
    byte_order: Annotated[Literal["little", "big"], _AnyCase] | None = None
    """The byte order of raw binary values.

    Default: little.
    """
    spacing: Annotated[tuple[Positive, ...], _EachAxis] | None = None
    """The distance between the file's nodes.

    Default: the file's, or else the grid's.
    """
    origin: Annotated[tuple[Number, ...], _EachAxis] | None = None
    """The position of the file's first node.

    Default: the file's, or else the grid's.
    """
    reverse: Annotated[str, _AnyCase, Field(pattern="^[xyz]*$")] | None = None
    """The axes along which the file runs backwards, such as `"x"`."""

    lateral_average: Flag = False
    """Whether each depth is replaced by its mean, which gives a 1D model."""
    smoothing: Annotated[tuple[NonNegative, ...], _EachAxis] | None = None
    """The standard deviation of a Gaussian filter."""
    keep_above: Number | None = None
    """Nodes above this depth are neither averaged nor smoothed."""
    scale: Positive = 1.0
    """A factor on the result."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [key for key in ("path", "value", "profile") if getattr(self, key) is not None]
        if self.gradient is not None and self.value is None:
            raise ValueError("`gradient` needs `value`: the model is value + gradient * z")
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give one of `path`, `value` and `profile`{found}")
        stray = [f"`{key}`" for key in _FILE_KEYS if getattr(self, key)]
        if self.path is None and stray:
            raise ValueError(f"{', '.join(stray)}: only for a model with a `path`")
        if self.profile and any(a[0] >= b[0] for a, b in pairwise(self.profile)):
            raise ValueError("the depths of `profile`, a list of [depth, value], must increase")
        if self.shape and self.order and len(self.shape) != len(self.order):
            raise ValueError("`shape` and `order` have different numbers of axes")
        for key in ("spacing", "origin", "smoothing"):
            if getattr(self, key) is not None and not 1 <= len(getattr(self, key)) <= 3:
                raise ValueError(f"`{key}` takes one number, or one for each axis, depth first")
        if self.below_surface and self.gradient is None and not (self.profile or self.path):
            raise ValueError("`below_surface` needs `gradient`, `profile` or a well log")
        if self.keep_above is not None and not (self.smoothing or self.lateral_average):
            raise ValueError("`keep_above` needs `smoothing` or `lateral_average`")
        return self


def _as_table(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return {"path": os.fspath(value)}
    if isinstance(value, int | float) and not isinstance(value, bool):
        return {"value": value}
    if isinstance(value, dict) and isinstance(value.get("path"), os.PathLike):
        return {**value, "path": os.fspath(value["path"])}
    if isinstance(value, dict) and isinstance(value.get("profile"), str) and "path" not in value:
        rest = {key: x for key, x in value.items() if key != "profile"}
        return rest | {"path": value["profile"], "format": "log"}
    if isinstance(value, dict | ModelTable):
        return value
    raise ValueError("a model is a number, a file name or a table")


ModelSpec = Annotated[ModelTable, BeforeValidator(_as_table)]


class Range(Table):
    """A key that takes numbers takes one, a list, or a range. A range has `first` and two of the
    other keys.
    """

    first: Number
    """The first number."""
    step: Number | None = None
    """The difference between two numbers."""
    count: Count | None = None
    """The count of numbers."""
    last: Number | None = None
    """The last number."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if [self.step, self.count, self.last].count(None) != 1:
            raise ValueError("a range takes `first` and two of `step`, `count` and `last`")
        return self

    def values(self) -> list[float]:
        step, count = self.step, self.count
        if self.last is not None and count is not None:
            step = (self.last - self.first) / max(count - 1, 1)
        elif self.last is not None:
            if not step or (self.last - self.first) / step < 0:
                raise ValueError("`step` does not lead from `first` to `last`")
            count = int(min((self.last - self.first) / step + 1e-9, _LONGEST_RANGE)) + 1
        assert step is not None and count is not None
        if count > _LONGEST_RANGE:
            raise ValueError(f"a range has at most {_LONGEST_RANGE} values")
        # Rounded, so that 3 + 3 × 0.1 is the same frequency as 3.3.
        return [round(self.first + step * i, 9) for i in range(count)]


def _numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return Range.model_validate(value).values()
    if isinstance(value, np.ndarray | np.generic | range):
        value = np.asarray(value).tolist()
    return value if isinstance(value, list | tuple) else [value]


_Listed = (BeforeValidator(_numbers), Field(min_length=1))
Numbers = Annotated[list[Number], *_Listed]
Positives = Annotated[list[Positive], *_Listed]
NonNegatives = Annotated[list[NonNegative], *_Listed]


class ArrayModel(ModelTable):
    """This is a model that was passed to the Python API as an array."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    array: Any = None


class ResultModel(ModelTable):
    """This is a `Result` that was passed to the Python API. It is read as its file would be."""

    result: Any = None


def _in_memory(value: Any) -> Any:
    if isinstance(value, Result):
        return ResultModel.model_construct(path="the result", result=value)
    if isinstance(value, np.ndarray) and value.ndim:
        return ArrayModel(value=0.0, array=value)
    return value.item() if isinstance(value, np.ndarray | np.generic) else value


def _dump(value: ModelTable, dump: Any) -> Any:
    if isinstance(value, ResultModel):
        return f"<result {value.result.velocity.shape}>"
    return f"<array {value.array.shape}>" if isinstance(value, ArrayModel) else dump(value)


Model = Annotated[ModelSpec, BeforeValidator(_in_memory), WrapSerializer(_dump)]


def _word_or_model(word: str) -> tuple[WrapValidator, WrapSerializer]:
    """Accept `word` or a model. A plain union would report the errors of both alternatives."""

    def validate(value: Any, as_model: Any) -> Any:
        named = isinstance(value, str) and value.strip().lower() == word
        return word if named else as_model(value)

    def dump(value: Any, as_model: Any) -> Any:
        return value if isinstance(value, str) else as_model(value)

    return WrapValidator(validate), WrapSerializer(dump)


class Ratio(Table):
    """The shear velocity may be given by its ratio to the P velocity."""

    vp_vs: Model
    """The ratio Vp/Vs, as a number or a model. After a tomography, Vs keeps this ratio to the
    tomogram.
    """


def _ratio_or_model(*words: str) -> tuple[WrapValidator, WrapSerializer]:
    """Accept a `Ratio`, one of the `words`, or a model."""

    def validate(value: Any, as_model: Any, info: ValidationInfo) -> Any:
        if isinstance(value, Ratio) or (isinstance(value, dict) and "vp_vs" in value):
            return Ratio.model_validate(value, context=info.context)
        return (
            _lower(value) if isinstance(value, str) and _lower(value) in words else as_model(value)
        )

    def dump(value: Any, as_model: Any) -> Any:
        if isinstance(value, Ratio):
            return {"vp_vs": as_model(value.vp_vs)}
        return value if isinstance(value, str) else as_model(value)

    return WrapValidator(validate), WrapSerializer(dump)


if TYPE_CHECKING:
    StartVs = ModelTable | Ratio | Literal["estimate"]
    TrueVs = ModelTable | Ratio
    Density = ModelTable | Literal["gardner"]
    SeaFloor = ModelTable | Literal["headers"]
    Topography = ModelTable | Literal["stations"]
else:
    StartVs = Annotated[Model, *_ratio_or_model("estimate")]
    TrueVs = Annotated[Model, *_ratio_or_model()]
    Density = Annotated[Model, *_word_or_model("gardner")]
    SeaFloor = Annotated[Model, *_word_or_model("headers")]
    Topography = Annotated[Model, *_word_or_model("stations")]
