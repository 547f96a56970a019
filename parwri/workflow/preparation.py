"""This module turns a job's data into the spectra that its batches fit, new or resumed."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parwri.arrays import State, nested, within
from parwri.errors import InputError
from parwri.estimation.estimate import BatchData, EstimationState, estimate_physics
from parwri.estimation.parameters import EstimatedPhysics, StatedPhysics, apply_estimates
from parwri.estimation.shear import with_estimated_ratio
from parwri.first_breaks.picks import Picks
from parwri.inputs.dataset import Baseline, Dataset
from parwri.inputs.problem import Problem, with_damping, with_keys
from parwri.io.native.checkpoint import Checkpoint
from parwri.misfits.wavelet import WaveletEstimation
from parwri.modelling.synthetic import observe
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BatchPlanner, MisfitChoice
from parwri.result import Log
from parwri.screening.components import level_components
from parwri.screening.conditioning import Edits, plain_faults, screen
from parwri.survey.combining import combination, scaled_noise
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import PRESSURE, Survey
from parwri.timing import clock
from parwri.workflow.checkpoints import arranged, as_resumed, identity

# A resumed run keeps these keys off if it began so.
_SWITCHES = ("data", "condition"), ("data", "measure"), ("solver", "reuse_factors")


@dataclass(frozen=True, eq=False)
class BaselineData:
    """These are a baseline's data after their `edits`, at the monitor's frequencies."""

    spectra: Spectra
    signature: WaveletEstimation
    edits: Edits


def _as_baseline(problem: Problem, old: Baseline) -> Problem:
    """Return the monitor's `problem` with the baseline's data, which then get the same treatment.

    Whatever is estimated from one file then comes out alike, and cannot pass for a change.
    """
    own = problem.dataset
    keys = {key: getattr(own.options, key) for key in ("condition", "combine", "measure", "noise")}
    dataset = replace(old.dataset, options=old.dataset.options.model_copy(update=keys))
    job = problem.job
    if dataset.signature.per_shot:
        job = with_keys(job, "solver", reciprocity=False)
    earth = replace(problem.earth, true=old.earth.true)
    return replace(problem, job=job, earth=earth, dataset=dataset, baseline=None)


def batch_planner(problem: Problem, survey: Survey) -> BatchPlanner:
    """Return the planner of a job's batches, for its `survey` after any swap by reciprocity."""
    baseline = None
    if problem.baseline is not None:
        old = _as_baseline(problem, problem.baseline)
        baseline = old.survey.trimmed()
        baseline = baseline.swapped() if old.reciprocal(baseline) else baseline
    schedule, earth, solver = problem.schedule, problem.earth, problem.job.solver
    estimating, misfits = problem.signature.estimated, MisfitChoice(problem.dataset.screened)
    return BatchPlanner(schedule, earth, survey, solver, estimating, misfits, baseline)


@dataclass(frozen=True, eq=False)
class PreparedData:
    """This holds the `spectra` after their `edits`, and the `planner` of the batches that fit them.

    fitted: those spectra or their averages, which have `noise_left` of the noise's variance.
    estimation: the estimated physics of the batch that the run begins or goes on with.
    record, arrays: what every checkpoint keeps of this.
    """

    dataset: Dataset
    planner: BatchPlanner
    stated: StatedPhysics
    picks: Picks | None
    spectra: Spectra
    edits: Edits
    fitted: Spectra
    noise_left: float
    estimation: EstimationState
    record: dict[str, Any]
    arrays: State
    baseline: BaselineData | None

    @property
    def stated_noise(self) -> float | None:
        """This is the job's level of noise, as it is in the `fitted` spectra."""
        level = self.dataset.options.noise
        return None if level is None else scaled_noise(level, self.noise_left)


def _as_begun(problem: Problem, checkpoint: Checkpoint) -> Problem:
    """Return the `problem` with the options that the run of a `checkpoint` began with."""
    record, job, survey = checkpoint.record, problem.job, problem.survey
    for table, key in _SWITCHES:
        if not record[key]:
            job = with_keys(job, table, **{key: False})
    if record["pressure_only"]:
        survey = replace(survey, kinds=PRESSURE)
    dataset = replace(problem.dataset, survey=survey, options=job.data)
    return with_damping(replace(problem, job=job, dataset=dataset), record["default_damping"])


def _before_estimation(problem: Problem, stated: StatedPhysics) -> EstimationState:
    job, earth = problem.job, problem.earth
    estimates = EstimatedPhysics(earth.point_sources, earth.free_surface)
    if not problem.dataset.estimates_physics:
        return EstimationState(estimates)
    if not job.absorbing and "reference_frequency" not in job.model.model_fields_set:
        middle = np.sqrt(problem.pairs[0][0] * problem.schedule.highest)
        estimates = replace(estimates, reference=float(f"{middle:.2g}"))
    return EstimationState(estimates, tuple(stated.choices))


def _examined(
    problem: Problem, stated: StatedPhysics, cluster: Cluster, spectra: Spectra, log: Log
) -> tuple[Edits, EstimationState]:
    """Estimate the physics, and then screen the traces.

    In the wrong physics, screening would take the traces near a source for faulty.
    """
    dataset, earth = problem.dataset, problem.earth
    edits, estimation = plain_faults(dataset, spectra, log), _before_estimation(problem, stated)
    if not (dataset.screened or dataset.estimates_physics):
        return edits, estimation
    if dataset.screened:
        with clock.task("screening"):
            edits = level_components(cluster, earth, edits.apply(spectra), edits, log)
    spectra, schedule = edits.apply(spectra), problem.schedule.without(edits.silent)
    planner = batch_planner(problem, spectra.survey)
    first = BatchData(schedule, 0, cluster, spectra, earth, earth.start)
    if problem.job.model.start_vs == "estimate":
        estimation = with_estimated_ratio(first, estimation, log)
        first = replace(first, medium=apply_estimates(earth, estimation.estimates).start)
    if dataset.estimates_physics and planner.misfits.first(schedule.stage_of(0)) != "phase":
        estimation = estimate_physics(first, stated, estimation, log)
    if dataset.screened:
        earth = apply_estimates(earth, estimation.estimates)
        planner = replace(planner, schedule=schedule, earth=earth)
        with clock.task("screening"):
            edits = screen(planner, dataset.signature, cluster, spectra, edits, log)
    return edits, estimation


def _averaged(
    spectra: Spectra, cell: float | None, wanted: float | None, log: Log
) -> tuple[Spectra, float]:
    found = combination(spectra.survey, cell)
    if cell is None or found is None:
        return spectra, 1.0
    log(
        f"{spectra.survey.count} traces sample the waves many times over, and are averaged to "
        f"{found.survey.count} in cells of {cell:.3g} m"
    )
    if cell > 1.5 * (wanted or 0):
        log(
            "warning: those cells are the interrupted batch's, and coarser than the job now asks "
            "for. Add higher frequencies to a run that has finished, or start afresh"
        )
    return found.apply(spectra), found.noise_left


def _baseline_data(
    problem: Problem,
    stated: StatedPhysics,
    cluster: Cluster,
    checkpoint: Checkpoint | None,
    monitor: Edits,
) -> BaselineData | None:
    """Read and edit any baseline's data. The `monitor`'s have had these edits. Collective."""
    if problem.baseline is None:
        return None
    old, unheard = _as_baseline(problem, problem.baseline), list[str]().append
    with clock.task("modelling"):
        spectra = observe(old.dataset, old.earth, old.pairs, cluster, unheard)
    kept = None if checkpoint is None else checkpoint.record.get("baseline")
    swap = old.reciprocal(spectra.survey) if kept is None else kept["swapped"]
    spectra = arranged(spectra, swap, tiled=False)
    with cluster.world.sharing_errors():
        if min(len(each.survey.sources) for each in (spectra, monitor)) < 2:
            raise InputError(f"{problem.name}: a change needs two gathers or more in each survey")
    if checkpoint is None or kept is None:
        edits = _examined(old, stated, cluster, spectra, unheard)[0]
    else:
        edits = Edits.restored(spectra.survey, kept["edits"], within("baseline", checkpoint.arrays))
    spectra = replace(edits, silent=monitor.silent).apply(spectra)
    cell = old.dataset.combining_cell(old.earth, old.schedule.without(monitor.silent))
    averages = combination(spectra.survey, cell)
    fitted = spectra if averages is None else averages.apply(spectra)
    return BaselineData(fitted, edits.signature(old.signature), edits)


def prepare_data(
    problem: Problem, cluster: Cluster, checkpoint: Checkpoint | None, log: Log
) -> PreparedData:
    """Read and edit the data. A resumed run gets those that it began with. This is collective."""
    if checkpoint is not None:
        afresh, problem = problem.pairs, _as_begun(problem, checkpoint)
        if problem.pairs != afresh:
            log(f"the run keeps the time damping that it began with: {problem.dataset.damping:g}/s")
    with clock.task("modelling"):
        spectra = observe(problem.dataset, problem.earth, problem.pairs, cluster, log)
    swap = problem.reciprocal(spectra.survey)
    stated = StatedPhysics.of(problem.job, problem.earth, problem.survey)
    identify = partial(identity, problem.job, problem.earth, problem.dataset, problem.baseline)
    findings: list[str] = []
    tiled = (
        math.isfinite(problem.earth.margin) if checkpoint is None else checkpoint.record["tiled"]
    )
    if checkpoint is None:
        spectra = arranged(spectra, swap, tiled)
        edits, estimation = _examined(problem, stated, cluster, spectra, findings.append)
    else:
        spectra = as_resumed(checkpoint, problem.job, identify, spectra, swap)
        then, findings = checkpoint.record, checkpoint.record["findings"]
        edits = Edits.restored(spectra.survey, then["edits"], within("edits", checkpoint.arrays))
        estimation = _before_estimation(problem, stated)
        if then["estimation"] is not None:
            estimation = EstimationState.restored(then["estimation"])
    for line in findings:
        log(line)
    if problem.dataset.screened:
        edits = replace(edits, used=cluster.world.shared(edits.used))
    edit_record, arrays = edits.saved()
    record = {
        "identity": identify(spectra),
        **{key: getattr(getattr(problem.job, table), key) for table, key in _SWITCHES},
        "default_damping": problem.dataset.damping,
        "edits": edit_record,
        "findings": findings,
        "pressure_only": checkpoint is not None and checkpoint.record["pressure_only"],
        "tiled": tiled,
        "sorted": checkpoint is None or checkpoint.record["sorted"],
    }
    arrays = nested("edits", arrays)
    if (baseline := _baseline_data(problem, stated, cluster, checkpoint, edits)) is not None:
        edit_record, more = baseline.edits.saved()
        record["baseline"] = {"edits": edit_record, "swapped": baseline.edits.survey.reciprocal}
        arrays |= nested("baseline", more)
    dataset = replace(problem.dataset, signature=edits.signature(problem.signature))
    problem = replace(problem, dataset=dataset, schedule=problem.schedule.without(edits.silent))
    spectra = edits.apply(spectra)
    cell = wanted = dataset.combining_cell(problem.earth, problem.schedule)
    if checkpoint is not None and checkpoint.record["iteration"]:
        cell = checkpoint.record["cell"]  # A batch that is under way keeps its averages.
    fitted, noise_left = _averaged(spectra, cell, wanted, log)
    misfits = MisfitChoice(dataset.screened, edits.misfit, edits.amplitudes_unreliable)
    planner = replace(batch_planner(problem, fitted.survey), misfits=misfits)
    inputs = dataset, planner, stated, problem.picks
    saved = record | {"cell": cell}, arrays
    return PreparedData(*inputs, spectra, edits, fitted, noise_left, estimation, *saved, baseline)
