"""A first stage of traveltime tomography gives the start of the stages after it."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parwri import tuning
from parwri.arrays import Real, State, nested, within
from parwri.earth.medium import Limits
from parwri.errors import InputError
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.tomography import Tomogram, Tomography, wrong_triggers
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.inputs.earth import Earth
from parwri.inputs.traces.editing import name_stations
from parwri.io.native.checkpoint import Checkpoint
from parwri.job.stage import Stage
from parwri.parallel.comm import Comm
from parwri.result import Callback, Log, Result, Row, model_error
from parwri.survey.geometry import Survey
from parwri.workflow.ending.outcome import earth_arrays
from parwri.workflow.ending.verdict import Finding, Verdict, of_the_bounds, of_the_warnings


def _rms(values: Real) -> float:
    return float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True, eq=False)
class FirstStage:
    """This holds the tomogram `velocity` (m/s) that the `picks` gave from the job's `start`.

    The picks follow the arrivals by the `delay` (s), and `rays` holds the ray length (m) at each
    node. The `residuals` (2, n) are picked less predicted times (s), of the start and the tomogram.
    Some shots have a further delay, their `triggers` (s). `left_out` is the median miss (s) of the
    held-out picks before they were fitted, or NaN.
    """

    picks: Picks
    start: Real
    velocity: Real
    delay: float
    rays: Real
    residuals: Real
    history: list[Row]
    triggers: Real
    left_out: float

    @property
    def arrivals(self) -> Picks:
        """These are the picks without their delays."""
        lags = self.delay + self.triggers[self.picks.survey.shot]
        return replace(self.picks, time=self.picks.time - lags)

    @property
    def numbered_triggers(self) -> Real:
        """These are the `triggers` by the shots' numbers."""
        numbers = self.picks.survey.labels[0]
        return np.bincount(numbers - 1, self.triggers)

    def saved(self) -> tuple[dict[str, Any], State]:
        """Return what lets a resumed run go on from the same bits on any ranks."""
        names = "start", "velocity", "rays", "residuals", "triggers"
        arrays = {name: getattr(self, name) for name in names} | {"times": self.picks.time}
        arrays["left_out"] = np.array(self.left_out)
        record = {"delay": self.delay, "history": self.history}
        return {"tomography": record}, nested("tomography", arrays)

    @classmethod
    def restored(
        cls, checkpoint: Checkpoint, picks: Picks, earth: Earth, automatic: bool, world: Comm
    ) -> "FirstStage | None":
        """Return the checkpoint's tomogram, if it has one of these `picks` and this `earth`.

        Another release may have made other `automatic` picks. Its tomogram still stands.
        """
        arrays, start = within("tomography", checkpoint.arrays), earth.start.velocity

        def same(name: str, now: Real) -> bool:
            then = arrays.get(name, np.zeros(0))
            return then.shape == now.shape and np.allclose(then, now, rtol=1e-9, atol=0)

        if not same("start", start):
            return None
        if not (automatic or same("times", picks.time)):
            error = InputError(
                f"{checkpoint.path} belongs to another job: the picks (`stage[0].picks`) have "
                "changed since its tomography. Restore them, or choose another output folder"
            )
            error.agreed = True  # every rank has found the same
            raise error
        record, velocity = checkpoint.record["tomography"], arrays["velocity"]
        triggers = arrays.get("triggers", np.zeros(len(picks.survey.sources)))
        found = start, velocity, record["delay"], arrays["rays"], arrays["residuals"]
        first = cls(
            picks, *found, record["history"], triggers, float(arrays.get("left_out", np.nan))
        )
        if same("times", picks.time):
            return first
        times = Traveltimes(world, earth.ground, picks.survey)
        return replace(first, residuals=first.arrivals.time - [times(start), times(velocity)])

    def facts(self) -> str:
        residual, survey = self.residuals[1], self.picks.survey
        before, after = np.median(np.abs(self.residuals), axis=1)
        text = (
            f"The tomogram misses the picks by a median of {1e3 * after:.3g} ms, and the start by "
            f"{1e3 * before:.3g} ms."
        )
        if wild := self.picks.wild(residual).sum():
            text += f" {wild} of {len(residual)} picks are far off, and hardly count."
        if self.triggers.any():
            text += (
                f" A trigger time of up to {1e3 * np.abs(self.triggers).max():.3g} ms is fitted "
                f"for {name_stations(survey, 'shot', self.triggers != 0)}."
            )
        return text

    def findings(self, limits: Limits) -> list[Finding]:
        """Return all that speaks against the tomogram."""
        seen = limits.free & (self.rays > 0)
        lower, upper = (np.mean(x, where=seen) for x in limits.reached(self.start, self.velocity))
        findings = list(of_the_bounds((float(lower), float(upper))))
        # Half the picks can be fitted even where the others belong to other traces.
        miss = np.quantile(np.abs(self.residuals[1]), 0.8)
        if miss > tuning.PICK_MISS * _rms(self.arrivals.time):
            text = (
                f"The tomogram misses a fifth of the picks by over {1e3 * miss:.3g} ms. "
                "Do not trust it: check the picks' unit and numbers, and the bounds."
            )
            findings.append(Finding("failed", text))
        if (off := wrong_triggers(self.picks, self.residuals[1])).any() and not self.triggers.any():
            text = (
                f"All picks are off by up to {1e3 * np.abs(off).max():.3g} ms in "
                f"{name_stations(self.picks.survey, 'shot', off != 0)}. If their triggers were "
                "wrong, state `triggers = true` in the tomography's stage."
            )
            findings.append(Finding("doubtful", text))
        return findings

    def result(self, earth: Earth, whole: Survey, warnings: list[str]) -> Result:
        """Return this stage's result for the job's `whole` survey, with the `warnings` so far."""
        findings = [*self.findings(earth.limits), *of_the_warnings(warnings)]
        picks, verdict = self.picks, Verdict.of([self.facts()], findings)
        predicted, survey = picks.time - self.residuals[1], picks.survey
        arrays = earth_arrays(earth, whole, earth.start) | {
            "tomography/velocity": self.velocity,
            "tomography/rays": self.rays,
            "tomography/delay": np.array(self.delay),
            "tomography/picks": np.c_[survey.shot + 1, survey.receiver + 1, picks.time, predicted],
            "tomography/left_out": np.array(self.left_out),
            "tomography/sources": survey.sources,
            "tomography/receivers": survey.receivers,
        }
        if picks.error is not None:
            arrays["tomography/errors"] = picks.error
        if self.triggers.any():
            arrays["tomography/triggers"] = self.numbered_triggers
        before, after = (_rms(residual) / _rms(picks.time) for residual in self.residuals)
        row: Row = {"stage": 1, "batch": 0, "method": "tomography", "frequencies": "picks"}
        row |= {"iterations": len(self.history), "stop": "validated", "retried": False}
        row |= {"start_misfit": before, "misfit": after}
        model = self.velocity, earth.start.alpha, earth.grid.spacing, earth.grid.origin
        result = Result(*model, "finished", self.history, [row], arrays, warnings=warnings)
        return verdict.given_to(result)


def tomography(
    earth: Earth, stage: Stage, picks: Picks, world: Comm, log: Log, callback: Callback | None
) -> FirstStage:
    """Invert the `picks`. This is collective."""
    began = time.monotonic()
    start, history = earth.start.velocity, list[Row]()
    method = Tomography(
        world, earth.ground, picks, start, earth.limits, stage.delay_of_picks, stage.fits_triggers
    )

    def stepped(now: Tomogram) -> None:
        row: Row = {"stage": 1, "batch": 0, "iteration": len(history) + 1, "frequency": 0.0}
        row |= {"data_residual": _rms(now.residual) / _rms(picks.time), "wave_residual": 0.0}
        if earth.true is not None:
            row["model_error"] = model_error(now.velocity, earth.true.velocity, earth.air)
        history.append(row | {"solves": 0, "seconds": time.monotonic() - began})
        log(f"  tomography {len(history)}: a median miss of {1e3 * now.miss:.4g} ms")
        if callback is not None:
            callback(dict(history[-1]), now.velocity.copy())

    first = method.first()
    last = method.run(first, stage.iterations, stepped)
    if stage.delay_of_picks is None:
        log(f"the picks come {1e3 * last.delay:.3g} ms after the arrivals (`pick_delay`)")
    residuals, rays = np.array([first.residual, last.residual]), method.coverage(last)
    left_out = float(np.median(np.abs(method.left_out))) if len(method.left_out) else np.nan
    found = FirstStage(
        picks, start, last.velocity, last.delay, rays, residuals, history, last.triggers, left_out
    )
    return world.broadcast(found)


def joined(first: Result, rest: Result) -> Result:
    """Return the whole run's result, whose start is the job's own."""
    own = {k: x for k, x in first.arrays.items() if k.startswith(("tomography/", "start/"))}
    rest.arrays.update(own)
    return replace(rest, history=first.history + rest.history, batches=first.batches + rest.batches)
