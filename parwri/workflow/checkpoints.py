"""This module holds the progress of an inversion, saves it, and stops at a checkpoint if asked."""

import time
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from parwri.arrays import Array, State, nested, within
from parwri.earth.medium import Medium
from parwri.errors import Stopped
from parwri.estimation.estimate import EstimationState
from parwri.io.native.checkpoint import Checkpoint, write_checkpoint
from parwri.io.native.result import write_history
from parwri.job.schema import Run
from parwri.methods.protocol import Method
from parwri.parallel.comm import Comm
from parwri.result import Row
from parwri.timing import clock
from parwri.workflow.stopping import Stopper, asked_to_stop
from parwri.workflow.strategies import RunResult, StrategyState

_RECORDED = (
    "batch",
    "iteration",
    "running",
    "irwri_alone",
    "mesh",
    "history",
    "batches",
    "warnings",
)
_RESULT_FIELDS = [each.name for each in fields(RunResult) if each.name not in ("medium", "wavelet")]


@dataclass
class Progress:
    """This is all that a checkpoint holds of an inversion's progress, but for the method's state.

    medium, opening: the models from which the current batch and its stage started.
    running: the name of the run that is under way.
    irwri_alone: whether the current batch must end with IR-WRI in place of the default method.
    results: the batch's runs that have ended, by their names.
    mesh: the batch's `BatchPlan.meshes`, once it has begun.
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
    corrected: Medium | None = None
    history: list[Row] = field(default_factory=list)
    batches: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    outputs: dict[str, Array] = field(default_factory=dict)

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
                if self.world.rank == 0:
                    write_history(self.folder / "history.csv", progress.history)
            self._saved = self._checked = time.monotonic()
            self._saving = self._saved - now
        if reason:
            raise Stopped(reason)
