"""This module predicts each trace from all others, and so finds the faults of a recording.

Those are single traces that make no sense, and sources that are reversed, uneven or unlike each
other. Reversed, dead or unevenly coupled receivers show too, if several shots use them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree
from scipy.special import chdtrc, stdtr

from parwri import tuning
from parwri.arrays import (
    Array,
    Complex,
    Index,
    Mask,
    Real,
    complex_median,
    robust_deviation,
    rounded,
)
from parwri.misfits.covariance import NoiseMeter, ResidualCovariance, penalty_for, usual
from parwri.misfits.wavelet import WaveletEstimation
from parwri.simulation.covariance import Modes
from parwri.survey.gathers import Spectra, nearest, spacing, triples

FEWEST = 8  # stations or traces, for a statistic
_PASSES = 6
_CHANCE = 0.05  # the level of significance
_SPOILT = 4  # neighbours, whose predictions a bad trace spoils most

# CG tolerances: a loose one for decisions, and a tight one for the same factors on any rank count.
_LOOSE, _TIGHT = 1e-3, 1e-10
_MOST_ITERATIONS = 500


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

    def _fit(self, covariance: ResidualCovariance, data: Complex) -> tuple[Complex, Real]:
        """Return the wavelet and its strength for each of this rank's gathers."""
        spectra, weighted = self._spectra, covariance.solve(self._unit).conj()
        strength = np.maximum(spectra.sums(weighted * self._unit).real, np.finfo(float).tiny)
        wavelet = WaveletEstimation("each").fit(
            spectra.omega[0], spectra.sums(weighted * data), strength, spectra
        )
        return wavelet, strength

    def wavelets(self, chosen: Mask, gain: Real) -> Complex:
        """Return the wavelet of every gather (ns,), as its `chosen` traces alone give it."""
        covariance = ResidualCovariance(self._modes, self._penalty, chosen)
        return self._spectra.joined(self._fit(covariance, self._data * gain)[0])

    def __call__(self, live: Mask, gain: Real) -> Prediction:
        spectra, data, unit = self._spectra, self._data * gain, self._unit
        covariance = ResidualCovariance(self._modes, self._penalty, live)
        wavelet, strength = self._fit(covariance, data)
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

    @property
    def _gain(self) -> Real:
        return self.source_factors[self.shot] * self.receiver_factors[self.receiver]

    def predict(self) -> None:
        """Predict the traces again, after the findings have changed."""
        live, gain = self.live, self._gain
        self.predictions.clear()
        self.predictions += [predictor(live, gain) for predictor in self._predictors]

    def far_wavelets(self) -> Complex:
        """Return the wavelets (nf, ns) that the further half of each gather's traces gives."""
        live, gain, distances = self.live, self._gain, self.spectra.local.distances
        far = live & (distances >= self.spectra.source_medians(distances, live)[self.shot])
        return np.array([each.wavelets(far, gain) for each in self._predictors])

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
    """Return whether the sizes of `factors` (..., n) jump between stations more than an earth's.

    An earth and noise scatter phases at least as much as log amplitudes, and a gain turns no phase.
    """
    before, middle, after = (factors[..., rows] for rows in triples(points))
    ratios = before * after / middle**2  # whose logarithm has six times a station's variance
    size = scatter(np.log(np.abs(ratios))) / 6**0.5
    phase = scatter(np.angle(ratios**2) / 2) / 6**0.5
    return size**2 - phase**2 > tuning.UNEVEN**2


def predictive_share(first: Real, second: Real) -> float:
    """Return the share of the stations' log levels that holds for data that were left out.

    Two separate parts of the data give the `first` and the `second` estimate. What they have in
    common is signal, and so this is the Wiener factor of their mean.
    """
    common, apart = scatter(first + second), scatter(first - second)
    return 1 - (apart / common) ** 2 if common > apart else 0.0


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


def _agreement(screen: Screen) -> tuple[Real, Real]:
    """Return each receiver's median correlation with its prediction, and median amplitude ratio."""
    cross = screen.total(lambda p: (p.predicted.conj() * p.data).real)
    own = screen.total(lambda p: np.abs(p.data) ** 2)
    other = screen.total(lambda p: np.abs(p.predicted) ** 2)
    tiny = np.finfo(float).tiny

    def median(values: Real) -> Real:
        return np.nan_to_num(screen.spectra.receiver_medians(values, screen.used), nan=1.0)

    return median(cross / (np.sqrt(own * other) + tiny)), median(np.sqrt(own / (other + tiny)))


def check_receivers(screen: Screen) -> None:
    """Test suspect receivers against the others, and fix their polarity or gain, or drop them."""
    counts, bad = screen.receiver_counts(screen.used), screen.receiver_counts(screen.bad)
    suspect = (counts > 2) & ((4 * bad > counts) | (_agreement(screen)[0] < -0.5))
    if not 0 < suspect.sum() <= np.count_nonzero(counts) / 4:  # with more, the model is at fault
        return
    often = 2 * bad > counts
    screen.dead, screen.bad = suspect, np.zeros_like(screen.bad)
    find_outliers(screen)
    cosine, ratio = _agreement(screen)
    apart = often & (np.abs(np.log(ratio + 1e-300)) > tuning.RECEIVER_LEVEL_OFF)
    usable = suspect & (np.abs(cosine) > tuning.AGREEING)
    factors = np.sign(cosine) / np.where(apart, ratio, 1)
    screen.receiver_factors[usable] = factors[usable]
    screen.dead = suspect & often & ~usable
    find_outliers(screen)


def _least_squares(screen: Screen, unknown: Index, count: int, tolerance: float) -> Complex:
    """Return the `count` factors of least misfit, where `unknown` gives each trace's factor."""
    predictions, ranks = screen.predictions, screen.spectra.ranks

    def summed(values: list[Array]) -> Complex:
        scaled = (x / (p.cost or 1) for x, p in zip(values, predictions, strict=True))
        total = np.asarray(sum(scaled))
        real = np.bincount(unknown, total.real, count)
        imaginary = np.bincount(unknown, total.imag, count)
        return ranks.sum(real + 1j * imaginary)

    def transposed(changes: list[Complex]) -> Complex:
        pairs = zip(predictions, changes, strict=True)
        return summed([p.data.conj() * p.covariance.solve(change) for p, change in pairs])

    diagonal = summed([np.abs(p.data) ** 2 * p.covariance.diagonal() for p in predictions]).real
    # The damping leaves what is smooth, and so may be the earth's, to the inversion.
    damping = 0.01 * diagonal + 1e-9 * diagonal.max()

    def normal(x: Complex) -> Complex:
        return transposed([p.data * x[unknown] for p in predictions]) + damping * x

    found = cg(
        LinearOperator((count, count), normal, dtype=complex),
        transposed([p.wavelet[screen.shot] * p.unit - p.data for p in predictions]),
        M=LinearOperator((count, count), lambda x: x / (diagonal + damping), dtype=complex),
        rtol=tolerance,
        maxiter=_MOST_ITERATIONS,
    )[0]
    return 1 + found


def level_receivers(screen: Screen) -> bool:
    """Apply least-squares gains if half of the shots predict the others'. Return whether so."""
    present: Mask = screen.receiver_counts(screen.live) >= 3
    if present.sum() < FEWEST:
        return False
    count, points = len(present), screen.spectra.survey.receivers[present]

    def rough(factors: Complex) -> Complex:
        return detrended(factors[None, present], points)[0]

    if not instrumental(rough(_least_squares(screen, screen.receiver, count, _LOOSE)), points):
        return False
    half = np.cumsum(screen.source_counts(screen.live) > 0) % 2
    unknown = half[screen.shot] * count + screen.receiver
    halves = _least_squares(screen, unknown, 2 * count, _LOOSE).reshape(2, count)
    first, second = (np.log(np.abs(rough(factors))) for factors in halves)
    if (share := predictive_share(first, second)) < 1 / 2:
        return False
    factors = rough(_least_squares(screen, screen.receiver, count, _TIGHT))
    screen.receiver_factors[present] *= rounded(np.abs(factors) ** rounded(share, 4), 12)
    return True


def _typical_sizes(screen: Screen, present: Mask) -> Real:
    """Return each `present` source's median ratio of recorded to modelled trace amplitude."""
    recorded = screen.total(lambda p: np.abs(p.data) ** 2)
    modelled = screen.total(lambda p: np.abs(p.unit * np.median(np.abs(p.wavelet[present]))) ** 2)
    ratios = np.sqrt(recorded / (modelled + 1e-300))
    return screen.spectra.source_medians(ratios, screen.live)[present] + 1e-100


def _predicts(levels: Real, others: Real) -> bool:
    """Return whether the `levels` (n,) explain more of the `others` (n,) than chance would."""
    if np.var(others - levels) >= np.var(others):
        return False
    correlation, freedom = np.corrcoef(levels, others)[0, 1], len(levels) - 2
    student = correlation * np.sqrt(freedom / max(1 - correlation**2, 1e-12))
    return bool(stdtr(freedom, -student) < _CHANCE)


def _shares(levels: Real, far: Real, variances: Real) -> Real:
    """Return how much of each source's mean log level to apply, from `levels` (nf, n).

    The loud near traces decide the levels, and a wrong spreading makes those depend on the nearest
    offset. So the lowest frequency's levels must predict those that the `far` traces (nf, n) give
    at the next. An error of the start may change both alike, so the levels must also exceed the
    `variances` (n,) that any earth would give them.
    """
    freedom, found = len(variances) - 1, np.var(levels.mean(axis=0), ddof=1)
    signal = float(found - variances.mean())
    by_chance = chdtrc(freedom, freedom * found / (variances.mean() + 1e-12))
    if by_chance > _CHANCE or signal < tuning.UNEVEN**2 or not _predicts(levels[0], far[-1]):
        return np.zeros(len(variances))
    return rounded(signal / (signal + variances), 6)


def _source_factors(
    wavelets: Complex, far_wavelets: Complex, variances: Real, sizes: Real, points: Real
) -> Real:
    """Return the sources' signs and gains, from their `wavelets` (nf, n) and `sizes` (n,).

    The `variances` (n,) are those of the wavelets' log sizes.
    """
    rough = detrended(wavelets, points)
    levels, along = np.log(np.abs(rough)), np.cos(np.angle(rough))
    size = levels.mean(axis=0)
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
    shares = misfired.astype(float)
    if alike and np.sum(~misfired) >= 3:
        far = np.log(np.abs(detrended(far_wavelets, points)))
        shares[~misfired] = _shares(levels[:, ~misfired], far[:, ~misfired], variances[~misfired])
    return signs * np.exp(-size * shares)


def level_sources(screen: Screen) -> bool:
    """Set the sources' factors, or return True if each source needs a wavelet of its own."""
    present = screen.source_counts(screen.live) >= 3
    if present.sum() < 3:
        return False
    points = screen.spectra.survey.sources[present]
    wavelets = np.array([p.wavelet[present] for p in screen.predictions]) + 1e-100
    count = screen.source_counts(screen.live).sum()
    spreads = np.array([p.cost / count / p.strength[present] for p in screen.predictions])
    variances = np.mean(spreads / np.abs(wavelets) ** 2, axis=0) / 2
    sizes = _typical_sizes(screen, present)
    far = screen.far_wavelets()[:, present] + 1e-100
    screen.source_factors[present] = _source_factors(wavelets, far, variances, sizes, points)
    # Phases that are independent between neighbours, and dominate the misfit, belong to the shots.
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


@dataclass(frozen=True, eq=False)
class Findings:
    """This holds what the screening found in the whole survey. It is the same on all ranks.

    bad, dead: which single traces, and which whole receivers, are unusable.
    doubtful: whether any trace is an outlier, even if it is not clearly bad.
    source_factors, receiver_factors: the real factors that correct the data.
    each: whether every source needs a wavelet of its own.
    phase: whether the amplitudes scatter more than the phases, whose scatter (rad) is `turn`.
    wavelets: the wavelets after the factors, (nf, sources that have traces).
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
    """Return the scatter of the log amplitudes and of the phases (rad) at the lowest frequency.

    `wavelet` is (ns,). Focusing changes amplitudes too, so only their jumps from trace to trace
    count, and their trend with distance, which comes from spreading and radiation patterns.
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
    """Run all steps of the screening, and return the findings. Collective."""
    screen.predict()  # this also estimates λ
    find_outliers(screen)
    check_receivers(screen)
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
