"""A stage's `constraints`: sets that the velocity (m/s) must lie in."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from parwri.job.base import Count, NonNegative, Number, Positive, Table
from parwri.job.values import Model

Axis = Literal["z", "y", "x"]
Transform = Literal["identity", "gradient", "dct", "fourier"]


class Bounds(Table):
    kind: Literal["bounds"]
    min: Model | None = None
    max: Model | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        return self


class Slope(Table):
    """(m/s) per metre."""

    kind: Literal["slope"]
    axis: Axis
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` is above `max`")
        return self


class Ball(Table):
    """A radius, absolute or `relative` to the norm of the model that the stage starts from."""

    radius: NonNegative | None = None
    relative: Positive | None = None

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if (self.radius is None) == (self.relative is None):
            raise ValueError("give one of `radius` and `relative`")
        return self


class TotalVariation(Ball):
    kind: Literal["tv"]


class OneSided(Ball):
    kind: Literal["one-sided-tv"]
    axis: Axis = "z"


class Norm(Ball):
    kind: Literal["l1", "l2"]
    transform: Transform = "gradient"


class Subspace(Table):
    kind: Literal["subspace"]
    basis: list[Model] = Field(min_length=1)


class Rank(Table):
    kind: Literal["rank"]
    max: Count


class Cardinality(Table):
    kind: Literal["cardinality"]
    max: Count
    transform: Transform = "gradient"


Constraint = Annotated[
    Bounds | Slope | TotalVariation | OneSided | Norm | Subspace | Rank | Cardinality,
    Field(discriminator="kind"),
]
