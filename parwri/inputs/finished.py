"""The job of a run that has finished, in the setting that the run came to."""

from pathlib import Path
from typing import Any

from parwri.errors import InputError
from parwri.io.native.hdf5 import stored_job
from parwri.io.native.result import read_result
from parwri.physics.grid import axis_names
from parwri.result import Result

# The job's keys that a result holds as arrays, so that no model file is needed again.
_MODELS = {
    "start": "start/velocity",
    "start_alpha": "start/alpha",
    "true": "true/velocity",
    "true_alpha": "true/alpha",
    **{name: name for name in ("density", "sea_floor", "epsilon", "delta")},
}
_KEPT = ("law", "true_law", "reference_frequency")


def _models(stated: dict[str, Any], result: Result) -> dict[str, Any]:
    arrays = result.arrays
    model: dict[str, Any] = {key: arrays[name] for key, name in _MODELS.items() if name in arrays}
    model |= {key: stated[key] for key in _KEPT if key in stated}
    if all(isinstance(bound, dict) and "value" in bound for bound in stated.get("bounds", [None])):
        model["bounds"] = stated["bounds"]  # they set the range that the stencil is fitted for
    if "setting/reference" in arrays:
        model["reference_frequency"] = float(arrays["setting/reference"])
    return model


def _settled(stored: dict[str, Any], result: Result) -> dict[str, Any]:
    arrays, shape = result.arrays, result.velocity.shape
    counts = {f"n{axis}": n for axis, n in zip(axis_names(len(shape)), shape, strict=True)}
    grid, survey = stored["grid"] | counts, dict(stored["survey"])
    if "surface" in arrays:
        grid["surface"] = arrays["surface"]
    if "setting/point_sources" in arrays:
        if len(shape) == 2:
            survey["point_sources"] = bool(arrays["setting/point_sources"])
        if "surface" not in arrays:
            grid["free_surface"] = bool(arrays["setting/free_surface"])
    solver = {key: x for key, x in stored["solver"].items() if key not in ("form", "reciprocity")}
    model = _models(stored["model"], result)
    return stored | {"grid": grid, "model": model, "survey": survey, "solver": solver, "well": []}


def open_finished(path: Path) -> tuple[Result, dict[str, Any], tuple[float, ...]]:
    """From result.h5 or its folder: the result, its job's tables, and the frequencies it fitted.

    The tables have one stage, of one frequency. Raises InputError if no file has the data.
    """
    path = path / "result.h5" if path.is_dir() else path
    result, stored = read_result(path), stored_job(path)
    stages = [stage for stage in stored["stage"] if stage.get("frequencies")]
    if not stages:
        raise InputError(f"{path} is a tomography's alone, and has fitted no waveforms")
    tables = _settled(stored, result)
    modelled = tables["survey"].get("sources") and "true" in tables["model"]
    if "path" not in tables["data"] and not modelled:
        raise InputError(f"{path} was inverted from data in memory, which no file holds")
    lowest = {"frequencies": min(stages[0]["frequencies"])}
    tables["stage"] = [lowest | {"time_damping": stages[0].get("time_damping", 0.0)}]
    return result, tables, tuple(sorted({f for stage in stages for f in stage["frequencies"]}))
