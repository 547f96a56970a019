"""What a finished run may claim, in words, without a true model."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask
from parwri.physics.gathers import Spectra


@dataclass(frozen=True)
class Evidence:
    """before, after: ‖predicted − d‖/‖d‖ in the start and the result. noise: ‖noise‖/‖d‖.

    skipped: the share of the lowest frequency's traces that are over a quarter cycle off.
    worst: the share of the residual's energy in the worst fiftieth of the traces.
    sunk: the share of the model that has newly reached its lower bound.
    lacking: the keys that recorded data might need, and that the job does not state.
    """

    before: float
    after: float
    noise: float
    skipped: float = 0.0
    worst: float = 0.0
    sunk: float = 0.0
    lacking: tuple[str, ...] = ()
    phase_only: bool = False


def trace_statistics(
    spectra: Spectra, predicted: Complex, used: Mask, noise: float
) -> tuple[float, float]:
    """`skipped` and `worst` of `Evidence`, for spectra by rising frequency. Collective."""
    d, p, ranks = spectra.values, predicted, spectra.ranks
    sums = ranks.sum(np.append(np.sum(np.abs(d[:, used]) ** 2, axis=1), used.sum()))
    scale = np.sqrt(sums[:-1, None] / sums[-1])
    # Noise alone turns a weak trace.
    loud = used & (np.minimum(np.abs(d[0]), np.abs(p[0])) > 2 * noise * scale[0])
    turned = loud & ((d[0] * p[0].conj()).real < 0)
    skipped, counted = ranks.sum(np.array([turned.sum(), loud.sum()]))
    energy = np.sort(spectra.sample(np.sum(np.abs((d - p) / scale) ** 2, axis=0), used))
    worst = energy[-(len(energy) // 50 + 1) :].sum() / (energy.sum() or 1)
    return float(skipped / max(counted, 1)), float(worst)


def _causes(found: Evidence) -> list[str]:
    causes = {
        "no signal: the data are mostly noise at these frequencies": found.noise**2 > 0.5,
        f"cycle skipping: {found.skipped:.0%} of the traces are over a quarter cycle off at the "
        "lowest frequency, so begin lower or from a better model": found.skipped > tuning.ALARMING,
        f"bad traces: 2% of them hold {found.worst:.0%} of the misfit": found.worst > 0.5,
        f"{found.sunk:.0%} of the model has sunk to its lower bound, "
        "as cycle skipping or too narrow a bound makes it": found.sunk > tuning.ALARMING,
    }
    missing = [
        f"missing {key.replace('_', ' ')} (`{where}.{key}`)"
        for where, _, key in (name.partition(".") for name in found.lacking)
    ]
    rest = "too few iterations, or physics that parwri lacks, such as elastic waves"
    return [*(cause for cause, holds in causes.items() if holds), *missing, rest]


def judge(found: Evidence) -> tuple[str, bool]:
    """The verdict, and whether it is a warning."""
    before, after, noise = (min(x**2, 1.0) for x in (found.before, found.after, found.noise))
    text = (
        f"The result explains {1 - after:.2%} of the data's energy, and the start {1 - before:.2%}."
    )
    text += " Amplitudes were ignored." * found.phase_only
    if noise >= 0.001:
        text += f" About {noise:.1%} is noise."
    left = (after - noise) / max(1 - noise, 1e-9)
    idle = found.after >= found.before and left > tuning.ALARMING**2
    if not (idle or noise > 0.5 or max(left, found.skipped, found.sunk) > tuning.ALARMING):
        return (
            f"{text} The fit {'improved' if found.after < found.before else 'did not improve'}.",
            False,
        )
    opening = "The fit did not improve, so do" if idle else "The fit is poor, so do"
    return (
        f"{text} {opening} not trust this model. Likely causes: {'; '.join(_causes(found))}.",
        True,
    )
