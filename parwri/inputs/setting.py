"""The setting: the few facts of the physics that are measured where a job leaves them unsaid."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parwri.arrays import Array, Mask, Real
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.methods.limits import Limits
from parwri.physics.acoustics import Thomsen
from parwri.physics.attenuation import LAWS
from parwri.physics.medium import Medium
from parwri.physics.sea_floor import SeaFloor


@dataclass(frozen=True)
class Setting:
    """The two choices, and changes to the job's earth that are zero until the data ask for them.

    sea: the job states no sea floor, and its likely one is used.
    alpha: added to the rock's 1/Q. floor: added to the sea floor's depth (m).
    contrast: added to the logarithm of the rock's density. water: added to its velocity (m/s).
    reference: the frequency (Hz) at which a measured α leaves the velocities as they are.
    """

    point_sources: bool
    free_surface: bool
    sea: bool = False
    alpha: float = 0.0
    floor: float = 0.0
    contrast: float = 0.0
    water: float = 0.0
    reference: float | None = None

    @classmethod
    def stated(cls, problem: Problem) -> "Setting":
        return cls(problem.earth.point_sources, problem.job.grid.free_surface)

    def switched(self, choice: str) -> "Setting":
        """With the other way of this choice."""
        change: dict[str, Any] = {choice: not getattr(self, choice)}
        return replace(self, **change)


def water_of(problem: Problem) -> Mask:
    """The nodes above the sea floor, or above the likely one."""
    floor = problem.earth.floor or problem.likely_floor
    return np.zeros(problem.earth.grid.shape, bool) if floor is None else floor.water


def _refilled(model: Array, was: Mask, water: Mask) -> Array:
    """With the nodes that the floor has passed holding the next value of their new side."""
    depth = was.sum(axis=0, keepdims=True)
    above = np.take_along_axis(model, np.maximum(depth - 1, 0), axis=0)
    under = np.take_along_axis(model, np.minimum(depth, len(model) - 1), axis=0)
    return np.where(water == was, model, np.where(water, above, under))


def _lowered(floor: SeaFloor, shift: float) -> SeaFloor:
    """Dry columns stay dry, and wet ones keep a node of water and one of rock."""
    if not shift:
        return floor
    grid, wet = floor.grid, floor.water[0]
    depth = np.clip(floor.depth + shift, grid.origin[0] + grid.spacing[0] / 100, grid.end[0])
    return SeaFloor(grid, np.where(wet, depth, floor.depth))


def _under_sea(earth: Earth, given: SeaFloor, setting: Setting) -> Earth:
    floor = _lowered(given, setting.floor)
    water = floor.water

    def moved(model: Array) -> Array:
        return _refilled(model, given.water, water)

    def pinned(bounds: tuple[Real, Real], value: Real) -> tuple[Real, Real]:
        lower, upper = (moved(np.broadcast_to(bound, water.shape)) for bound in bounds)
        return np.where(water, value, lower), np.where(water, value, upper)

    m = moved(earth.start.m)
    if setting.water:
        m = np.where(water, (m**-0.5 + setting.water) ** -2, m)
    alpha = None if earth.start.alpha is None else moved(earth.start.alpha)
    limits = Limits(
        pinned(earth.limits.velocity, m**-0.5),
        pinned(earth.limits.alpha, 0 * m if alpha is None else alpha),
        moved(earth.limits.free) & ~water,
    )
    thomsen, density = earth.thomsen, earth.density
    if thomsen is not None:
        thomsen = Thomsen(moved(thomsen.epsilon) * ~water, moved(thomsen.delta) * ~water)
    return replace(
        earth,
        start=replace(earth.start, m=m, alpha=alpha),
        limits=limits,
        floor=floor,
        contrast=setting.contrast,
        density=moved(density) if isinstance(density, np.ndarray) else density,
        thomsen=thomsen,
    )


def _absorbing(problem: Problem, setting: Setting) -> Earth:
    earth, limits = problem.earth, problem.earth.limits
    stated = 0 if earth.start.alpha is None else earth.start.alpha
    alpha = np.maximum(stated + setting.alpha * ~water_of(problem), 0)
    bounds = tuple(np.where(limits.free, bound, alpha) for bound in limits.alpha)
    law = earth.start.law
    if setting.reference is not None:
        law = LAWS[problem.job.model.law](2 * np.pi * setting.reference)
    return replace(
        earth,
        start=Medium(earth.start.m, np.clip(alpha, *bounds), law),
        limits=replace(limits, alpha=(bounds[0], bounds[1])),
    )


def settled(problem: Problem, setting: Setting) -> Problem:
    """The job's `problem`, as it would be had the job stated this `setting`."""
    earth, job = replace(problem.earth, point_sources=setting.point_sources), problem.job
    if setting.free_surface != job.grid.free_surface:
        grid = job.grid.model_copy(update={"free_surface": setting.free_surface})
        job = job.model_copy(update={"grid": grid})
    floor = problem.likely_floor if setting.sea else earth.floor
    if floor is not None and (setting.sea or setting.floor or setting.contrast or setting.water):
        earth = _under_sea(earth, floor, setting)
    problem = replace(problem, job=job, earth=earth)
    return replace(problem, earth=_absorbing(problem, setting)) if setting.alpha else problem


def in_setting(medium: Medium, old: Problem, new: Problem, own_alpha: bool) -> Medium:
    """A `medium` that was found in the `old` setting, for the `new` one.

    With `own_alpha` it keeps its α, which has been inverted for.
    """
    start, was, water = new.earth.start, water_of(old), water_of(new)
    m = _refilled(medium.m, was, water)
    if new.earth.floor is not None:
        m = np.where(water, start.m, m)
    if own_alpha and medium.alpha is not None:
        return Medium(m, _refilled(medium.alpha, was, water), medium.law)
    return replace(start, m=m)
