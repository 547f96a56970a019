"""A finished run's result, with a quality report that needs no true model."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from parwri.arrays import Array, Real, complex_median
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import needed
from parwri.inputs.setting import Setting, settled
from parwri.inversion.batches import guard
from parwri.inversion.data.edits import Edits
from parwri.inversion.data.preparation import PreparedData
from parwri.inversion.ending import report
from parwri.inversion.ending.doubt import Doubt, doubt
from parwri.inversion.ending.verdict import Circumstances, judge
from parwri.inversion.ledger import REFUSED
from parwri.inversion.restart.progress import Progress
from parwri.inversion.time_lapse import describe_change
from parwri.methods.tomography.traveltimes import Traveltimes
from parwri.physics import well
from parwri.physics.attenuation import LAWS
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.physics.survey import Survey
from parwri.planning.cluster import Cluster
from parwri.planning.plan import misfit_for
from parwri.result import MOST_LISTED, Result, with_tables


def _lacking(problem: Problem) -> tuple[str, ...]:
    if problem.source is None or problem.earth.speeds[0] > 1e5:  # radar has no density
        return ()
    earth, surface = problem.earth, problem.job.grid.reflecting
    # Density matters most at a sea floor, where it doubles.
    marine = earth.floor is not None or problem.likely_floor is not None
    absent = {
        "model.density": earth.density is None and not earth.contrast and marine,
        "grid.free_surface": earth.floor is not None and not surface,
    }
    return tuple(key for key, holds in absent.items() if holds)


def _kept(problem: Problem, progress: Progress, survey: Survey) -> dict[str, Array]:
    kept, arrays = progress.kept, {}
    for name in ("velocity", "alpha"):
        series = [kept.get(f"snapshots/{name}/{n}") for n in range(progress.batch)]
        if series[-1] is not None:  # attenuation may have come in with an added stage
            arrays[f"snapshots/{name}"] = np.array(
                [0 * series[-1] if x is None else x for x in series]
            )
    if estimates := sorted(
        (float(k.partition("/")[2]), w) for k, w in kept.items() if k.startswith("wavelets/")
    ):
        arrays["wavelet/frequency"] = np.array([f for f, _ in estimates])
        values = np.array([w for _, w in estimates])[:, np.argsort(survey.labels[0])]
        own = problem.signature.per_shot
        if own and survey.reciprocal:  # it is the receivers that differ
            arrays["wavelet/receiver_values"] = values
        if survey.reciprocal or not own:
            values = np.tile(complex_median(values)[:, None], survey.shape[survey.reciprocal])
        arrays["wavelet/values"] = values
    if "complex/frequency" in kept:
        slowness, frequency = kept["complex/squared_slowness"], kept["complex/frequency"]
        arrays |= {"complex/squared_slowness": slowness, "complex/frequency": frequency}
        for name, law in LAWS.items():
            m, alpha = law(2 * np.pi * problem.job.model.reference_frequency).extract(
                slowness, 2 * np.pi * float(frequency)
            )
            arrays |= {f"complex/{name}/velocity": m**-0.5, f"complex/{name}/alpha": alpha}
    return arrays


def earth_arrays(earth: Earth, survey: Survey, final: Medium) -> dict[str, Array]:
    """What a result keeps of the job."""
    arrays: dict[str, Array | None] = {
        "survey/sources": survey.sources,
        "survey/receivers": survey.receivers,
        "density": earth.density_in(final),
        "fixed": None if earth.limits.free.all() else ~earth.limits.free,
        "air": earth.air,
    }
    for name, medium in (("start", earth.start), ("true", earth.true)):
        if medium is not None:
            arrays |= {f"{name}/velocity": medium.velocity, f"{name}/alpha": medium.alpha}
    for name, line in (("sea_floor", earth.floor), ("surface", earth.surface)):
        arrays[name] = None if line is None else line.depth
    if earth.thomsen is not None:
        arrays |= {"epsilon": earth.thomsen.epsilon, "delta": earth.thomsen.delta}
    return {name: array for name, array in arrays.items() if array is not None}


def _setting_arrays(setting: Setting) -> dict[str, Array]:
    values = {name: x for name, x in asdict(setting).items() if x is not None}
    return {f"setting/{name}": np.array(x) for name, x in values.items()}


def _edited(edits: Edits, listed: Survey) -> dict[str, Array]:
    """What conditioning did, for the stations and the `listed` traces as they were recorded."""
    survey = edits.survey
    factors = [
        edits.source_factors[np.argsort(survey.labels[0])],
        edits.receiver_factors[np.argsort(survey.labels[1])],
    ]
    if survey.reciprocal:
        factors.reverse()
    return {
        "traces/used": listed.taken_from(survey, edits.used),
        "survey/source_factors": factors[0],
        "survey/receiver_factors": factors[1],
    }


def _pick_misses(problem: Problem, cluster: Cluster, final: Medium) -> tuple[float, float] | None:
    if (picks := problem.picks) is None:
        return None
    times = Traveltimes(cluster.world, problem.earth.ground, picks.survey)
    before, after = (
        float(np.median(np.abs(picks.time - times(medium.velocity))))
        for medium in (problem.earth.start, final)
    )
    return before, after


def _maps(
    problem: Problem, cluster: Cluster, spectra: Spectra, progress: Progress, final: Medium
) -> dict[str, Real]:
    """Of the coverage and the doubt, as far as the run has them."""
    earth, coverage = problem.earth, None
    if problem.job.run.report:
        coverage = report.coverage(problem, cluster, spectra, final)
    half_wavelength = earth.speeds[0] / spectra.frequency.max() / 2
    widths = half_wavelength / np.array(earth.grid.spacing)
    # The rivals' doubt is about the last batch's model.
    rivals = progress.kept if final is progress.medium else {}
    maps = {
        "coverage": coverage,
        "doubt": doubt(rivals, earth.limits.free, widths, coverage),
        "change": None if problem.baseline is None else final.velocity - earth.start.velocity,
    }
    return {name: values for name, values in maps.items() if values is not None}


def _phase_only(problem: Problem, progress: Progress) -> bool:
    last = problem.job.stage[problem.schedule[-1].stage]
    return (progress.standing.misfit or misfit_for(problem, last)) == "phase"


def _circumstances(
    problem: Problem, cluster: Cluster, progress: Progress, final: Medium, maps: dict[str, Real]
) -> Circumstances:
    earth, refused = problem.earth, all(row["stop"] == REFUSED for row in progress.batches)
    unsure, change = maps.get("doubt"), None
    if "change" in maps:
        change = describe_change(earth, maps["change"], max(needed(problem.schedule))[0])
    return Circumstances(
        guard.sunk(earth.start, final, earth.limits),
        _lacking(problem),
        phase_only=_phase_only(problem, progress),
        returned=refused or final is not progress.medium,
        doubt=None if unsure is None else Doubt.of(unsure, final.velocity, earth.limits.free),
        early=problem.ends_early,
        picks=_pick_misses(problem, cluster, final),
        change=change,
    )


def _reported(problem: Problem, spectra: Spectra) -> Spectra:
    """Without a report, or for early arrivals, the verdict rests on the last batch alone."""
    last = problem.schedule[-1]
    if problem.job.run.report and not problem.ends_early:
        return spectra.least_damped()
    return spectra.select([spectra.row(f, last.damping) for f in sorted(last.frequencies)])


def _model_arrays(
    data: PreparedData, earth: Earth, final: Medium, listed: Survey
) -> dict[str, Array]:
    start = data.problem.earth.start  # the job's own
    if start.alpha is None and final.alpha is not None:
        start = replace(start, alpha=np.zeros(earth.grid.shape))
    return earth_arrays(replace(earth, start=start), listed, final)


def located(problem: Problem) -> dict[str, Array]:
    """What a result keeps of the map and the wells."""
    return well.saved(problem.wells) | (problem.frame.saved() if problem.frame else {})


def interim(data: PreparedData, progress: Progress, warnings: list[str], reason: str) -> Result:
    """Of a run that has stopped, as far as its batches have ended."""
    problem, medium, count = data.problem, progress.medium, len(data.problem.schedule)
    survey, grid = data.edits.survey, problem.earth.grid
    arrays = _model_arrays(data, problem.earth, medium, survey) | located(problem)
    if progress.batch:
        arrays |= _kept(problem, progress, survey)
    verdict = (
        f"The run was stopped by {reason} after {progress.batch} of its {count} batches, and its "
        "model has not been judged. Run it again with --resume to go on."
    )
    return Result(
        medium.velocity,
        medium.alpha,
        grid.spacing,
        grid.origin,
        "stopped",
        progress.history,
        progress.batches,
        arrays,
        verdict,
        [*warnings, *progress.warnings],
    )


def conclude(
    data: PreparedData, cluster: Cluster, progress: Progress, warnings: list[str]
) -> Result:
    """Collective. `warnings` are those from before the first batch."""
    setting = progress.measurement.setting
    problem, spectra, edits = settled(data.problem, setting), data.spectra, data.edits
    final = progress.medium
    earth = problem.earth.following(final)
    problem = replace(problem, earth=earth)
    listed = edits.survey.as_recorded().thinned(MOST_LISTED)
    arrays: dict[str, Array] = {}
    if listed.count < edits.survey.count:
        arrays["traces/total"] = np.array(edits.survey.count)
    if problem.measured:
        arrays |= _setting_arrays(setting)
    pairs = listed.pairs.of(slice(0, len(listed.sources)))
    arrays |= {"traces/source": pairs.shot, "traces/receiver": pairs.receiver}
    arrays |= _kept(problem, progress, spectra.survey)
    if problem.source is not None:
        arrays |= _edited(edits, listed)
    reported, phase_only = _reported(problem, spectra), _phase_only(problem, progress)
    variances = report.noise_variances(problem, reported, progress.kept, data.noise_left)
    compared = partial(report.fits, problem, cluster, reported, variances, phase_only, listed)
    fits, evidence = compared(final)
    stages = [problem.job.stage[batch.stage] for batch in problem.schedule]
    automatic = all(stage.runs == "auto" or stage.early for stage in stages)
    # A change is judged by both surveys, and the monitor's alone may lose a little by it.
    automatic = automatic and problem.baseline is None
    if cluster.world.broadcast(automatic and evidence.after > evidence.before):
        final = earth.start
        fits, evidence = compared(final)
    maps = _maps(problem, cluster, spectra, progress, final)
    run = _circumstances(problem, cluster, progress, final, maps)
    arrays = _model_arrays(data, earth, final, listed) | arrays | maps
    if problem.job.run.report:
        arrays |= fits
    verdict, alarming = cluster.world.broadcast(judge(evidence, run))
    dropped = all(row["stop"].startswith("dropped") for row in progress.batches)
    # The power's rounding must not take a velocity past its bound.
    velocity = np.clip(final.velocity, *earth.limits.velocity)
    history, batches = cluster.world.broadcast((progress.history, progress.batches))
    status = "diverged" if dropped else "finished"
    return Result(
        velocity,
        final.alpha,
        earth.grid.spacing,
        earth.grid.origin,
        status,
        history,
        batches,
        with_tables(arrays),
        verdict,
        [*warnings, *progress.warnings, *[verdict] * alarming],
    )
