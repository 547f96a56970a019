"""This module grades a finished run without a true model, as supported, doubtful or failed.

Every method's result goes through the same checks. Each check that fails gives a finding, and the
worst finding sets the level.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from parwri import tuning
from parwri.errors import DISTRUST
from parwri.result import Level, Result
from parwri.workflow.ending.diagnostics import Anisotropy, ModelSpread
from parwri.workflow.ending.report import Evidence

_OPENINGS: dict[Level, str] = {
    "supported": "Supported by the data.",
    "doubtful": "Doubtful: check this model before you use it.",
    "failed": "Failed: do not trust this model.",
}


class Finding(NamedTuple):
    """This is a reason to lower the verdict to this `level`, with what to do about it."""

    level: Level
    text: str


class Verdict(NamedTuple):
    level: Level
    text: str

    @classmethod
    def of(cls, facts: Sequence[str], findings: Sequence[Finding]) -> "Verdict":
        order = list(_OPENINGS)
        worst_first = sorted(findings, key=lambda finding: -order.index(finding.level))
        level = worst_first[0].level if findings else "supported"
        return cls(level, " ".join([_OPENINGS[level], *facts, *(f.text for f in worst_first)]))

    def given_to(self, result: Result) -> Result:
        """Return the `result` with this verdict. Any but a supporting one is also a warning."""
        warnings = result.warnings + ([] if self.level == "supported" else [self.text])
        return replace(result, verdict=self.text, warnings=warnings, verdict_level=self.level)


@dataclass(frozen=True)
class Circumstances:
    """This holds what is known of a result beside its fit.

    on_bounds: the shares of the model that have reached the lower and the upper bound.
    crossed: the share of the model that transmitted waves can pass through.
    lacking: the keys that recorded data might need, and that the job does not state.
    early: whether the last stage has fitted early arrivals.
    returned: whether the result is the start.
    picks: the median misses (s) of the first breaks, by the tomogram and by the result.
    left_out: the share of their misfit that held-out shots lost in the batch that helped them most.
    change: what a time-lapse run has found.
    shear_waves: whether the run had them, or could have had them.
    speckle: the mean relative size of the changes that alternate within a wavelength.
    """

    on_bounds: tuple[float, float] = (0.0, 0.0)
    crossed: float = 1.0
    lacking: tuple[str, ...] = ()
    phase_only: bool = False
    early: bool = False
    returned: bool = False
    spread: ModelSpread | None = None
    picks: tuple[float, float] | None = None
    left_out: float | None = None
    anisotropy: Anisotropy | None = None
    change: str | None = None
    shear_waves: Literal["modelled", "possible"] | None = None
    speckle: float = 0.0


def facts_of(found: Evidence, run: Circumstances) -> list[str]:
    facts = [
        f"The result explains {1 - found.after:.2%} of the data, and the start "
        f"{1 - found.before:.2%}, with every trace and frequency counted alike."
    ]
    if run.returned and run.picks is None:
        facts.insert(0, "No model can be trusted more than the start, so the result is the start.")
    if run.phase_only:
        facts.append("Amplitudes were ignored.")
    if round(noise := min(found.noise, found.after), 3):
        facts.append(f"About {noise:.1%} is noise.")
    if run.left_out:
        facts.append(f"The misfit of held-out shots fell by up to {run.left_out:.0%} in a batch.")
    if run.picks is not None:
        before, after = (1e3 * miss for miss in run.picks)
        facts.append(f"It misses the picks by {after:.3g} ms, and the tomogram by {before:.3g} ms.")
    if run.spread is not None:
        facts.append(
            f"The candidate models differ from it by {run.spread.typical:.1%} on average, "
            f"and by {run.spread.greatest:.1%} in its least certain fifth."
        )
    if run.early:
        facts.append("Only early arrivals were fitted, so nothing under the rays is known.")
    if run.early and run.shear_waves == "possible":
        facts.append("`parwri init --elastic` writes a job that fits the surface waves too.")
    return facts + ([run.change] if run.change else [])


def _causes(found: Evidence, run: Circumstances) -> str:
    """Return the likely causes of a poor fit."""
    if run.early:
        return "Check the stations' positions, the picks, the window and the offsets."
    causes = []
    if found.worst > tuning.MOST:
        causes.append(f"bad traces, since 2% of them hold {found.worst:.0%} of the misfit")
    if not found.noise_known:
        causes.append("noise, which was not measured (`data.noise`)")
    for key in run.lacking:
        causes.append(f"missing {key.partition('.')[2].replace('_', ' ')} (`{key}`)")
    if run.shear_waves == "possible":
        causes.append("shear waves, as on land or under a hard sea floor (state `model.start_vs`)")
    if run.shear_waves == "modelled":
        causes.append("a starting Vs that is too far off, so begin at a lower frequency")
    rest = "too few iterations, a wrong unit, or physics that parwri lacks"
    return f"Likely causes: {'; '.join([*causes, rest])}."


def _of_the_fit(found: Evidence, run: Circumstances) -> Iterator[Finding]:
    if found.noise > tuning.MOST:
        text = "The data are mostly noise, with almost no signal at these frequencies."
        yield Finding("failed", f"{text} `parwri info --output` draws the usable band.")
    if found.skipped > tuning.SKIPPED_TRACES:
        yield Finding(
            "failed",
            f"There is cycle skipping: {found.skipped:.0%} of the traces are over a quarter cycle "
            "off at the lowest frequency. Begin at a lower one, or from a better model.",
        )
    # A start may have left nothing to gain, and a monitor's fit may lose a little by its change.
    should_gain = found.left > tuning.CLOSE_FIT and run.change is None
    # An acoustic model never explains a whole land record, so the picks must show a wrong one.
    checked_by_picks = run.early and run.picks is not None
    unexplained = f"{found.left:.0%} of the signal is unexplained. {_causes(found, run)}"
    if should_gain and found.after >= found.before:
        yield Finding("failed", f"The fit did not improve. {_causes(found, run)}")
    elif found.left > tuning.MOST:
        yield Finding("failed", unexplained)
    elif found.left > tuning.UNEXPLAINED and not checked_by_picks:
        yield Finding("doubtful", unexplained)
    elif should_gain and run.left_out == 0:
        text = (
            "No step helped the held-out shots, so the changes may only fit noise. Try a band "
            "with more signal, or a better start."
        )
        yield Finding("doubtful", text)
    if run.picks is not None and run.picks[1] > 2 * run.picks[0]:
        text = "The waveforms have pulled the model away from the picks."
        yield Finding("failed", f"{text} Check both, and begin at a lower frequency.")


def of_the_bounds(on_bounds: tuple[float, float]) -> Iterator[Finding]:
    for name, share in zip(("lower", "upper"), on_bounds, strict=True):
        if share > tuning.ON_BOUND:
            yield Finding(
                "doubtful",
                f"{share:.0%} of the model has reached its {name} bound. Widen `model.bounds`. "
                "If the model then follows, look for cycle skipping or wrong positions.",
            )


def of_the_warnings(warnings: Sequence[str]) -> Iterator[Finding]:
    for text in dict.fromkeys(warnings):
        if text.endswith(DISTRUST):
            reason = text.removesuffix(DISTRUST).strip()
            yield Finding("doubtful", f"An earlier warning is not settled: {reason}")


def findings_of(found: Evidence, run: Circumstances) -> list[Finding]:
    """Return all that speaks against a model which waveforms have shaped."""
    findings = [*_of_the_fit(found, run), *of_the_bounds(run.on_bounds)]
    if run.crossed < tuning.LEAST_CROSSED and run.change is None:
        text = (
            f"Transmitted waves pass through only {run.crossed:.0%} of the model. Echoes place its "
            "interfaces, but its velocities are not known. That needs longer offsets, or stations "
            "on another side."
        )
        findings.append(Finding("doubtful", text))
    if run.speckle > tuning.SPECKLE:
        text = (
            f"The model is speckled: it alternates sideways by {run.speckle:.0%} within a "
            "wavelength. Such blobs can fit the data without being there. Use the default method, "
            "or stronger total variation."
        )
        findings.append(Finding("doubtful", text))
    if run.anisotropy is not None:
        text = (
            f"There may be anisotropy: a constant ε = δ = {run.anisotropy.epsilon:g} lowers the "
            f"start's misfit by {run.anisotropy.share:.0%}. A start that is too slow looks alike. "
            "A well would settle it: if its vertical velocities are lower than the result's, "
            "state `model.epsilon` and `model.delta`."
        )
        findings.append(Finding("doubtful", text))
    return findings
