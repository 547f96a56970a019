"""Which methods a batch tries, and whose model it keeps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from parwri import tuning
from parwri.arrays import Complex
from parwri.physics.medium import Medium
from parwri.planning.plan import BatchPlan

# "reduced" is FWI or the quasi-Newton method, "extended" IR-WRI or WRI, and "retry" its cautious
# second try. "polish" is the quasi-Newton method from where IR-WRI ended.
Attempt = Literal["reduced", "extended", "retry", "polish"]


@dataclass(frozen=True, eq=False)
class Trial:
    """An attempt that has ended. Misfits are those of true solves, and `noise` is ‖noise‖/‖d‖.

    wavelet: (nf, ns). fault: why the model cannot be kept. rows: how many it added to the history.
    """

    medium: Medium
    wavelet: Complex
    stop: str
    fault: str | None
    iterations: int
    rows: int
    start_misfit: float
    misfit: float
    noise: float

    def beyond_noise(self, misfit: float) -> float:
        return max(misfit**2 - self.noise**2, 0.0) ** 0.5


Trials = dict[Attempt, Trial]


def iterations_of(attempt: Attempt, plan: BatchPlan, trials: Trials) -> range:
    """With no witness, IR-WRI leaves some for a polish, so that like is compared with like."""
    most = plan.stage.iterations
    if attempt == "polish":
        return range(trials["extended"].iterations, most)
    if attempt == "extended" and "reduced" in trials and plan.witness is None:
        return range(most - int(tuning.REJOINED * most))
    return range(most)


def next_attempt(plan: BatchPlan, trials: Trials, doubtful: bool) -> Attempt | None:
    """`doubtful`: no earlier batch has shown that the start is near enough for a local method."""
    if not trials:
        return "reduced" if plan.stage.runs in ("auto", "fwi") else "extended"
    if (first := trials.get("reduced")) is None:
        return "retry" if "retry" not in trials and trials["extended"].fault else None
    if plan.stage.runs != "auto" or "polish" in trials:
        return None
    if (second := trials.get("extended")) is None:
        before, after = (first.beyond_noise(x) for x in (first.start_misfit, first.misfit))
        unsolved = after > tuning.SOLVED * max(before, tuning.SOLVED)
        hopeful = first.stop not in ("tolerance", "no signal", "zero gradient")
        return "extended" if doubtful and unsolved and hopeful else None
    polishing = not (plan.witness or second.fault) and iterations_of("polish", plan, trials)
    return "polish" if polishing else None


def choose(
    plan: BatchPlan, trials: Trials, judge: Callable[[list[Medium]], list[float]]
) -> tuple[Attempt, str | None]:
    """The attempt to keep, and why. `judge` gives the misfits of models."""
    last = next(reversed(trials))
    if "reduced" not in trials or last == "reduced":
        return last, None
    first, second = trials["reduced"], trials[last]
    if second.fault:
        return "reduced", f"IR-WRI is not kept: {second.fault}"
    misfits = judge([first.medium, second.medium])
    wins = misfits[1] < tuning.WINNING * misfits[0]
    where = " at the next frequency, which neither has seen" * bool(plan.witness)
    return last if wins else "reduced", (
        f"IR-WRI is {'' if wins else 'not '}kept: its weighted misfit is {misfits[1]:.4f} against "
        f"{misfits[0]:.4f}{where}"
    )
