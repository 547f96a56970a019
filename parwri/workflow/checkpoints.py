"""How far a run has come: all that a checkpoint holds but the method's own state.

When a checkpoint is written, and when a run stops at one.
"""

import time
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from parwri.arrays import Array, State, nested, within
from parwri.earth.medium import Medium
from parwri.errors import Stopped
from parwri.estimation.estimate import Measurement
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
    "attempt",
    "irwri_alone",
    "mesh",
    "history",
    "batches",
    "warnings",
)
_TRIAL = [each.name for each in fields(RunResult) if each.name not in ("medium", "wavelet")]


@dataclass
class Progress:
    """`medium` and `opening` are the models that the current batch, and its stage, started from.

    measurement: the setting that they are in. attempt: the name of the one under way.
    trials: the batch's that have ended, by their names. strategies: as the last batch left them.
    mesh: the batch's `BatchPlan.meshes`, once it has begun.
    corrected: the model in which that attempt last summed its point sources anew, if it has.
    outputs: arrays for the result, by their paths in it.
    """

    medium: Medium
    opening: Medium
    measurement: Measurement
    batch: int = 0
    iteration: int = 0
    attempt: str | None = None
    irwri_alone: bool = False
    trials: dict[str, RunResult] = field(default_factory=dict)
    strategies: StrategyState = field(default_factory=StrategyState)
    mesh: list[Any] | None = None
    corrected: Medium | None = None
    history: list[Row] = field(default_factory=list)
    batches: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    outputs: dict[str, Array] = field(default_factory=dict)

    def end_attempt(self) -> None:
        self.attempt, self.iteration, self.corrected = None, 0, None

    def forget_attempt(self) -> None:
        """An interrupted one, which the resumed job does not make."""
        del self.history[len(self.history) - self.iteration :]
        self.end_attempt()

    def record(self) -> dict[str, Any]:
        trials = {name: {key: getattr(t, key) for key in _TRIAL} for name, t in self.trials.items()}
        record = {name: getattr(self, name) for name in _RECORDED}
        record["strategies"] = asdict(self.strategies)
        return record | {"trials": trials, "measurement": self.measurement.saved()}

    def arrays(self) -> State:
        media = {"medium": self.medium, "opening": self.opening}
        if self.corrected is not None:
            media["corrected"] = self.corrected
        arrays = nested("kept", self.outputs)
        for name, trial in self.trials.items():
            media[name], arrays[f"{name}.wavelet"] = trial.medium, trial.wavelet
        for label, medium in media.items():
            arrays |= nested(label, dict(medium.parameters))
        return arrays

    @classmethod
    def restored(
        cls, checkpoint: Checkpoint, start: Medium, measurement: Measurement
    ) -> "Progress":
        """The job's `start` gives α where added stages bring it into a run that had none."""
        arrays, record = checkpoint.arrays, checkpoint.record
        strategies = record["strategies"]

        def medium(name: str) -> Medium:
            saved = within(name, arrays)
            saved.pop("wavelet", None)
            return start.having(**saved)

        return cls(
            medium("medium"),
            medium("opening"),
            measurement,
            trials={
                name: RunResult(medium(name), arrays[f"{name}.wavelet"], **rest)
                for name, rest in record["trials"].items()
            },
            strategies=StrategyState(tuple(strategies["dropped"]), strategies["misfit"]),
            corrected=medium("corrected") if "corrected.m" in arrays else None,
            outputs=within("kept", arrays),
            **{name: record[name] for name in _RECORDED},
        )


@dataclass
class Saver:
    """With no `folder` nothing is written.

    Every checkpoint holds the resolved `job`, and the `record` and `arrays` as they are.
    """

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
        """Checkpoint if due, and raise Stopped if asked to. Between batches there is no method."""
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
