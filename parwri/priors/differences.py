"""First differences on a regular grid with any number of axes."""

from collections.abc import Sequence

import numpy as np

from parwri.arrays import Array, Mask, Real


def _axes(spacing: Sequence[float]) -> list[tuple[int, float]]:
    """An infinite spacing leaves its axis out."""
    return [(axis, h) for axis, h in enumerate(spacing) if h < np.inf]


def gradient(m: Array, spacing: Sequence[float]) -> Array:
    """Forward differences ∇m, (ndim, *m.shape), zero at the last node of each axis."""
    out = np.zeros((m.ndim, *m.shape), m.dtype)
    for axis, h in _axes(spacing):
        along = m.swapaxes(0, axis)
        out[axis].swapaxes(0, axis)[:-1] = (along[1:] - along[:-1]) * (1 / h)
    return out


def gradient_adjoint(p: Array, spacing: Sequence[float]) -> Array:
    """∇ᵀp, the negative divergence, for p of shape (ndim, *shape)."""
    out = np.zeros(p.shape[1:], p.dtype)
    for axis, h in _axes(spacing):
        flux = p[axis].swapaxes(0, axis)[:-1] * (1 / h)
        view = out.swapaxes(0, axis)
        view[:-1] -= flux
        view[1:] += flux
    return out


def links_within(region: Mask) -> Mask:
    """Which of `gradient`'s differences join two nodes of `region`, (ndim, *shape)."""
    return np.array([region & np.roll(region, -1, axis) for axis in range(region.ndim)])


def magnitude(p: Array) -> Real:
    """Length of the real or complex vector p (ndim, *shape) at each node."""
    return np.sqrt(np.sum(np.abs(p) ** 2, axis=0))


def shrink(z: Array, threshold: float | Real) -> Array:
    """Proximal step of threshold × Σ|z|, the isotropic soft threshold (Aghamiry 2019, eq. 32)."""
    length = magnitude(z)
    return z * (np.maximum(length - threshold, 0) / np.where(length > 0, length, 1))
