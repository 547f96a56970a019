"""This module defines a 2D mesh of finite elements that follows the sea floor or the topography."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parwri.arrays import Real, rounded
from parwri.earth.grid import Grid
from parwri.earth.mesh import Box, Mesh

ORDER = 4  # An element has so many intervals between its nodes, along each axis.
LAYER = 5  # absorbing elements
# Surface waves decay within a wavelength of a slow layer, however fast the rock is there. So an
# element's height exceeds that of another by at most this share of their distance.
_GROWTH = 0.5
_SAMPLES = 4  # levels to a cell of the grid, at which the velocity is looked up


@dataclass(frozen=True)
class ElementMesh:
    """The elements stand in `columns` of one `width` (m), from `left` (m) on.

    Absorbing layers of `pml` elements lie around them, but not on a free surface.
    sea: the edges of the rows from 0 at the grid's top to 1 at the sea floor, or none.
    rock: the edges of the rows below, from 0 at the top of the rock to 1 at the grid's bottom.
    margin: how far (m) beyond a shot's stations its waves must be followed.
    """

    grid: Grid
    left: float
    width: float
    columns: int
    sea: tuple[float, ...]
    rock: tuple[float, ...]
    free_surface: bool
    pml: int = LAYER
    margin: float = math.inf
    coarse = False  # Its data need no correction by those of a finer mesh.

    @property
    def above(self) -> int:
        """This is the number of absorbing rows on top."""
        return 0 if self.free_surface else self.pml

    @property
    def sea_rows(self) -> int:
        """This counts the rows of elements that hold water, with any absorbing ones."""
        return self.above + len(self.sea) - 1 if self.sea else 0

    @property
    def rock_rows(self) -> int:
        """This counts the other rows."""
        return len(self.rock) - 1 + self.pml + (0 if self.sea else self.above)

    @property
    def elements(self) -> tuple[int, int]:
        return self.sea_rows + self.rock_rows, self.columns + 2 * self.pml

    @property
    def sea_nodes(self) -> int:
        """This counts the rows of nodes that have a pressure."""
        return ORDER * self.sea_rows + 1 if self.sea else 0

    @property
    def shape(self) -> tuple[int, int]:
        """The unknowns have a row for each row of nodes in the sea, and two in the rock."""
        return self.sea_nodes + 2 * (ORDER * self.rock_rows + 1), ORDER * self.elements[1] + 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> tuple[float, float]:
        """This is the mean distance (m) of the nodes along x, which is about the least in depth."""
        return self.width / ORDER, self.width / ORDER

    @property
    def near_field(self) -> float:
        """Within this distance (m) of a source, the waves are 5 to 30% wrong."""
        return self.width

    def saved(self) -> list[Any]:
        """Return what a checkpoint keeps of it."""
        return [[self.columns, self.sea, self.rock], self.pml]

    def restored(self, saved: list[Any]) -> "ElementMesh":
        """Return the `saved` mesh of the same grid."""
        (columns, sea, rock), pml = saved
        width = (self.grid.end[1] - self.grid.origin[1]) / columns
        return replace(
            self, width=width, columns=columns, sea=tuple(sea), rock=tuple(rock), pml=pml
        )

    def window(self, low: tuple[float, ...], size: tuple[float, ...]) -> tuple["ElementMesh", Box]:
        """Return a part of this mesh and the part of the grid under it, as `Mesh.window` does."""
        grid, width = self.grid, self.width
        count = min(math.ceil(size[0] / width - 1e-6) + 1, self.columns)
        first = min(max(math.floor((low[0] - self.left) / width + 1e-6), 0), self.columns - count)
        left = self.left + first * width
        start, end = (np.array([left, left + count * width]) - grid.origin[1]) / grid.spacing[1]
        box = slice(0, grid.shape[0]), slice(max(math.floor(start) - 1, 0), math.ceil(end) + 2)
        return replace(self, grid=grid.cropped(box), left=left, columns=count), box


AnyMesh = Mesh | ElementMesh


def _graded(heights: Real) -> tuple[float, ...]:
    """Return edges from 0 to 1, for rows no higher than the `heights` at evenly spaced levels."""
    levels = np.linspace(0, 1, len(heights))
    heights = rounded(heights, 6)  # so that the mesh does not follow a model's last digits
    slope = _GROWTH * levels
    heights = np.minimum.accumulate(heights - slope) + slope
    heights = np.minimum.accumulate((heights + slope)[::-1])[::-1] - slope
    counted = np.append(0, np.cumsum(np.diff(levels) / np.minimum(heights[1:], heights[:-1])))
    edges = np.interp(np.linspace(0, counted[-1], math.ceil(counted[-1]) + 1), counted, levels)
    return tuple(edges.tolist())


def _rock_heights(grid: Grid, top: Real, longest: Real) -> Real:
    """Return the least share of the rock's thickness that the `longest` (m) has, at each level."""
    depths, levels = grid.coordinates(0), np.linspace(0, 1, _SAMPLES * grid.shape[0])
    heights = np.full(len(levels), np.inf)
    for column, first in enumerate(top):
        thickness = grid.end[0] - first
        allowed = np.interp(first + levels * thickness, depths, longest[:, column])
        heights = np.minimum(heights, allowed / thickness)
    return heights


def fitted_mesh(
    grid: Grid, top: Real, steps: Real, sea_step: float | None, free_surface: bool
) -> ElementMesh:
    """Return the coarsest mesh whose nodes are on average at most the `steps` (m) apart.

    Those are given at the grid's nodes, for the rock whose `top` (m) lies at each column. A sea
    above it has a `sea_step` (m).
    """
    least = min(float(rounded(steps.min(), 6)), sea_step or np.inf)
    length = grid.end[1] - grid.origin[1]
    columns = math.ceil(length / (ORDER * least))
    rock = _graded(_rock_heights(grid, top, ORDER * steps))
    sea: tuple[float, ...] = ()
    if sea_step is not None:
        # The floor's own slow waves reach into the water too.
        heights = np.append(
            np.full(_SAMPLES * grid.shape[0], sea_step), min(steps[0].min(), sea_step)
        )
        sea = _graded(ORDER * heights / (top.max() - grid.origin[0]))
    return ElementMesh(grid, grid.origin[1], length / columns, columns, sea, rock, free_surface)
