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
from functools import lru_cache, reduce

import numpy as np
from scipy.fft import dctn, idctn

from parwri.arrays import Real

Axes = tuple[int, ...]
Weights = dict[Axes, float]
# A fitted B may vanish at wavenumbers that no wave has.
LEAST_MASS = 0.2


@dataclass(frozen=True)
class Stencil:
    laplacian: dict[Axes, float]  # κ (1/m²)
    mass: dict[Axes, float]  # β, the anti-lumped mass

    def symbols(self, t: Sequence[Real]) -> tuple[Real, Real]:
        """Return the eigenvalues of Δ and B where Tᵢ has the eigenvalues t[i]."""
        laplacian, mass = (
            np.asarray(sum(w * math.prod(t[i] for i in axes) for axes, w in weights.items()))
            for weights in (self.laplacian, self.mass)
        )
        return laplacian, mass

    def applied(self, field: Real, extra: Weights | None = None) -> tuple[Real, Real]:
        """Apply B⁻¹Δ, or B⁻¹ times the `extra` weights, to a `field` that is even about its edges.

        Also return the field without the wavenumbers at which B nearly vanishes.
        """
        angles = np.ix_(*(np.linspace(0, np.pi, n) for n in field.shape))
        t = [-4 * np.sin(angle / 2) ** 2 for angle in angles]
        symbol, mass = Stencil(extra or self.laplacian, self.mass).symbols(t)
        w = dctn(field, 1) / np.maximum(mass, LEAST_MASS)
        return idctn(symbol * w, 1), idctn(mass * w, 1)

    def transposed(self, field: Real) -> tuple[Real, Real]:
        """Apply the transposes of the two maps of `applied`, in which edge nodes count half."""
        edges = (np.pad(np.ones(n - 2), 1, constant_values=0.5) for n in field.shape)
        weights = reduce(np.multiply.outer, edges)
        bent, filtered = self.applied(field / weights)
        return weights * bent, weights * filtered


def _directions(ndim: int) -> Real:
    """Return unit vectors spread over the first quadrant or octant."""
    angle = np.linspace(0, np.pi / 2, 19)
    if ndim == 2:
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    lattice = np.array([p for p in itertools.product(range(9), repeat=ndim) if sum(p) == 8])
    return lattice / np.linalg.norm(lattice, axis=1, keepdims=True)


def _waves(h: Real, low: float, high: float) -> tuple[Real, Real, Real]:
    """Return plane waves' wavenumbers (n,), directions (n, ndim) and eigenvalues of the Tᵢ."""
    directions = _directions(len(h))
    k, directions = (
        np.repeat(np.linspace(low, high, 16), len(directions)),
        np.tile(directions, (16, 1)),
    )
    return k, directions, -4 * np.sin(k[:, None] * directions * h / 2) ** 2


def fit_horizontal(stencil: Stencil, spacing: Sequence[float], low: float, high: float) -> Weights:
    """Return the weights of Δ's horizontal part H, so that B⁻¹H is the Laplacian in x and y."""
    h = np.array(spacing, float)
    k, directions, t = _waves(h, low, high)
    sets = [s for s in stencil.laplacian if s != (0,)]
    first = np.array([sum(h[i] ** -2 for i in s if i) / 12 ** (len(s) - 1) for s in sets])
    design = first * np.stack([np.prod(t[:, list(s)], axis=1) / k**2 for s in sets], axis=1)
    error = design.sum(axis=1) + (1 - directions[:, 0] ** 2) * stencil.symbols(list(t.T))[1]
    damped = np.vstack([design, 1e-4 * np.sqrt(len(k)) * np.eye(len(sets))])
    change = np.linalg.lstsq(damped, np.append(-error, np.zeros(len(sets))), rcond=None)[0]
    return dict(zip(sets, (first * (1 + change)).tolist(), strict=True))


def fit_invertible(spacing: tuple[float, ...], low: float, high: float) -> Stencil:
    """Return the best fit whose B vanishes at no wavenumber."""
    corners = np.ix_(*[[0.0, -4.0]] * len(spacing))
    fits = (fit_stencil(spacing, low, high, damping) for damping in np.geomspace(1e-6, 1, 13))
    return next(fit for fit in fits if fit.symbols(corners)[1].min() >= LEAST_MASS)


@lru_cache(maxsize=64)  # All windows ask for the same.
def fit_stencil(
    spacing: tuple[float, ...], low: float, high: float, damping: float = 1e-6
) -> Stencil:
    """Fit the weights to wavenumbers from `low` to `high` (rad/m), in all directions."""
    h = np.array(spacing, float)
    sets = [s for n in range(len(h) + 1) for s in itertools.combinations(range(len(h)), n)]
    single, mixed = sets[1 : len(h) + 1], sets[len(h) + 1 :]

    # The fourth-order compact scheme is the limit of the fit on fine grids, where the fit itself
    # is ill-conditioned. So fit a small, slightly damped correction to it.
    laplacian = {s: float(h[s[0]] ** -2) for s in single}
    laplacian |= {s: float(np.sum(h[list(s)] ** -2.0)) / 12 ** (len(s) - 1) for s in mixed}
    mass = {s: 12.0 ** -len(s) for s in sets}

    k, _, t = _waves(h, low, high)
    symbol = {s: np.prod(t[:, list(s)], axis=1) for s in sets}
    error = sum(laplacian[s] * symbol[s] for s in sets[1:]) / k**2
    error += sum(mass[s] * symbol[s] for s in sets)

    columns = [laplacian[s] * symbol[s] / k**2 for s in mixed] + [
        mass[s] * symbol[s] for s in sets[1:]
    ]
    design = np.stack(columns, axis=1)
    rows = damping * np.sqrt(len(k)) * np.eye(len(columns))
    target = np.concatenate([-error, np.zeros(len(columns))])
    change = iter(np.linalg.lstsq(np.vstack([design, rows]), target, rcond=None)[0])
    for s in mixed:
        laplacian[s] *= 1 + next(change)
    for s in sets[1:]:
        mass[s] *= 1 + next(change)
    return Stencil(laplacian, mass)
