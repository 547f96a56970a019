"""Seeing a batch go wrong without the true model."""

import numpy as np

from parwri.methods.limits import Limits
from parwri.physics.medium import Medium

# An extended inversion may raise the true misfit a little on its way out of a local minimum.
_RISE, _MARGIN = 1.15, 0.05
_SUNK = 0.1  # of the nodes


def _at_floor(medium: Medium, limits: Limits) -> float:
    return float(np.mean(medium.velocity <= 1.02 * limits.velocity[0], where=limits.free))


def verdict(
    before: Medium, after: Medium, misfits: tuple[float, float], limits: Limits
) -> str | None:
    """Why the batch's result cannot be kept, or None. `misfits` are the two models'."""
    old, new = misfits
    if not new <= _RISE * old + _MARGIN:
        return f"the data misfit rose from {old:.3f} to {new:.3f}"
    sunk = _at_floor(after, limits) - _at_floor(before, limits)
    if sunk > _SUNK and new > old / 2:
        return f"{sunk:.0%} of the model sank to the lower velocity bound"
    return None
