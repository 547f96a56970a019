"""This module checks automatic picks against each other, and estimates their errors.

Its functions take the `sources` and the `receivers` (m) with a row for each pick.
"""

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Index, Mask, Real, robust_deviation
from parwri.first_breaks.picker import Breaks
from parwri.first_breaks.sections import STEPS

_COMPARED = 8  # neighbouring shots
_SAME_GROUND = 0.45  # Two paths cross it if their ends are within this share of their length.
_SLOWER = 1.5  # No solid has P waves that are less than so many times as fast as its ground roll.
_LOUD = 0.25  # of a trace's energy
_RANGES = 8  # of distance
FEWEST_PAIRS = 10  # of reciprocal picks, from which their differences mean something


def _by_shot(shot: Index) -> list[Index]:
    order = np.argsort(shot, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(shot[order])))


def _similar_paths(shot: Index, sources: Real, receivers: Real) -> Index:
    """Return each pick's like (n, k) in each of the neighbouring shots, or −1 if that has none."""
    gathers, distance = _by_shot(shot), np.linalg.norm(receivers - sources, axis=1)
    places, trees = sources[[each[0] for each in gathers]], [KDTree(receivers[x]) for x in gathers]
    similar = np.full((len(shot), _COMPARED), -1)
    for own, place in zip(gathers, places, strict=True):
        apart = np.linalg.norm(places - place, axis=1)
        for column, other in enumerate(np.argsort(apart, kind="stable")[1 : _COMPARED + 1]):
            aside, rows = trees[other].query(receivers[own])
            near = np.maximum(aside, apart[other]) <= _SAME_GROUND * distance[own]
            similar[own[near], column] = gathers[other][rows[near]]
    return similar


def _on_the_loudest_wave(distance: Real, breaks: Breaks, period: float) -> Mask:
    """Mark the loud arrivals that are far later and slower than the faint ones at their distance.

    Ground roll is the loudest wave, so against it the faint arrivals of any part of the line count.
    """
    loud, late = breaks.loudness > _LOUD, np.zeros(len(distance), bool)
    for own in np.array_split(np.argsort(distance, kind="stable"), _RANGES):
        if len(faint := own[~loud[own]]) < max(len(own) / 10, 2):
            continue
        slowness = np.median(breaks.slowness[faint])
        times = breaks.time - slowness * distance
        latest = np.quantile(times[faint], 0.75) + slowness * distance[own]
        slower = breaks.slowness[own] > _SLOWER * slowness
        late[own] = loud[own] & slower & (breaks.time[own] > _SLOWER * latest + period / 2)
    return late


def on_slow_waves(
    shot: Index, sources: Real, receivers: Real, breaks: Breaks, period: float
) -> Mask:
    """Mark the picks that are far later and slower than other shots' over the same ground.

    A wrong trigger makes picks late, but not slow. Where most of a shot's picks that can be
    compared are marked, so are those that cannot.
    """
    similar = _similar_paths(shot, sources, receivers)
    distance = np.linalg.norm(receivers - sources, axis=1)
    farther = np.maximum(distance[:, None] - distance[similar], 0)
    expected = breaks.time[similar] + farther * breaks.slowness[similar]
    against = breaks.time[:, None] > _SLOWER * expected + period / 2
    against &= breaks.slowness[:, None] > _SLOWER * breaks.slowness[similar]
    late = _on_the_loudest_wave(distance, breaks, period)
    for _ in range(3):  # Marked picks stop vouching for others.
        asked = (similar >= 0) & ~late[similar]
        votes, count = np.sum(against & asked, axis=1), asked.sum(axis=1)
        late |= (votes >= 2) | ((votes > 0) & (2 * votes >= count))
    for own in _by_shot(shot):
        compared = (count[own] > 0) | late[own]
        if 2 * late[own].sum() > compared.sum():
            late[own[~compared]] = True
    return late


def reciprocity_errors(
    shot: Index, sources: Real, receivers: Real, breaks: Breaks, period: float
) -> Real:
    """Return each pick minus that of the reciprocal path (s), or NaN if no trace is near it.

    What all the pairs of a shot share is its trigger's, and is left out.
    """
    distance = np.linalg.norm(receivers - sources, axis=1)
    apart, other = KDTree(np.hstack([sources, receivers])).query(np.hstack([receivers, sources]))
    miss = breaks.time - breaks.time[other] - breaks.slowness * (distance - distance[other])
    # Within a quarter of the slowest wavelength, two stations see the same ground.
    reach = period / 4 / (np.quantile(breaks.slowness, 0.95) + 1e-300)
    paired, shared = apart < np.minimum(reach, distance / 2), np.zeros(len(shot))
    for own in _by_shot(shot):
        if paired[own].sum() >= FEWEST_PAIRS:
            shared[own] = np.median(miss[own][paired[own]])
    shared *= np.abs(shared) > period / 4
    return np.where(paired, miss - shared + shared[other], np.nan)


def pick_errors(breaks: Breaks, misses: Real, period: float) -> Real:
    """Return each pick's standard error (s), given the `misses` of its reciprocal pick."""
    paired = np.isfinite(misses)
    usual = robust_deviation(misses[paired]) if paired.sum() >= FEWEST_PAIRS else 0.0
    opposite = np.where(paired, misses, usual)
    return np.sqrt((period / STEPS / 2) ** 2 + breaks.scatter**2 + opposite**2 / 2)
