"""Sources that are reversed, uneven, or unlike each other."""

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real, complex_median
from parwri.methods.screening.screen import Screen
from parwri.methods.screening.statistics import FEWEST, detrended, instrumental, scatter
from parwri.physics.neighbours import nearest


def _typical_sizes(screen: Screen, present: Mask) -> Real:
    """Each `present` source's median trace, in the data over that in the start."""
    recorded = screen.total(lambda p: np.abs(p.data) ** 2)
    modelled = screen.total(lambda p: np.abs(p.unit * np.median(np.abs(p.wavelet[present]))) ** 2)
    ratios = np.sqrt(recorded / (modelled + 1e-300))
    return screen.spectra.source_medians(ratios, screen.live)[present] + 1e-100


def _factors(wavelets: Complex, sizes: Real, points: Real) -> Real:
    """From the sources' `wavelets` (nf, n) and typical `sizes` (n,)."""
    rough = detrended(wavelets, points)
    size, along = np.log(np.abs(rough)).mean(axis=0), np.cos(np.angle(rough))
    # A shot's strength scales all of its traces, so their median must tell the same.
    check = np.log(np.abs(detrended(sizes[None], points)[0]))
    beside = nearest(points, 1)[:, 0]
    apart, together = (scatter(x - x[beside]) for x in (size - check, size + check))
    alike = np.median(along) > tuning.AGREEING
    signs = np.where(alike & (along < -tuning.AGREEING).all(axis=0), -1.0, 1.0)
    if len(points) >= FEWEST and 3 * apart < together and instrumental(wavelets, points):
        return signs * np.exp(-size)
    least = max(tuning.OUTLIER * scatter(size), tuning.SOURCE_LEVEL_OFF)
    misfired = alike & (np.minimum(np.abs(size), check * np.sign(size)) > least)
    return signs * np.exp(-size * misfired)


def level_sources(screen: Screen) -> bool:
    """Gives the sources their factors, or returns True if each needs a wavelet of its own."""
    present = screen.source_counts(screen.live) >= 3
    if present.sum() < 3:
        return False
    points = screen.spectra.survey.sources[present]
    wavelets = np.array([p.wavelet[present] for p in screen.predictions]) + 1e-100
    screen.source_factors[present] = _factors(wavelets, _typical_sizes(screen, present), points)
    # Phases that owe nothing to the next source's, and make most of the misfit, are the shots'.
    wavelets *= screen.source_factors[present]
    steps = np.mean(np.angle(wavelets / wavelets[:, nearest(points, 1)[:, 0]]) ** 2)
    whole = np.mean(np.angle(wavelets / complex_median(wavelets)[:, None]) ** 2)
    shared = 1 / screen.source_factors + 0j
    left = np.mean([p.cost / p.shared_cost(shared) for p in screen.predictions])
    independent = steps > whole / 2 > tuning.UNEVEN**2
    each = bool(len(points) >= FEWEST and independent and left < 1 / 2)
    if each:
        screen.source_factors[:] = 1
    screen.predict()
    return each
