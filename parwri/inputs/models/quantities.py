"""Convert a model's values from their units, and refuse impossible ones."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from parwri.arrays import Array, Mask, Real
from parwri.earth.grid import axis_names
from parwri.errors import InputError

Quantity = Literal["velocity", "vs", "alpha", "density", "number"]

UNITS: dict[Quantity, dict[str, Callable[[Real], Real]]] = {
    "velocity": {
        "m/s": lambda v: v,
        "km/s": lambda v: 1000 * v,
        "ft/s": lambda v: 0.3048 * v,
        "m/ns": lambda v: 1e9 * v,
        "mm/us": lambda v: 1000 * v,
        "s2/m2": lambda m: 1 / np.sqrt(m),
        "s2/km2": lambda m: 1000 / np.sqrt(m),
    },
    "alpha": {"1/Q": lambda alpha: alpha, "Q": lambda q: 1 / q},
    "density": {"kg/m3": lambda rho: rho, "g/cm3": lambda rho: 1000 * rho},
    "number": {},
}
UNITS["vs"] = {unit: UNITS["velocity"][unit] for unit in ("m/s", "km/s", "ft/s", "mm/us")}
_NOUNS = {
    "vs": "a shear velocity",
    "velocity": "a velocity",
    "alpha": "attenuation",
    "density": "a density",
    "number": "a plain number",
}
# No rock, soil or fluid stays under the first velocity (m/s) or reaches the second.
_SLOWEST, _FASTEST = 20.0, 15000.0
_RADAR = 1e6, 3.01e8
# Densities (kg/m³) run from dry snow to ore. In lb/ft³ or g/cm³ they would fall below this range.
_LIGHTEST, _HEAVIEST = 300.0, 10000.0


def _refuse(values: Array, bad: Mask, rule: str, first: tuple[int, ...] | None) -> None:
    if not bad.any():
        return
    node = np.unravel_index(np.argmax(bad), bad.shape)
    cause = f"{rule}, but is {values[node]:g}"
    if values.ndim in (2, 3):
        index = np.add(node, first or 0)
        where = ", ".join(f"i{n} = {i}" for n, i in zip(axis_names(bad.ndim), index, strict=True))
        cause += f" at node {where} ({np.count_nonzero(bad)} of {bad.size} nodes)"
        from_the_top = np.array_equal(bad, np.logical_and.accumulate(bad, axis=0))
        if from_the_top and not bad[-1].any():
            cause += ". If those nodes at the top are air, state the ground as `grid.surface`"
    raise InputError(cause)


def check_values(
    values: Array, quantity: Quantity, unit: str | None = None, first: tuple[int, ...] | None = None
) -> None:
    """Refuse impossible values. `first` is the index, in its file, of a window's first node."""
    if unit == "Q":  # an infinite Q is no loss
        _refuse(values, ~(values > 0), "Q must be positive", first)
        return
    name = {"alpha": "α = 1/Q", "number": "the value"}.get(quantity, quantity)
    name = "squared slowness" if unit in ("s2/m2", "s2/km2") else name
    _refuse(values, ~np.isfinite(values), f"{name} must be finite", first)
    if quantity in ("velocity", "density"):
        _refuse(values, values <= 0, f"{name} must be positive", first)
    elif quantity in ("alpha", "vs"):
        _refuse(values, values < 0, f"{name} must not be negative", first)


def _span(values: Array) -> str:
    low, high = values.min(), values.max()
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _likely_unit(values: Array, quantity: Quantity) -> str | None:
    """Return the unit that the values suggest, if they cannot be m/s or 1/Q."""
    high = values.max()
    if quantity == "alpha" and high > 1:
        return "Q"
    if quantity == "vs" and 0 < high < _SLOWEST / 2:
        return "km/s"
    if quantity == "velocity" and high < _SLOWEST:
        return "s2/m2" if high < 1e-3 else "s2/km2" if high < 0.9 else "km/s"
    return None


def _density_unit(values: Array) -> str:
    for unit, convert in UNITS["density"].items():
        if convert(values.min()) >= _LIGHTEST and convert(values.max()) <= _HEAVIEST:
            return unit
    raise InputError(
        f"the unit of densities of {_span(values)} is ambiguous: they are neither all kg/m3 "
        f"({_LIGHTEST:g} to {_HEAVIEST:g}) nor all g/cm3. Correct them, or state the `unit`"
    )


def check_model(array: Array, quantity: Quantity) -> None:
    """Refuse an array that cannot be a velocity in m/s, an α = 1/Q or a field of numbers."""
    values = np.asarray(array)
    if values.dtype.kind not in "fiub" or values.size == 0:
        raise InputError(f"expected real numbers, not {values.size} values of type {values.dtype}")
    check_values(values, quantity)
    if likely := _likely_unit(values, quantity):
        needed = next(iter(UNITS[quantity]))
        raise InputError(f"values of {_span(values)} look like {likely}; convert them to {needed}")


def to_standard_unit(
    values: Real,
    quantity: Quantity,
    unit: str | None,
    first: tuple[int, ...] | None = None,
    cell: float = 1.0,
) -> Real:
    """Check `values`, and convert them to m/s, kg/m³ or α.

    Without a `unit`, it must be evident from the values and from the grid's `cell` (m).
    """
    if unit is not None and unit not in UNITS[quantity]:
        allowed = ", ".join(UNITS[quantity])
        fix = f"use one of {allowed}" if allowed else "leave `unit` out"
        raise InputError(f"{unit} is not a unit of {_NOUNS[quantity]}; {fix}")
    check_values(values, quantity, unit, first)
    if unit is None and quantity == "density":
        unit = _density_unit(values)
    if unit is None:
        likely = _likely_unit(values, quantity)
        # A large constant is a bound that is not meant to bind. Radar is far faster than any
        # ft/s, and nobody measures ultrasound's fine grids in feet.
        fast = values.min() < values.max() > 10000 and values.max() < _RADAR[0]
        if quantity == "velocity" and fast and cell > 0.02:
            likely = "ft/s"
        if likely:
            raise InputError(
                f"values of {_span(values)} look like {likely}; state the `unit`, "
                f"one of {', '.join(UNITS[quantity])}"
            )
        return values
    with np.errstate(over="ignore"):
        converted = UNITS[quantity][unit](values)
    low, high = _RADAR if unit == "m/ns" else (_SLOWEST, _FASTEST)
    radar = unit in ("km/s", "s2/m2", "s2/km2") and 1e7 < converted.max() <= _RADAR[1]
    if quantity == "velocity" and unit != "m/s" and not (low <= converted.max() <= high or radar):
        raise InputError(
            f"values of {_span(values)} {unit} are {_span(converted)} m/s; check the `unit`"
        )
    if quantity == "vs" and converted.max() > _FASTEST:
        raise InputError(
            f"values of {_span(values)} {unit} are {_span(converted)} m/s; check the `unit`"
        )
    if quantity == "density" and not _LIGHTEST / 10 <= converted.max() <= 3 * _HEAVIEST:
        raise InputError(
            f"values of {_span(values)} {unit} are {_span(converted)} kg/m3; check the `unit`"
        )
    return converted
