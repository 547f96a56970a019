"""Measure the ground roll behind the first breaks, and what it says of the records' time zero."""

from typing import NamedTuple

import numpy as np

from parwri.first_breaks.curve import TimeCurve
from parwri.inputs.picks import Picked
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import TraceIndex
from parwri.survey.records import Records

_SAMPLED_TRACES = 400
_ONSET = 0.25  # the fraction of a trace's energy at which the ground roll has begun
_NEAREST = 0.03  # the share of the picks that shows the time zero


class GroundRoll(NamedTuple):
    """It has this `speed` (m/s), and holds this `share` of a typical trace's energy."""

    speed: float
    share: float

    def allows_a_delay(self, picked: Picked) -> bool:
        """Return whether the nearest picks prove that the records' time zero is not the shot's.

        Loose soil delays them too. But no P wave comes after the ground roll, nor before the shot.
        """
        picks, margin = picked.picks, picked.period / 4
        near = picks.distances <= np.quantile(picks.distances, _NEAREST)
        late = np.quantile(picks.time[near] - picks.distances[near] / self.speed, 0.25)
        return bool(late > margin or TimeCurve.fit(picks).delay < -margin)


def ground_roll(source: Recording | Records, picked: Picked) -> GroundRoll | None:
    """Return the ground roll, or None if little energy lags the picks."""
    survey, curve = source.survey, TimeCurve.fit(picked.picks)
    # Farther out, the records may end before the ground roll comes.
    near = np.flatnonzero(survey.distances <= np.median(survey.distances))
    traces = near[np.argsort(survey.distances[near], kind="stable")]
    traces = traces[:: len(near) // _SAMPLED_TRACES + 1]
    distance, bulk, share = survey.distances[traces], *np.zeros((2, len(traces)))
    behind = curve.time(distance) + 2 * picked.period
    for each in TraceIndex(source).read(traces):
        samples = np.nan_to_num(each.samples)
        power = (samples - samples.mean(axis=1, keepdims=True)) ** 2
        times = each.delay[:, None] + each.dt * np.arange(power.shape[1])
        power *= times > min(curve.delay, 0) - picked.period  # A record may begin long before.
        energy = np.cumsum(power, axis=1)
        first = np.argmax(energy > _ONSET * energy[:, -1:], axis=1)
        bulk[each.traces] = each.delay + each.dt * first
        later = np.sum(power * (times > behind[each.traces, None]), axis=1)
        share[each.traces] = later / (energy[:, -1] + 1e-300)
    late = bulk > behind
    if late.mean() < 0.5:
        return None
    speed = np.median(distance[late] / (bulk[late] - curve.delay))
    return GroundRoll(float(speed), float(np.median(share)))
