"""Projections onto sets that have one in closed form. Each maps an array to one of its shape."""

import numpy as np

from parwri.arrays import Array, Real
from parwri.priors.domain import magnitude


def simplex_threshold(sizes: Real, radius: float) -> float:
    """The t ≥ 0 at which Σ max(sizes − t, 0) has come down to `radius` (Duchi et al. 2008)."""
    if sizes.sum() <= radius:
        return 0.0
    ordered = np.sort(sizes, axis=None)[::-1]
    return float(np.max((np.cumsum(ordered) - radius) / np.arange(1, ordered.size + 1)))


def _shorten(y: Array, sizes: Real, radius: float) -> Array:
    kept = np.maximum(sizes - simplex_threshold(sizes, radius), 0)
    return y * (kept / np.where(sizes > 0, sizes, 1))


def l1_ball(y: Array, radius: float) -> Array:
    return _shorten(y, np.abs(y), radius)


def group_ball(y: Array, radius: float) -> Array:
    """Σ|y| ≤ radius, for vectors y along the first axis: the ball of isotropic TV."""
    return _shorten(y, magnitude(y), radius)


def l2_ball(y: Array, radius: float) -> Array:
    norm = np.linalg.norm(y)
    return y if norm <= radius else y * (radius / norm)


def hinge_ball(y: Real, radius: float) -> Real:
    """Σ max(−y, 0) ≤ radius."""
    falls: Real = l1_ball(np.minimum(y, 0), radius)
    return np.maximum(y, 0) + falls


def largest(y: Array, count: int) -> Array:
    """All but the `count` largest entries are zeroed."""
    out = np.zeros_like(y)
    kept = np.argsort(-np.abs(y), axis=None, kind="stable")[:count]
    out.flat[kept] = y.flat[kept]
    return out


def low_rank(x: Real, rank: int) -> Real:
    """Of the matrix whose rows are the depths."""
    u, s, vt = np.linalg.svd(x.reshape(len(x), -1), full_matrices=False)
    return ((u[:, :rank] * s[:rank]) @ vt[:rank]).reshape(x.shape)
