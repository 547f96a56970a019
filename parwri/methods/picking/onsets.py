"""Where energy first arrives in a gather, to about half a period."""

from dataclasses import replace

import numpy as np

from parwri.arrays import Mask, Real
from parwri.methods.picking.sections import LEAD, STEPS, Section, between_samples
from parwri.methods.picking.tracking import ReceiverTree

_AFTER, _BEFORE = STEPS // 2, LEAD  # samples
_FAINTEST = 1e-5  # of a trace's greatest energy. Filters and correlation leave as much before it.
NOISE_CONTRAST = 1.2  # the logarithm of a ratio that noise alone seldom reaches
_SATURATION = 4.0  # from which a greater contrast counts less and less
_STACKED = 5  # traces
_LOOSE, _FIRM = 2.0, 6.0  # a period's step costs this much contrast, before and with a slope


def contrast(section: Section) -> Real:
    """(n, nt): the logarithm of the energy after each sample over that before it."""
    width = section.samples.shape[1]
    column, total = np.arange(width), np.cumsum(np.pad(section.samples**2, ((0, 0), (1, 0))), 1)
    since = np.maximum(column - _BEFORE, 0)
    recorded = np.clip(column - section.first[:, None], 0, column - since)
    after = (total[:, np.minimum(column + _AFTER, width)] - total[:, column]) / _AFTER
    before = (total[:, column] - total[:, since]) / np.maximum(recorded, _AFTER)
    # The record's own beginning is no arrival, so noise is assumed before it.
    begun = min(int(section.first.max()), width - 2 * _AFTER)
    noise = 4 * np.quantile(after[:, begun:-_AFTER], 0.1, axis=1, keepdims=True)
    before += noise * np.maximum(1 - recorded / _AFTER, 0)
    floor = _FAINTEST * after.max(axis=1, keepdims=True) + 1e-300
    return np.maximum(np.log((after + floor) / (before + floor)), 0)


def firstness(contrasts: Real) -> Real:
    """The `contrasts`, less that of any arrival over a period earlier."""
    scores = _SATURATION * np.log1p(contrasts / _SATURATION)
    earlier = np.maximum.accumulate(np.maximum(scores - NOISE_CONTRAST, 0), axis=1)
    scores[:, STEPS:] -= earlier[:, :-STEPS]
    scores[:, : LEAD - STEPS] = -_SATURATION
    return scores


def along_slopes(tree: ReceiverTree, scores: Real, columns: Real, cost: float = _FIRM) -> Real:
    """The best columns whose slopes are like those of the `columns`. A long step is less sure."""
    steps = tree.steps(columns)
    return tree.follow(scores, cost / (STEPS + 2 * np.abs(steps)), steps)


def stacked(section: Section, tree: ReceiverTree, columns: Real) -> Section:
    """Each trace with its neighbours, along the slope of the `columns`."""
    every, total = np.arange(section.samples.shape[1]), np.zeros_like(section.samples)
    for rows, later in zip(tree.around.T[:_STACKED], tree.moveouts(columns).T, strict=False):
        total += between_samples(section.samples[rows], later[:, None] + every)
    return replace(section, samples=total)


def _possible(tree: ReceiverTree, columns: Real, width: int) -> Mask:
    """(n, width). No wave is twice as fast on its way as those that reach the far traces.

    A correlated record is full of noise before that.
    """
    far = tree.distance >= np.quantile(tree.distance, 2 / 3)
    slowness = np.median((columns - LEAD)[far] / (tree.distance[far] + 1e-300))
    earliest = LEAD - STEPS / 2 + np.clip(slowness * tree.distance / 2, 0, width)
    return np.arange(width) >= earliest[:, None]


def detect(section: Section, tree: ReceiverTree) -> tuple[Real, Real]:
    """Each trace's column (n,), and the `firstness` (n, nt) of the stacks that gave it."""
    contrasts = contrast(section)
    columns = tree.follow(firstness(contrasts), _LOOSE / STEPS)
    possible = _possible(tree, columns, contrasts.shape[1])
    scores = firstness(contrasts * possible)
    columns = tree.follow(scores, _LOOSE / STEPS)
    for _ in range(2):
        columns = along_slopes(tree, scores, columns)
    scores = firstness(contrast(stacked(section, tree, columns)) * possible)
    return along_slopes(tree, scores, columns), scores
