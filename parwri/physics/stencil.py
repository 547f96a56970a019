"""Weights of the optimal compact stencil: 9 points in 2D, 27 in 3D.

With Tᵢ the three-point second difference (1, −2, 1) along axis i, and S a set of axes,

    Δ = Σ κ_S Π_{i∈S} Tᵢ,    B = Σ β_S Π_{i∈S} Tᵢ,    κ_{i} = 1/hᵢ², β_∅ = 1.

The other weights are fitted so that Δ + k²B vanishes on plane waves of wavenumber k. On square
2D cells this is the scheme of Chen, Cheng, Feng and Wu (2013).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Real

Axes = tuple[int, ...]


@dataclass(frozen=True)
class Stencil:
    laplacian: dict[Axes, float]  # κ (1/m²)
    mass: dict[Axes, float]  # β, the anti-lumped mass

    def symbols(self, t: Sequence[Real]) -> tuple[Real, Real]:
        """The eigenvalues of Δ and B where Tᵢ has the eigenvalues t[i]."""
        laplacian, mass = (
            np.asarray(sum(w * math.prod(t[i] for i in axes) for axes, w in weights.items()))
            for weights in (self.laplacian, self.mass)
        )
        return laplacian, mass


def _directions(ndim: int) -> Real:
    """Unit vectors spread over the first quadrant or octant."""
    angle = np.linspace(0, np.pi / 2, 19)
    if ndim == 2:
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    lattice = np.array([p for p in itertools.product(range(9), repeat=ndim) if sum(p) == 8])
    return lattice / np.linalg.norm(lattice, axis=1, keepdims=True)


def fit_stencil(spacing: Sequence[float], low: float, high: float) -> Stencil:
    """Least-squares weights for wavenumbers from `low` to `high` (rad/m), in all directions."""
    h = np.array(spacing, float)
    sets = [s for n in range(len(h) + 1) for s in itertools.combinations(range(len(h)), n)]
    single, mixed = sets[1 : len(h) + 1], sets[len(h) + 1 :]

    # The fourth-order compact scheme is the limit of the fit on fine grids, where the fit itself
    # is ill-conditioned. So fit a small, slightly damped correction to it.
    laplacian = {s: float(h[s[0]] ** -2) for s in single}
    laplacian |= {s: float(np.sum(h[list(s)] ** -2.0)) / 12 ** (len(s) - 1) for s in mixed}
    mass = {s: 12.0 ** -len(s) for s in sets}

    directions = _directions(len(h))
    k = np.repeat(np.linspace(low, high, 16), len(directions))
    t = -4 * np.sin(k[:, None] * np.tile(directions, (16, 1)) * h / 2) ** 2
    symbol = {s: np.prod(t[:, list(s)], axis=1) for s in sets}
    error = sum(laplacian[s] * symbol[s] for s in sets[1:]) / k**2
    error += sum(mass[s] * symbol[s] for s in sets)

    columns = [laplacian[s] * symbol[s] / k**2 for s in mixed] + [
        mass[s] * symbol[s] for s in sets[1:]
    ]
    design = np.stack(columns, axis=1)
    damping = 1e-6 * np.sqrt(len(k)) * np.eye(len(columns))
    target = np.concatenate([-error, np.zeros(len(columns))])
    change = iter(np.linalg.lstsq(np.vstack([design, damping]), target, rcond=None)[0])
    for s in mixed:
        laplacian[s] *= 1 + next(change)
    for s in sets[1:]:
        mass[s] *= 1 + next(change)
    return Stencil(laplacian, mass)
