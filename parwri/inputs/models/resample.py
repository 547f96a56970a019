"""Moving a model from one regular grid to another, one axis at a time."""

import math

import numpy as np

from parwri.arrays import Real
from parwri.physics.grid import Grid

# In nodes. Headers hold spacings in single precision, so far nodes are off by this much.
SLACK = 1e-3


def _positions(source: Grid, target: Grid, axis: int) -> tuple[Real, float]:
    """The target's nodes as fractional source indices, and half the width to average over."""
    index = (target.coordinates(axis) - source.origin[axis]) / source.spacing[axis]
    index = np.where(np.abs(index - np.rint(index)) < SLACK, np.rint(index), index)
    ratio = target.spacing[axis] / source.spacing[axis]
    return index, ratio / 2 if ratio > 1 + SLACK else 0.0


def covers(source: Grid, target: Grid) -> bool:
    index = source.locate(np.array([target.origin, target.end]))
    return bool(np.all((index > -SLACK) & (index < np.array(source.shape) - 1 + SLACK)))


def window(source: Grid, target: Grid) -> tuple[tuple[slice, ...], Grid]:
    """The part of `source` that resampling to `target` reads, as slices and as a grid."""
    slices = []
    for axis, count in enumerate(source.shape):
        index, half = _positions(source, target, axis)
        start, stop = math.floor(index[0] - half), math.ceil(index[-1] + half) + 1
        slices.append(slice(max(start, 0), min(stop, count)))
    origin = tuple(float(source.coordinates(a)[part.start]) for a, part in enumerate(slices))
    return tuple(slices), Grid(tuple(s.stop - s.start for s in slices), source.spacing, origin)


def _hat_integral(t: Real) -> Real:
    """The integral up to t of the hat function max(0, 1 − |t|), less one half."""
    t = np.clip(t, -1, 1)
    return t - t * np.abs(t) / 2


def _resample_last(values: Real, index: Real, half_width: float) -> Real:
    last = values.shape[-1] - 1
    # Cells shrink evenly at the file's edges, so that a linear trend stays exact.
    half = np.minimum(half_width, np.minimum(index, last - index))
    nearest = values[..., np.rint(index).astype(int)]
    if not half.any() and np.array_equal(index, np.rint(index)):
        return nearest
    result = nearest.copy()
    first = np.floor(index - half).astype(int)
    for step in range(math.ceil(2 * half.max()) + 2):
        offset = index - (first + step)
        area = _hat_integral(offset + half) - _hat_integral(offset - half)
        weight = np.divide(area, 2 * half, out=np.maximum(0, 1 - np.abs(offset)), where=half > 0)
        # Summing differences keeps a constant layer, such as water, exactly constant.
        result += weight * (values[..., np.minimum(first + step, last)] - nearest)
    return result


def resample(values: Real, source: Grid, target: Grid) -> Real:
    """Linear interpolation; where `target` is coarser, its mean over each cell, against aliasing.

    No value leaves the range of `values`. `source` must cover `target`.
    """
    for axis in range(source.ndim):
        index, half = _positions(source, target, axis)
        index = np.clip(index, 0, source.shape[axis] - 1)
        values = np.moveaxis(_resample_last(np.moveaxis(values, axis, -1), index, half), -1, axis)
    return values
