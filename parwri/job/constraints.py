"""Define the constraint sets in which a stage may hold the velocity (m/s)."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from parwri.job.base import Count, NonNegative, Number, Positive, Table
from parwri.job.model import Model

Axis = Literal["z", "y", "x"]
Transform = Literal["identity", "gradient", "dct", "fourier"]


class Bounds(Table):
    """The velocity lies between two models."""

    kind: Literal["bounds"]
    """The kind of set."""
    min: Model | None = None
    """The lower model."""
    max: Model | None = None
    """The upper model."""

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        return self


class Slope(Table):
    """The derivative of the velocity along an axis lies in a range, in (m/s) per metre."""

    kind: Literal["slope"]
    """The kind of set."""
    axis: Axis
    """The axis."""
    min: Number | None = None
    """The least derivative."""
    max: Number | None = None
    """The greatest derivative."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` is above `max`")
        return self


class Ball(Table):
    """A norm of the velocity is limited by one of `radius` and `relative`."""

    radius: NonNegative | None = None
    """The greatest value."""
    relative: Positive | None = None
    """That value, over the one of the stage's starting model."""

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if (self.radius is None) == (self.relative is None):
            raise ValueError("give one of `radius` and `relative`")
        return self


class TotalVariation(Ball):
    """The sum of |∇v| over the nodes (1/s) is limited."""

    kind: Literal["tv"]
    """The kind of set."""


class OneSided(Ball):
    """The sum of max(−∂v/∂axis, 0) over the nodes is limited, so the velocity seldom falls."""

    kind: Literal["one-sided-tv"]
    """The kind of set."""
    axis: Axis = "z"
    """The axis."""


class Norm(Ball):
    """The ℓ₁ or ℓ₂ norm of a transform of the velocity is limited."""

    kind: Literal["l1", "l2"]
    """The kind of set."""
    transform: Transform = "gradient"
    """The transform."""


class Subspace(Table):
    """The velocity is a linear combination of some models."""

    kind: Literal["subspace"]
    """The kind of set."""
    basis: list[Model] = Field(min_length=1)
    """The list of those models."""


class Rank(Table):
    """The velocity, as a matrix with a row for each depth, has a limited rank."""

    kind: Literal["rank"]
    """The kind of set."""
    max: Count
    """The greatest rank."""


class Cardinality(Table):
    """A transform of the velocity has few entries that are not zero."""

    kind: Literal["cardinality"]
    """The kind of set."""
    max: Count
    """The most such entries."""
    transform: Transform = "gradient"
    """The transform."""


Constraint = Annotated[
    Bounds | Slope | TotalVariation | OneSided | Norm | Subspace | Rank | Cardinality,
    Field(discriminator="kind"),
]
