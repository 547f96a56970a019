"""Choose the time damping with which modelled waves, which never end, agree with a record."""

import numpy as np

from parwri.inputs.traces.consistency import sampled_times
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import MOST_GAIN, mute_times
from parwri.job.data import DataTable
from parwri.survey.geometry import Survey
from parwri.survey.records import Records

NEPERS = 3.0  # by which waves have faded when the records end
_SHORT = 0.25  # So great a share of short traces sets the end, and a few truncated ones do not.


def _last_kept(options: DataTable, survey: Survey, slowest: float) -> float:
    """Return a time (s) after which the mutes and the window leave nothing of any trace."""
    last = np.inf
    if mute := options.mute_after:
        last = float(mute_times(mute, np.array(survey.longest)))
    if window := options.window:
        last = min(last, survey.longest / slowest + window.after)
    return last


def default_damping(
    source: Recording | Records, options: DataTable, survey: Survey, slowest: float
) -> float:
    """Return γ (1/s) to two digits, for the `survey`'s traces and the start's `slowest` speed."""
    first, last = sampled_times(source)
    end = min(
        float(np.quantile(last, _SHORT, method="lower")), _last_kept(options, survey, slowest)
    )
    if end <= 0:  # The records' clock does not count from the shot.
        return 0.0
    damping = NEPERS / end
    if first.min() < 0 and options.mute_before is None and options.window is None:
        # Damping amplifies the noise before the shot. The margin allows for the rounding.
        damping = min(damping, 0.9 * MOST_GAIN / -first.min())
    return float(f"{damping:.2g}")
