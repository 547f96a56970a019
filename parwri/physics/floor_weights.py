"""Weights that read the vertical motion from a column of nodes across a level sea floor.

F = (1/ρ) ∂p/∂z is continuous at the floor, but its slope −(ω²m + Δ_h) p/ρ jumps, with Δ_h the
horizontal Laplacian. The mesh rounds that kink. So F is read as Σ (a + b ω²m_water + c Δ_h) p over
the nodes. The weights a, b and c are fitted by least squares: from the plane waves that the mesh
carries across its floor, they give the exact F of two half-spaces.

Lengths are in vertical cells, and ρ is in units of the water's.
"""

from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex, Index, Mask, Real
from parwri.physics.sea_floor import crossing_delay, slowness_step, spread_step

NEAR = 4  # cells from the floor, within which the weights hold
_READ = np.arange(-3, 5)  # the nodes that are read, from the last one above the station
_SOLVED = np.arange(-8, 10)  # those that carry the waves, from the last one above the floor
_STATIONS = 128  # at a time

# Each wave's wavenumber in the slower medium (rad a cell), and the sine of its incidence there.
# A little loss keeps a grazing wave apart from its reflection.
_WAVENUMBER, _SINE = np.reshape(
    np.meshgrid([0.03, 0.4, 0.8, 1.05, 1.3], [0.0, 0.4, 0.6, 0.75, 0.9, 0.98, 1.1]), (2, -1)
)
_LOSS = 1 + 0.02j
_GRAZING = 0.2  # the least F, relative to k p, that a wave's error is measured against

# The mesh's field differs from these waves by its stencil, and near a source. So the weights are
# damped, and more so beyond this many cells from the station.
_DAMPING, _COMPACT = 0.025, 2.5


class FloorColumns(NamedTuple):
    """The earth above and under each of n stations, with depths as fractional node indices."""

    station: Real
    floor: Real
    contrast: Real  # ln(ρ_rock/ρ_water)
    ratio: Real  # m_rock/m_water
    stretch: Real  # the same for VTI's 1 + 2ε, which multiplies Δ_h

    @property
    def nodes(self) -> Index:
        """(n, 8): those that are read."""
        return np.floor(self.station).astype(int)[:, None] + _READ


def _vertical(square: Complex) -> Complex:
    """k_z from k_z², for the wave that decays on its way."""
    return 1j * np.sqrt(-square)


def _potential(root: Real) -> Real:
    """√ρ Δ(1/√ρ) from √ρ (n, nodes), with the compact Laplacian of fourth order."""
    identity = np.eye(root.shape[1])
    first = np.diff(identity, axis=0)
    second = -first.T @ first
    return root * ((1 / root) @ np.linalg.solve(identity + second / 12, second))


def _arriving(squares: Complex, potential: Real) -> Complex:
    """ψ (nodes, n, waves) for a wave that is 1 as it arrives at the first node.

    `squares` are k_z² at the nodes. Nothing arrives from beyond the last.
    """
    # Numerov's recurrence, less its dispersion, which the fitted stencil does not have.
    v = squares - squares**3 / 240 - potential
    sides, centre = 1 + v / 12, 2 - 10 * v / 12
    field = np.ones_like(v)
    field[-1] = np.exp(1j * _vertical(squares[-1]))
    for j in range(len(v) - 2, 0, -1):
        field[j - 1] = (centre[j] * field[j] - sides[j + 1] * field[j + 1]) / sides[j - 1]
    shift = np.exp(1j * _vertical(squares[0]))
    incident = (field[1] - field[0] / shift) / (shift - 1 / shift)
    return field / incident


def _meshed(columns: FloorColumns, water: Complex, horizontal: Complex) -> Complex:
    """The mesh's p (n, 8, 2 × waves) at the nodes that are read, for waves from above and below.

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

    falling = _arriving(squares, potential)
    falling *= np.exp(1j * _vertical(squares[0]) * z[:, :1])
    rising = _arriving(squares[::-1], potential[::-1])[::-1] / root[:, -1:]
    rising *= np.exp(-1j * _vertical(squares[-1]) * (z[:, -1:] - crossing_delay(contrast)))
    pressure = np.concatenate([falling, rising], axis=2).transpose(1, 0, 2) * root[..., None]
    read = columns.nodes - solved[:, :1]
    return np.take_along_axis(pressure, read[..., None], axis=1)


def _exact(depth: Real, near: Complex, far: Complex, density: Real) -> tuple[Complex, Complex]:
    """p and F at a `depth` under an interface, for a wave that is 1 as it reaches it from above.

    Above, k_z is `near` and ρ is 1. Below, they are `far` and `density`.
    """
    reflection = (density * near - far) / (density * near + far)
    incident = np.exp(1j * near * depth)
    reflected = reflection / incident
    transmitted = (1 + reflection) * np.exp(1j * far * depth)
    pressure = np.where(depth < 0, incident + reflected, transmitted)
    flux = np.where(depth < 0, near * (incident - reflected), far * transmitted / density)
    return pressure, 1j * flux


def _wanted(columns: FloorColumns, water: Complex, horizontal: Complex) -> tuple[Complex, Complex]:
    """The exact p and F (n, 2 × waves) at the stations, for the waves of `_meshed`."""
    depth = (columns.station - columns.floor)[:, None]
    density = np.exp(columns.contrast)[:, None]
    above = _vertical(water - horizontal)
    below = _vertical(water * columns.ratio[:, None] - horizontal * columns.stretch[:, None])
    falling = _exact(depth, above, below, density)
    rising = _exact(-depth, below, above, 1 / density)
    return np.hstack([falling[0], rising[0]]), np.hstack([falling[1], -rising[1] / density])


def _fitted(columns: FloorColumns, usable: Mask) -> Real:
    """a, b and c side by side, (n, 3 × 8)."""
    slower = (_LOSS * _WAVENUMBER) ** 2
    water = slower / np.maximum(columns.ratio, 1)[:, None]
    horizontal = slower * _SINE**2
    pressure, flux = _wanted(columns, water, horizontal)
    size = np.hypot(np.abs(flux), _GRAZING * np.tile(_WAVENUMBER, 2) * np.abs(pressure))

    fields = _meshed(columns, water, horizontal) * usable[..., None] / size[:, None]
    terms = [fields, fields * np.tile(water, 2)[:, None], -fields * np.tile(horizontal, 2)]
    design = np.concatenate(terms, axis=1)
    normal = (design.conj() @ design.transpose(0, 2, 1)).real
    right = (design.conj() @ (flux / size)[..., None]).real

    distance = np.abs(columns.nodes - columns.station[:, None])
    damping = np.tile(_DAMPING * (1 + (distance / _COMPACT) ** 4), 3)
    normal += size.shape[1] * damping[..., None] ** 2 * np.eye(damping.shape[1])
    return np.linalg.solve(normal, right)[..., 0]


def vertical_weights(columns: FloorColumns, usable: Mask) -> list[Real]:
    """a, b and c, each (n, 8). They are zero at the nodes that are not `usable`."""
    pieces = [slice(i, i + _STATIONS) for i in range(0, len(usable), _STATIONS)]
    weights = [
        _fitted(FloorColumns(*(x[piece] for x in columns)), usable[piece]) for piece in pieces
    ]
    return np.hsplit(np.vstack(weights), 3)
