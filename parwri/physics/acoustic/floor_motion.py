"""Fitted weights read the vertical motion from a column of nodes across the sea floor.

F = (1/ρ) ∂p/∂z is continuous at a level floor, but its slope −(ω²m + Δ_h) p/ρ jumps, with Δ_h the
horizontal Laplacian. The mesh rounds that kink. So F is read as Σ (a + b ω²m_water + c Δ_h) p over
the nodes. The weights a, b and c are fitted by least squares: from the plane waves that the mesh
carries across its floor, they give the exact F of two half-spaces.

In the fit, lengths are in vertical cells, and ρ is in units of the water's.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Index, Mask, Real, Sparse
from parwri.earth.interfaces import SeaFloor, Surface, crossing_delay, slowness_step, spread_step
from parwri.earth.mesh import Mesh
from parwri.survey.sensors import Factor, Rows

NEAR = 4  # the weights hold within so many cells of the floor
_READ = np.arange(-3, 5)  # the nodes that are read, counted from the last one above the station
_SOLVED = np.arange(-8, 10)  # the nodes that carry the waves, from the last one above the floor
_STATIONS = 128  # so many stations are fitted at once

# The fitted waves have these wavenumbers (rad/cell) and sines of incidence in the slower medium.
# A little loss keeps a grazing wave apart from its reflection.
_WAVENUMBER, _SINE = np.reshape(
    np.meshgrid([0.03, 0.4, 0.8, 1.05, 1.3], [0.0, 0.4, 0.6, 0.75, 0.9, 0.98, 1.1]), (2, -1)
)
_LOSS = 1 + 0.02j
_GRAZING = 0.2  # the least F, relative to k p, that a wave's error is measured against

# The mesh's field differs from these waves by its stencil, and near a source. So the weights are
# damped, and more so beyond this many cells from the station.
_DAMPING, _COMPACT = 0.025, 2.5
# This second difference is of fourth order, because it must cancel ω²m in a grazing wave.
_SECOND = {-2: -1 / 12, -1: 4 / 3, 0: -5 / 2, 1: 4 / 3, 2: -1 / 12}


class FloorColumns(NamedTuple):
    """This describes the earth at each of n stations, with depths as fractional node indices."""

    station: Real
    floor: Real
    contrast: Real  # ln(ρ_rock/ρ_water)
    ratio: Real  # m_rock/m_water
    stretch: Real  # the same ratio of VTI's 1 + 2ε, which multiplies Δ_h

    @property
    def nodes(self) -> Index:
        """These are the nodes that are read, (n, 8)."""
        return np.floor(self.station).astype(int)[:, None] + _READ


def _kz(square: Complex) -> Complex:
    """Return k_z from k_z², for the wave that decays as it travels."""
    return 1j * np.sqrt(-square)


def _potential(root: Real) -> Real:
    """Return √ρ Δ(1/√ρ) from √ρ (n, nodes), with the compact Laplacian of fourth order."""
    identity = np.eye(root.shape[1])
    first = np.diff(identity, axis=0)
    second = -first.T @ first
    return root * ((1 / root) @ np.linalg.solve(identity + second / 12, second))


def _transmitted_field(squares: Complex, potential: Real) -> Complex:
    """Return ψ (nodes, n, waves) for a wave that is 1 as it arrives at the first node.

    `squares` are k_z² at the nodes. Nothing arrives from beyond the last.
    """
    # This is Numerov's recurrence without its dispersion, which the fitted stencil does not have.
    v = squares - squares**3 / 240 - potential
    sides, centre = 1 + v / 12, 2 - 10 * v / 12
    field = np.ones_like(v)
    field[-1] = np.exp(1j * _kz(squares[-1]))
    for j in range(len(v) - 2, 0, -1):
        field[j - 1] = (centre[j] * field[j] - sides[j + 1] * field[j + 1]) / sides[j - 1]
    shift = np.exp(1j * _kz(squares[0]))
    incident = (field[1] - field[0] / shift) / (shift - 1 / shift)
    return field / incident


def _mesh_pressure(columns: FloorColumns, water: Complex, horizontal: Complex) -> Complex:
    """Return the mesh's p (n, 8, 2 × waves) at the nodes read, for waves from above and below.

    `water` is ω²m there, and `horizontal` is −Δ_h. Each wave would be 1 as it reaches the floor.
    """
    contrast, ratio = columns.contrast[:, None], columns.ratio[:, None]
    solved = np.floor(columns.floor).astype(int)[:, None] + _SOLVED
    z = solved - columns.floor[:, None]
    step = spread_step(z, contrast)
    root = np.exp(contrast * step / 2)
    m = 1 + (ratio - 1) * slowness_step(step, contrast)
    stretch = 1 + (columns.stretch[:, None] - 1) * step
    squares = m.T[..., None] * water - stretch.T[..., None] * horizontal
    potential = _potential(root).T[..., None]

    falling = _transmitted_field(squares, potential)
    falling *= np.exp(1j * _kz(squares[0]) * z[:, :1])
    rising = _transmitted_field(squares[::-1], potential[::-1])[::-1] / root[:, -1:]
    rising *= np.exp(-1j * _kz(squares[-1]) * (z[:, -1:] - crossing_delay(contrast)))
    pressure = np.concatenate([falling, rising], axis=2).transpose(1, 0, 2) * root[..., None]
    read = columns.nodes - solved[:, :1]
    return np.take_along_axis(pressure, read[..., None], axis=1)


def _interface(depth: Real, near: Complex, far: Complex, density: Real) -> tuple[Complex, Complex]:
    """Return p and F at a `depth` under an interface, for a unit wave that comes from above.

    Above, k_z is `near` and ρ is 1. Below, they are `far` and `density`.
    """
    reflection = (density * near - far) / (density * near + far)
    incident = np.exp(1j * near * depth)
    reflected = reflection / incident
    transmitted = (1 + reflection) * np.exp(1j * far * depth)
    pressure = np.where(depth < 0, incident + reflected, transmitted)
    flux = np.where(depth < 0, near * (incident - reflected), far * transmitted / density)
    return pressure, 1j * flux


def _targets(columns: FloorColumns, water: Complex, horizontal: Complex) -> tuple[Complex, Complex]:
    """Return the stations' exact p and F (n, 2 × waves), for the waves of `_mesh_pressure`."""
    depth = (columns.station - columns.floor)[:, None]
    density = np.exp(columns.contrast)[:, None]
    above = _kz(water - horizontal)
    below = _kz(water * columns.ratio[:, None] - horizontal * columns.stretch[:, None])
    falling = _interface(depth, above, below, density)
    rising = _interface(-depth, below, above, 1 / density)
    return np.hstack([falling[0], rising[0]]), np.hstack([falling[1], -rising[1] / density])


def _fit_weights(columns: FloorColumns, usable: Mask) -> Real:
    """Return a, b and c side by side, (n, 3 × 8)."""
    slower = (_LOSS * _WAVENUMBER) ** 2
    water = slower / np.maximum(columns.ratio, 1)[:, None]
    horizontal = slower * _SINE**2
    pressure, flux = _targets(columns, water, horizontal)
    size = np.hypot(np.abs(flux), _GRAZING * np.tile(_WAVENUMBER, 2) * np.abs(pressure))

    fields = _mesh_pressure(columns, water, horizontal) * usable[..., None] / size[:, None]
    terms = [fields, fields * np.tile(water, 2)[:, None], -fields * np.tile(horizontal, 2)]
    design = np.concatenate(terms, axis=1)
    normal = (design.conj() @ design.transpose(0, 2, 1)).real
    right = (design.conj() @ (flux / size)[..., None]).real

    distance = np.abs(columns.nodes - columns.station[:, None])
    damping = np.tile(_DAMPING * (1 + (distance / _COMPACT) ** 4), 3)
    normal += size.shape[1] * damping[..., None] ** 2 * np.eye(damping.shape[1])
    return np.linalg.solve(normal, right)[..., 0]


def _vertical_weights(columns: FloorColumns, usable: Mask) -> list[Real]:
    """Return a, b and c, each (n, 8). They are zero at the nodes that are not `usable`."""
    weights = []
    for first in range(0, len(usable), _STATIONS):
        piece = slice(first, first + _STATIONS)
        weights.append(_fit_weights(FloorColumns(*(x[piece] for x in columns)), usable[piece]))
    return np.hsplit(np.vstack(weights), 3)


class FloorMotion:
    """This reads F = (1/ρ) ∂p/∂z from the pressure p at the nodes of a `mesh`.

    The `density` (kg/m³), squared slowness `m` (s²/m²) and VTI's `epsilon` are on the job's grid.
    """

    def __init__(
        self,
        mesh: Mesh,
        floor: SeaFloor,
        surface: Surface | None,
        density: Real,
        m: Real,
        epsilon: Real | None,
    ) -> None:
        self._mesh, self._floor, self._surface = mesh, floor, surface
        self._density = density
        self._contrast = floor.jump(np.log(density))
        self._ratio = np.exp(floor.jump(np.log(m)))
        stretch = np.ones(m.shape) if epsilon is None else 1 + 2 * epsilon
        self._stretch = np.exp(floor.jump(np.log(stretch)))
        last_of_water = np.argmin(floor.difference, axis=0)[None]
        self._m_water = np.take_along_axis(m, last_of_water, axis=0)[0]
        self._stretch_water = np.take_along_axis(stretch, last_of_water, axis=0)[0]

    def covers(self, points: Real) -> Mask:
        """Mark the `points` (n, ndim) near a floor that has water above it and rock under it."""
        floor, crossing = self._floor, self._floor.difference < 0
        if self._surface is not None:
            crossing &= ~self._surface.air
        at_sea = floor.under(np.asarray(crossing.any(axis=0), float), points) > 0.5
        gap = np.abs(points[:, 0] - floor.under(floor.depth, points))
        return at_sea & (gap < NEAR * self._mesh.spacing[0])

    def rows(self, points: Real, moved: Real) -> Rows:
        """Return the rows of covered `points`, whose pressure the mesh has at `moved`."""
        mesh, floor, cell = self._mesh, self._floor, self._mesh.spacing[0]
        columns = FloorColumns(
            self._index(points[:, 0]),
            self._index(floor.under(floor.depth, points)),
            floor.under(self._contrast, points),
            floor.under(self._ratio, points),
            floor.under(self._stretch, points),
        )
        nodes = columns.nodes
        a, b, c = _vertical_weights(columns, self._usable(points, nodes))

        # Convert from cells and the water's density to SI units, keeping the station's density.
        density = floor.sample(self._density, points)
        water = (density * np.exp(-columns.contrast * floor.below(points)))[:, None]
        a = a / (cell * water)
        b = b * cell / water * floor.under(self._m_water, points)[:, None]
        c = c * cell / water * floor.under(self._stretch_water, points)[:, None]

        across = self._across(points)
        steady = self._product(nodes, a, across) + self._product(nodes, c, self._laplacian(points))
        mean_inverse = cell * np.sum(a * (nodes - columns.station[:, None]), axis=1)
        steady += self._along_the_floor(points, moved, 1 / density - mean_inverse)
        rows = {Factor(): steady, Factor(time=2): self._product(nodes, -b, across)}
        if mesh.grid.ndim == 2:
            rows[Factor(across=2)] = self._product(nodes, -c, across)
        return rows

    def _index(self, depth: Real) -> Real:
        return (depth - self._mesh.grid.origin[0]) / self._mesh.spacing[0]

    def _usable(self, points: Real, nodes: Index) -> Mask:
        """Mark the `nodes` whose pressure is known. On a free surface it is zero."""
        mesh = self._mesh
        top = np.full(len(points), 0 if mesh.free_surface else mesh.nodes(0).start)
        if self._surface is not None:
            top = np.maximum(top, self._index(self._surface.at(points[:, 1:])) - 1e-6)
        return (nodes >= top[:, None]) & (nodes < mesh.nodes(0).stop)

    def _along_the_floor(self, points: Real, moved: Real, missing: Real) -> Sparse:
        """Return rows for the vertical part of the motion along a sloping floor.

        That part jumps with 1/ρ. The weights give it a mean of both sides, and leave `missing`.
        """
        slopes = self._floor.slopes(points)
        steepness = np.sum(slopes**2, axis=1)
        # This is the vertical row of the projection onto the floor.
        projection = np.column_stack([steepness, slopes]) / (1 + steepness[:, None])
        return sum(
            sp.diags_array(missing * share) @ self._mesh.sampling(moved, axis)
            for axis, share in enumerate(projection.T)
        )

    def _across(self, points: Real) -> Sparse:
        """Return rows (n, columns) that interpolate between the mesh's columns."""
        mesh, on_top = self._mesh, points.copy()
        on_top[:, 0] = mesh.grid.origin[0] + mesh.nodes(0).start * mesh.spacing[0]
        return mesh.sampling(on_top)[:, : math.prod(mesh.shape[1:])]

    def _laplacian(self, points: Real) -> Sparse:
        """Return rows (n, columns) that interpolate the horizontal Laplacian (1/m²)."""
        steps = np.diag(self._mesh.spacing)[1:]
        return sum(
            weight / (step @ step) * self._across(points + cells * step)
            for step in steps
            for cells, weight in _SECOND.items()
        )

    def _product(self, nodes: Index, down: Real, across: Sparse) -> Sparse:
        """Return rows (n, size): each station's weights `down` its `nodes` times those `across`."""
        mesh, entries = self._mesh, across.tocoo()
        level = nodes[entries.row] - mesh.nodes(0).start
        kept = (level >= 0) & (level < mesh.shape[0])
        column = level * across.shape[1] + entries.col[:, None]
        row = np.broadcast_to(entries.row[:, None], column.shape)
        values = down[entries.row] * entries.data[:, None]
        places = row[kept].astype(np.int32), column[kept].astype(np.int32)
        return sp.csr_array((values[kept], places), (len(nodes), mesh.size))
