"""A model file's coordinates place it on the grid, unless the job says otherwise."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from parwri.arrays import Real
from parwri.earth.grid import MapFrame
from parwri.errors import Faults, InputError
from parwri.inputs.models.load import names_a_log, open_file, placement
from parwri.io.models.formats import detect_format
from parwri.io.models.logs import read_log
from parwri.io.models.segy import open_segy, trace_places
from parwri.job.earth import GridTable
from parwri.job.model import ModelTable
from parwri.job.schema import Job

_EVEN = 0.3  # steps; a trace may lie this far off its node, because coordinates are rounded
_DEPTHS = ("sea_floor", "surface")  # these keys take a map of depths, not a model


def _along_line(places: Real, frame: MapFrame | None) -> tuple[Real, bool]:
    """Return each trace's x, and whether the origin of x is known."""
    if frame is not None and places[:, 1].any():
        return frame.to_grid(places)[:, 0], True
    if np.ptp(places[:, 1]) <= 0.01 * np.ptp(places[:, 0]):
        return places[:, 0], True
    # As for shot records, x runs to the east, or else to the north.
    run = places[-1] - places[0]
    return (places - places[0]) @ run / np.linalg.norm(run) * np.sign(run[0] or run[1]), False


def _even_steps(values: Real) -> tuple[float, float] | None:
    """Return the first value and the step, if all rows of `values` (k, n) share even steps."""
    step = float(np.mean(values[:, -1] - values[:, 0])) / max(values.shape[1] - 1, 1)
    rest = values - step * np.arange(values.shape[1])
    if not step or np.abs(rest - rest.mean()).max() > _EVEN * abs(step):
        return None
    return float(rest.mean()), step


def _lattice(
    places: Real, ndim: int, frame: MapFrame | None
) -> dict[str, tuple[int, float, float]]:
    """Return the traces' count, first position (or NaN) and step by axis, the slowest first.

    The result is empty if the traces form no lattice along the grid's axes.
    """
    if ndim == 2:
        x, anchored = _along_line(places, frame)
        if (axis := _even_steps(x[None])) is None and _even_steps(np.sort(x)[None]) is not None:
            raise InputError("its traces are not in the order of their coordinates; sort them")
        return {} if axis is None else {"x": (len(x), axis[0] if anchored else np.nan, axis[1])}
    places = (frame or MapFrame()).to_grid(places)
    steps = np.diff(places, axis=0)
    turns = np.flatnonzero(np.linalg.norm(steps - steps[0], axis=1) > np.linalg.norm(steps[0]) / 2)
    if not len(turns) or len(places) % (turns[0] + 1):
        return {}
    table, fast = places.reshape(-1, turns[0] + 1, 2), int(abs(steps[0, 1]) > abs(steps[0, 0]))
    slow_axis, fast_axis = _even_steps(table[..., 1 - fast].T), _even_steps(table[..., fast])
    if slow_axis is None or fast_axis is None:
        return {}
    return {"xy"[1 - fast]: (len(table), *slow_axis), "xy"[fast]: (table.shape[1], *fast_axis)}


def _covers(count: int, first: float, step: float, grid: GridTable, axis: str) -> bool:
    start, nodes = getattr(grid, f"{axis}0"), getattr(grid, f"n{axis}") or 1
    end, slack = start + (nodes - 1) * getattr(grid, f"d{axis}"), _EVEN * step
    return first - slack <= start and end <= first + (count - 1) * step + slack


def placed(
    spec: ModelTable, grid: GridTable | None, frame: MapFrame | None, notes: list[str]
) -> ModelTable:
    """Complete a SEG-Y model's table from its coordinates. Only a job has `grid` and `frame`."""
    path = Path(str(spec.path))
    stored, places = open_segy(path), trace_places(path)
    if places is None:
        return spec
    if stored.spacing:  # parwri wrote it, perhaps without map coordinates
        frame = stored.frame and (frame or stored.frame)
    ndim = len(stored.shape if stored.spacing else spec.shape or "zx")
    if grid is not None:
        ndim = 2 if grid.dy is None else 3
    if not (lattice := _lattice(places, ndim, frame)):
        notes.append(
            f"warning: {path}: its coordinates are not evenly spaced along the grid's axes, so "
            "its traces are taken in the file's order"
        )
        return spec
    names = "zx" if ndim == 2 else "zyx"
    keys: dict[str, Any] = {"reverse": "".join(axis for axis in lattice if lattice[axis][2] < 0)}
    if ndim == 3 and not stored.spacing:
        keys["shape"] = stored.shape[-1], lattice["y"][0], lattice["x"][0]
        keys["order"] = "".join(lattice) + "z"
    spec = spec.model_copy(update={key: x for key, x in keys.items() if not getattr(spec, key)})
    spacing, origin = placement(spec, open_file(spec))
    if spacing is None and grid is not None and grid.nz in (None, stored.shape[-1]):
        spacing = tuple(getattr(grid, f"d{axis}") for axis in names)
    if spacing is None:
        return spec
    origin = origin or tuple(getattr(grid, f"{axis}0", 0.0) for axis in names)
    corner = dict(zip(names, origin, strict=True))
    conflict = None
    for axis, (count, first, step) in lattice.items():
        first, step = min(first, first + (count - 1) * step), abs(step)
        usual = spacing[names.index(axis)]
        if abs(step - usual) * count > 2 * _EVEN * step:
            conflict = f"are {step:.6g} m apart along {axis}, but are taken to be {usual:g} m apart"
        elif abs(first - corner[axis]) > _EVEN * step and not spec.origin:
            corner[axis] = first
            if grid is not None and not _covers(count, first, step, grid, axis):
                extent = f"{first:.6g} to {first + (count - 1) * step:.6g} m"
                conflict = f"lie at {axis} = {extent}, but are taken to cover the grid"
    if conflict:
        notes.append(f"warning: {path}: its traces {conflict}. Check its `spacing` and `origin`")
        return spec
    return spec.model_copy(update={"spacing": spacing, "origin": tuple(corner.values())})


def is_segy_model(spec: ModelTable) -> bool:
    if type(spec) is not ModelTable or spec.path is None or names_a_log(spec):
        return False
    with suppress(InputError):  # it is reported where the model is read
        raw = bool(spec.sample_type or spec.byte_order)
        return (spec.format or detect_format(Path(spec.path), spec.shape, raw)) == "segy"
    return False


def _misplacement_warnings(spec: ModelTable, grid: GridTable, frame: MapFrame) -> list[str]:
    """Warn if one of parwri's own files was made for another place on the map."""
    if type(spec) is not ModelTable or not str(spec.path).endswith((".h5", ".nc")) or spec.origin:
        return []
    with suppress(InputError):
        stored = open_file(spec, "velocity")
        if stored.frame is not None and stored.spacing and stored.origin:
            x = stored.origin[-1] + stored.spacing[-1] * np.array([0, stored.shape[-1]])
            ends = np.column_stack([x, 0 * x])
            apart = np.abs(frame.to_grid(stored.frame.to_map(ends)) - ends).max()
            if apart > grid.dx:
                return [
                    f"warning: {spec.path} was made for a grid that lies {apart:.0f} m away on "
                    "the map. State its `origin`, or its `data.origin` and `data.azimuth`"
                ]
    return []


def with_models_placed(job: Job, frame: MapFrame | None, faults: Faults, notes: list[str]) -> Job:
    def visit(node: Any, key: str) -> Any:
        if isinstance(node, ModelTable):
            if is_segy_model(node):
                with faults.at(key):
                    return placed(node, job.grid, frame, notes)
            elif names_a_log(node):
                with suppress(InputError):  # it is reported where the model is read
                    quantity = (
                        "vs" if "vs" in key else "density" if "density" in key else "velocity"
                    )
                    notes.extend(read_log(Path(str(node.path)), quantity, node.dataset).warnings)
            elif frame is not None and key == "model.start":
                notes.extend(_misplacement_warnings(node, job.grid, frame))
        elif isinstance(node, BaseModel):
            parts = {name: x for name, x in node if x is not None and name not in _DEPTHS}
            found = {name: visit(x, f"{key}.{name}".lstrip(".")) for name, x in parts.items()}
            # A key that is copied would count as stated.
            if changed := {name: x for name, x in found.items() if x is not parts[name]}:
                return node.model_copy(update=changed)
        elif isinstance(node, list | tuple) and node and isinstance(node[0], BaseModel):
            items = type(node)(visit(x, key) for x in node)
            return node if all(a is b for a, b in zip(items, node, strict=True)) else items
        return node

    return job.model_copy(
        update={name: visit(getattr(job, name), name) for name in ("model", "stage")}
    )
