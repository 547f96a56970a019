"""Faults of the recording, told from errors of the model by what no wave could have done.

Where receivers oversample the waves, any earth leaves a residual that is smooth along them, so a
trace is predicted by its neighbours however poor the model is. And what an earth does to log
amplitudes between neighbouring stations, or on average with distance, it does to phases too. So
amplitudes that vary more in those ways are the instruments'.

Rows are sources and columns receivers, or the other way round after reciprocity.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import find_objects, label
from scipy.spatial import KDTree

from parwri import tuning
from parwri.arrays import Array, Complex, Mask, Real, dots
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.noise import Eigenbasis
from parwri.methods.residuals.robust import usual
from parwri.parallel.comm import Comm
from parwri.physics.survey import Survey

_PASSES = 6
_FEWEST = 8  # stations or traces, for a statistic


def _scatter(values: Real) -> float:
    """A standard deviation that outliers leave alone."""
    return 1.48 * float(np.median(np.abs(values - np.median(values))))


def _instrumental(factors: Complex) -> bool:
    """Whether the sizes of `factors` (..., n) jump from station to station more than an earth's."""
    bends = factors[..., 2:] * factors[..., :-2] / factors[..., 1:-1] ** 2
    size, phase = (_scatter(x) / 6**0.5 for x in (np.log(np.abs(bends)), np.angle(bends**2) / 2))
    return size > max(tuning.UNEVEN, tuning.UNEARTHLY * phase)


def _median(values: Array) -> Complex:
    return np.median(values.real, axis=-1) + 1j * np.median(values.imag, axis=-1)


def _rough(values: Array, points: Real) -> Complex:
    """`values` (nf, n) over their trend.

    The trend is the median of so many of the nearest other `points` as predict them best.
    """
    trends = [_median(values)[:, None] + 0 * values]
    for count in (c for c in (16, 4) if len(points) >= 2 * c):
        trends.append(_median(values[:, KDTree(points).query(points, count + 1)[1][:, 1:]]))
    # A narrower trend must clearly be better, since it holds more of the stations' own scatter.
    best = int(np.argmin([np.median(np.abs(values - t)) * 1.1**i for i, t in enumerate(trends)]))
    return values / np.where(trends[best] == 0, 1, trends[best])


@dataclass
class _Frequency:
    """The data and the start's unit data, (ns, nr), with Q/ξ."""

    data: Complex
    unit: Complex
    q: Complex
    basis: Eigenbasis
    penalty: float = 1.0

    def fit(self, live: Mask, gain: Real) -> None:
        """With a wavelet for each row, so that the rows' factors disturb nothing."""
        self.scaled = self.data * gain
        self.covariance = ResidualCovariance(self.q, self.penalty, live)
        weighted = self.covariance.solve(self.unit)
        self.strength = np.maximum(dots(weighted, self.unit).real, np.finfo(float).tiny)
        self.wavelet = dots(weighted, self.scaled) / self.strength
        residual = self.scaled - self.wavelet[:, None] * self.unit
        y, precision = (
            self.covariance.solve(residual),
            np.where(live, self.covariance.diagonal(), 1),
        )
        self.cost, self.surprise = float(dots(residual, y).real.sum()), np.abs(y) ** 2 / precision
        # What all other traces say of each one.
        self.predicted = self.scaled - np.where(live, y / precision, residual - y @ self.q.T)
        filled = np.where(live, residual, y @ self.q.T)
        self.penalty = float(
            np.clip(self.basis.spectrum(filled).noise()[0], tuning.CLEAN_PENALTY, 1)
        )

    def shared_cost(self, wavelet: Complex) -> float:
        """`cost` if the rows had to take one multiple of this `wavelet` (ns,)."""
        weight = self.strength * wavelet.conj()
        factor = np.sum(weight * self.wavelet) / np.sum(weight * wavelet)
        return self.cost + float(
            np.sum(self.strength * np.abs(self.wavelet - factor * wavelet) ** 2)
        )


class Screening:
    """For a few frequencies' `data` and `unit` data (nf, ns, nr), and their Q, on `used` traces.

    bad: single traces that make no sense. dead: columns that do not. rows, columns: real factors
    on the data. each: every row needs a wavelet of its own. phase: amplitudes cannot be trusted.
    wavelets: (nf, rows that have traces), after the factors. turn: the phases' scatter (rad).
    """

    def __init__(
        self, survey: Survey, used: Mask, data: Complex, unit: Complex, q: Complex
    ) -> None:
        self._survey, self._used = survey, used
        bases = [Eigenbasis(matrix, used, Comm()) for matrix in q]
        self._all = [
            _Frequency(d * used, u * used, matrix / basis.xi, basis)
            for d, u, matrix, basis in zip(data, unit, q, bases, strict=True)
        ]
        self.bad, self.dead = np.zeros_like(used), np.zeros(used.shape[1], bool)
        self.rows, self.columns = np.ones(len(used)), np.ones(used.shape[1])
        self.each = False
        self._fit()
        self._find_outliers()
        self._judge_columns()
        if self._level_columns():
            self._find_outliers()
        self._spare_patches()
        self._fit()
        self._level_rows()
        self.wavelets = np.array([f.wavelet for f in self._all])[:, self._live.any(axis=1)]
        size, self.turn = self._compare()
        # The larger the scatter, the less it need exceed the phases' to be beyond doubt.
        mild, gross = tuning.MISLEADING
        misleading = size > min(max(mild, tuning.UNEARTHLY * self.turn), max(gross, self.turn))
        self.phase = bool(misleading and self._live.sum() > _FEWEST**2)

    @property
    def _live(self) -> Mask:
        return self._used & ~self.bad & ~self.dead

    def _fit(self) -> None:
        for frequency in self._all:
            frequency.fit(self._live, np.outer(self.rows, self.columns))

    def _total(self, parts: list[Array]) -> Real:
        """Over the frequencies, each by the energy of its data."""
        sizes = (np.median(np.abs(f.data[self._used]) ** 2) for f in self._all)
        return (
            sum(part / (size or 1) for part, size in zip(parts, sizes, strict=True))
            + 0.0 * self._used
        )

    def _find_outliers(self) -> None:
        """The worst of each neighbourhood at a time, since a bad trace accuses its neighbours."""
        survey = self._survey
        for _ in range(_PASSES):
            self._fit()
            live = self._live
            surprise = self._total([f.surprise for f in self._all]) * live
            error = self._total([np.abs(f.scaled - f.predicted) ** 2 for f in self._all])
            size = usual(survey, live, self._total([np.abs(f.scaled) ** 2 for f in self._all]))
            found = (surprise > tuning.OUTLIER**2 * usual(survey, live, surprise)) & (
                error > size / 4
            )
            found &= live.sum(axis=1, keepdims=True) > _FEWEST
            for row, present, around in survey.neighbourhoods(4, live):
                own = surprise[row, present]
                found[row, present] &= own >= own[around].max(axis=1)
            if not found.any():
                return
            self.bad |= found
        self._fit()

    def _agreement(self, counted: Mask) -> tuple[Real, Real]:
        """Each column's median correlation with its prediction, and their median ratio in size."""
        cross = self._total([(f.predicted.conj() * f.scaled).real for f in self._all])
        own, other = (
            self._total([np.abs(getattr(f, n)) ** 2 for f in self._all])
            for n in ("scaled", "predicted")
        )
        tiny = np.finfo(float).tiny
        cosine, ratio = (
            np.ma.median(np.ma.array(x, mask=~counted), axis=0).filled(1)
            for x in (cross / (np.sqrt(own * other) + tiny), np.sqrt(own / (other + tiny)))
        )
        return cosine, ratio

    def _judge_columns(self) -> None:
        """A column that is often wrong is predicted from the others: it is reversed, has another
        gain, or is dead or noisy."""
        counts = self._used.sum(axis=0)
        suspect = (counts > 2) & (
            (4 * self.bad.sum(axis=0) > counts) | (self._agreement(self._used)[0] < -0.5)
        )
        if not 0 < suspect.sum() <= np.count_nonzero(counts) / 4:  # or it is the model's fault
            return
        often = 2 * self.bad.sum(axis=0) > counts
        self.dead, self.bad = suspect, np.zeros_like(self.bad)
        self._find_outliers()
        cosine, ratio = self._agreement(self._used)
        apart = often & (np.abs(np.log(ratio + 1e-300)) > tuning.MISLEADING[0])
        sound = suspect & (np.abs(cosine) > tuning.AGREEING)
        self.columns[sound] = (np.sign(cosine) / np.where(apart, ratio, 1))[sound]
        self.dead = suspect & often & ~sound
        self._find_outliers()

    def _level_columns(self) -> bool:
        """Least-squares factors from half of the rows each. They count if both halves agree."""
        present = self._live.sum(axis=0) >= 4
        if present.sum() < _FEWEST:
            return False
        count, halves = len(present), []
        for half in (0, 1):
            normal, right = np.zeros((count, count), complex), np.zeros(count, complex)
            for f in self._all:
                for row in np.flatnonzero(self._live.any(axis=1))[half::2]:
                    d, inverse = f.scaled[row], f.covariance.inverse(row) / (f.cost or 1)
                    normal += d.conj()[:, None] * inverse * d
                    right += d.conj() * (inverse @ (f.wavelet[row] * f.unit[row] - d))
            halves.append((normal, right))

        def factors(normal: Complex, right: Complex) -> Complex:
            # The damping leaves what is smooth, and so may be the earth's, to the inversion.
            damping = 0.01 * normal.diagonal().real + 1e-9 * normal.diagonal().real.max()
            found = 1 + np.linalg.solve(normal + np.diag(damping), right)
            return _rough(found[None, present], self._survey.receivers[present])[0]

        first, second = (np.log(np.abs(factors(*half))) for half in halves)
        both = factors(halves[0][0] + halves[1][0], halves[0][1] + halves[1][1])
        if not (_instrumental(both) and 2 * _scatter(first - second) < _scatter(first + second)):
            return False
        self.columns[present] *= np.abs(both)
        return True

    def _typical_sizes(self, present: Mask) -> Real:
        """Each `present` row's median trace, in the data over that in the start."""
        recorded = self._total([np.abs(f.scaled) ** 2 for f in self._all])
        modelled = self._total(
            [np.abs(f.unit * _median(np.abs(f.wavelet[present]))) ** 2 for f in self._all]
        )
        ratios = np.ma.array(np.sqrt(recorded / (modelled + 1e-300)), mask=~self._live)
        return np.ma.median(ratios, axis=1).data[present] + 1e-100

    def _level_rows(self) -> None:
        if (present := self._live.sum(axis=1) >= 3).sum() < 3:
            return
        points, many = self._survey.sources[present], present.sum() >= _FEWEST
        wavelets = np.array([f.wavelet[present] for f in self._all]) + 1e-100
        rough = _rough(wavelets, points)
        size, along = np.log(np.abs(rough)).mean(axis=0), np.cos(np.angle(rough))
        # A shot's strength scales all of its traces, so their median must tell the same.
        check = np.log(np.abs(_rough(self._typical_sizes(present)[None], points)[0]))
        agreed = 3 * _scatter(np.diff(size - check)) < _scatter(np.diff(size + check))
        if np.median(along) > tuning.AGREEING:
            self.rows[present] = np.where((along < -tuning.AGREEING).all(axis=0), -1, 1)
        if many and agreed and _instrumental(wavelets):
            self.rows[present] *= np.exp(-size)
        elif np.median(along) > tuning.AGREEING:  # single misfires
            least = max(tuning.OUTLIER * _scatter(size), tuning.MISLEADING[1])
            apart = np.minimum(np.abs(size), check * np.sign(size)) > least
            self.rows[present] *= np.exp(-size * apart)
        # Phases that owe nothing to the next row's, and make most of the misfit, are the shots'.
        wavelets *= self.rows[present]
        steps, whole = (
            np.mean(np.angle(x) ** 2)
            for x in (wavelets[:, 1:] / wavelets[:, :-1], wavelets / _median(wavelets)[:, None])
        )
        left = np.mean([f.cost / f.shared_cost(1 / self.rows + 0j) for f in self._all])
        if many and steps > whole / 2 > tuning.UNEVEN**2 and left < 1 / 2:
            self.each, self.rows[:] = True, 1
        self._fit()

    def _spare_patches(self) -> None:
        """Faults follow a shot or a channel. A patch of both is a scatterer near the stations."""
        patches = label(self.bad, np.ones((3, 3)))[0]
        for number, box in enumerate(find_objects(patches), 1):
            if min(np.count_nonzero((patches[box] == number).sum(axis) > 1) for axis in (0, 1)) > 1:
                self.bad[patches == number] = False

    def _compare(self) -> tuple[float, float]:
        """The scatter of the log amplitudes and of the phases (rad), at the lowest frequency.

        A lens changes amplitudes too. So only their trend with distance counts, which spreading
        and radiation patterns make, and their jumps from trace to trace.
        """
        live, f = self._live, self._all[0]
        wavelet = f.wavelet[:, None] if self.each else _median(f.wavelet[live.any(axis=1)])
        ratio = f.scaled[live] / ((wavelet * f.unit)[live] + 1e-300) + 1e-300
        size, order = np.log(np.abs(ratio)), np.argsort(self._survey.distances[live])
        trend = [np.median(part) for part in np.array_split(size[order], min(_FEWEST, len(size)))]
        jumps = _scatter(np.diff(size, 2)) / 6**0.5 if len(size) > 2 else 0.0
        turn = _scatter(np.angle(ratio / _median(ratio / np.abs(ratio))))
        return float(np.hypot(np.std(trend), jumps)), turn
