"""This module builds a run's result, with a report that needs no true model, and writes it."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np

from parwri import tuning
from parwri.arrays import Array, State, complex_median
from parwri.earth.grid import Grid
from parwri.earth.medium import LAWS, Medium
from parwri.errors import RunError, WriteError
from parwri.estimation.parameters import EstimatedPhysics, apply_estimates
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.io.atomic import replacing
from parwri.io.models.hdf5 import write_xdmf
from parwri.io.native.result import write_history, write_result
from parwri.job.load import stored
from parwri.job.schema import Job
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import equal_gains
from parwri.parallel.comm import Comm
from parwri.planning.cluster import Cluster
from parwri.plot.page import page
from parwri.result import MOST_LISTED, Result, with_tables
from parwri.screening.conditioning import Edits
from parwri.survey.geometry import Survey
from parwri.workflow.checkpoints import Progress, outputs_of
from parwri.workflow.ending.diagnostics import (
    ModelSpread,
    crossed_share,
    describe_change,
    likely_anisotropy,
    model_spread,
    speckle,
    with_candidates,
)
from parwri.workflow.ending.report import Evidence, FitReport, noise_variances
from parwri.workflow.ending.verdict import (
    Circumstances,
    Finding,
    Verdict,
    facts_of,
    findings_of,
    of_the_warnings,
)
from parwri.workflow.preparation import PreparedData

_RADAR = 1e5  # m/s, which no sound reaches
_MOST_FIGURES = 10  # further ranks need not load matplotlib


def _lacking(earth: Earth) -> tuple[str, ...]:
    if earth.slowest > _RADAR:  # radar has no density
        return ()
    # Density matters most at a sea floor, where it doubles.
    marine = earth.floor is not None or earth.likely_floor is not None
    absent = {
        "model.density": earth.density is None and not earth.contrast and marine,
        "grid.free_surface": earth.floor is not None and not earth.reflecting,
    }
    return tuple(key for key, holds in absent.items() if holds)


def _shear_waves(earth: Earth) -> Literal["modelled", "possible"] | None:
    if earth.elastic:
        return "modelled"
    return "possible" if earth.grid.ndim == 2 and earth.slowest < _RADAR else None


def _least_damped(pairs: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """Keep each frequency with its least damping, in rising order."""
    return sorted(dict(sorted(pairs, reverse=True)).items())


def _wavelets(outputs: State, survey: Survey, per_shot: bool) -> dict[str, Array]:
    """Return the estimated wavelets for each real shot, as spectra at ω = 2πf + iγ."""
    if not (found := outputs_of("wavelets", outputs)):
        return {}
    pairs = _least_damped(found)
    frequency, damping = np.array(pairs).T
    arrays = {"wavelet/frequency": frequency, "wavelet/damping": damping}
    values = np.array([found[pair] for pair in pairs])[:, np.argsort(survey.labels[0])]
    if per_shot and survey.reciprocal:  # it is the receivers that differ
        arrays["wavelet/receiver_values"] = values
    if survey.reciprocal or not per_shot:
        values = np.tile(complex_median(values)[:, None], survey.shape[survey.reciprocal])
    return arrays | {"wavelet/values": values}


def _of_batches(data: PreparedData, earth: Earth, progress: Progress) -> dict[str, Array]:
    """Return the wavelets and the models that the batches have left for the result."""
    outputs = progress.outputs
    arrays = _wavelets(outputs, data.spectra.survey, data.dataset.signature.per_shot)
    arrays["time_damping"] = np.array([batch.damping for batch in data.planner.schedule])
    if np.isfinite(progress.margin):
        arrays["window_margin"] = np.array(progress.margin)
    for name, parameter in earth.physics.parameters.items():
        series = [outputs.get(f"snapshots/{parameter.dataset}/{n}") for n in range(progress.batch)]
        if (last := series[-1]) is not None:  # A later stage may have brought the parameter in.
            start = None if name == "alpha" else earth.physics.start_of(name, earth.start)
            before = 0 * last if start is None else parameter.stored(start).astype(last.dtype)
            stacked = np.array([before if x is None else x for x in series])
            arrays[f"snapshots/{parameter.dataset}"] = stacked
    if "complex/frequency" in outputs:
        slowness, frequency = outputs["complex/squared_slowness"], outputs["complex/frequency"]
        arrays |= {"complex/squared_slowness": slowness, "complex/frequency": frequency}
        reference = 2 * np.pi * data.stated.model.reference_frequency
        for name, law in LAWS.items():
            m, alpha = law(reference).extract(slowness, 2 * np.pi * float(frequency))
            arrays |= {f"complex/{name}/velocity": m**-0.5, f"complex/{name}/alpha": alpha}
    return arrays


def earth_arrays(earth: Earth, survey: Survey, final: Medium) -> dict[str, Array]:
    """Return what a result keeps of the job's earth and survey."""
    arrays: dict[str, Array | None] = {
        "survey/sources": survey.sources,
        "survey/receivers": survey.receivers,
        "survey/receiver_components": survey.components[1],
        "density": earth.physics.density_in(final),
        "fixed": None if earth.limits.free.all() else ~earth.limits.free,
        "air": earth.air,
    }
    for name, medium in (("start", earth.start), ("true", earth.true)):
        if medium is not None:
            arrays |= {f"{name}/velocity": medium.velocity, f"{name}/alpha": medium.alpha}
            arrays[f"{name}/vs"] = medium.vs
    for name in final.parameters.keys() - {"m", "alpha"}:  # A `Result` holds those two itself.
        parameter, start = earth.physics.parameters[name], earth.physics.start_of(name, earth.start)
        assert start is not None
        arrays[parameter.dataset] = parameter.stored(final[name])
        arrays[f"start/{parameter.dataset}"] = parameter.stored(start)
    for name, line in (("sea_floor", earth.floor), ("surface", earth.surface)):
        arrays[name] = None if line is None else line.depth
    if earth.thomsen is not None:
        arrays |= {"epsilon": earth.thomsen.epsilon, "delta": earth.thomsen.delta}
    return {name: array for name, array in arrays.items() if array is not None}


def _edited(edits: Edits, listed: Survey) -> dict[str, Array]:
    """Return the edits of the stations and of the `listed` traces, as they were recorded."""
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


def _pick_misses(earth: Earth, picks: Picks, world: Comm, final: Medium) -> tuple[float, float]:
    """Return the median misses (s) of the picks by the start and by the result."""
    times = Traveltimes(world, earth.ground, picks.survey)
    before, after = (np.abs(picks.time - times(each.velocity)) for each in (earth.start, final))
    return float(np.median(before)), float(np.median(after))


def _on_bounds(earth: Earth, final: Medium) -> tuple[float, float]:
    """Return the shares of the model at each bound. Salt is meant to reach one, and is left out."""
    before, after, free = earth.start.velocity, final.velocity, earth.limits.free
    lower, upper = earth.limits.reached(before, after)
    upper &= after < tuning.FAST_BODY * before
    if final.vs is not None:
        # Clipping shows where any of the bounds of Vs and of Vp/Vs is near.
        for reached, factor in ((lower, 1 / tuning.NEAR_BOUND), (upper, tuning.NEAR_BOUND)):
            was, now = (
                earth.limits.clip_vs(factor * each["vs"], each.velocity) != factor * each["vs"]
                for each in (earth.start, final)
            )
            reached |= now & ~was
    return float(np.mean(lower, where=free)), float(np.mean(upper, where=free))


def _circumstances(
    data: PreparedData, earth: Earth, world: Comm, progress: Progress, final: Medium
) -> Circumstances:
    dataset, schedule, picks = data.dataset, data.planner.schedule, data.picks
    gains = [row["left_out_gain"] for row in progress.batches if "left_out_gain" in row]
    change, wavelength = None, earth.slowest / schedule.highest
    if data.baseline is not None:
        change = describe_change(earth, final.velocity - earth.start.velocity, schedule.highest)
    crossed = crossed_share(
        earth.grid, final.velocity, earth.limits.free, dataset.survey, wavelength
    )
    if earth.elastic and earth.reflecting and earth.floor is None:
        crossed = 1.0  # Surface waves are transmitted too, and the report says how deep they go.
    velocities = [(earth.start.velocity, final.velocity)]
    if final.vs is not None:
        velocities.append((earth.start["vs"], final.vs))
    blobs = [speckle(earth.grid, *pair, earth.limits.free, schedule.highest) for pair in velocities]
    return Circumstances(
        _on_bounds(earth, final),
        crossed,
        () if dataset.source is None else _lacking(earth),
        phase_only=_last_misfit(data, progress) == "phase",
        early=schedule.stage_of(-1).early,
        picks=None if picks is None else _pick_misses(earth, picks, world, final),
        left_out=max(gains, default=None),
        change=change,
        shear_waves=_shear_waves(earth),
        speckle=max(blobs),
    )


def _model_arrays(
    data: PreparedData, earth: Earth, final: Medium, listed: Survey
) -> dict[str, Array]:
    start = data.planner.earth.start  # the job's own
    if start.alpha is None and final.alpha is not None:
        start = start.having(alpha=np.zeros(earth.grid.shape))
    if earth.elastic:  # Its Vs may have been estimated, and must be zero in the estimated sea.
        start = start.having(vs=earth.start.vs)
    return earth_arrays(replace(earth, start=start), listed, final)


def interim(data: PreparedData, progress: Progress, warnings: list[str], reason: str) -> Result:
    """Return the result of a stopped run, as far as its batches have ended."""
    earth, medium, count = data.planner.earth, progress.medium, len(data.planner.schedule)
    survey, grid = data.edits.survey, earth.grid
    arrays = _model_arrays(data, earth, medium, survey)
    if progress.batch:
        arrays |= _of_batches(data, earth, progress)
    verdict = (
        f"The run was stopped by {reason} after {progress.batch} of its {count} batches, and its "
        "model has not been validated. Run it again with --resume to go on."
    )
    model = medium.velocity, medium.alpha, grid.spacing, grid.origin
    result = Result(*model, "stopped", progress.history, progress.batches, arrays, verdict)
    return replace(result, warnings=warnings + progress.warnings)


def _last_misfit(data: PreparedData, progress: Progress) -> str:
    planner = data.planner
    return progress.strategies.misfit or planner.misfits.first(planner.schedule.stage_of(-1))


def _report(
    data: PreparedData, earth: Earth, cluster: Cluster, progress: Progress, whole: bool
) -> FitReport:
    """Set up the report. It takes the last batch alone for the land methods, or if not `whole`."""
    dataset, schedule, spectra = data.dataset, data.planner.schedule, data.spectra
    last, early = schedule[-1], schedule.stage_of(-1).early
    if whole and not schedule.stage_of(-1).equalized:
        # More damping than the records need hides the late arrivals.
        most = max(dataset.damping, spectra.damping.min())
        pairs = _least_damped(pair for pair in schedule.pairs if pair[1] <= most)
        spectra = spectra.select([spectra.row(*pair) for pair in pairs])
    else:
        spectra = spectra.select([spectra.row(f, last.damping) for f in sorted(last.frequencies)])
    misfit = _last_misfit(data, progress)
    observed = Observed(spectra, dataset.signature, misfit=misfit, equalized=early)
    if schedule.stage_of(-1).surface_waves:
        observed = replace(observed, gains=equal_gains(spectra, schedule.stage_of(-1).offsets))
    noise = dataset.options.noise
    variances = noise_variances(earth, noise, spectra, progress.outputs, data.noise_left)
    listed = data.edits.survey.as_recorded().thinned(MOST_LISTED)
    return FitReport(cluster, earth, last, observed, variances, listed)


def _data_arrays(
    dataset: Dataset, edits: Edits, listed: Survey, estimates: EstimatedPhysics
) -> State:
    """Return the `listed` traces, with the estimates and the edits of recorded data."""
    pairs = listed.pairs.of(slice(0, len(listed.sources)))
    arrays = {"traces/source": pairs.shot, "traces/receiver": pairs.receiver}
    if listed.count < edits.survey.count:
        arrays["traces/total"] = np.array(edits.survey.count)
    if dataset.estimates_physics:
        arrays |= {
            f"setting/{k}": np.array(x) for k, x in asdict(estimates).items() if x is not None
        }
    return arrays if dataset.source is None else arrays | _edited(edits, listed)


def _returns_the_start(
    data: PreparedData, evidence: Evidence, findings: list[Finding], stalled: bool
) -> bool:
    """Decide whether the start replaces the last model, whose steps may have `stalled`.

    A tomogram does so where the waveforms have failed, or where early arrivals have any finding. A
    stated method's result otherwise stays. So does a change, which both surveys validate.
    """
    stages = [data.planner.schedule.stage_of(n) for n in range(len(data.planner.schedule))]
    if stages[-1].surface_waves:  # Its start is flat layers, which nothing else vouches for.
        return evidence.after > evidence.before
    failed = any(stages[-1].early or finding.level == "failed" for finding in findings)
    if data.picks is not None and failed:
        return True
    guarded = data.baseline is None and all(each.runs == "auto" or each.early for each in stages)
    # A model that is fitted to waves which it cannot make ends far further off than its start.
    unexplainable = stalled and evidence.left > tuning.MOST
    return guarded and (evidence.after > evidence.before or unexplainable)


def _about_the_tomogram(findings: list[Finding]) -> list[Finding]:
    """Turn the `findings` against the waveforms' model into one about the tomogram that stays."""
    reasons = " ".join(finding.text for finding in findings) or "The fit did not improve."
    text = (
        "The waveforms added nothing trustworthy, so the result is the tomogram. "
        f"This was found of their model: {reasons}"
    )
    return [Finding("doubtful", text)]


def conclude(
    data: PreparedData,
    cluster: Cluster,
    progress: Progress,
    warnings: list[str],
    earlier: list[Finding],
    whole: bool,
) -> Result:
    """Return the result, with the report of `run.report` if `whole`. This is collective.

    The `warnings` date from before the first batch, and the `earlier` findings are a tomogram's.
    """
    estimates, final, world = progress.estimation.estimates, progress.medium, cluster.world
    earth = progress.earth(apply_estimates(data.planner.earth, estimates))
    report = _report(data, earth, cluster, progress, whole)
    fits, evidence = report.fits(final)
    if data.planner.schedule.stage_of(-1).surface_waves:
        # The band reaches down into the noise, which turns as many phases as a skipped cycle does.
        evidence = replace(evidence, skipped=0.0)
    run = _circumstances(data, earth, world, progress, final)
    run = replace(run, anisotropy=likely_anisotropy(data, earth, cluster, final))
    findings, candidates = world.broadcast(findings_of(evidence, run)), progress.outputs
    stalled = progress.batches[-1]["stop"] != "iteration limit"
    if world.broadcast(_returns_the_start(data, evidence, findings, stalled)):
        final, candidates = earth.start, {}
        fits, evidence = report.fits(final)
        run = replace(run, returned=True, left_out=None, picks=run.picks and (run.picks[0],) * 2)
        if data.picks is not None:
            findings = _about_the_tomogram(findings)
    descended = any(row["method"] == "quasi-newton" for row in progress.batches)
    if descended and not run.returned and not candidates.get("spread/weights"):
        # No batch had validation data.
        candidates = with_candidates(candidates, final, [(earth.start, 1.0)])

    arrays = _model_arrays(data, earth, final, report.listed)
    arrays |= _data_arrays(data.dataset, data.edits, report.listed, estimates)
    arrays |= _of_batches(data, earth, progress)
    if whole:
        arrays |= fits | {"coverage": report.coverage(data.spectra, final)}
    widths = earth.slowest / data.spectra.frequency.max() / 2 / np.array(earth.grid.spacing)
    found = model_spread(candidates, earth.limits.free, widths, arrays.get("coverage"))
    if found is not None:
        arrays["doubt"] = found
        run = replace(run, spread=ModelSpread.of(found, final.velocity, earth.limits.free))
    if data.picks is not None:
        times = Traveltimes(world, earth.ground, data.picks.survey)(final.velocity)
        arrays["picks/residual"] = data.picks.time - times
    if data.baseline is not None:
        arrays["change"] = final.velocity - earth.start.velocity

    warnings = warnings + progress.warnings
    others = [text for text in warnings if not any(each.text in text for each in earlier)]
    findings = [*earlier, *findings, *of_the_warnings(others)]
    verdict = world.broadcast(Verdict.of(facts_of(evidence, run), findings))
    dropped = all(row["stop"].startswith("dropped") for row in progress.batches)
    history, batches = world.broadcast((progress.history, progress.batches))
    velocity = np.clip(final.velocity, *earth.limits.velocity)  # against the rounding of its power
    model = velocity, final.alpha, earth.grid.spacing, earth.grid.origin
    status = "diverged" if dropped else "finished"
    result = Result(*model, status, history, batches, with_tables(arrays), warnings=warnings)
    return verdict.given_to(result)


@contextmanager
def _writing(folder: Path, world: Comm) -> Iterator[None]:
    with world.sharing_errors():
        try:
            yield
        except OSError as error:
            cause = error if isinstance(error, WriteError) else f"cannot write to {folder}: {error}"
            raise RunError(f"{cause}. Free some space and run again with --resume.") from None


def _figures(job: Job, result: Result, folder: Path, some: slice) -> list[Path]:
    if not job.run.figures:
        return []
    from parwri.plot.figures import write_figures

    return write_figures(result, folder, some)


def _turn(world: Comm) -> int:
    """Return this rank's place among those that draw. Rank 0 writes first, and comes last."""
    return (world.rank - 1) % world.size


def prepare_to_draw(job: Job, world: Comm) -> None:
    """Load matplotlib now, if this rank will draw. That takes as long as a figure does."""
    if job.run.figures and _turn(world) < _MOST_FIGURES:
        import_module("parwri.plot.figures")


def write_page(
    folder: Path, result: Result, job: dict[str, Any], pictures: dict[str, bytes]
) -> Path:
    with replacing(path := folder / "report.html") as partial:
        partial.write_text(page(folder, result, job, pictures), "utf-8", "replace")
    return path


def write_outputs(job: Job, result: Result, folder: Path, world: Comm) -> None:
    """Write the result on rank 0, while the other ranks draw the figures. This is collective."""
    turn, drawn = _turn(world), []
    with _writing(folder, world):
        if world.rank == 0:
            write_result(folder / "result.h5", result, stored(job))
            write_history(folder / "history.csv", result.history)
            models = {"velocity": result.velocity, "vs": result.vs, "alpha": result.alpha}
            names = [name for name, model in models.items() if model is not None]
            grid = Grid(result.velocity.shape, result.spacing, result.origin)
            write_xdmf(folder / "result.h5", grid, names)
        if turn < _MOST_FIGURES:
            some = slice(turn, None, min(world.size, _MOST_FIGURES))
            drawn = _figures(job, result, folder, some)
    # Rank 0 may not yet see the files that other nodes have written.
    pictures = world.alltoall([{p.stem: p.read_bytes() for p in drawn}, *[{}] * (world.size - 1)])
    with _writing(folder, world):
        if world.rank == 0:
            every = {name: picture for part in pictures for name, picture in part.items()}
            write_page(folder, result, json.loads(stored(job)), every)


def write_interim_page(job: Job, result: Result, folder: Path) -> None:
    """Write the page of a stopped run, which leaves no other figures."""
    with TemporaryDirectory() as scratch:
        drawn = _figures(job, result, Path(scratch), slice(None))
        pictures = {path.stem: path.read_bytes() for path in drawn}
    write_page(folder, result, json.loads(stored(job)), pictures)
