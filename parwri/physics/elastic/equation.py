"""The elastic earth on a mesh: its regions, and the places of its unknowns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parwri.arrays import Real
from parwri.earth.elements import ORDER, ElementMesh
from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import Medium
from parwri.physics.elastic.basis import BLENDED, REDUCED
from parwri.physics.elastic.region import Averaging, Region
from parwri.solvers.elements import ElementPattern, Strip

# The unknown in the rock is the particle velocity times this impedance (kg/m²s), so that it has the
# size of a pressure, and the matrix's entries are of order one.
IMPEDANCE = 1.5e6


def top_of_rock(grid: Grid, line: SeaFloor | Surface | None) -> Real:
    """Return the depth (m) at which the rock begins in each column of the `grid`."""
    return np.full(grid.shape[1], grid.origin[0]) if line is None else line.depth


@dataclass(frozen=True, eq=False)
class Elastics:
    """This holds all that the elastic operators of one mesh share.

    speeds: those of the slowest and of the fastest waves (m/s).
    density: the density (kg/m³) of a medium that has none of its own.
    medium: the batch's first, which gives the stiffness at explosions and hydrophones in the rock.
    There is a sea `floor` or a topography's `surface`, or neither.
    """

    mesh: ElementMesh
    speeds: tuple[float, float]
    density: Real
    medium: Medium
    floor: SeaFloor | None = None
    surface: Surface | None = None

    @cached_property
    def rock(self) -> Region:
        mesh, grid, floor, surface = self.mesh, self.mesh.grid, self.floor, self.surface
        top = top_of_rock(grid, floor or surface)
        nodes = np.ones(grid.shape, bool)
        if floor is not None:
            nodes = ~floor.water
        elif surface is not None:
            nodes = ~surface.air
        layers = mesh.above if floor is None else 0, mesh.pml
        return Region(mesh, top, np.full_like(top, grid.end[0]), np.array(mesh.rock), layers, nodes)

    @cached_property
    def sea(self) -> Region | None:
        mesh, floor = self.mesh, self.floor
        if floor is None:
            return None
        top, edges = np.full_like(floor.depth, mesh.grid.origin[0]), np.array(mesh.sea)
        return Region(mesh, top, floor.depth, edges, (mesh.above, 0), floor.water)

    @cached_property
    def in_rock(self) -> tuple[Averaging, Averaging]:
        """These take a model to the rock's points of the `BLENDED` and of the `REDUCED` rule."""
        return Averaging(self.rock, BLENDED), Averaging(self.rock, REDUCED)

    @cached_property
    def in_sea(self) -> Averaging:
        assert self.sea is not None
        return Averaging(self.sea, BLENDED)

    @cached_property
    def pattern(self) -> ElementPattern:
        """The sea's strips come first, then the rock's, and last one that couples the two."""
        mesh, first = self.mesh, self.mesh.sea_nodes
        edges = [(ORDER * row, ORDER * row + 1) for row in range(mesh.sea_rows)]
        strips = [Strip(row, ORDER * row, ORDER + 1) for row in range(mesh.sea_rows)]
        tops = [first + 2 * ORDER * row for row in range(mesh.rock_rows + 1)]
        edges += [(top, top + 2) for top in tops]
        strips += [Strip(row, top, 2 * ORDER + 2) for row, top in enumerate(tops[:-1], len(strips))]
        if mesh.sea:
            edges[mesh.sea_rows] = first - 1, first + 2
            strips.append(Strip(mesh.sea_rows, first - 1, 3))
        return ElementPattern(tuple(edges), mesh.elements[1], ORDER, tuple(strips))
