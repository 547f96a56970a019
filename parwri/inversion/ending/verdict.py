"""What a finished run may claim, in words, without a true model."""

from dataclasses import dataclass

from parwri import tuning
from parwri.inversion.ending.doubt import Doubt
from parwri.inversion.ending.evidence import Evidence


@dataclass(frozen=True)
class Circumstances:
    """sunk: the share of the model that has newly reached its lower bound.

    lacking: the keys that recorded data might need, and that the job does not state.
    returned: no batch was better than its start. picks: the median misses (s) of the first
    breaks, by the tomogram and by the result. early: the last stage has fitted early arrivals.
    change: what a time-lapse run has found.
    """

    sunk: float = 0.0
    lacking: tuple[str, ...] = ()
    phase_only: bool = False
    returned: bool = False
    doubt: Doubt | None = None
    picks: tuple[float, float] | None = None
    early: bool = False
    change: str | None = None


def _causes(found: Evidence, run: Circumstances) -> list[str]:
    causes = {
        "no signal: the data are mostly noise at these frequencies": _mostly_noise(found),
        f"cycle skipping: {found.skipped:.0%} of the traces are over a quarter cycle off at the "
        "lowest frequency, so begin lower or from a better model": found.skipped > tuning.ALARMING,
        f"bad traces: 2% of them hold {found.worst:.0%} of the misfit": found.worst > 0.5,
        f"{run.sunk:.0%} of the model has sunk to its lower bound, "
        "as cycle skipping or too narrow a bound makes it": run.sunk > tuning.ALARMING,
        "noise, which was not measured (`data.noise`)": not found.noise_known,
    }
    missing = [
        f"missing {key.replace('_', ' ')} (`{where}.{key}`)"
        for where, _, key in (name.partition(".") for name in run.lacking)
    ]
    rest = "too few iterations, a wrong unit, or physics that parwri lacks, such as elastic waves"
    return [*(cause for cause, holds in causes.items() if holds), *missing, rest]


def _mostly_noise(found: Evidence) -> bool:
    return found.noise > 1 / 2


def _facts(found: Evidence, run: Circumstances) -> list[str]:
    facts = [
        f"The result explains {1 - found.after:.2%} of the data, and the start "
        f"{1 - found.before:.2%}, with every trace and frequency counted alike."
    ]
    if run.returned:
        facts.insert(0, "Nothing beat the start, so the result is the start.")
    if run.phase_only:
        facts.append("Amplitudes were ignored.")
    if round(noise := min(found.noise, found.after), 3):
        facts.append(f"About {noise:.1%} is noise.")
    if run.picks is not None:
        before, after = (1e3 * miss for miss in run.picks)
        facts.append(f"It misses the picks by {after:.3g} ms, and the tomogram by {before:.3g} ms.")
    if run.doubt is not None:
        facts.append(
            f"Models that fit about as well differ from it by {run.doubt.typical:.1%}, "
            f"and by {run.doubt.greatest:.1%} in its most doubtful fifth."
        )
    return facts


def _early(found: Evidence, run: Circumstances) -> tuple[str, bool]:
    """Sound never explains all of a land record, so what must hold are the cycles and the picks."""
    faults = {
        f"{found.skipped:.0%} of the traces are over a quarter cycle off at the lowest frequency": (
            found.skipped > tuning.ALARMING
        ),
        "it has left the picks": run.picks is not None and run.picks[1] > 2 * run.picks[0],
        f"{run.sunk:.0%} of it has sunk to its lower bound": run.sunk > tuning.ALARMING,
    }
    if listed := "; ".join(fault for fault, holds in faults.items() if holds):
        advice = "Check the picks, the window and the offsets"
        return f"Do not trust what the waveforms have added: {listed}. {advice}.", True
    return (
        "The early arrivals are in phase. The rest is noise and elastic waves, so trust the smooth "
        "structure where rays run (picks.png), and nothing below them.",
        False,
    )


def verdict_on(found: Evidence, run: Circumstances) -> tuple[str, bool]:
    """The verdict, and whether it is a warning."""
    text, improved = " ".join(_facts(found, run)), found.after < found.before
    if run.early:
        ending, alarming = _early(found, run)
        return f"{text} {ending}", alarming
    no_better = not improved and found.left > tuning.ALARMING**2 and run.change is None
    poor = max(found.left, found.skipped, run.sunk) > tuning.ALARMING
    if no_better or poor or _mostly_noise(found):
        opening = "The fit did not improve" if no_better else "The fit is poor"
        causes = "; ".join(_causes(found, run))
        return f"{text} {opening}, so do not trust this model. Likely causes: {causes}.", True
    if run.change is not None:
        return f"{text} {run.change}", False
    text += f" The fit {'improved' if improved else 'did not improve'}."
    if run.doubt is not None and run.doubt.greatest > tuning.ALARMING:
        return f"{text} But the data leave that fifth open: look at doubt.png.", True
    return text, False
