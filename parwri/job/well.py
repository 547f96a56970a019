"""The job's [[well]] tables."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, Strict, model_validator

from parwri.job.base import FilePath, Number, Positive, Table
from parwri.job.data import ColumnFile, as_file
from parwri.job.model import Unit


class WellTable(Table):
    """A vertical well at a place on the grid or on the map, or one along a `path`."""

    name: Annotated[str, Strict()] | None = None
    log: FilePath
    curve: str | None = None
    unit: Unit | None = None
    x: Number | None = None
    y: Number | None = None
    easting: Number | None = None
    northing: Number | None = None
    z: Number | None = None  # of the log's zero
    path: Annotated[ColumnFile, BeforeValidator(as_file)] | None = None
    tie: Annotated[Positive, Field(lt=1)] | None = None  # the share by which the model may differ

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if [self.x, self.easting, self.path].count(None) != 2:
            raise ValueError("give one of `x`, `easting` and `path`")
        if (self.easting is None) != (self.northing is None):
            raise ValueError("`easting` and `northing` go together")
        if self.y is not None and self.x is None:
            raise ValueError("`y` goes with `x`")
        if self.z is not None and self.path is not None:
            raise ValueError("a `path` has its own z")
        return self
