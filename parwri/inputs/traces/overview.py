"""A survey in a few numbers for each frequency, shot and channel, before any model is tried."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Mask, Real
from parwri.errors import InputError
from parwri.inputs.traces.editing import coherence, heard_traces, loud_traces, silent_frequencies
from parwri.physics.gathers import Spectra
from parwri.physics.survey import Survey

_MOST_RANGES, _LEAST_TRACES = 40, 20  # of distance, in which levels are compared; in each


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


def _levels(spectra: Spectra) -> tuple[Real, Real]:
    size = np.log(np.linalg.norm(spectra.values, axis=0))
    distance, every = spectra.local.distances, np.ones(len(size), bool)
    sizes, distances = spectra.sample(np.array([size, distance]), every)
    ranges = int(np.clip(len(sizes) // _LEAST_TRACES, 1, _MOST_RANGES))
    parts = np.array_split(np.argsort(distances, kind="stable"), ranges)
    centres, levels = ([np.median(x[part]) for part in parts] for x in (distances, sizes))
    size -= np.interp(distance, centres, levels)
    shots, receivers = spectra.source_medians(size, every), spectra.receiver_medians(size, every)
    return np.exp(shots), np.exp(receivers)


def overview(name: str, whole: Survey, wanted: Survey, spectra: Spectra) -> Overview:
    """`wanted` has the traces of the `whole` survey that the job does not exclude. Collective.

    Raises InputError, with the data's `name`, if all of those are zero or not finite.
    """
    spectra = spectra.where(heard_traces(spectra) & (spectra.survey.places_in(wanted) >= 0))
    with spectra.ranks.agreeing():
        if not spectra.survey.count:
            raise InputError(f"{name}: all traces are zero or not finite")
    loud = loud_traces(spectra)
    excluded = whole.places_in(wanted) < 0
    left_out = {
        "excluded by the job": excluded,
        "dead": ~excluded & (whole.places_in(spectra.survey) < 0),
        "loud": whole.places_in(spectra.survey.where(loud)) >= 0,
    }
    spectra = spectra.where(~loud)
    every = np.ones(spectra.local.count, bool)
    level = np.median(spectra.sample(np.abs(spectra.values), every), axis=1)
    found, chance = coherence(spectra)
    # Phase errors of variance σ² leave second differences a coherence of exp(−3σ²).
    noise = level * np.sqrt(np.minimum(-2 * np.log(np.clip(found, 1e-9, 1)) / 3, 1))
    silent = silent_frequencies(spectra.frequency, found, chance)
    return Overview(whole, left_out, spectra.frequency, level, noise, silent, *_levels(spectra))
