"""What there is to measure in a job, and which of it the job states."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from parwri.inputs.land import cover
from parwri.inputs.marine import WATER_VELOCITY
from parwri.inputs.problem import Problem
from parwri.inputs.setting import Setting, water_of

Number = Literal["alpha", "floor", "contrast", "water"]
Choice = Literal["point_sources", "free_surface", "sea"]
NUMBERS: tuple[Number, ...] = get_args(Number)

# Of ln ρ: from a constant density to granite's, and from Gardner's rule down to none.
_CONTRASTS = -0.8, 1.0


@dataclass(frozen=True)
class Unknown:
    """A field of `Setting`, in its own unit. It lies within `limits`.

    least: a change that the mesh's own errors could ask for. doubt: by how much a job is often off.
    key: the job's key that states it, if one does.
    """

    name: Number
    least: float
    doubt: float
    limits: tuple[float, float]
    key: str | None

    @property
    def small(self) -> float:
        """A change to which the data answer linearly."""
        return self.least / 20

    def moved(self, setting: Setting, change: float) -> Setting:
        changes: dict[str, Any] = {self.name: getattr(setting, self.name) + change}
        return replace(setting, **changes)


def _first_stated(problem: Problem, *names: str) -> str | None:
    stated = (name for name in names if getattr(problem.job.model, name) is not None)
    return next((f"model.{name}" for name in stated), None)


def _absorption(problem: Problem) -> Unknown:
    earth = problem.earth
    rock = ~water_of(problem)
    stated = 0.0 if earth.start.alpha is None else float(earth.start.alpha[rock].mean())
    most = max(float(earth.limits.alpha[1].max()) - stated, 0)
    return Unknown("alpha", 2e-3, 0.05, (-stated, most), _first_stated(problem, "start_alpha"))


def _sea(problem: Problem, frequency: float) -> list[Unknown]:
    model = problem.job.model
    speed = float(problem.earth.start.velocity[water_of(problem)].mean())
    wavelength = speed / frequency
    # Whoever fixes a part of the start has stated what lies there.
    floor = _first_stated(problem, "sea_floor", "fixed_above", "fixed")
    water = _first_stated(problem, "water_velocity", "fixed_above", "fixed")
    # Gardner's rule is for buried rock, and does not say how soft a floor is.
    density = None if model.density in (None, "gardner") else "model.density"
    least = 0.0 if model.density is None else _CONTRASTS[0]
    speeds = min(WATER_VELOCITY[0] - speed, 0), max(WATER_VELOCITY[1] - speed, 0)
    return [
        Unknown("floor", wavelength / 400, wavelength / 16, (-np.inf, np.inf), floor),
        Unknown("contrast", 0.04, 0.4, (least, _CONTRASTS[1]), density),
        Unknown("water", speed / 500, speed / 100, speeds, water),
    ]


def numbers(problem: Problem, frequency: float, absorption: bool) -> list[Unknown]:
    """For measuring up to this `frequency` (Hz). α is among them only with `absorption`."""
    found = [_absorption(problem)] if absorption else []
    return found + _sea(problem, frequency) if water_of(problem).any() else found


def _may_reflect(problem: Problem) -> bool:
    """Whether a free surface on the grid's top would leave all stations something to record."""
    survey, grid = problem.survey, problem.earth.grid
    stations = survey.sources, survey.receivers
    for points, fold, kind, sensor in zip(
        stations, survey.folds(), survey.kinds, survey.sensors, strict=True
    ):
        depth = cover(points[fold > 0], grid, None).min() + (sensor.box[0, 0] if sensor else 0)
        if depth < (-1e-3 if kind == "vertical" else 1e-3) * grid.spacing[0]:
            return False
    return True


def choices(problem: Problem) -> dict[Choice, str | None]:
    """Those that could go either way, the weightiest first, with any key that states them."""
    job, found = problem.job, dict[Choice, str | None]()
    if job.grid.surface is None and _may_reflect(problem):
        stated = "free_surface" in job.grid.model_fields_set
        found["free_surface"] = "grid.free_surface" if stated else None
    if problem.likely_floor is not None and job.model.density == "gardner":
        found["sea"] = None  # without one, the rule makes the water as heavy as rock
    if problem.earth.grid.ndim == 2 and job.data.spreading is None:
        stated = job.survey.point_sources is not None or problem.earth.point_sources
        found["point_sources"] = "survey.point_sources" if stated else None
    return found
