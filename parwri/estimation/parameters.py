"""This module defines the physics that can be estimated, and applies the estimates to an earth."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from parwri.arrays import Array, Mask, Real
from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor
from parwri.earth.medium import KolskyFutterman, Limits, Medium, StandardLinearSolid
from parwri.inputs.earth import Earth
from parwri.inputs.interfaces import WATER_VELOCITY, cover
from parwri.job.earth import Models
from parwri.job.schema import Job
from parwri.physics.acoustic.equation import Thomsen
from parwri.survey.geometry import Survey

ParameterName = Literal["alpha", "floor", "contrast", "water"]
Choice = Literal["point_sources", "free_surface", "sea"]
PARAMETERS: tuple[ParameterName, ...] = get_args(ParameterName)
# Of ln ρ: from a constant density to granite's, and from Gardner's rule down to none.
_CONTRASTS = -0.8, 1.0


@dataclass(frozen=True)
class EstimatedPhysics:
    """This holds the choices, and changes to the job's earth that are zero until data ask for them.

    sea: whether the likely sea floor is used, in a job that states none.
    alpha: what is added to the rock's 1/Q.
    floor: what is added to the sea floor's depth (m).
    contrast: what is added to the logarithm of the rock's density.
    water: what is added to the water's velocity (m/s).
    reference: the frequency (Hz) at which an estimated α leaves the velocities as they are.
    vp_vs: the start's ratio in all the rock, where the job asks for an estimate of Vs.
    """

    point_sources: bool
    free_surface: bool
    sea: bool = False
    alpha: float = 0.0
    floor: float = 0.0
    contrast: float = 0.0
    water: float = 0.0
    reference: float | None = None
    vp_vs: float | None = None

    @property
    def changes_the_sea(self) -> bool:
        return bool(self.floor or self.contrast or self.water)

    def switched(self, choice: str) -> "EstimatedPhysics":
        change: dict[str, Any] = {choice: not getattr(self, choice)}
        return replace(self, **change)


def _refilled(model: Array, was: Mask, water: Mask) -> Array:
    """Give each node that the sea floor has passed the nearest value on its new side."""
    passed = np.flatnonzero(water != was)
    if not len(passed):
        return model
    columns = np.unravel_index(passed, was.shape)[1:]
    first_rock = was[:, *columns].sum(axis=0)
    rows = np.clip(first_rock - water.ravel()[passed], 0, len(model) - 1)
    refilled = np.array(model)
    refilled.flat[passed] = model[rows, *columns]
    return refilled


def _lowered(floor: SeaFloor, shift: float) -> SeaFloor:
    """Lower a sea floor (m). Dry columns stay dry, and wet ones keep some water and some rock."""
    if not shift:
        return floor
    grid, wet = floor.grid, floor.water[0]
    depth = np.clip(floor.depth + shift, grid.origin[0] + grid.spacing[0] / 100, grid.end[0])
    return SeaFloor(grid, np.where(wet, depth, floor.depth))


def _limits_under_sea(old: Limits, was: Mask, water: Mask, start: Medium) -> Limits:
    """Return the limits for a sea that has moved, in which they hold the `start`'s values."""

    def pinned(bounds: tuple[Real, Real], value: Real | float) -> tuple[Real, Real]:
        lower, upper = (_refilled(np.broadcast_to(x, water.shape), was, water) for x in bounds)
        return np.where(water, value, lower), np.where(water, value, upper)

    alpha = pinned(old.alpha, 0.0 if start.alpha is None else start.alpha)
    bounds = {**old.bounds, "alpha": alpha}
    if start.vs is not None:
        bounds["vs"] = pinned(old.of("vs"), 0.0)
    free = _refilled(old.free, was, water) & ~water
    return Limits(pinned(old.velocity, start.m**-0.5), bounds, free, vp_vs=old.vp_vs)


def _under_sea(earth: Earth, given: SeaFloor, estimates: EstimatedPhysics, bounded: bool) -> Earth:
    floor = _lowered(given, estimates.floor)
    water = floor.water
    if given is earth.floor and not estimates.water and np.array_equal(water, given.water):
        return replace(earth, floor=floor, contrast=estimates.contrast)  # No node has changed.

    def moved(model: Array) -> Array:
        return _refilled(model, given.water, water)

    m = moved(earth.start.m)
    if estimates.water:
        m = m.copy()
        m[water] = (m[water] ** -0.5 + estimates.water) ** -2
    others = {name: moved(x) for name, x in earth.start.parameters.items() if name != "m"}
    start, limits = earth.start.having(m=m, **others), earth.limits
    if bounded:
        limits = _limits_under_sea(limits, given.water, water, start)
    if (vti := earth.thomsen) is not None:
        vti = Thomsen(moved(vti.epsilon) * ~water, moved(vti.delta) * ~water)
    density = moved(earth.density) if isinstance(earth.density, np.ndarray) else earth.density
    earth = replace(earth, start=start, limits=limits, floor=floor)
    return replace(earth, contrast=estimates.contrast, density=density, thomsen=vti)


def _absorbing(earth: Earth, estimates: EstimatedPhysics) -> Earth:
    limits = earth.limits
    stated = 0 if earth.start.alpha is None else earth.start.alpha
    alpha = np.maximum(stated + estimates.alpha * ~earth.water, 0)
    lower, upper = (np.where(limits.free, bound, alpha) for bound in limits.alpha)
    law = earth.start.law
    if estimates.reference is not None:
        assert isinstance(law, KolskyFutterman | StandardLinearSolid)
        law = replace(law, reference=2 * np.pi * estimates.reference)
    limits = replace(limits, bounds={**limits.bounds, "alpha": (lower, upper)})
    start = replace(earth.start.having(alpha=np.clip(alpha, lower, upper)), law=law)
    return replace(earth, start=start, limits=limits)


def apply_estimates(earth: Earth, estimates: EstimatedPhysics, bounded: bool = True) -> Earth:
    """Return the job's `earth` as it would be if the job had stated these estimates.

    One that is only modelled need not be `bounded`: its limits then do not follow the sea.
    """
    earth = replace(
        earth, point_sources=estimates.point_sources, free_surface=estimates.free_surface
    )
    if estimates.vp_vs is not None:
        velocity = earth.start.velocity
        vs = np.where(earth.water, 0, velocity / estimates.vp_vs)
        bounds = tuple(np.where(earth.limits.free, bound, vs) for bound in earth.limits.of("vs"))
        limits = replace(earth.limits, bounds={**earth.limits.bounds, "vs": (bounds[0], bounds[1])})
        start = earth.start.having(vs=limits.clip_vs(vs, velocity))
        earth = replace(earth, start=start, limits=limits)
    floor = earth.likely_floor if estimates.sea else earth.floor
    if floor is not None and (estimates.sea or estimates.changes_the_sea):
        earth = _under_sea(earth, floor, estimates, bounded)
    return _absorbing(earth, estimates) if estimates.alpha else earth


def carry_over(medium: Medium, old: Earth, new: Earth, own_alpha: bool) -> Medium:
    """Move a `medium` from the `old` earth to the `new`. With `own_alpha` it keeps its own α."""
    start, was, water = new.start, old.water, new.water
    m = _refilled(medium.m, was, water)
    if new.floor is not None:
        m = np.where(water, start.m, m)
    found = {name: _refilled(x, was, water) for name, x in medium.parameters.items()} | {"m": m}
    if own_alpha and medium.alpha is not None:
        return Medium(found, medium.law)
    return start.having(**found | {"alpha": start.alpha})


@dataclass(frozen=True)
class PhysicsParameter:
    """This describes a field of `EstimatedPhysics`, in its own unit. It lies within `limits`.

    least: a change that the mesh's own errors could ask for.
    uncertainty: the amount by which a job is often off.
    key: the job's key that states it, if one does.
    """

    name: ParameterName
    least: float
    uncertainty: float
    limits: tuple[float, float]
    key: str | None

    @property
    def small(self) -> float:
        """This change is small enough for the data to respond linearly."""
        return self.least / 20

    def moved(self, estimates: EstimatedPhysics, change: float) -> EstimatedPhysics:
        changes: dict[str, Any] = {self.name: getattr(estimates, self.name) + change}
        return replace(estimates, **changes)


def _may_reflect(survey: Survey, grid: Grid, solid: bool) -> bool:
    """Return whether a free surface on top would leave all stations something to record.

    That of a `solid` moves in every direction.
    """
    sides = (survey.sources, survey.receivers), survey.folds(), survey.sensors
    for side, (points, fold, sensor) in enumerate(zip(*sides, strict=True)):
        kinds = survey.components_in_use(side)
        moving = "pressure" not in kinds if solid else kinds == {"vertical"}
        depth = cover(points[fold > 0], grid, None).min() + (sensor.box[0, 0] if sensor else 0)
        if depth < (-1e-3 if moving else 1e-3) * grid.spacing[0]:
            return False
    return True


@dataclass(frozen=True, eq=False)
class StatedPhysics:
    """This says what a job with this `model` table and this `survey` leaves to be estimated.

    choices: those that could go either way, the weightiest first, with any key that states them.
    """

    model: Models
    survey: Survey
    choices: dict[Choice, str | None]

    @classmethod
    def of(cls, job: Job, earth: Earth, survey: Survey) -> "StatedPhysics":
        choices: dict[Choice, str | None] = {}
        solid = earth.elastic and earth.floor is None
        if earth.surface is None and _may_reflect(survey, earth.grid, solid):
            stated = "free_surface" in job.grid.model_fields_set
            choices["free_surface"] = "grid.free_surface" if stated else None
        if earth.likely_floor is not None and job.model.density == "gardner":
            choices["sea"] = None  # without one, the rule makes the water as heavy as rock
        if earth.grid.ndim == 2 and job.data.spreading is None:
            stated = job.survey.point_sources is not None or earth.point_sources
            choices["point_sources"] = "survey.point_sources" if stated else None
        return cls(job.model, survey, choices)

    def _key(self, *names: str) -> str | None:
        stated = (name for name in names if getattr(self.model, name) is not None)
        return next((f"model.{name}" for name in stated), None)

    def _absorption(self, earth: Earth) -> PhysicsParameter:
        stated = 0.0 if earth.start.alpha is None else float(earth.start.alpha[~earth.water].mean())
        most = max(float(earth.limits.alpha[1].max()) - stated, 0)
        return PhysicsParameter("alpha", 2e-3, 0.05, (-stated, most), self._key("start_alpha"))

    def _sea(self, earth: Earth, frequency: float) -> list[PhysicsParameter]:
        speed = float(earth.start.velocity[earth.water].mean())
        wavelength = speed / frequency
        # Whoever fixes a part of the start has stated what lies there.
        floor = self._key("sea_floor", "fixed_above", "fixed")
        water = self._key("water_velocity", "fixed_above", "fixed")
        # Gardner's rule is for buried rock, and does not say how soft a floor is.
        density = None if self.model.density in (None, "gardner") else "model.density"
        least = 0.0 if self.model.density is None else _CONTRASTS[0]
        speeds = min(WATER_VELOCITY[0] - speed, 0), max(WATER_VELOCITY[1] - speed, 0)
        return [
            PhysicsParameter("floor", wavelength / 400, wavelength / 16, (-np.inf, np.inf), floor),
            PhysicsParameter("contrast", 0.04, 0.4, (least, _CONTRASTS[1]), density),
            PhysicsParameter("water", speed / 500, speed / 100, speeds, water),
        ]

    def parameters(
        self, earth: Earth, frequency: float, absorption: bool
    ) -> list[PhysicsParameter]:
        """Return those that data up to a `frequency` (Hz) can point, with α if `absorption`."""
        found = [self._absorption(earth)] if absorption else []
        return found + self._sea(earth, frequency) if earth.water.any() else found
