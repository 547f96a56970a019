"""`parwri info` and `parwri convert` for model files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from parwri.errors import InputError
from parwri.io.hdf5_model import dataset_name
from parwri.io.models import detect_format, list_arrays, write_model, written_format
from parwri.io.stored import Stored, trace_order
from parwri.io.text import reading
from parwri.io.xdmf import write_xdmf
from parwri.job.model import ModelTable
from parwri.physics.grid import Grid
from parwri.workflow.models import Lengths, each_axis, load_model, model_shape, open_file, placement
from parwri.workflow.quantities import UNITS, Quantity


def _path(spec: ModelTable) -> Path:
    if spec.path is None:
        raise InputError("the model has no file")
    return Path(spec.path)


def _summary(spec: ModelTable, stored: Stored) -> dict[str, Any]:
    with reading(_path(spec)):
        values = stored.read()
    low, high, finite = np.inf, -np.inf, 0
    # In pieces, so that a mapped file is never held whole.
    for piece in np.nditer(values, ["external_loop", "buffered"], buffersize=2**20):
        good = np.asarray(piece)[np.isfinite(piece)]
        if good.size:
            low, high = min(low, float(good.min())), max(high, float(good.max()))
        finite += good.size
    spacing, origin = (None, None) if stored.doubt and not spec.spacing else placement(spec, stored)
    known = {
        "dataset": stored.dataset,
        "shape": list(stored.shape),
        "order": stored.order,
        "sample_type": values.dtype.name,
        "unit": spec.unit or stored.unit,
        "spacing": spacing and list(spacing),
        "origin": origin and list(origin),
        **(stored.sampling or {}),
    }
    return {key: value for key, value in known.items() if value is not None} | {
        "min": low if finite else None,
        "max": high if finite else None,
        "not_finite": values.size - finite,
    }


def describe_model(spec: ModelTable) -> dict[str, Any]:
    """What the file holds, in its own unit and ready for JSON. What it does not say is left out.

    `arrays` describes each array of a file that has several, unless `spec` names one.
    """
    path = _path(spec)
    format = spec.format or detect_format(
        path, spec.shape, bool(spec.sample_type or spec.byte_order)
    )
    names = list_arrays(path, format) if spec.dataset is None else {}
    description: dict[str, Any] = {"format": format}
    try:
        stored = open_file(spec)
    except InputError:
        if len(names) < 2 or spec.shape or spec.order:
            raise
    else:
        description |= _summary(spec, stored)
    if len(names) > 1:
        tables = (ModelTable(path=spec.path, format=spec.format, dataset=name) for name in names)
        description["arrays"] = [_summary(table, open_file(table)) for table in tables]
    return description


def _check_target(target: Path, format: str) -> None:
    for path in (target, *([target.with_suffix(".xdmf")] if format == "hdf5" else [])):
        if os.path.lexists(path):
            raise InputError(f"{path} exists; remove it or choose another name")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{target}: the folder {target.parent} is not writable")


def convert_model(
    spec: ModelTable, target: str | Path, spacing: Lengths | None = None
) -> dict[str, Any]:
    """Write the model in the format of `target`'s suffix, resampled to `spacing` (m) if given.

    Values of a known unit become m/s or α; others are copied. Returns the model table with which
    a job reads the new file.
    """
    source, target = _path(spec), Path(target)
    format = written_format(target)
    _check_target(target, format)
    stored = open_file(spec)
    ndim = len(stored.shape)
    if ndim not in (2, 3):
        fix = "state its `shape` and `order`" if ndim == 1 else "a model has 2 or 3 axes"
        raise InputError(f"{source} holds an array of shape {stored.shape}; {fix}")
    own_spacing, origin = placement(spec, stored)
    if own_spacing is None and (spacing or origin or spec.smoothing or spec.keep_above):
        raise InputError(f"{source} does not say how far apart its nodes are; state its `spacing`")
    if spacing and not all(0 < step < np.inf for step in spacing):
        raise InputError(f"the new spacing must be positive, not {list(spacing)}")
    steps = each_axis("spacing", tuple(spacing or own_spacing or (1.0,)), ndim)
    origin = origin or (0.0,) * ndim
    grid = Grid(model_shape(spec, steps, origin) or stored.shape, steps, origin)

    given = spec.unit or stored.unit
    quantity: Quantity = next((name for name in UNITS if given in UNITS[name]), "number")
    unit = next(iter(UNITS[quantity]), None)
    values = load_model(spec.model_copy(update={"dataset": stored.dataset}), grid, quantity)
    write_model(target, values, grid if own_spacing else None, unit)
    if format == "hdf5" and own_spacing:
        write_xdmf(target, grid, [dataset_name(unit)])

    table: dict[str, Any] = {"path": str(target)}
    if format == "raw":
        table |= {"shape": list(grid.shape), "order": trace_order(ndim)}
    if format in ("raw", "npy") and own_spacing:
        table |= {"spacing": list(grid.spacing), "origin": list(grid.origin)}
    return table
