"""This module turns a job's stages into a schedule of batches and their limits, and checks them."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real
from parwri.earth.grid import Grid
from parwri.earth.medium import Limits, Medium
from parwri.errors import Faults, InputError
from parwri.inputs.earth import Earth, velocity_range
from parwri.inputs.models.load import load
from parwri.job import constraints as spec
from parwri.job.schema import Job
from parwri.job.stage import Stage
from parwri.misfits.wavelet import WaveletEstimation
from parwri.physics.protocol import Parameter, Physics
from parwri.priors import constraints as sets
from parwri.priors.domain import gradient, links_within, magnitude
from parwri.result import Log
from parwri.solvers.choice import unread
from parwri.survey.geometry import Survey
from parwri.survey.wavelet import Sampled, Wavelet

FEWEST_POINTS = 3.5  # for each wavelength; the stencil's phase error is then 0.5%
_LONG_WAVE, _LONGEST_WAVE = 2.0, 1e4  # in lengths of the grid: to warn of, and to refuse
_FEW_POINTS, _FEW_FOR_SHEAR = 4.5, 2.0


@dataclass(frozen=True)
class Batch:
    """A batch holds frequencies (Hz) that are inverted together, at one time damping (1/s).

    `before` counts the iterations that the stage may have spent on its earlier batches.
    """

    stage: int
    frequencies: tuple[float, ...]
    damping: float
    before: int

    def __str__(self) -> str:
        listed = ", ".join(f"{f:g}" for f in self.frequencies)
        return f"{listed} Hz" + (f", damped at {self.damping:g}/s" if self.damping else "")


def batches(stages: Sequence[Stage], damping: float = 0.0) -> list[Batch]:
    """Return the batches. Those of a stage that states no time damping have this `damping`."""
    found = []
    for index, stage in enumerate(stages):
        if not stage.frequencies:
            continue
        size = stage.batch or len(stage.frequencies)
        starts = range(0, max(len(stage.frequencies) - stage.overlap, 1), size - stage.overlap)
        groups = [tuple(stage.frequencies[start : start + size]) for start in starts]
        dampings = [damping] if stage.time_damping is None else stage.time_damping
        order = list(itertools.product(groups, dampings)) * stage.passes
        found += [Batch(index, *pair, count * stage.iterations) for count, pair in enumerate(order)]
    return found


def angular(pairs: Sequence[tuple[float, float]]) -> Complex:
    """Return ω = 2πf + iγ for (frequency, damping) pairs."""
    return np.array([2 * np.pi * frequency + 1j * damping for frequency, damping in pairs])


def needed(schedule: Sequence[Batch]) -> list[tuple[float, float]]:
    """Return the distinct (frequency, damping) pairs of a schedule, in rising order."""
    return sorted({(f, batch.damping) for batch in schedule for f in batch.frequencies})


@dataclass(frozen=True)
class Schedule:
    """This is the sequence of a run's `batches`, which belong to the job's `stages`."""

    stages: list[Stage]
    batches: list[Batch]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self.batches)

    def __getitem__(self, number: int) -> Batch:
        return self.batches[number]

    @property
    def pairs(self) -> list[tuple[float, float]]:
        """These are the distinct pairs of frequency (Hz) and damping (1/s), in rising order."""
        return needed(self.batches)

    @property
    def frequencies(self) -> tuple[float, ...]:
        return tuple(sorted({frequency for frequency, _ in self.pairs}))

    @property
    def highest(self) -> float:
        return self.pairs[-1][0]

    @property
    def takes_default_damping(self) -> bool:
        return any(self.stages[batch.stage].time_damping is None for batch in self.batches)

    def stage_of(self, number: int) -> Stage:
        return self.stages[self.batches[number].stage]

    def alpha_inverted_before(self, number: int) -> bool:
        return any(self.stage_of(earlier).inverts_attenuation for earlier in range(number))

    def without(self, frequencies: Collection[float]) -> "Schedule":
        """Leave out these `frequencies`, and any batch that has no others."""
        batches = []
        for batch in self.batches:
            if kept := tuple(f for f in batch.frequencies if f not in frequencies):
                batches.append(replace(batch, frequencies=kept))
        return replace(self, batches=batches)


def _axis(name: str, grid: Grid) -> int:
    if name not in grid.names:
        raise InputError(f"a 2D grid has no axis {name}")
    return grid.names.index(name)


def _radius(ball: spec.Ball, current: float) -> float:
    return current * ball.relative if ball.radius is None and ball.relative else ball.radius or 0.0


def _build(table: spec.Constraint, grid: Grid, v: Real, rock: Mask | None) -> sets.ConstraintSet:
    h = grid.spacing
    slopes = gradient(v, h) * (1 if rock is None else links_within(rock))
    match table:
        case spec.Bounds():
            lower = -np.inf if table.min is None else load(table.min, grid, "velocity")
            upper = np.inf if table.max is None else load(table.max, grid, "velocity")
            return sets.bounds(lower, upper)
        case spec.Slope():
            least = -np.inf if table.min is None else table.min
            most = np.inf if table.max is None else table.max
            return sets.slope(_axis(table.axis, grid), h, least, most)
        case spec.TotalVariation():
            return sets.tv_ball(_radius(table, float(magnitude(slopes).sum())), h)
        case spec.OneSided():
            axis = _axis(table.axis, grid)
            falls = float(np.maximum(-slopes[axis], 0).sum())
            return sets.one_sided_tv_ball(_radius(table, falls), h, axis)
        case spec.Norm():
            order, ball = (1, sets.l1_ball) if table.kind == "l1" else (2, sets.l2_ball)
            y = slopes if table.transform == "gradient" else sets.UNITARY[table.transform][0](v)
            norm = np.linalg.norm(y.ravel(), order)
            return ball(_radius(table, float(norm)), table.transform, h)
        case spec.Subspace():
            return sets.subspace([load(vector, grid, "number") for vector in table.basis])
        case spec.Rank():
            return sets.rank(table.max)
        case spec.Cardinality():
            return sets.cardinality(table.max, table.transform, h)


def build_sets(
    tables: Sequence[spec.Constraint], grid: Grid, velocity: Real, rock: Mask | None
) -> list[sets.ConstraintSet]:
    """Build the sets. Relative radii refer to the `velocity`, and slopes count in the `rock`."""
    members = [_build(table, grid, velocity, rock) for table in tables]
    return members if rock is None else [sets.confined(member, rock) for member in members]


def stage_limits(stage: Stage, earth: Earth, opening: Medium) -> Limits:
    """Return what a model must obey during a stage that starts from the `opening` model."""
    limits = earth.limits
    if stage.relative_bounds:
        lower, upper = (
            np.clip(factor * earth.start.velocity, *limits.velocity)
            for factor in stage.relative_bounds
        )
        limits = replace(limits, velocity=(lower, upper))
    if not stage.constraints:
        return limits
    members = build_sets(stage.constraints, earth.grid, opening.velocity, earth.rock)
    return replace(limits, sets=sets.Intersection([*members, sets.bounds(*limits.velocity)]))


def stage_models(stage: Stage, grid: Grid) -> list[Real]:
    """Load the models that a stage's constraints and priors name."""
    maps = [table.map for table in (stage.tv, stage.alpha_tv, stage.bregman) if table is not None]
    limits = []
    for table in stage.constraints:
        if isinstance(table, spec.Bounds):
            limits += [table.min, table.max]
        elif isinstance(table, spec.Subspace):
            maps += table.basis
    found = [load(model, grid, "velocity") for model in limits if model is not None]
    return found + [load(model, grid, "number") for model in maps if model is not None]


def require_waves(grid: Grid, speed: float, frequency: float, damping: float = 0.0) -> float:
    """Refuse an absurdly low frequency (Hz). Return its wavelength in lengths of the grid."""
    wavelength = speed / math.hypot(frequency, damping / (2 * np.pi))
    length = float(np.subtract(grid.end, grid.origin).max())
    if wavelength > _LONGEST_WAVE * length:
        raise InputError(
            f"{frequency:g} Hz has a wavelength of {wavelength:.3g} m, and the grid is only "
            f"{length:.3g} m long. Frequencies are in Hz, and lengths in m"
        )
    return wavelength / length


def _check_lowest(job: Job, earth: Earth, faults: Faults, notes: list[str]) -> None:
    slowest, lengths = float(earth.start.slowest.min()), []
    for batch in batches(job.stage):
        with faults.at(f"stage[{batch.stage}].frequencies"):
            for frequency in batch.frequencies:
                lengths.append(require_waves(earth.grid, slowest, frequency, batch.damping))
    if lengths and min(lengths) > _LONG_WAVE:
        notes.append(
            f"warning: even the job's shortest wavelength is {min(lengths):.3g} times as long as "
            "the grid, so it can resolve nothing. Are the frequencies in kHz? They must be in Hz"
        )


def points_per_wavelength(grid: Grid, speed: float, frequency: float) -> float:
    return speed / frequency / max(grid.spacing)


def require_points(grid: Grid, speed: float, frequency: float) -> float:
    if (points := points_per_wavelength(grid, speed, frequency)) < FEWEST_POINTS:
        raise InputError(
            f"{frequency:g} Hz has only {points:.1f} points per wavelength at {speed:g} m/s, "
            f"and needs {FEWEST_POINTS}: stay below {frequency * points / FEWEST_POINTS:.1f} Hz, "
            "or refine the grid"
        )
    return points


def _too_coarse_for_shear(earth: Earth, frequency: float) -> list[str]:
    """The elements carry the waves on any grid, but a model must still hold what they resolve."""
    slowest = float(earth.start.slowest.min())
    if (points := points_per_wavelength(earth.grid, slowest, frequency)) >= _FEW_FOR_SHEAR:
        return []
    return [
        f"warning: at {frequency:g} Hz the grid has {points:.1f} nodes in the shortest shear "
        "wavelength, so it cannot hold the detail that those waves see. Refine the grid."
    ]


def check_resolution(
    job: Job, earth: Earth, modelled: bool, faults: Faults, notes: list[str]
) -> None:
    _check_lowest(job, earth, faults, notes)
    slowest = float(earth.start.velocity.min())
    if modelled and earth.true is not None:
        slowest = min(slowest, float(earth.true.velocity.min()) * job.synthetic.refine)
    for index, stage in enumerate(job.stage):
        if not stage.frequencies:
            continue
        if earth.elastic:
            notes += _too_coarse_for_shear(earth, max(stage.frequencies))
            continue
        with faults.at(f"stage[{index}].frequencies"):
            top = max(stage.frequencies)
            if (points := require_points(earth.grid, slowest, top)) < _FEW_POINTS:
                notes.append(
                    f"warning: the grid has only {points:.1f} points per wavelength at {top:g} Hz, "
                    "so the modelled waves are inexact. Refine it to five, or stop at a lower "
                    "frequency."
                )


def coarse_result(earth: Earth, velocity: Real, frequency: float) -> list[str]:
    """Return a warning if a result has become too slow for its grid."""
    if earth.elastic:  # Its mesh has followed the model.
        return []
    slowest = velocity_range(velocity)[0]
    if (points := points_per_wavelength(earth.grid, slowest, frequency)) >= FEWEST_POINTS:
        return []
    return [
        f"the result reaches {slowest:.4g} m/s, where {frequency:g} Hz has only {points:.1f} "
        f"points per wavelength and needs {FEWEST_POINTS}. Refine the grid"
    ]


def _check_wavelet(stage: Stage, wavelet: Wavelet) -> None:
    frequencies = np.array(stage.frequencies)
    if isinstance(wavelet, Sampled) and frequencies.max() >= 0.5 / np.diff(wavelet.times).max():
        raise InputError(
            f"{frequencies.max():g} Hz is above the Nyquist frequency of the wavelet's file. "
            'If its times are in ms, head them "time (ms)"'
        )
    sizes = np.abs(wavelet.spectrum(2 * np.pi * frequencies + 0j)).reshape(len(frequencies), -1)
    if (silent := sizes.min(axis=1) < 1e-100).any():
        raise InputError(f"the wavelet has no energy at {frequencies[silent][0]:g} Hz")


def inverted(stage: Stage, physics: Physics) -> dict[str, Parameter]:
    """Return the parameters that a stage inverts for, by their names in a medium."""
    return {name: each for name, each in physics.parameters.items() if each.key in stage.invert}


def _beside_the_other_wave(stage: Stage, medium: Medium, limits: Limits) -> Limits:
    """Turn the bounds of Vp/Vs into those of one velocity, if a stage holds the other."""
    if medium.vs is None or limits.vp_vs is None:
        return limits
    if "vs" not in stage.invert:
        lower, upper = (np.clip(ratio * medium.vs, *limits.velocity) for ratio in limits.vp_vs)
        return replace(limits, velocity=(lower, upper))
    if "velocity" not in stage.invert:
        upper, lower = (np.clip(medium.velocity / x, *limits.of("vs")) for x in limits.vp_vs)
        return replace(limits, bounds={**limits.bounds, "vs": (lower, upper)})
    return limits


def with_parameters(
    stage: Stage, earth: Earth, survey: Survey, medium: Medium, limits: Limits, warn: Log
) -> tuple[Medium, Limits]:
    """Give a `medium` the parameters that a stage adds, and hold those where the physics asks."""
    physics, bounds = earth.physics, dict(limits.bounds)
    for name in inverted(stage, physics):
        if (held := physics.held(name, earth.grid, survey)) is not None:
            values, held = physics.start_of(name, medium), held | ~limits.free
            assert values is not None
            inside = np.where(limits.free, np.clip(values, *bounds[name]), values)
            if moved := np.count_nonzero(~np.isclose(inside, values, rtol=tuning.NEAR_BOUND - 1)):
                warn(f"`model.{name}_bounds` move the starting {name} at {moved} nodes. Check them")
            values = inside
            lower, upper = (np.where(held, values, bound) for bound in bounds[name])
            medium, bounds[name] = medium.having(**{name: values}), (lower, upper)
    # A parameter that an earlier stage has found stays as it is.
    for name in medium.parameters.keys() - {"m", "alpha", *inverted(stage, physics)}:
        bounds[name] = medium[name], medium[name]
    return medium, _beside_the_other_wave(stage, medium, replace(limits, bounds=bounds))


def check_stages(
    job: Job,
    earth: Earth,
    survey: Survey | None,
    signature: WaveletEstimation,
    faults: Faults,
    notes: list[str],
) -> None:
    uneven = survey is not None and not survey.trimmed().complete
    used = set() if survey is None else survey.components_in_use(0) | survey.components_in_use(1)
    if foreign := sorted(used - set(earth.physics.components)):
        faults.add("survey", f"the job's physics has no stations of the kind {', '.join(foreign)}")
    if idle := job.ineffective_keys:
        notes.append(
            f"warning: {', '.join(idle)} cannot act with the job's other keys, and will be "
            "ignored. Take that out of the job, or add what it needs."
        )
    if strange := unread(job.solver.options):
        notes.append(
            f"warning: solver.options: PETSc may ignore {', '.join(strange)}. Check the spelling."
        )
    for index, stage in enumerate(job.stage):
        key = f"stage[{index}]"
        if reason := earth.physics.unsupported(inverted(stage, earth.physics)):
            faults.add(f"{key}.invert", reason)
        with faults.at(f"{key}.frequencies"):
            if stage.frequencies and signature.stated:
                _check_wavelet(stage, signature.wavelet)
        with faults.at(f"{key}.constraints"):
            # A later stage's relative radii are known only once it starts.
            known = [c for c in stage.constraints if not (index and getattr(c, "relative", None))]
            checked = stage.model_copy(update={"constraints": known})
            limits = stage_limits(checked, earth, earth.start)
            if limits.sets is not None:
                limits.sets.project(earth.start.velocity)  # finds an empty intersection
        for name in ("tv", "alpha_tv", "bregman"):
            with faults.at(f"{key}.{name}.map"):
                spec = getattr(getattr(stage, name), "map", None)
                if spec is not None and load(spec, earth.grid, "number").min() < 0:
                    raise InputError("a weight cannot be negative")
        if stage.surface_waves and survey is not None:
            offsets = survey.thinned(10_000).offsets
            if not np.any((offsets >= stage.offsets[0]) & (offsets < stage.offsets[1])):
                faults.add(key, "no trace lies between `min_offset` and `max_offset`")
        if stage.sketch and (uneven or signature.per_shot or job.data.weights):
            fault = "shots can be mixed only if they share their receivers, weights and wavelet"
            faults.add(f"{key}.sketch", fault)
    mixed = survey is not None and survey.components[1] is not None
    if mixed and any(stage.sketch for stage in job.stage):
        faults.add("stage.sketch", "shots cannot be mixed in a survey of several components")
    if job.solver.reciprocity and signature.per_shot:
        faults.add("solver.reciprocity", "shots with wavelets of their own cannot become receivers")


def first_margin(job: Job, schedule: Schedule, earth: Earth) -> float:
    """Return the margin (m) that a run begins with. An infinite one leaves the mesh whole.

    Undamped waves come back from any distance. Two surveys of a time-lapse job would have
    different windows, whose errors could pass for a change.
    """
    damping = min((batch.damping for batch in schedule), default=0.0)
    if not (damping and job.solver.windows) or job.model.baseline is not None:
        return math.inf
    speed, lowest = float(earth.start.velocity.min()), schedule.frequencies[0]
    return speed * max(tuning.MARGIN_DECAY / damping, tuning.MARGIN_WAVELENGTHS / lowest)
