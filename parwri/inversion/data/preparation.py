"""From a job's data to the spectra that its batches fit, for a new run or a resumed one."""

from dataclasses import dataclass, replace
from typing import Any

from parwri.arrays import State, nested, within
from parwri.inputs.problem import Problem
from parwri.inputs.setting import settled
from parwri.inversion.data.conditioning import plain_faults, screen
from parwri.inversion.data.edits import Edits
from parwri.inversion.data.observed import observe, reciprocal
from parwri.inversion.restart.identity import arranged, as_resumed, identity
from parwri.inversion.setting.measuring import BatchData, Measurement, measure_setting
from parwri.inversion.time_lapse import BaselineData, baseline_data
from parwri.io.native.checkpoint import Checkpoint
from parwri.physics.combining import combination, scaled_noise
from parwri.physics.gathers import Spectra
from parwri.physics.survey import PRESSURE
from parwri.planning.cluster import Cluster
from parwri.result import Log
from parwri.timing import clock


@dataclass(frozen=True, eq=False)
class PreparedData:
    """The `problem` and the `spectra` after their `edits`.

    fitted: those spectra, or their averages, which have `noise_left` of the noise's variance.
    measurement: of the setting, for the batch that the run begins or goes on with.
    record, arrays: what every checkpoint keeps of this. baseline: of a time-lapse job.
    """

    problem: Problem
    spectra: Spectra
    edits: Edits
    fitted: Spectra
    noise_left: float
    measurement: Measurement
    record: dict[str, Any]
    arrays: State
    baseline: BaselineData | None

    @property
    def stated_noise(self) -> float | None:
        """The job's level, as it is in the `fitted` spectra."""
        level = self.problem.job.data.noise
        return None if level is None else scaled_noise(level, self.noise_left)


def _as_begun(problem: Problem, checkpoint: Checkpoint) -> Problem:
    """Runs of format 1 had no conditioning, and took every trace for pressure. Up to format 3
    none measured its setting. A run that has factorized at every step goes on so."""
    for key in ("condition", "measure"):
        if not checkpoint.record.get(key, False):
            data = problem.job.data.model_copy(update={key: False})
            problem = replace(problem, job=problem.job.model_copy(update={"data": data}))
    if not checkpoint.record.get("reuse_factors", False):
        solver = problem.job.solver.model_copy(update={"reuse_factors": False})
        problem = replace(problem, job=problem.job.model_copy(update={"solver": solver}))
    if "kinds of stations" not in checkpoint.record["identity"]["exact"]:
        problem = replace(problem, survey=replace(problem.survey, kinds=PRESSURE))
    return problem


def _examined(
    problem: Problem, cluster: Cluster, spectra: Spectra, log: Log
) -> tuple[Edits, Measurement]:
    """Screening needs the right physics, or it would take the traces near a source for faulty."""
    edits = plain_faults(problem, spectra, log)
    measurement = Measurement.before_any(problem)
    if not (problem.screened or problem.measured):
        return edits, measurement
    problem, spectra = edits.apply(problem, spectra)
    first = BatchData(problem, cluster, spectra, 0, problem.earth.start)
    measurement = measure_setting(first, measurement, log)
    with clock.task("screening"):
        edits = screen(settled(problem, measurement.setting), cluster, spectra, edits, log)
    return edits, measurement


def _restored(
    problem: Problem, spectra: Spectra, checkpoint: Checkpoint
) -> tuple[Edits, Measurement]:
    record, edits = checkpoint.record, Edits.none(spectra.survey)
    if "edits" in record:
        edits = Edits.restored(spectra.survey, record["edits"], within("edits", checkpoint.arrays))
    if "measurement" in record:
        return edits, Measurement.restored(record["measurement"])
    return edits, Measurement.before_any(problem)


def _cell(problem: Problem, checkpoint: Checkpoint | None) -> float | None:
    """In which traces are averaged. A batch that is under way keeps those that it began with."""
    if checkpoint is not None and checkpoint.record["iteration"]:
        return checkpoint.record.get("cell")
    return problem.combining_cell


def _averaged(
    problem: Problem, spectra: Spectra, cell: float | None, log: Log
) -> tuple[Spectra, float]:
    found = combination(spectra.survey, cell)
    if cell is None or found is None:
        return spectra, 1.0
    log(
        f"{spectra.survey.count} traces sample the waves many times over, and are averaged to "
        f"{found.survey.count} in cells of {cell:.3g} m"
    )
    if cell > 1.5 * (problem.combining_cell or 0):
        log(
            "warning: those cells are the interrupted batch's, and coarser than the job now asks "
            "for. Add higher frequencies to a run that has finished, or start afresh"
        )
    return found.apply(spectra), found.noise_left


def prepare_data(
    problem: Problem, cluster: Cluster, checkpoint: Checkpoint | None, log: Log
) -> PreparedData:
    """A resumed run goes on with the data that it began with. Collective."""
    if checkpoint is not None:
        problem = _as_begun(problem, checkpoint)
    with clock.task("modelling"):
        spectra = observe(problem, cluster, log)
    swap = reciprocal(problem, spectra.survey)
    findings: list[str] = []
    if checkpoint is None:
        spectra = arranged(spectra, swap)
        edits, measurement = _examined(problem, cluster, spectra, findings.append)
    else:
        spectra = as_resumed(checkpoint, problem, spectra, swap)
        edits, measurement = _restored(problem, spectra, checkpoint)
        findings += checkpoint.record.get("findings", [])
    for line in findings:
        log(line)
    settings, arrays = edits.saved()
    record = {
        "identity": identity(problem, spectra),
        "condition": problem.job.data.condition,
        "measure": problem.job.data.measure,
        "reuse_factors": problem.job.solver.reuse_factors,
        "edits": settings,
        "findings": findings,
        # Up to format 2, the stations stayed in the data's order.
        "sorted": checkpoint is None or checkpoint.record.get("sorted", False),
    }
    problem, spectra = edits.apply(problem, spectra)
    record["cell"] = cell = _cell(problem, checkpoint)
    fitted, noise_left = _averaged(problem, spectra, cell, log)
    arrays = nested("edits", arrays)
    with clock.task("modelling"):
        baseline = baseline_data(problem, cluster, fitted)
    return PreparedData(
        problem, spectra, edits, fitted, noise_left, measurement, record, arrays, baseline
    )
