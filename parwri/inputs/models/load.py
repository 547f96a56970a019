"""A job's model table becomes an array on the job's grid."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.models.logs import log_at, names_a_log
from parwri.inputs.models.quantities import Quantity, check_model, check_values, to_standard_unit
from parwri.inputs.models.resample import SLACK, covers, resample, window
from parwri.io.models.formats import open_model
from parwri.io.models.stored import UNITS, Stored, fits_in_memory
from parwri.io.text.files import reading
from parwri.job.model import ModelTable
from parwri.job.values import ArrayModel, ResultModel
from parwri.physics.grid import Grid, axis_names, describe_extent
from parwri.physics.surface import Surface, filled
from parwri.result import Result

Lengths = tuple[float, ...]


def each_axis(key: str, values: Lengths, ndim: int) -> Lengths:
    if len(values) not in (1, ndim):
        names = ", ".join(axis_names(ndim))
        raise InputError(f"`{key}` has {len(values)} numbers; give one, or [{names}]")
    return values * (ndim // len(values))


def _of_result(result: Result, quantity: Quantity) -> Stored:
    models = {"velocity": result.velocity, "alpha": result.alpha}
    values = models.get(quantity, result.arrays.get(quantity))
    if values is None:
        raise InputError(f"the result has no {quantity}; give an array")
    place = result.spacing, result.origin
    return Stored("result", values.shape, lambda: values, None, *place, UNITS[quantity])


def open_file(spec: ModelTable, quantity: Quantity | None = None) -> Stored:
    """The file of `spec` in array order. In parwri's own files, `quantity` picks the dataset."""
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


def placement(spec: ModelTable, stored: Stored) -> tuple[Lengths | None, Lengths | None]:
    """The file's spacing and origin: as stated, or else from its header, or else None."""
    ndim = len(stored.shape)
    if stored.doubt and not spec.spacing:
        raise InputError(f"{spec.path}: {stored.doubt}; state its `spacing` in m")
    return (
        each_axis("spacing", spec.spacing, ndim) if spec.spacing else stored.spacing,
        each_axis("origin", spec.origin, ndim) if spec.origin else stored.origin,
    )


def _file_grid(spec: ModelTable, stored: Stored, spacing: Lengths, origin: Lengths) -> Grid | None:
    """Where the file's nodes lie; None if nothing says, and they are the job's own nodes."""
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
    """The largest grid of this spacing and origin that the file covers; None without a file."""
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
    if not fits_in_memory(shape):
        raise InputError(
            f"{spec.path} covers {describe_extent(source.origin, source.end)}: a grid of shape "
            f"{shape}, which does not fit in memory; check its `spacing` and the grid's"
        )
    return shape


@contextmanager
def _naming(spec: ModelTable) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{spec.path}: {error}") from None


def _without_air(values: Real, grid: Grid, surface: Surface | None, quantity: Quantity) -> Real:
    """Whatever the air holds is replaced by the ground under it.

    The file may draw the surface a cell lower, so there its air counts as air too.
    """
    if surface is None:
        return values
    cells = surface.cover(grid) / max(grid.spacing[0], surface.grid.spacing[0])
    air = cells < -1e-6
    nulls = ~np.isfinite(values) | (values <= 0) * (quantity in ("velocity", "density"))
    if (
        air.any()
        and np.ptp(top := values[0][air[0]]) == 0
        and np.mean(values[cells > 2] == top[0]) < 0.01
    ):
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
    with _naming(spec):
        values, first = (
            _without_air(values, part, surface, quantity),
            tuple(s.start for s in slices),
        )
        values = to_standard_unit(values, quantity, unit, first, min(grid.spacing))
    return resample(values, part, grid)


def _stated(spec: ModelTable, depth: Real) -> Real:
    if spec.profile:
        return np.interp(depth, *np.transpose(spec.profile))
    assert spec.value is not None
    return spec.value + (spec.gradient or 0.0) * depth


def _by_depth(spec: ModelTable, grid: Grid, quantity: Quantity, surface: Surface | None) -> Real:
    depth = grid.coordinates(0)
    if spec.below_surface:
        depth = depth - depth[0] if surface is None else np.maximum(surface.cover(grid), 0)
    if spec.path is not None:
        values = log_at(spec, quantity, depth, grid.spacing[0])
    else:
        values = to_standard_unit(_stated(spec, depth), quantity, spec.unit, cell=min(grid.spacing))
    return np.broadcast_to(values.T, grid.shape[::-1]).T


def _smooth(values: Real, grid: Grid, lengths: Lengths) -> Real:
    """A Gaussian filter of standard deviation `lengths` (m), with the edges continued."""
    from scipy.ndimage import gaussian_filter

    sigma = np.divide(each_axis("smoothing", lengths, grid.ndim), grid.spacing)
    # Beyond a few grid lengths the kernel meets edge values only, and would just cost time.
    radius = [int(min(4 * s + 0.5, 4 * n)) for s, n in zip(sigma, grid.shape, strict=True)]
    return gaussian_filter(values, sigma, mode="nearest", radius=radius)


def load_model(
    spec: ModelTable, grid: Grid, quantity: Quantity, surface: Surface | None = None
) -> Real:
    """The model on `grid`: velocity in m/s, α = 1/Q, density in kg/m³, or plain numbers."""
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
    # Rounding must not push a start outside bounds that equal the model's own extremes.
    np.clip(values, sharp.min(), sharp.max(), out=values)
    with np.errstate(over="ignore"):
        values *= spec.scale
    check_values(values, quantity)
    return values


def load(spec: ModelTable, grid: Grid, quantity: Quantity, surface: Surface | None = None) -> Real:
    """As `load_model`, but `spec` may hold an array too."""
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
