"""A monitor survey's job takes its earth from the baseline's result."""

from dataclasses import replace
from typing import Any

import numpy as np

from parwri.errors import DISTRUST, Faults
from parwri.inputs.earth import Earth
from parwri.job.schema import INHERITED, Job
from parwri.job.stage import Stage
from parwri.job.values import ArrayModel
from parwri.physics.frame import MapFrame
from parwri.result import Result

_PROCESSING = ("mute_before", "mute_after", "window", "taper", "spreading")
_SEASONS = 0.04  # of the water's velocity, by which it may change


def _check_grid(job: Job, baseline: Job, faults: Faults) -> None:
    stated = job.grid.model_fields_set - {"surface", "pml"}
    for key in sorted(stated | {"dy"}):
        own, other = getattr(job.grid, key), getattr(baseline.grid, key)
        if own != other:
            faults.add(f"grid.{key}", f"is {own}, and the baseline's {other}. They must agree")


def _check_stage(index: int, stage: Stage, faults: Faults) -> None:
    if stage.runs != "auto" or stage.lossy:
        faults.add(
            f"stage[{index}]", "a time-lapse job inverts for velocity alone, by the default method"
        )


def _on_map(job: Job, frame: MapFrame | None, faults: Faults) -> dict[str, Any]:
    """A line that was fitted to the monitor's own stations would lie elsewhere."""
    if frame is None or job.data.path is None or job.data.path.lower().endswith((".h5", ".hdf5")):
        return {}
    keys: dict[str, Any] = {"origin": frame.origin, "azimuth": frame.azimuth}
    for key, value in keys.items():
        own = getattr(job.data, key)
        if own is not None and not np.allclose(own, value, rtol=0, atol=0.01):
            faults.add(f"data.{key}", f"is {own}, and the baseline's {value}. Leave it out")
    return keys


def _notes(job: Job, baseline: Job, result: Result) -> list[str]:
    notes = [f"time-lapse: the start and the physics are those of {job.model.baseline}"]
    if stated := [f"`model.{key}`" for key in INHERITED if getattr(job.model, key) is not None]:
        notes.append(f"they replace {', '.join(stated)}")
    if any(stage.batch for stage in job.stage):
        notes.append("a change needs the whole band at once, so each stage is one batch")
    unlike = [key for key in _PROCESSING if getattr(job.data, key) != getattr(baseline.data, key)]
    if unlike:
        listed = ", ".join(f"`data.{key}`" for key in unlike)
        text = f"{listed}: not as in the baseline, which may pass for a change."
        notes.append(f"warning: {text} {DISTRUST}")
    if result.verdict in result.warnings:
        notes.append(f"warning: the baseline's verdict was a warning. {DISTRUST}")
    return notes


def monitor_job(job: Job, baseline: Job, result: Result, faults: Faults) -> tuple[Job, list[str]]:
    """The `job` in the `baseline`'s setting and from its `result`, with lines for the log."""
    _check_grid(job, baseline, faults)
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
    return job.model_copy(update=tables), _notes(job, baseline, result)


def with_changing_water(earth: Earth) -> Earth:
    """The water is still not `free`, but its bounds have room for another season's."""
    if earth.floor is None:
        return earth
    room, (lower, upper) = _SEASONS * earth.floor.water, earth.limits.velocity
    limits = replace(earth.limits, velocity=(lower * (1 - room), upper * (1 + room)))
    return replace(earth, limits=limits)
