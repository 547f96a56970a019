"""A job's model table becomes an array on the job's grid.

It may state values by depth, or name a well log, or name a file, which is then resampled.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid, axis_names, describe_extent
from parwri.earth.interfaces import Surface, filled
from parwri.errors import InputError
from parwri.inputs.models.quantities import Quantity, check_model, check_values, to_standard_unit
from parwri.io.models.formats import open_model
from parwri.io.models.logs import WellLog, is_log, read_log
from parwri.io.models.stored import UNITS, StoredModel, fits_in_memory
from parwri.io.text.cells import reading
from parwri.job.model import ArrayModel, ModelTable, ResultModel
from parwri.result import Result
from parwri.units import known_unit

SLACK = 1e-3  # cells; far nodes are off by this much, as headers hold spacings in single precision
COPIES = 6  # of a model, that are held at once while it is read and resampled
_NOT_FOR_LOGS = ("reverse", "shape", "order", "sample_type", "byte_order", "spacing")
Lengths = tuple[float, ...]


@contextmanager
def errors_about(path: Path | str | None) -> Iterator[None]:
    """Put the file's name in front of any InputError from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _positions(source: Grid, target: Grid, axis: int) -> tuple[Real, float]:
    """Return the target's nodes as fractional source indices, and half the averaging width."""
    index = (target.coordinates(axis) - source.origin[axis]) / source.spacing[axis]
    index = np.where(np.abs(index - np.rint(index)) < SLACK, np.rint(index), index)
    ratio = target.spacing[axis] / source.spacing[axis]
    return index, ratio / 2 if ratio > 1 + SLACK else 0.0


def covers(source: Grid, target: Grid) -> bool:
    index = source.locate(np.array([target.origin, target.end]))
    return bool(np.all((index > -SLACK) & (index < np.array(source.shape) - 1 + SLACK)))


def window(source: Grid, target: Grid) -> tuple[tuple[slice, ...], Grid]:
    """Return the part of `source` that resampling to `target` reads, as slices and as a grid."""
    slices = []
    for axis, count in enumerate(source.shape):
        index, half = _positions(source, target, axis)
        start, stop = math.floor(index[0] - half), math.ceil(index[-1] + half) + 1
        slices.append(slice(max(start, 0), min(stop, count)))
    origin = tuple(float(source.coordinates(a)[part.start]) for a, part in enumerate(slices))
    return tuple(slices), Grid(tuple(s.stop - s.start for s in slices), source.spacing, origin)


def _hat_integral(t: Real) -> Real:
    """Return the integral up to t of the hat function max(0, 1 − |t|), less one half."""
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
    """Interpolate linearly along each axis. A coarser `target` gets cell means, against aliasing.

    No value leaves the range of `values`. `source` must cover `target`.
    """
    for axis in range(source.ndim):
        index, half = _positions(source, target, axis)
        index = np.clip(index, 0, source.shape[axis] - 1)
        values = np.moveaxis(_resample_last(np.moveaxis(values, axis, -1), index, half), -1, axis)
    return values


def names_a_log(spec: ModelTable) -> bool:
    if spec.path is None or spec.format not in (None, "log"):
        return False
    return spec.format == "log" or (not (spec.shape or spec.spacing) and is_log(Path(spec.path)))


def log_values(path: str, log: WellLog, quantity: Quantity, unit: str | None, cell: float) -> Real:
    """Convert a log from the stated `unit`, or the file's, to the quantity's standard unit."""
    unit = unit or known_unit(log.unit)
    if log.unit and unit is None and quantity != "number":
        raise InputError(f'{path}: the unit "{log.unit}" is unknown; state `unit`')
    with errors_about(path):
        unit = unit if quantity != "number" else None
        return to_standard_unit(log.values, quantity, unit, cell=cell)


def _from_log(spec: ModelTable, quantity: Quantity, depth: Real, cell: float) -> Real:
    """Return a log's mean over a `cell` (m) at each `depth` (m), continuing its ends beyond it.

    Gaps are interpolated. A velocity is averaged as slowness, which keeps the log's traveltime.
    """
    if stray := [f"`{key}`" for key in _NOT_FOR_LOGS if getattr(spec, key)]:
        raise InputError(f"{', '.join(stray)}: not for a well log")
    log = read_log(Path(str(spec.path)), quantity, spec.dataset)
    values = log_values(str(spec.path), log, quantity, spec.unit, cell)
    own, power = log.depth + (spec.origin or (0.0,))[0], -1 if quantity == "velocity" else 1
    if own[0] > depth.max() or own[-1] < depth.min():
        raise InputError(
            f"{spec.path} runs from {own[0]:g} to {own[-1]:g} m, and the grid from {depth.min():g} "
            f"to {depth.max():g} m. State `below_surface`, or the z of its zero as `origin`"
        )
    return cell_means(own, values, depth, cell, power)


def cell_means(own: Real, values: Real, depth: Real, cell: float, power: int) -> Real:
    """Average the `values` at the depths `own` over each cell, as their `power` of 1 or −1."""
    values, half = values**power, min(cell, own[-1] - own[0]) / 2
    integral = np.append(0, np.cumsum(np.diff(own) * (values[1:] + values[:-1]) / 2))
    middle = np.clip(depth, own[0], own[-1])
    top, bottom = np.maximum(middle - half, own[0]), np.minimum(middle + half, own[-1])
    means = (np.interp(bottom, own, integral) - np.interp(top, own, integral)) / (bottom - top)
    # A sparse table lists corners, which the means over its long steps would lose.
    step = np.diff(own)[np.clip(np.searchsorted(own, middle) - 1, 0, len(own) - 2)]
    return np.where(step > cell, np.interp(middle, own, values**power), means**power)


def each_axis(key: str, values: Lengths, ndim: int) -> Lengths:
    if len(values) not in (1, ndim):
        names = ", ".join(axis_names(ndim))
        raise InputError(f"`{key}` has {len(values)} numbers; give one, or [{names}]")
    return values * (ndim // len(values))


def _of_result(result: Result, quantity: Quantity) -> StoredModel:
    models = {"velocity": result.velocity, "alpha": result.alpha}
    values = models.get(quantity, result.arrays.get(quantity))
    if values is None:
        raise InputError(f"the result has no {quantity}; give an array")
    place = result.spacing, result.origin
    return StoredModel("result", values.shape, lambda: values, None, *place, UNITS[quantity])


def open_file(spec: ModelTable, quantity: Quantity | None = None) -> StoredModel:
    """Open the model file in array order. In parwri's own files, `quantity` picks the dataset."""
    assert spec.path is not None
    if isinstance(spec, ResultModel):
        return _of_result(spec.result, quantity or "velocity")
    stored = open_model(
        Path(spec.path),
        format=spec.format,
        dataset=spec.dataset,
        quantity=quantity,
        shape=spec.shape,
        order=spec.order,
        sample_type=spec.sample_type,
        byte_order=spec.byte_order,
    )
    if not spec.reverse or len(stored.shape) not in (2, 3):
        return stored
    names = axis_names(len(stored.shape))
    if set(spec.reverse) - set(names):
        raise InputError(f"{spec.path} has no y to reverse")
    axes = tuple({names.index(name) for name in spec.reverse})
    return replace(stored, read=lambda: np.flip(stored.read(), axes))


def placement(spec: ModelTable, stored: StoredModel) -> tuple[Lengths | None, Lengths | None]:
    """Return the file's spacing and origin as stated, or else from its header, or else None."""
    ndim = len(stored.shape)
    if stored.spacing_fault and not spec.spacing:
        raise InputError(f"{spec.path}: {stored.spacing_fault}; state its `spacing` in m")
    return (
        each_axis("spacing", spec.spacing, ndim) if spec.spacing else stored.spacing,
        each_axis("origin", spec.origin, ndim) if spec.origin else stored.origin,
    )


def _file_grid(
    spec: ModelTable, stored: StoredModel, spacing: Lengths, origin: Lengths
) -> Grid | None:
    """Return the file's grid, or None if nothing places it, so that it has the job's nodes."""
    if len(stored.shape) != len(spacing):
        fix = "a 3D grid needs dy" if len(stored.shape) == 3 else "state its `shape` and `order`"
        raise InputError(
            f"{spec.path} is {len(stored.shape)}D, of shape {stored.shape}, "
            f"but the grid is {len(spacing)}D; {fix}"
        )
    own_spacing, own_origin = placement(spec, stored)
    if own_spacing is None and own_origin is None:
        return None
    return Grid(stored.shape, own_spacing or spacing, own_origin or origin)


def model_shape(spec: ModelTable, spacing: Lengths, origin: Lengths) -> tuple[int, ...] | None:
    """Return the largest shape that the file covers at this spacing and origin, or None."""
    if spec.path is None or names_a_log(spec):
        return None
    stored = open_file(spec)
    source = _file_grid(spec, stored, tuple(spacing), tuple(origin))
    if source is None:
        return stored.shape
    if not covers(source, Grid((1,) * source.ndim, spacing, origin)):
        start = ", ".join(f"{n}0 = {o:g}" for n, o in zip(source.names, origin, strict=True))
        raise InputError(
            f"{spec.path} covers {describe_extent(source.origin, source.end)}, but the grid "
            f"starts at {start}; move the grid, or state the file's `origin`"
        )
    axes = zip(source.end, source.spacing, origin, spacing, strict=True)
    shape = tuple(max(1, math.floor((end + SLACK * h / 2 - o) / d) + 1) for end, h, o, d in axes)
    if not fits_in_memory(shape, COPIES):
        raise InputError(
            f"{spec.path} covers {describe_extent(source.origin, source.end)}: a grid of shape "
            f"{shape}, which does not fit in memory; check its `spacing` and the new one"
        )
    return shape


def _without_air(values: Real, grid: Grid, surface: Surface | None, quantity: Quantity) -> Real:
    """Replace whatever the air holds by the ground under it.

    The file may draw the surface a cell lower, so there its air counts as air too.
    """
    if surface is None:
        return values
    cells = surface.cover(grid) / max(grid.spacing[0], surface.grid.spacing[0])
    air = cells < -1e-6
    nulls = ~np.isfinite(values) | (values <= 0) * (quantity in ("velocity", "vs", "density"))
    top = values[0][air[0]]
    if air.any() and np.ptp(top) == 0 and np.mean(values[cells > 2] == top[0]) < 0.01:
        nulls |= values == top[0]
    return filled(values, np.logical_and.accumulate(air | (nulls & (cells < 2)), axis=0))


def _from_file(spec: ModelTable, grid: Grid, quantity: Quantity, surface: Surface | None) -> Real:
    stored = open_file(spec, quantity)
    source = _file_grid(spec, stored, grid.spacing, grid.origin)
    if source is None and stored.shape != grid.shape:
        fix = "state its `spacing` to have it resampled"
        if sorted(stored.shape) == sorted(grid.shape):
            fix = "it matches when transposed: state the `order` of its axes"
            fix += ', "xz"' if grid.ndim == 2 and not spec.order else ""
        axes = ", ".join(f"n{name}" for name in grid.names)
        raise InputError(
            f"{spec.path} has shape ({axes}) = {stored.shape}, but the grid has {grid.shape}; {fix}"
        )
    source = source or grid
    above = 0 if surface is None else int(surface.air.sum(axis=0).min())
    if above and not covers(source, grid):  # A file need not hold the air.
        box = slice(above, None), *[slice(None)] * (grid.ndim - 1)
        ground = grid.cropped(box)
        if covers(source, ground) and surface is not None:
            values = _from_file(spec, ground, quantity, Surface(ground, surface.depth))
            return np.pad(values, [(above, 0)] + [(0, 0)] * (grid.ndim - 1), "edge")
    if not covers(source, grid):
        turned = source.shape != grid.shape and sorted(source.shape) == sorted(grid.shape)
        raise InputError(
            f"{spec.path} covers {describe_extent(source.origin, source.end)}, but the grid "
            f"needs {describe_extent(grid.origin, grid.end)}"
            + ("; its shape matches when transposed: check its `order`" if turned else "")
        )
    slices, part = window(source, grid)
    checked = nullcontext() if isinstance(spec, ResultModel) else reading(Path(str(spec.path)))
    with checked, np.errstate(invalid="ignore"):
        values = np.array(stored.read()[slices], dtype=float)
    unit = spec.unit or (stored.unit if quantity != "number" else None)
    first = tuple(s.start for s in slices)
    with errors_about(spec.path):
        values = _without_air(values, part, surface, quantity)
        values = to_standard_unit(values, quantity, unit, first, min(grid.spacing))
    return resample(values, part, grid)


def _by_depth(spec: ModelTable, grid: Grid, quantity: Quantity, surface: Surface | None) -> Real:
    depth = grid.coordinates(0)
    if spec.below_surface:
        depth = depth - depth[0] if surface is None else np.maximum(surface.cover(grid), 0)
    if spec.path is not None:
        values = _from_log(spec, quantity, depth, grid.spacing[0])
    else:
        if spec.profile:
            values = np.interp(depth, *np.transpose(spec.profile))
        else:
            assert spec.value is not None
            values = spec.value + (spec.gradient or 0.0) * depth
        values = to_standard_unit(values, quantity, spec.unit, cell=min(grid.spacing))
    return np.broadcast_to(values.T, grid.shape[::-1]).T


def _smooth(values: Real, grid: Grid, lengths: Lengths) -> Real:
    """Apply a Gaussian filter of standard deviation `lengths` (m), with the edges continued."""
    from scipy.ndimage import gaussian_filter

    sigma = np.divide(each_axis("smoothing", lengths, grid.ndim), grid.spacing)
    # Beyond a few grid lengths the kernel meets edge values only, and would just cost time.
    radius = [int(min(4 * s + 0.5, 4 * n)) for s, n in zip(sigma, grid.shape, strict=True)]
    return gaussian_filter(values, sigma, mode="nearest", radius=radius)


def load_model(
    spec: ModelTable, grid: Grid, quantity: Quantity, surface: Surface | None = None
) -> Real:
    """Load a model onto the `grid`, as m/s, α = 1/Q, kg/m³ or plain numbers."""
    by_depth = spec.path is None or names_a_log(spec)
    if spec.below_surface and not by_depth:
        raise InputError("`below_surface` needs `gradient`, `profile` or a well log")
    sharp = (_by_depth if by_depth else _from_file)(spec, grid, quantity, surface)
    values = np.array(sharp, order="C")
    if spec.lateral_average:
        values[...] = values.mean(axis=tuple(range(1, grid.ndim)), keepdims=True)
    if spec.smoothing:
        values = _smooth(values, grid, spec.smoothing)
    if spec.keep_above is not None:
        shallow = grid.coordinates(0) < spec.keep_above
        values[shallow] = sharp[shallow]
    # Rounding must not push a model outside bounds that equal its own extremes.
    np.clip(values, sharp.min(), sharp.max(), out=values)
    with np.errstate(over="ignore"):
        values *= spec.scale
    check_values(values, quantity)
    return values


def load(spec: ModelTable, grid: Grid, quantity: Quantity, surface: Surface | None = None) -> Real:
    """Do as `load_model` does, for a `spec` that may also hold an array."""
    if not isinstance(spec, ArrayModel):
        return load_model(spec, grid, quantity, surface)
    if spec.array.shape != grid.shape or spec.array.dtype.kind not in "biuf":
        raise InputError(
            f"the array is {spec.array.dtype} {spec.array.shape}, "
            f"and the grid needs real {grid.shape}"
        )
    values = _without_air(np.array(spec.array, float, order="C"), grid, surface, quantity)
    check_model(values, quantity)
    return to_standard_unit(values, quantity, None) if quantity == "density" else values
