"""A survey in a few numbers for each frequency, shot and channel, before any model is tried."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Mask, Real
from parwri.inputs.traces.editing import coherence, loud_traces, silent_frequencies
from parwri.physics.survey import Spectra, Survey


@dataclass(frozen=True, eq=False)
class Overview:
    """`survey` has all traces in the files, and `left_out` marks them by the reason.

    level, noise: (nf,), the traces' typical amplitude, and the part of it with a random phase.
    shots, receivers: each one's level against traces at the same distance, NaN where it has none.
    """

    survey: Survey
    left_out: dict[str, Mask]
    frequency: Real
    level: Real
    noise: Real
    silent: Mask
    shots: Real
    receivers: Real


def _levels(spectra: Spectra, live: Mask) -> tuple[Real, Real]:
    size = np.abs(spectra.values[:, live])
    size = np.log(np.sqrt(np.sum(size**2, axis=0)))
    distance = spectra.survey.distances[live]
    for part in np.array_split(np.argsort(distance), max(1, min(40, len(distance) // 20))):
        size[part] -= np.median(size[part])
    table = np.ma.masked_all(live.shape)
    table[live] = size
    shots, receivers = (np.exp(np.ma.median(table, axis=axis).filled(np.nan)) for axis in (1, 0))
    return shots, receivers


def overview(whole: Survey, wanted: Mask, spectra: Spectra) -> Overview:
    """`wanted` marks the traces of the `whole` survey that the job does not exclude."""
    heard = (
        spectra.survey.mask & np.isfinite(spectra.values).all(axis=0) & spectra.values.any(axis=0)
    )
    spectra = replace(spectra, survey=replace(whole, mask=wanted & heard))
    loud = loud_traces(spectra)
    live = wanted & heard & ~loud
    left_out = {"excluded by the job": whole.mask & ~wanted, "dead": wanted & ~heard, "loud": loud}
    level = np.median(np.abs(spectra.values[:, live]), axis=1)
    # Phase errors of variance σ² leave second differences a coherence of exp(−3σ²).
    found = np.clip(coherence(spectra.values, live)[0], 1e-9, 1)
    noise = level * np.sqrt(np.minimum(-2 * np.log(found) / 3, 1))
    silent = silent_frequencies(replace(spectra, survey=replace(whole, mask=live)))
    return Overview(
        whole, left_out, spectra.frequency, level, noise, silent, *_levels(spectra, live)
    )
