"""This saves the progress of an inversion, and gives it back to the job that it belongs to."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Array, State, nested, within
from parwri.earth.medium import Medium
from parwri.errors import InputError, Stopped
from parwri.estimation.estimate import EstimationState
from parwri.inputs.dataset import Baseline, Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.stages import angular, batches, stage_models
from parwri.io.native.checkpoint import Checkpoint, write_checkpoint
from parwri.io.native.result import write_history
from parwri.job.running import Run
from parwri.job.schema import Job
from parwri.methods.protocol import Method
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.comm import Comm
from parwri.result import Row
from parwri.simulation.windows import in_tiles
from parwri.survey.gathers import Spectra
from parwri.timing import clock
from parwri.workflow.stopping import Stopper, asked_to_stop
from parwri.workflow.strategies import RunResult, StrategyState

_RECORDED = (
    "batch",
    "iteration",
    "running",
    "irwri_alone",
    "mesh",
    "margin",
    "history",
    "batches",
    "warnings",
)
_RESULT_FIELDS = [each.name for each in fields(RunResult) if each.name not in ("medium", "wavelet")]

# What a resumed job may change in a stage that has begun.
_ADJUSTABLE = {"iterations", "tolerance"}
_OPTIONAL = (
    "sea floor",
    "density",
    "weights",
    "topography",
    "anisotropy",
    "point sources",
    "arrays or fibre",
    "baseline",
    "starting Vs",
    "components",
)
# These may change between stages.
_BY_STAGE = ("bounds or fixed region", "bounds of α", "bounds of density", "bounds of Vs")
_STAGE_MODELS = "the models that stage[{}] names"
Digests = dict[str, list[float]]


def output_name(kind: str, frequency: float, damping: float) -> str:
    """Name what a batch has found at one frequency (Hz) and time damping (1/s)."""
    return f"{kind}/{float(frequency)!r} {float(damping)!r}"


def outputs_of(kind: str, outputs: State) -> dict[tuple[float, float], Array]:
    """Return the `outputs` of this `kind`, by their frequency and time damping."""
    found = {}
    for name, array in outputs.items():
        if name.startswith(f"{kind}/"):
            frequency, damping = name.partition("/")[2].split()
            found[float(frequency), float(damping)] = array
    return found


@dataclass
class Progress:
    """This is all that a checkpoint holds of an inversion's progress, but for the method's state.

    medium, opening: the models from which the current batch and its stage started.
    running: the name of the run that is under way.
    irwri_alone: whether the current batch must end with IR-WRI in place of the default method.
    results: the batch's runs that have ended, by their names.
    mesh: the batch's `BatchPlan.meshes`, once it has begun.
    margin: how far (m) its windows reach beyond their stations.
    corrected: the model in which the current run last renewed its point-source correction.
    outputs: arrays for the result, by their paths in it.
    """

    medium: Medium
    opening: Medium
    estimation: EstimationState
    batch: int = 0
    iteration: int = 0
    running: str | None = None
    irwri_alone: bool = False
    results: dict[str, RunResult] = field(default_factory=dict)
    strategies: StrategyState = field(default_factory=StrategyState)
    mesh: list[Any] | None = None
    margin: float = np.inf
    corrected: Medium | None = None
    history: list[Row] = field(default_factory=list)
    batches: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    outputs: dict[str, Array] = field(default_factory=dict)

    def earth(self, stated: Earth) -> Earth:
        """Return the job's earth, with the meshes and windows that the present model needs."""
        return replace(stated.following(self.medium), margin=self.margin)

    def end_run(self) -> None:
        self.running, self.iteration, self.corrected = None, 0, None

    def forget_run(self) -> None:
        """Forget an interrupted run that the resumed job does not make."""
        del self.history[len(self.history) - self.iteration :]
        self.end_run()

    def record(self) -> dict[str, Any]:
        results = {
            name: {key: getattr(t, key) for key in _RESULT_FIELDS}
            for name, t in self.results.items()
        }
        record = {name: getattr(self, name) for name in _RECORDED}
        record["strategies"] = asdict(self.strategies)
        return record | {"results": results, "estimation": asdict(self.estimation)}

    def arrays(self) -> State:
        media = {"medium": self.medium, "opening": self.opening}
        if self.corrected is not None:
            media["corrected"] = self.corrected
        arrays = nested("kept", self.outputs)
        for name, result in self.results.items():
            media[name], arrays[f"{name}.wavelet"] = result.medium, result.wavelet
        for label, medium in media.items():
            arrays |= nested(label, dict(medium.parameters))
        return arrays

    @classmethod
    def restored(
        cls, checkpoint: Checkpoint, start: Medium, estimation: EstimationState
    ) -> "Progress":
        """Read the progress. The job's `start` gives α if added stages bring it in."""
        arrays, record = checkpoint.arrays, checkpoint.record
        strategies = record["strategies"]

        def medium(name: str) -> Medium:
            saved = within(name, arrays)
            saved.pop("wavelet", None)
            return start.having(**saved)

        recorded = {name: record[name] for name in _RECORDED}
        progress = cls(medium("medium"), medium("opening"), estimation, **recorded)
        for name, rest in record["results"].items():
            progress.results[name] = RunResult(medium(name), arrays[f"{name}.wavelet"], **rest)
        progress.strategies = StrategyState(tuple(strategies["dropped"]), strategies["misfit"])
        progress.corrected = medium("corrected") if "corrected.m" in arrays else None
        progress.outputs = within("kept", arrays)
        return progress


@dataclass
class Saver:
    """This writes checkpoints to any `folder`. Each also holds the `job`, `record` and `arrays`."""

    world: Comm
    folder: Path | None
    stopper: Stopper
    options: Run
    job: str
    record: dict[str, Any]
    arrays: State

    def __post_init__(self) -> None:
        self._saved = self._checked = time.monotonic()
        self._longest = self._saving = 0.0

    def pause(self, progress: Progress, method: Method | None, finished: bool = False) -> None:
        """Write a checkpoint if one is due, as it is between batches. Raise Stopped if asked to."""
        options, now = self.options, time.monotonic()
        self._longest, self._checked = max(self._longest, now - self._checked), now
        reason = self.stopper.reason(options.wall_time, 1.5 * self._longest + 2 * self._saving)
        reason = reason or asked_to_stop(options.stop_file)
        due = method is None or now - self._saved >= options.checkpoint_interval
        reasons, dues = zip(*self.world.gather((reason, due)), strict=True)
        reason = None if finished else next(filter(None, reasons), None)
        if self.folder is not None and (reason or any(dues)):
            state, rows = ({}, {}) if method is None else method.state()
            with clock.phase("io"):
                record = progress.record() | self.record
                arrays = progress.arrays() | nested("method", state) | self.arrays
                write_checkpoint(self.world, self.folder, record, arrays, rows, self.job)
                self.world.on_root(
                    partial(write_history, self.folder / "history.csv", progress.history)
                )
            self._saved = self._checked = time.monotonic()
            self._saving = self._saved - now
        if reason:
            raise Stopped(reason)


def _digest(array: Array) -> list[float]:
    """Return a few numbers that tell arrays apart, but not the rounding of another rank count."""
    flat = np.ascontiguousarray(array).ravel()
    probe = np.vdot(np.sin(np.arange(flat.size) ** 1.5), flat)
    return [float(np.linalg.norm(flat)), float(probe.real), float(np.imag(probe)), *array.shape]


def _trace_digest(spectra: Spectra, values: Array) -> list[float]:
    """Return the `_digest` of all ranks' `values` (n,), in a table of sources by receivers."""
    survey, listed = spectra.survey, spectra.listed
    place = listed.shot.astype(float) * len(survey.receivers) + listed.receiver
    sums = np.array([np.vdot(values, values), np.vdot(np.sin(place**1.5), values)], complex)
    square, probe = spectra.ranks.sum(sums)
    return [float(np.sqrt(square.real)), float(probe.real), float(probe.imag), *survey.shape]


def _earth_digests(earth: Earth) -> Digests:
    start, limits, thomsen = earth.start, earth.limits, earth.thomsen
    arrays = {
        _BY_STAGE[0]: np.array(limits.velocity),
        "starting α": 0 * start.m if start.alpha is None else start.alpha,
        _BY_STAGE[1]: None if start.alpha is None else np.array(limits.alpha),
        _BY_STAGE[2]: np.array(limits.of("density")) if "density" in limits.bounds else None,
        _BY_STAGE[3]: None if limits.vp_vs is None else np.append(limits.of("vs"), limits.vp_vs),
        "starting Vs": start.vs,
        "sea floor": None if earth.floor is None else earth.floor.depth,
        "density": earth.physics.density_in(start),
        "topography": None if earth.surface is None else earth.surface.depth,
        "anisotropy": None if thomsen is None else np.array([thomsen.epsilon, thomsen.delta]),
    }
    digests = {name: _digest(x) for name, x in arrays.items() if x is not None}
    return digests | {"point sources": [1.0]} if earth.point_sources else digests


def _named(frequency: float, damping: float) -> str:
    return f"{frequency:.9g} Hz" + (f", damped at {damping:.9g}/s" if damping else "")


def _data_digests(spectra: Spectra, signature: WaveletEstimation) -> Digests:
    survey = spectra.survey
    traces = _trace_digest(spectra, np.ones(spectra.local.count))
    digests = {"survey": _digest(survey.sources) + _digest(survey.receivers) + traces}
    pairs = list(zip(spectra.frequency, spectra.damping, strict=True))
    for pair, values in zip(pairs, spectra.values, strict=True):
        digests[f"data at {_named(*pair)}"] = _trace_digest(spectra, values)
    if survey.aside is not None:
        digests["distances from the line"] = _trace_digest(spectra, survey.aside[spectra.span])
    if survey.weights is not None:
        digests["weights"] = _trace_digest(spectra, spectra.weights)
    if not signature.estimated:
        pairs += [(f, 0.0) for f, _ in pairs]  # Earlier checkpoints have only these.
        for pair, wavelet in zip(pairs, signature.wavelet.spectrum(angular(pairs)), strict=True):
            digests[f"wavelet at {_named(*pair)}"] = _digest(np.append(0, wavelet))
    return digests


def identity(
    job: Job, earth: Earth, dataset: Dataset, baseline: Baseline | None, spectra: Spectra
) -> dict[str, Any]:
    """Return, as JSON values, the inputs that a checkpoint is good for. This is collective."""
    grid, survey, signature = earth.grid, dataset.survey, dataset.signature
    exact = {
        "grid": [grid.shape, grid.spacing, grid.origin, job.grid.free_surface, job.grid.pml],
        "attenuation law": [job.model.law, job.model.reference_frequency],
        "wavelet": "given" if signature.stated else signature.unknown,
        "kinds of stations": survey.kinds,
    }
    digests = {"starting model": _digest(earth.start.m)}
    digests |= _data_digests(spectra, signature) | _earth_digests(earth)
    for index, stage in enumerate(job.stage):
        if models := stage_models(stage, grid):
            digests[_STAGE_MODELS.format(index)] = _digest(np.array(models))
    if baseline is not None:
        digests["baseline"] = [float(baseline.dataset.survey.count)]
    if (components := survey.components[1]) is not None:
        digests["components"] = [*np.bincount(components).tolist()]
    if any(survey.sensors):
        sizes = [sensor.sizes if sensor else [0.0] for sensor in survey.sensors]
        digests["arrays or fibre"] = _digest(np.concatenate(sizes))
    # Stated keys alone, so that a later release's new keys and defaults change nothing.
    stages = [s.model_dump(mode="json", exclude_unset=True, exclude=_ADJUSTABLE) for s in job.stage]
    return json.loads(json.dumps({"exact": exact, "digests": digests, "stages": stages}))


def _without_paths(node: Any) -> Any:
    """Remove the paths from a job's tables, since a job may move between runs."""
    if isinstance(node, dict):
        return {key: _without_paths(x) for key, x in node.items() if key != "path"}
    return [_without_paths(x) for x in node] if isinstance(node, list) else node


def changed_tables(then: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Name the tables that make two stored jobs differ, whatever the machine that they run on."""
    names = sorted((then.keys() | now.keys()) - {"run", "solver"})
    return [n for n in names if _without_paths(then.get(n)) != _without_paths(now.get(n))]


def _changes(checkpoint: Checkpoint, now: dict[str, Any], job: Job, complete: bool) -> list[str]:
    record = checkpoint.record
    then, begun = record["identity"], max((row["stage"] for row in record["history"]), default=0)
    changed = [name for name, value in then["exact"].items() if now["exact"][name] != value]
    changed += [n for n in _OPTIONAL if (n in then["digests"]) != (n in now["digests"])]
    silent = set(record["edits"]["silent"])
    left = [b for b in batches(job.stage) if set(b.frequencies) - silent][record["batch"] :]
    free = tuple(_STAGE_MODELS.format(index) for index in range(begun, len(then["stages"])))
    if not record["sorted"] and not complete:
        free += ("weights",)  # Such a run may have counted those of pairs that have no trace.
    if job.has_tomography and record["tomography"] is None:
        free += ("starting model", "density")  # the tomogram was not kept, and is made anew
    if all(batch.stage >= begun for batch in left):
        free += _BY_STAGE if "medium.alpha" in checkpoint.arrays else (*_BY_STAGE, "starting α")
    for name, old in ((n, x) for n, x in then["digests"].items() if n not in free):
        new = now["digests"].get(name, old)
        if len(new) != len(old) or not np.allclose(new, old, rtol=1e-7, atol=1e-7 * old[0]):
            changed.append(name)
    # It sets the metric and the penalty, to which a method's state belongs.
    noise = checkpoint.job.get("data", {}).get("noise")
    if record["iteration"] and noise != job.data.noise:
        changed.append("data.noise")
    stages = _without_paths(now["stages"])
    for index, stage in enumerate(_without_paths(then["stages"][:begun])):
        if index >= len(stages) or stages[index] != stage:
            changed.append(f"stage[{index}]")
    return changed


def arranged(spectra: Spectra, swap: bool, tiled: bool, sort: bool = True) -> Spectra:
    """Sort the stations by position, so that their order changes nothing. This is collective."""
    survey = spectra.survey.by_position() if sort else spectra.survey
    survey = survey.swapped() if swap else survey
    return spectra.onto(in_tiles(survey) if tiled else survey)


def as_resumed(
    checkpoint: Checkpoint,
    job: Job,
    identify: Callable[[Spectra], dict[str, Any]],
    spectra: Spectra,
    swap: bool,
) -> Spectra:
    """Return the `spectra` as the run had arranged them, whatever the job now says of a `swap`.

    InputError is raised if the checkpoint is another job's. This is collective.
    """
    found = []
    for flag in (swap, not swap):
        candidate = arranged(spectra, flag, checkpoint.record["tiled"], checkpoint.record["sorted"])
        found.append(_changes(checkpoint, identify(candidate), job, candidate.survey.complete))
        if not found[-1]:
            checkpoint.complete(candidate.survey)
            return candidate
    changed = "; ".join(min(found, key=len)[:4])
    error = InputError(
        f"{checkpoint.path} belongs to another job. These differ: {changed}. "
        "A resumed job may add stages, but not change what has begun."
    )
    error.agreed = True  # every rank has found the same
    raise error
