"""Seeing IR-WRI diverge without the true model."""

import numpy as np

from parwri import tuning
from parwri.methods.limits import Limits
from parwri.physics.medium import Medium


def failure(
    before: Medium, after: Medium, misfits: tuple[float, float], limits: Limits
) -> str | None:
    """Why the batch's result cannot be kept, or None. `misfits` are the two models'."""
    old, new = misfits
    if not new <= tuning.RISE * old + tuning.RISE_MARGIN:
        return f"the data misfit rose from {old:.3f} to {new:.3f}"
    share = np.mean(limits.reached(before.velocity, after.velocity)[0], where=limits.free)
    if share > tuning.ON_BOUND and new > old / 2:
        return f"{share:.0%} of the model sank to the lower velocity bound"
    return None
