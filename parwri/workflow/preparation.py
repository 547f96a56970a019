"""From a job's data to the spectra that its batches fit, for a new run or a resumed one.

The baseline's side of a time-lapse run, and what its result says of the change.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from parwri import tuning
from parwri.arrays import Real, State, nested, within
from parwri.errors import InputError
from parwri.estimation.estimate import BatchData, Measurement, estimate_physics
from parwri.estimation.parameters import apply_estimates
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.io.native.checkpoint import Checkpoint
from parwri.misfits.wavelet import WaveletEstimation
from parwri.modelling.synthetic import observe, reciprocal
from parwri.planning.cluster import Cluster
from parwri.products.finished import Finished
from parwri.result import Log
from parwri.screening.conditioning import Edits, plain_faults, screen
from parwri.survey.combining import combination, scaled_noise
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import PRESSURE
from parwri.timing import clock
from parwri.workflow.identity import arranged, as_resumed, identity


@dataclass(frozen=True, eq=False)
class BaselineData:
    """As the baseline's run has edited them, at the monitor's frequencies."""

    spectra: Spectra
    signature: WaveletEstimation


def baseline_data(problem: Problem, cluster: Cluster, monitor: Spectra) -> BaselineData | None:
    """For a monitor's `problem` and its spectra. Collective."""
    if problem.baseline is None:
        return None
    old, result = problem.baseline
    # The same start puts any windows on the same samples in both surveys.
    earth = replace(problem.earth, true=old.earth.true)
    old = replace(old, earth=earth, pick_delay=problem.pick_delay)
    finished = Finished(old, result, ())
    observed = finished.observe(cluster, problem.schedule, old.survey, lambda line: None)
    spectra = observed.spectra.where(observed.spectra.joined(observed.used))
    with cluster.world.agreeing():
        if min(len(each.survey.sources) for each in (spectra, monitor)) < 2:
            raise InputError(f"{problem.name}: a change needs two gathers or more in each survey")
    averages = combination(spectra.survey, problem.combining_cell)
    fitted = spectra if averages is None else averages.apply(spectra)
    return BaselineData(fitted, finished.signature)


def describe_change(earth: Earth, change: Real, frequency: float) -> str:
    """For the verdict, of a `change` (m/s) that waves of up to this `frequency` (Hz) have found.

    Most of an earth does not change, so what most of it shows is the noise of the method.
    """
    free, velocity, grid = earth.limits.free, earth.start.velocity, earth.grid
    resolved = velocity[free].mean() / frequency / 4 / np.array(grid.spacing)
    shares = uniform_filter(change / velocity * free, resolved.round().clip(1).astype(int)) * free
    node = np.unravel_index(np.argmax(np.abs(shares)), shares.shape)
    place = ", ".join(
        f"{name} = {grid.coordinates(axis)[node[axis]]:.6g}" for axis, name in enumerate(grid.names)
    )
    floor = np.quantile(np.abs(shares[free]), 0.9)
    text = (
        f"The greatest change over a quarter wavelength is {shares[node]:+.2%}, at {place} m. "
        f"Nine tenths of the model change by under {floor:.2%}"
    )
    text += "." if abs(shares[node]) > tuning.OUTLIER * floor else ", so noise could have made it."
    if earth.floor is not None and earth.floor.water.any():
        text += f" The water has changed by {change[earth.floor.water].mean():+.1f} m/s."
    return text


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
    measurement = estimate_physics(first, measurement, log)
    with clock.task("screening"):
        edits = screen(apply_estimates(problem, measurement.setting), cluster, spectra, edits, log)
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
