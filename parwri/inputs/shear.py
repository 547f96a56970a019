"""The job's shear velocities join its earth, and make it elastic."""

from dataclasses import replace

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor, filled
from parwri.errors import Faults, InputError
from parwri.inputs.earth import Earth
from parwri.inputs.models.load import load
from parwri.job.model import ModelTable, Ratio
from parwri.job.schema import Job

# Vp/Vs is under 1.4 in hardly any rock, and reaches 20 in the softest mud.
_USUAL_RATIOS = 1.4, 20.0
LEAST_RATIO = (4 / 3) ** 0.5  # The bulk modulus is then zero.
POISSON_SOLID = 3**0.5  # the Vp/Vs that an estimate begins with
_WIDEST = 0.5, 4.0  # times the start's extremes, where a job gives no bounds
_EDGE = 2  # the rock's first nodes, into which a file may blur the zeros of the sea or the air


def floor_under_zeros(job: Job, grid: Grid, notes: list[str]) -> SeaFloor | None:
    """Return the sea floor that a shear velocity of zero shows, if it does."""
    spec = job.model.start_vs or job.model.true_vs
    if not isinstance(spec, ModelTable) or job.grid.surface is not None or grid.ndim == 3:
        return None
    nodes = np.logical_and.accumulate(load(spec, grid, "vs") == 0, axis=0).sum(axis=0)
    if not nodes.any() or nodes.max() == grid.shape[0]:
        return None
    notes.append("the sea floor is put half a cell under the last node at which Vs is zero")
    return SeaFloor(grid, grid.origin[0] + (nodes - 0.5) * grid.spacing[0])


def _in_rock(spec: ModelTable | Ratio | str, earth: Earth, vp: Real) -> Real:
    """Return Vs (m/s) beside this `vp`. It is zero in the sea, and the air has the ground's."""
    if isinstance(spec, str):
        return vp / POISSON_SOLID * ~earth.water
    if isinstance(spec, Ratio):
        ratio = load(spec.vp_vs, earth.grid, "number", earth.surface)
        if ratio.min() <= LEAST_RATIO:
            raise InputError(
                f"Vp/Vs is {ratio.min():g}, but no solid has {LEAST_RATIO:.3f} or less"
            )
        return vp / ratio * ~earth.water
    vs = load(spec, earth.grid, "vs", earth.surface)
    rock = np.ones(vs.shape, bool) if earth.rock is None else earth.rock
    fluid = ~rock | ((vs < vp / _USUAL_RATIOS[1]) & (np.cumsum(rock, axis=0) <= _EDGE))
    fluid = np.logical_and.accumulate(fluid, axis=0)
    if earth.rock is not None:
        vs = filled(vs, fluid)
    if count := np.count_nonzero(rock & (vs == 0)):
        raise InputError(
            f"Vs is zero at {count} nodes of rock. Only a sea on top can be fluid: check "
            "`model.sea_floor`"
        )
    if count := np.count_nonzero(rock & (vp <= LEAST_RATIO * vs)):
        raise InputError(
            f"Vp/Vs is {(vp / vs)[rock].min():.3g} or so at {count} nodes, but no solid has "
            f"{LEAST_RATIO:.3f} or less. Are the two models swapped, or in different units?"
        )
    return vs * ~earth.water


def _ratios(job: Job, earth: Earth, vs: Real) -> tuple[float, float]:
    if job.model.vp_vs_bounds is not None:
        return job.model.vp_vs_bounds
    ratios = earth.start.velocity[earth.limits.free] / vs[earth.limits.free]
    return float(ratios.min(initial=_USUAL_RATIOS[0])), float(ratios.max(initial=_USUAL_RATIOS[1]))


def _bounds(job: Job, earth: Earth, vs: Real) -> tuple[Real, Real]:
    if job.model.vs_bounds is None:
        least, most = _WIDEST[0] * vs[vs > 0].min(), _WIDEST[1] * vs.max()
        if job.model.start_vs == "estimate":
            least = earth.start.velocity.min() / _USUAL_RATIOS[1]
        return np.full(vs.shape, least), np.full(vs.shape, most)
    lower, upper = (load(x, earth.grid, "vs", earth.surface) for x in job.model.vs_bounds)
    free = earth.limits.free
    if (lower > upper)[free].any() or (lower == upper)[free].all():
        raise InputError("the lower bound is not below the upper: write [lower, upper]")
    if ((vs < lower / 2) | (vs > 2 * upper))[free].all():
        raise InputError("the start lies far outside the bounds: is one in km/s or ft/s?")
    return lower, upper


def with_start(earth: Earth, job: Job, vs: Real, notes: list[str]) -> Earth:
    """Return the `earth` with this starting Vs, moved within the job's bounds."""
    free = earth.limits.free
    lower, upper = (np.where(free, bound, vs) for bound in _bounds(job, earth, vs))
    bounds = {**earth.limits.bounds, "vs": (lower, upper)}
    limits = replace(earth.limits, bounds=bounds, vp_vs=_ratios(job, earth, vs))
    inside = limits.clip_vs(vs, earth.start.velocity)
    if moved := np.count_nonzero(~np.isclose(inside, vs, rtol=1e-6)):
        most = np.abs(inside[free] / vs[free] - 1).max()
        notes.append(
            f"warning: `model.vs_bounds` and `model.vp_vs_bounds` move the starting Vs at {moved} "
            f"nodes, by up to {most:.1%}. Widen them, unless that is what you want."
        )
    return replace(earth, start=earth.start.having(vs=inside), limits=limits)


def under_velocity(earth: Earth, job: Job, velocity: Real, notes: list[str]) -> Earth:
    """Return the `earth` that starts from a tomogram's `velocity`. A stated Vp/Vs follows it."""
    moved = replace(earth, start=earth.start.having(m=velocity**-2))
    if not earth.elastic:
        return moved
    vs = earth.start["vs"]
    if not isinstance(job.model.start_vs, ModelTable):
        return with_start(moved, job, vs * velocity / earth.start.velocity, notes)
    return replace(moved, start=moved.start.having(vs=earth.limits.clip_vs(vs, velocity)))


def _refusals(job: Job, earth: Earth) -> dict[str, str]:
    """Name what the job asks for that does not go with shear waves, by its key."""
    floor, grid, found = earth.floor, earth.grid, {}
    lacking = {
        "grid.dy": (grid.ndim == 3, "3D"),
        "model.epsilon": (earth.thomsen is not None, "VTI anisotropy"),
        "grid.surface": (None not in (floor, earth.surface), "a topography beside a sea"),
        "model.sea_floor": (floor is not None and not floor.water[0].all(), "a shore"),
    }
    for index, stage in enumerate(job.stage):
        lacking[f"stage[{index}].method"] = stage.early, '"early-arrivals"'
        lacking[f"stage[{index}].invert"] = "complex" in stage.invert, 'a "complex" model'
        halved = stage.dual_step == "peaceman-rachford"
        lacking[f"stage[{index}].dual_step"] = halved, '"peaceman-rachford"'
    for key, (asked, what) in lacking.items():
        if asked:
            found[key] = f"{what} is not supported with shear waves (`model.start_vs`)"
    if earth.rock is not None and not earth.rock[-2].all():
        found["grid"] = "with shear waves, the grid must reach two nodes into the rock everywhere"
    return found


def with_shear(earth: Earth, job: Job, faults: Faults, notes: list[str]) -> Earth:
    """Add any shear velocities of the `job`. After a fault, the `earth` is returned as it is."""
    model, true = job.model, earth.true
    if not model.elastic:
        return earth
    if refusals := _refusals(job, earth):
        for key, text in refusals.items():
            faults.add(key, text)
        return earth
    vs = None
    if true is not None and model.true_vs is not None:
        with faults.at("model.true_vs"):
            true = true.having(vs=_in_rock(model.true_vs, earth, true.velocity))
            vs = true["vs"] if model.start is None else None
    if model.start is not None and model.start_vs is not None:
        with faults.at("model.start_vs"):
            vs = _in_rock(model.start_vs, earth, earth.start.velocity)
    if vs is not None:
        with faults.at("model.vs_bounds"):
            return replace(with_start(earth, job, vs, notes), true=true)
    return earth
