"""`parwri convert` converts a model or a trace file to another format."""

import json
import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid, MapFrame
from parwri.earth.interfaces import Surface
from parwri.errors import InputError
from parwri.inputs.models.load import (
    Lengths,
    each_axis,
    load_model,
    model_shape,
    open_file,
    placement,
)
from parwri.inputs.models.placing import is_segy_model, placed
from parwri.inputs.models.quantities import UNITS, Quantity
from parwri.io.atomic import check_folder, check_target
from parwri.io.models.formats import holds_traces, write_model, written_format
from parwri.io.models.hdf5 import write_xdmf
from parwri.io.models.segy import step_warnings
from parwri.io.models.stored import Labels, trace_order
from parwri.io.native.result import read_result, result_file
from parwri.io.text.places import write_sgt
from parwri.io.traces.blocks import SUFFIXES
from parwri.io.traces.formats import open_traces
from parwri.io.traces.write import copy_traces
from parwri.job.load import model_table
from parwri.job.model import ModelTable


def check_model_target(target: Path) -> None:
    format = written_format(target)
    for path in (target, *([target.with_suffix(".xdmf")] if format == "hdf5" else [])):
        if os.path.lexists(path):
            raise InputError(f"{path} exists; remove it or choose another name")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist")
    check_folder(target.parent)


def export(target: Path, values: Real, labels: Labels) -> None:
    """Write a model. An HDF5 file also gets an XDMF file, with which ParaView opens it."""
    write_model(target, values, labels)
    if written_format(target) == "segy" and labels.grid is not None:
        for warning in step_warnings(labels.grid.spacing[0]):
            print(f"warning: {target}: {warning}")
    if written_format(target) != "hdf5" or labels.grid is None:
        return
    if ":" in target.name:
        print(f"warning: XDMF cannot name a file with a colon, so {target} has none for ParaView")
    else:
        write_xdmf(target, labels.grid, [labels.name])


def convert_model(
    spec: ModelTable, target: str | Path, spacing: Lengths | None = None
) -> dict[str, Any]:
    """Write the model in the format of `target`'s suffix, resampled to `spacing` (m) if given.

    Values in a known unit are converted to m/s or α, and others are copied. Return the model table
    with which a job reads the new file; it is empty for points in map coordinates.
    """
    source, target = Path(str(spec.path)), Path(target)
    format = written_format(target)
    check_model_target(target)
    if is_segy_model(spec):
        notes: list[str] = []
        spec = placed(spec, None, None, notes)
        for line in notes:
            print(line)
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
    if quantity == "velocity" and (stored.dataset or "").split("/")[-1] == "vs":
        quantity = "vs"
    unit = next(iter(UNITS[quantity]), None)
    values = load_model(spec.model_copy(update={"dataset": stored.dataset}), grid, quantity)
    labels = Labels(grid if own_spacing else None, unit, stored.frame)
    if stored.surface is not None and own_spacing and stored.origin:
        own = Grid(stored.shape, each_axis("spacing", own_spacing, ndim), stored.origin)
        labels = replace(labels, air=Surface(own, stored.surface).cover(grid) < -1e-6 * steps[0])
    export(target, values, replace(labels, quantity="vs") if quantity == "vs" else labels)

    if format == "points" and stored.frame not in (None, MapFrame()):
        return {}
    table: dict[str, Any] = {"path": str(target)}
    if format == "raw":
        table |= {"shape": list(grid.shape), "order": trace_order(ndim)}
    if format in ("raw", "npy") and own_spacing:
        table |= {"spacing": list(grid.spacing), "origin": list(grid.origin)}
    return table


def _export_picks(source: Path, target: Path) -> None:
    """Write a result's picks without their delays, as other programs expect them."""
    arrays = read_result(source).arrays
    if "tomography/sources" not in arrays:
        raise InputError(f"{source} holds no picks with their positions, so it gives no .sgt file")
    check_target(target, (".sgt",))
    picks = arrays["tomography/picks"]
    shot, receiver = picks[:, :2].astype(int).T - 1
    times = picks[:, 2] - arrays["tomography/delay"]
    if "tomography/triggers" in arrays:
        times = times - arrays["tomography/triggers"][shot]
    ends = arrays["tomography/sources"][shot], arrays["tomography/receivers"][receiver]
    write_sgt(target, *ends, times, arrays.get("tomography/errors"))
    print(f"wrote {len(times)} picks to {target}")


def command(arguments: Namespace) -> None:
    source, target = result_file(arguments.source), arguments.target
    if target.suffix.lower() == ".sgt":
        _export_picks(source, target)
        return
    table = model_table(source, arguments.set)
    as_model = arguments.spacing or table.model_fields_set - {"path", "byte_order"}
    if holds_traces(source) and target.suffix.lower() in SUFFIXES and not as_model:
        file = open_traces(source, dt=arguments.dt, byte_order=table.byte_order)
        check_target(target, SUFFIXES)
        for warning in copy_traces([file], target, arguments.byte_order):
            print(f"warning: {warning}")
        print(f"wrote {file.count} traces to {target}")
        return
    keys = convert_model(table, target, arguments.spacing and tuple(arguments.spacing))
    listed = ", ".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()
    )
    print(f"wrote {target}" + (f"; a job reads it with {{ {listed} }}" if keys else ""))
