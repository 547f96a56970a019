"""This module rebuilds the job of a finished run, with the physics that the run estimated.

The job of a time-lapse monitor survey takes its earth from there.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parwri.earth.grid import MapFrame, axis_names
from parwri.errors import DISTRUST, Faults, InputError
from parwri.inputs.earth import Earth
from parwri.io.native.hdf5 import stored_job
from parwri.io.native.result import read_result
from parwri.job.model import ArrayModel
from parwri.job.schema import INHERITED, Job
from parwri.job.stage import Stage
from parwri.misfits.wavelet import WaveletEstimation
from parwri.result import Result

# The job's keys that a result holds as arrays, so that no model file is needed again.
_MODELS = {
    "start": "start/velocity",
    "start_alpha": "start/alpha",
    "start_vs": "start/vs",
    "true": "true/velocity",
    "true_vs": "true/vs",
    "true_alpha": "true/alpha",
    **{name: name for name in ("density", "sea_floor", "epsilon", "delta")},
}
_KEPT = ("law", "true_law", "reference_frequency")
_PROCESSING = ("mute_before", "mute_after", "window", "taper", "spreading")
_SEASONS = 0.04  # of the water's velocity, by which it may change


def _models(stated: dict[str, Any], result: Result) -> dict[str, Any]:
    arrays = result.arrays
    model: dict[str, Any] = {key: arrays[name] for key, name in _MODELS.items() if name in arrays}
    model |= {key: stated[key] for key in _KEPT if key in stated}
    if all(isinstance(bound, dict) and "value" in bound for bound in stated.get("bounds", [None])):
        model["bounds"] = stated["bounds"]  # they set the range that the stencil is fitted for
    if "setting/reference" in arrays:
        model["reference_frequency"] = float(arrays["setting/reference"])
    return model


def _as_estimated(stored: dict[str, Any], result: Result) -> dict[str, Any]:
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
    """Read result.h5 or its folder. Return the result, its job's tables and the fitted frequencies.

    The tables have one stage, of one frequency. InputError is raised if no file has the data.
    """
    path = path / "result.h5" if path.is_dir() else path
    result, stored = read_result(path), stored_job(path)
    stages = [stage for stage in stored["stage"] if stage.get("frequencies")]
    if not stages:
        raise InputError(f"{path} is a tomography's alone, and has fitted no waveforms")
    tables = _as_estimated(stored, result)
    modelled = tables["survey"].get("sources") and "true" in tables["model"]
    if "path" not in tables["data"] and not modelled:
        raise InputError(f"{path} was inverted from data in memory, which no file holds")
    lowest = {"frequencies": min(stages[0]["frequencies"])}
    tables["stage"] = [lowest | {"time_damping": stages[0].get("time_damping", 0.0)}]
    return result, tables, tuple(sorted({f for stage in stages for f in stage["frequencies"]}))


def _check_grid(job: Job, baseline: Job, faults: Faults) -> None:
    stated = job.grid.model_fields_set - {"surface", "pml"}
    for key in sorted(stated | {"dy"}):
        own, other = getattr(job.grid, key), getattr(baseline.grid, key)
        if own != other:
            faults.add(f"grid.{key}", f"is {own}, and the baseline's {other}. They must agree")


def _check_stage(index: int, stage: Stage, faults: Faults) -> None:
    if stage.runs != "auto" or stage.invert != ["velocity"]:
        faults.add(
            f"stage[{index}]", "a time-lapse job inverts for velocity alone, by the default method"
        )


def _on_map(job: Job, frame: MapFrame | None, faults: Faults) -> dict[str, Any]:
    """Return the baseline's place on the map. A line fitted to the monitor would lie elsewhere."""
    if frame is None or job.data.path is None or job.data.path.lower().endswith((".h5", ".hdf5")):
        return {}
    keys: dict[str, Any] = {"origin": frame.origin, "azimuth": frame.azimuth}
    for key, value in keys.items():
        own = getattr(job.data, key)
        if own is not None and not np.allclose(own, value, rtol=0, atol=0.01):
            faults.add(f"data.{key}", f"is {own}, and the baseline's {value}. Leave it out")
    return keys


def _overruled(job: Job, monitor: Job) -> list[str]:
    """Name the keys that the `job` states, and that have another value in the `monitor`'s."""
    keys = [("grid", "pml"), ("survey", "point_sources")]
    keys += [("model", "law"), ("model", "reference_frequency")]
    found = []
    for table, key in keys:
        own, used = getattr(job, table), getattr(monitor, table)
        if key in own.model_fields_set and getattr(own, key) not in (None, getattr(used, key)):
            found.append(f"`{table}.{key}`")
    return found + ["`grid.surface`"] * (job.grid.surface is not None and not monitor.grid.surface)


def alike_wavelets(
    baseline: WaveletEstimation, monitor: WaveletEstimation, notes: list[str]
) -> tuple[WaveletEstimation, WaveletEstimation]:
    """Estimate as much of one survey's wavelet as of the other's, so that both err alike."""
    if baseline.unknown == monitor.unknown:
        return baseline, monitor
    each = "each" in (baseline.unknown, monitor.unknown)
    notes.append(
        f"`survey.wavelet`: {'a wavelet for each shot' if each else 'the wavelet'} is estimated in "
        "both surveys, since one of their jobs asks for that"
    )
    both = WaveletEstimation("each" if each else "shared")
    return both, both


def _notes(job: Job, monitor: Job, baseline: Job, result: Result) -> list[str]:
    notes = [f"time-lapse: the start and the physics are those of {job.model.baseline}"]
    stated = [f"`model.{key}`" for key in INHERITED if getattr(job.model, key) is not None]
    if stated := stated + ["`grid.surface`"] * (job.grid.surface is not None):
        notes.append(f"they replace {', '.join(stated)}")
    if ignored := _overruled(job, monitor):
        notes.append(
            f"warning: {', '.join(ignored)}: not as in the baseline, whose values are used. To "
            "change them, run the baseline again."
        )
    if any(stage.batch for stage in job.stage):
        notes.append("a change needs the whole band at once, so each stage is one batch")
    unlike = [key for key in _PROCESSING if getattr(job.data, key) != getattr(baseline.data, key)]
    if unlike:
        listed = ", ".join(f"`data.{key}`" for key in unlike)
        text = f"{listed}: not as in the baseline, which may pass for a change."
        notes.append(f"warning: {text} {DISTRUST}")
    if result.verdict in result.warnings:
        text = "the baseline's verdict was a warning, and its errors may pass for a change."
        notes.append(f"warning: {text} {DISTRUST}")
    return notes


def monitor_job(job: Job, baseline: Job, result: Result, faults: Faults) -> tuple[Job, list[str]]:
    """Return the `job` with the `baseline`'s physics and its `result` as the start, and notes."""
    _check_grid(job, baseline, faults)
    if job.model.elastic or baseline.model.elastic:
        faults.add("model.baseline", "a time-lapse job is not supported with shear waves")
        faults.raise_any()
    for index, stage in enumerate(job.stage):
        _check_stage(index, stage, faults)
    models = {key: getattr(baseline.model, key) for key in INHERITED}
    models["start"] = ArrayModel(value=0.0, array=result.velocity)
    if result.alpha is not None:
        models["start_alpha"] = ArrayModel(value=0.0, array=result.alpha)
        models |= {key: getattr(baseline.model, key) for key in ("law", "reference_frequency")}
    data = {"measure": False} | _on_map(job, MapFrame.restored(result.arrays), faults)
    tables = {
        "grid": baseline.grid,
        "model": job.model.model_copy(update=models),
        "data": job.data.model_copy(update=data),
        "survey": job.survey.model_copy(update={"point_sources": baseline.survey.point_sources}),
        "stage": [stage.model_copy(update={"batch": None, "overlap": 0}) for stage in job.stage],
    }
    faults.raise_any()
    monitor = job.model_copy(update=tables)
    return monitor, _notes(job, monitor, baseline, result)


def with_changing_water(earth: Earth) -> Earth:
    """Widen the water's bounds for another season's velocity. It still does not count as free."""
    if earth.floor is None:
        return earth
    room, (lower, upper) = _SEASONS * earth.floor.water, earth.limits.velocity
    limits = replace(earth.limits, velocity=(lower * (1 - room), upper * (1 + room)))
    return replace(earth, limits=limits)
