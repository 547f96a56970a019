"""Values that a job may give in several forms: lists of numbers, and models."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    WrapSerializer,
    WrapValidator,
    model_validator,
)

from parwri.job.base import Count, NonNegative, Number, Positive, Table
from parwri.job.model import ModelSpec, ModelTable
from parwri.result import Result

_LONGEST = 1_000_000


class Range(Table):
    """Evenly spaced numbers from `first`, by two of `step`, `count` and `last`."""

    first: Number
    step: Number | None = None
    count: Count | None = None
    last: Number | None = None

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
            count = int(min((self.last - self.first) / step + 1e-9, _LONGEST)) + 1
        assert step is not None and count is not None
        if count > _LONGEST:
            raise ValueError(f"a range has at most {_LONGEST} values")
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
    """A model that the Python API was given in memory."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    array: Any = None


class ResultModel(ModelTable):
    """A `Result` that the Python API was given, which is read as its file would be."""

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
    """A union's own errors would list the faults of both of its forms."""

    def validate(value: Any, as_model: Any) -> Any:
        named = isinstance(value, str) and value.strip().lower() == word
        return word if named else as_model(value)

    def dump(value: Any, as_model: Any) -> Any:
        return value if isinstance(value, str) else as_model(value)

    return WrapValidator(validate), WrapSerializer(dump)


if TYPE_CHECKING:
    Density = ModelTable | Literal["gardner"]
    SeaFloor = ModelTable | Literal["headers"]
    Topography = ModelTable | Literal["stations"]
else:
    Density = Annotated[Model, *_word_or_model("gardner")]
    SeaFloor = Annotated[Model, *_word_or_model("headers")]
    Topography = Annotated[Model, *_word_or_model("stations")]
