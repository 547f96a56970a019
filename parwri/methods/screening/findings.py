"""The screening's steps in their order, and what they find."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Mask, Real, complex_median
from parwri.methods.screening.receivers import judge_receivers, level_receivers
from parwri.methods.screening.screen import Screen
from parwri.methods.screening.sources import level_sources
from parwri.methods.screening.statistics import FEWEST, scatter
from parwri.methods.screening.traces import clearly_bad, find_outliers, keep_scatterers


@dataclass(frozen=True, eq=False)
class Findings:
    """For the whole survey, and the same on all ranks.

    bad: single traces that make no sense. doubtful: some are at least out of line.
    dead: receivers that make none.
    source_factors, receiver_factors: real factors on the data.
    each: every source needs a wavelet of its own. phase: amplitudes stray more than phases.
    wavelets: (nf, sources that have traces), after the factors. turn: the phases' scatter (rad).
    """

    bad: Mask
    doubtful: bool
    dead: Mask
    source_factors: Real
    receiver_factors: Real
    each: bool
    phase: bool
    wavelets: Complex
    turn: float


def _scatters(screen: Screen, wavelet: Complex) -> tuple[float, float]:
    """Of the log amplitudes and of the phases (rad) at the lowest frequency, for `wavelet` (ns,).

    A lens changes amplitudes too. So only their trend with distance counts, which spreading
    and radiation patterns make, and their jumps from trace to trace.
    """
    spectra, live, lowest = screen.spectra, screen.live, screen.predictions[0]
    ratio = np.ones(len(live), complex)
    ratio[live] = lowest.data[live] / ((wavelet[screen.shot] * lowest.unit)[live] + 1e-300) + 1e-300
    size, jumps = np.log(np.abs(ratio)), np.full(len(live), np.nan)
    for gather in spectra.gathers:
        before, middle, after = gather.traces.start + gather.triples(live[gather.traces])
        jumps[middle] = size[before] - 2 * size[middle] + size[after]
    roughness = scatter(spectra.sample(jumps, np.isfinite(jumps))) / 6**0.5
    ratio, distance = (spectra.sample(x, live) for x in (ratio, spectra.local.distances))
    by_distance = np.log(np.abs(ratio))[np.argsort(distance, kind="stable")]
    trend = [np.median(part) for part in np.array_split(by_distance, min(FEWEST, len(ratio)))]
    turn = scatter(np.angle(ratio / complex_median(ratio / np.abs(ratio))))
    return float(np.hypot(np.std(trend), roughness)), turn


def examine(screen: Screen) -> Findings:
    """Collective."""
    screen.predict()  # which measures λ
    find_outliers(screen)
    judge_receivers(screen)
    if level_receivers(screen):
        find_outliers(screen)
    keep_scatterers(screen)
    screen.predict()
    each = level_sources(screen)

    counts = screen.source_counts(screen.live)
    wavelets = np.array([p.wavelet for p in screen.predictions])
    lowest = wavelets[0] if each else np.full(len(counts), complex_median(wavelets[0, counts > 0]))
    size, turn = _scatters(screen, lowest)
    return Findings(
        bad=screen.spectra.joined(clearly_bad(screen)),
        doubtful=bool(screen.source_counts(screen.bad).any()),
        dead=screen.dead,
        source_factors=screen.source_factors,
        receiver_factors=screen.receiver_factors,
        each=each,
        phase=size > turn,
        wavelets=wavelets[:, counts > 0],
        turn=turn,
    )
