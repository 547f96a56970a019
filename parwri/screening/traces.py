"""This module predicts each trace from all others, and finds the traces that make no sense."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from parwri import tuning
from parwri.arrays import Array, Complex, Mask, Real, complex_median, robust_deviation
from parwri.misfits.covariance import ResidualCovariance, usual
from parwri.misfits.noise import NoiseMeter, penalty_for
from parwri.misfits.wavelet import WaveletEstimation
from parwri.simulation.covariance import Modes
from parwri.survey.gathers import Spectra
from parwri.survey.neighbours import nearest, spacing, triples

FEWEST = 8  # stations or traces, for a statistic
_PASSES = 6
_SPOILT = 4  # neighbours, whose predictions a bad trace spoils most


@dataclass(frozen=True, eq=False)
class Prediction:
    """This predicts one frequency. Each gather has its own wavelet, so source levels do not matter.

    This rank's traces have the `data` with their factors, the start's `unit` data, what all other
    traces have `predicted`, and the squared miss over its variance (`studentized`). All gathers
    have a `wavelet` and its `strength` unitᴴ C⁻¹ unit. `cost` is the whole misfit.
    """

    covariance: ResidualCovariance
    data: Complex
    unit: Complex
    predicted: Complex
    studentized: Real
    wavelet: Complex
    strength: Real
    cost: float

    def shared_cost(self, wavelet: Complex) -> float:
        """Return the `cost` if all gathers had to take one multiple of this `wavelet` (ns,)."""
        weight = self.strength * wavelet.conj()
        factor = np.sum(weight * self.wavelet) / np.sum(weight * wavelet)
        apart = np.abs(self.wavelet - factor * wavelet)
        return self.cost + float(np.sum(self.strength * apart**2))


class _Predictor:
    """This predicts `spectra` of one frequency. Each prediction measures the λ of the next."""

    def __init__(self, spectra: Spectra, unit: Complex, modes: Modes, used: Mask) -> None:
        self._spectra, self._modes, self._penalty = spectra, modes, 1.0
        self._data, self._unit = spectra.values[0] * used, unit * used
        self._meter = NoiseMeter(spectra, modes, used)
        self.size = float(np.median(spectra.sample(np.abs(self._data) ** 2, used))) or 1.0

    def __call__(self, live: Mask, gain: Real) -> Prediction:
        spectra, data, unit = self._spectra, self._data * gain, self._unit
        covariance = ResidualCovariance(self._modes, self._penalty, live)
        weighted = covariance.solve(unit).conj()
        strength = np.maximum(spectra.sums(weighted * unit).real, np.finfo(float).tiny)
        wavelet = WaveletEstimation("each").fit(
            spectra.omega[0], spectra.sums(weighted * data), strength, spectra
        )
        residual = data - wavelet[spectra.local.shot] * unit
        waves = covariance.waves(residual)
        y = covariance.precision * (residual - waves)
        precision = np.where(live, covariance.diagonal(), 1)
        self._penalty = penalty_for(self._meter(np.where(live, residual, waves)))
        return Prediction(
            covariance,
            data,
            unit,
            predicted=data - np.where(live, y / precision, residual - waves),
            studentized=np.abs(y) ** 2 / precision,
            wavelet=spectra.joined(wavelet),
            strength=spectra.joined(strength),
            cost=float(spectra.ranks.sum(np.vdot(residual, y).real)),
        )


class Screen:
    """This examines the `used` traces of a few frequencies against the start's `unit` data.

    It holds the findings so far: this rank's `bad` traces, the `dead` receivers, and real factors
    on the data of each source and each receiver. Every call is collective.
    """

    def __init__(self, spectra: Spectra, unit: Complex, modes: list[Modes], used: Mask) -> None:
        self.spectra, self.used = spectra, used
        self.shot, self.receiver = spectra.listed.shot, spectra.listed.receiver
        self._predictors = [
            _Predictor(spectra.select([row]), unit[row], modes[row], used)
            for row in range(len(modes))
        ]
        sources, receivers = spectra.survey.shape
        self.bad, self.dead = np.zeros_like(used), np.zeros(receivers, bool)
        self.source_factors, self.receiver_factors = np.ones(sources), np.ones(receivers)
        self.predictions: list[Prediction] = []

    @property
    def live(self) -> Mask:
        return self.used & ~self.bad & ~self.dead[self.receiver]

    def predict(self) -> None:
        """Predict the traces again, after the findings have changed."""
        gain = self.source_factors[self.shot] * self.receiver_factors[self.receiver]
        self.predictions.clear()
        self.predictions += [predictor(self.live, gain) for predictor in self._predictors]

    def total(self, part: Callable[[Prediction], Array]) -> Real:
        """Sum a `part` of the predictions over the frequencies, each relative to its energy."""
        pairs = zip(self.predictions, self._predictors, strict=True)
        return np.sum([part(found) / predictor.size for found, predictor in pairs], axis=0)

    def source_counts(self, chosen: Mask) -> Array:
        """Return how many of the `chosen` traces each source has, (ns,)."""
        return self.spectra.joined(self.spectra.sums(chosen))

    def receiver_counts(self, chosen: Mask) -> Array:
        """Return how many of the `chosen` traces each receiver has, (nr,)."""
        return self.spectra.ranks.sum(np.bincount(self.receiver[chosen], minlength=len(self.dead)))


def scatter(values: Real) -> float:
    """Return a standard deviation that outliers do not affect."""
    if not values.size:
        return 0.0
    return robust_deviation(values - np.median(values))


def instrumental(factors: Complex, points: Real) -> bool:
    """Return whether the sizes of `factors` (..., n) jump between stations more than an earth's."""
    before, middle, after = (factors[..., rows] for rows in triples(points))
    ratios = before * after / middle**2  # whose logarithm has six times a station's variance
    size = scatter(np.log(np.abs(ratios))) / 6**0.5
    phase = scatter(np.angle(ratios**2) / 2) / 6**0.5
    return size > max(tuning.UNEVEN, tuning.AMPLITUDE_TO_PHASE_SCATTER * phase)


def detrended(values: Array, points: Real) -> Complex:
    """Divide `values` (nf, n) by the median of as many nearby `points` as predict them best."""
    trends = [complex_median(values)[:, None] + 0 * values]
    for count in (16, 4):
        if len(points) >= 2 * count:
            trends.append(complex_median(values[:, nearest(points, count)]))
    # A narrower trend must clearly be better, since it holds more of the stations' own scatter.
    best = int(np.argmin([np.median(np.abs(values - t)) * 1.1**i for i, t in enumerate(trends)]))
    return values / np.where(trends[best] == 0, 1, trends[best])


def find_outliers(screen: Screen) -> None:
    """Mark bad traces. Each pass takes a neighbourhood's worst, which makes the others look bad."""
    spectra, gathers = screen.spectra, screen.spectra.gathers
    for _ in range(_PASSES):
        screen.predict()
        live = screen.live
        studentized = screen.total(lambda p: p.studentized) * live
        error = screen.total(lambda p: np.abs(p.data - p.predicted) ** 2)
        size = usual(gathers, live, screen.total(lambda p: np.abs(p.data) ** 2))
        found = studentized > tuning.OUTLIER**2 * usual(gathers, live, studentized)
        found &= error > size / 4
        found &= (spectra.sums(live) > FEWEST)[spectra.local.shot]
        for gather in gathers:
            if found[gather.traces].any():
                own = studentized[gather.traces]
                found[gather.traces] &= own >= own[gather.neighbours[:, :_SPOILT]].max(axis=1)
        if not any(spectra.ranks.gather(found.any())):
            return
        screen.bad |= found
    screen.predict()


def clearly_bad(screen: Screen) -> Mask:
    """Return the bad traces that are also far from their prediction relative to its size.

    Next to a source, a trace is by right much larger than its neighbours, and so is its error.
    """
    error = screen.total(lambda p: np.abs(p.data - p.predicted) ** 2)
    return screen.bad & (error > screen.total(lambda p: np.abs(p.predicted) ** 2) / 4)


def keep_scatterers(screen: Screen) -> None:
    """Unmark patches over several shots and channels, which are scatterers near the stations."""
    spectra, survey = screen.spectra, screen.spectra.survey
    everywhere = spectra.joined(screen.bad)
    bad = np.flatnonzero(everywhere)
    if not len(bad):
        return
    steps = spectra.joined(np.array([spacing(gather.receivers) for gather in spectra.gathers]))
    faulty = survey.where(bad)
    shot, receiver = faulty.shot, faulty.receiver
    sources = survey.sources[shot] / (spacing(survey.sources) or 1.0)
    receivers = survey.receivers[receiver] / (np.median(steps[shot]) or 1.0)
    pairs = KDTree(np.hstack([sources, receivers])).query_pairs(
        1.5, p=np.inf, output_type="ndarray"
    )
    touching = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(bad), len(bad)))
    count, patch = connected_components(touching, directed=False)
    rows, traces = np.unique(np.column_stack([patch, shot]), axis=0, return_counts=True)
    wide_shots = np.bincount(rows[traces > 1, 0], minlength=count)
    everywhere[bad[wide_shots[patch] > 1]] = False
    screen.bad = everywhere[spectra.span]
