"""A well log becomes a model that changes with depth alone."""

from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.models.quantities import Quantity, to_standard_unit
from parwri.io.models.logs import WellLog, is_log, read_log
from parwri.job.model import ModelTable
from parwri.units import known_unit

_NOT_FOR_LOGS = ("reverse", "shape", "order", "sample_type", "byte_order", "spacing")


def names_a_log(spec: ModelTable) -> bool:
    if spec.path is None or spec.format not in (None, "log"):
        return False
    return spec.format == "log" or (not (spec.shape or spec.spacing) and is_log(Path(spec.path)))


def log_values(path: str, log: WellLog, quantity: Quantity, unit: str | None, cell: float) -> Real:
    """In the `quantity`'s usual unit, from the stated `unit` or the file's."""
    unit = unit or known_unit(log.unit)
    if log.unit and unit is None and quantity != "number":
        raise InputError(f'{path}: the unit "{log.unit}" is unknown; state `unit`')
    try:
        return to_standard_unit(
            log.values, quantity, unit if quantity != "number" else None, cell=cell
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def log_at(spec: ModelTable, quantity: Quantity, depth: Real, cell: float) -> Real:
    """At each `depth` (m), the mean over a `cell` (m). A velocity's is that of its slowness, which
    keeps the log's traveltime. Gaps are bridged, and beyond the log its ends go on."""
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
    """Of the `values` at the depths `own`, by the mean of their `power`, which is 1 or −1."""
    values, half = values**power, min(cell, own[-1] - own[0]) / 2
    integral = np.append(0, np.cumsum(np.diff(own) * (values[1:] + values[:-1]) / 2))
    middle = np.clip(depth, own[0], own[-1])
    top, bottom = np.maximum(middle - half, own[0]), np.minimum(middle + half, own[-1])
    means = (np.interp(bottom, own, integral) - np.interp(top, own, integral)) / (bottom - top)
    # A sparse table is a list of corners, which the means over its long steps would lose.
    step = np.diff(own)[np.clip(np.searchsorted(own, middle) - 1, 0, len(own) - 2)]
    return np.where(step > cell, np.interp(middle, own, values**power), means**power)
