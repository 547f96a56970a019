"""This module inverts picks for a smooth velocity, by Gauss-Newton steps in log slowness.

The prior's weight falls from step to step, until the picks are fitted to their errors or the
residual of held-out shots stops falling. The last steps then use all picks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import LinearOperator, cg

from parwri import tuning
from parwri.arrays import Mask, Real, Sparse, robust_deviation
from parwri.earth.interfaces import filled
from parwri.earth.medium import Limits
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.traveltimes import Ground, Traveltimes
from parwri.parallel.comm import Comm
from parwri.priors.smoothing import LocalSmoothing

_INNER, _PROBES = 20, 4  # CG iterations per step, and random probes for their preconditioner
_STALLED = 0.98  # the ratio of successive residuals above which a step has gained nothing
_RESOLVED = 2.0  # the least time, in pick errors, that a wave needs to cross a resolved feature
_FEWEST = 6  # picks of a shot, from which its trigger can be told from the ground
_NEAREST = 0.02  # the fraction of the picks, at the shortest offsets, that give the first delay


@dataclass(frozen=True, eq=False)
class Tomogram:
    """This holds one iterate of the tomography, with the `rays` of `Traveltimes.with_rays`.

    weights: the model's coefficients in the prior's basis, which are 0 in the start.
    delay: the lag (s) of the picks behind the arrivals. residual: picked minus predicted times (s).
    triggers: the further lag (s) of each shot's picks, which is 0 for most.
    """

    weights: Real
    delay: float
    velocity: Real
    residual: Real
    rays: Sparse
    triggers: Real

    @property
    def miss(self) -> float:
        """Return the median absolute residual (s)."""
        return float(np.median(np.abs(self.residual)))


def wrong_triggers(picks: Picks, residual: Real) -> Real:
    """Return the time (s) by which all of each shot's picks are off, or 0 unless that is plain.

    Slow ground under a shot would spare its nearest picks, and delay the other shots' too. Most
    shots are taken to be right.
    """
    survey, distances = picks.survey, picks.distances
    least = 0.0 if picks.error is None else float(np.median(picks.error))
    lags, scatter = np.zeros(len(survey.sources)), np.full(len(survey.sources), np.inf)
    for shot in np.flatnonzero(np.diff(survey.starts) >= _FEWEST):
        own = survey.span(slice(shot, shot + 1))
        misses = residual[own][np.argsort(distances[own], kind="stable")]
        lags[shot] = np.median(misses)
        near = abs(np.median(misses[: _FEWEST // 2]) - lags[shot])
        scatter[shot] = max(robust_deviation(misses - lags[shot]), least, near / 2)
    if np.isfinite(scatter).sum() < 3:
        return 0 * lags
    lags -= np.quantile(lags[np.isfinite(scatter)], 0.5, method="lower")
    return np.where(np.abs(lags) > tuning.DEVIATIONS * scatter, lags, 0.0)


def _loss(size: Real) -> Real:
    """Return the Cauchy loss of scaled residuals, in which an outlier hardly counts."""
    return np.log1p(size**2)


class Tomography:
    """This inverts the `picks`. All calls are collective.

    A `delay` (s) of None is estimated. With `triggers`, so is that of any shot that is far off.
    left_out: the residuals (s) of the held-out picks in the best model that has not fitted them.
    """

    def __init__(
        self,
        world: Comm,
        ground: Ground,
        picks: Picks,
        start: Real,
        limits: Limits,
        delay: float | None,
        triggers: bool = False,
    ) -> None:
        self._with_triggers, self.left_out = triggers, np.zeros(0)
        self._world, self._ground, self._picks = world, ground, picks
        self._start, self._limits, self._delay = start, limits, delay
        self._times = Traveltimes(world, ground, picks.survey)
        # Probes and held-out picks go by position, so that the order of the picks changes nothing.
        self._ordered = picks.survey.trimmed().by_position()
        self._place = picks.survey.places_in(self._ordered)
        self._length = 1.0  # the step length, which shrinks as a rougher model makes rays jump
        self._error = np.ones(len(picks.time)) if picks.error is None else picks.error
        # The prior has a power-law spectrum, with the size of the grid as its correlation length.
        grid = ground.grid
        lengths = np.multiply(grid.shape, grid.spacing)
        lengths[1:] /= tuning.LAYERED
        waves = np.ix_(*(np.arange(n) / size for n, size in zip(grid.shape, lengths, strict=True)))
        self._spectrum = (sum(k**2 for k in waves) + lengths.min() ** -2) ** -(0.25 + grid.ndim / 4)
        # Rays are thinner than Fresnel zones, and without smoothing would imprint fast channels.
        self._smooth = None
        if picks.error is not None:
            resolved = _RESOLVED * np.median(picks.error) * start
            self._smooth = LocalSmoothing(resolved, grid.spacing)

    def _field(self, weights: Real) -> Real:
        """Return the change in log slowness that these coefficients stand for."""
        field = idctn(self._spectrum * weights, norm="ortho")
        return (field if self._smooth is None else self._smooth(field)) * self._limits.free

    def _model(self, weights: Real, delay: float, triggers: Real) -> Tomogram:
        velocity = np.clip(self._start * np.exp(-self._field(weights)), *self._limits.velocity)
        times, rays = self._times.with_rays(velocity)
        residual = self._picks.time - delay - triggers[self._picks.survey.shot] - times
        return Tomogram(weights, delay, velocity, residual, rays, triggers)

    def first(self) -> Tomogram:
        """Return the start. An estimated delay comes from the nearest picks, which err least."""
        none = np.zeros(len(self._picks.survey.sources))
        now = self._model(np.zeros(self._start.shape), self._delay or 0.0, none)
        if self._delay is not None:
            return now
        distances = self._picks.distances
        delay = float(np.median(now.residual[distances <= np.quantile(distances, _NEAREST)]))
        return replace(now, delay=delay, residual=now.residual - delay)

    def coverage(self, now: Tomogram) -> Real:
        """Return the total length (m) of the rays at each node."""
        return self._world.sum(now.rays.sum(axis=0)).reshape(now.velocity.shape) * now.velocity

    def _forward(self, now: Tomogram, weights: Real) -> Real:
        """Apply the Jacobian: return the change in this rank's times for these coefficients."""
        change, surface = self._field(weights), self._ground.surface
        return now.rays @ (change if surface is None else filled(change, surface.air)).ravel()

    def _backward(self, now: Tomogram, times: Real) -> Real:
        """Apply the transpose of `_forward`, summed over all ranks."""
        image = self._times.back_project(now.rays, times) * self._limits.free
        if self._smooth is not None:
            image = self._smooth.transposed(image)
        return self._spectrum * dctn(image, norm="ortho")

    def _scales(self, now: Tomogram) -> Real:
        """Return the residual (s) at which each pick has half its weight."""
        # A weak first arrival is easily missed, so late picks lose weight sooner than early ones.
        wild = np.where(now.residual > 0, *tuning.WILD_PICKS)
        return wild * self._picks.deviations(now.residual)

    def _direction(self, now: Tomogram, precision: Real, damping: float) -> tuple[Real, Real]:
        """Return the Gauss-Newton step in the weights, and in the lags. `precision` is in 1/s².

        The lags are those of each shot that has a trigger, and last that of all the others.
        """
        own, shape = self._times.own, self._start.shape
        # A lag is eliminated, as the weighted mean of what the model leaves of its picks.
        shot, count = self._picks.survey.shot, len(now.triggers)
        group = np.where(now.triggers[shot] != 0, shot, count)
        totals = np.bincount(group, precision, count + 1) + 1e-300
        shares = (precision / totals[group] * ((group < count) | (self._delay is None)))[own]

        def mean(times: Real) -> Real:
            return self._world.sum(np.bincount(group[own], shares * times, count + 1).astype(float))

        def adjoint(times: Real) -> Real:
            return self._backward(now, precision[own] * (times - mean(times)[group[own]]))

        def normal(x: Real) -> Real:
            return adjoint(self._forward(now, x.reshape(shape))).ravel() + damping**2 * x

        noise = np.random.default_rng(0).choice([-1, 1], (_PROBES, len(precision)))[:, self._place]
        power = sum(self._backward(now, (z * np.sqrt(precision))[own]) ** 2 for z in noise)
        smooth = uniform_filter(power / self._spectrum**2, 5, mode="nearest") / _PROBES
        diagonal = (smooth * self._spectrum**2 + damping**2).ravel()
        size = (len(diagonal),) * 2
        step = cg(
            LinearOperator(size, normal, dtype=float),
            (adjoint(now.residual[own]) - damping**2 * now.weights).ravel(),
            M=LinearOperator(size, lambda x: x / diagonal, dtype=float),
            rtol=1e-10,
            maxiter=_INNER,
        )[0].reshape(shape)
        return step, mean(now.residual[own] - self._forward(now, step))

    def _step(self, now: Tomogram, damping: float, used: Mask) -> Tomogram:
        scales = self._scales(now)
        heights = used * (scales / self._error) ** 2

        def cost(tomogram: Tomogram) -> float:
            misfit = heights @ _loss(tomogram.residual / scales)
            return float(misfit + damping**2 * np.sum(tomogram.weights**2))

        precision = used / self._error**2 / (1 + (now.residual / scales) ** 2)
        step, lags = self._direction(now, precision, damping)
        later, shifts = float(lags[-1]), (lags[:-1] - lags[-1]) * (now.triggers != 0)
        # No step changes a velocity by more than a factor of two.
        length = min(self._length, np.log(2) / max(np.abs(self._field(step)).max(), 1e-300))
        for _ in range(3):
            trial = self._model(
                now.weights + length * step,
                now.delay + length * later,
                now.triggers + length * shifts,
            )
            if self._world.broadcast(cost(trial) < cost(now)):
                self._length = min(1.25 * self._length, 1.0)
                return trial
            length /= 2.5
            self._length = length
        return now

    def _triggered(self, now: Tomogram) -> Tomogram:
        """Give a trigger to each shot whose picks are all off by one time, and to no other."""
        if not self._with_triggers:
            return now
        found = self._world.broadcast(
            wrong_triggers(self._picks, now.residual + now.triggers[self._picks.survey.shot])
        )
        change = (found - now.triggers)[self._picks.survey.shot]
        return replace(now, triggers=found, residual=now.residual - change)

    def _held_out(self) -> Mask:
        """Return which picks are held out: whole shots, or single picks if there are few shots."""
        ordered, number = self._ordered, self._ordered.shot
        if len(ordered.sources) <= 2 * tuning.HOLD_OUT:
            number = np.arange(ordered.count)
        return (number % tuning.HOLD_OUT == 2)[self._place]

    def _fitted(self, now: Tomogram) -> bool:
        """Return whether two picks in three are within their errors, as Gaussian ones would be."""
        # A mean would bend the model to the outliers. But if a whole tenth of the offsets is
        # missed, those are no outliers: the model still lacks a layer.
        sizes = np.abs(now.residual) / self._error
        tenths = np.array_split(sizes[np.argsort(self._picks.distances)], min(10, len(sizes)))
        usual = np.mean(sizes <= 1) >= 2 / 3 and max(map(np.median, tenths)) <= 2
        return self._picks.error is not None and bool(usual)

    def run(
        self, first: Tomogram, iterations: int, stepped: Callable[[Tomogram], None]
    ) -> Tomogram:
        """Return the final tomogram after at most so many steps, calling `stepped` after each."""
        held, now = self._held_out(), first
        gradient = self._backward(first, 1 / self._error[self._times.own])
        damping = float(np.linalg.norm(gradient)) / np.sqrt(len(held)) / 4 or 1.0
        last = int(iterations * tuning.REJOINED / 2) + 1
        best, lowest, idle = (now, damping), np.inf, 0
        for _ in range(iterations - last):
            now = self._triggered(self._step(now, damping, ~held))
            stepped(now)
            score = float(np.mean(np.sqrt(np.abs(now.residual / self._error)[held])))
            idle = 0 if score < _STALLED**0.5 * lowest else idle + 1
            if score < lowest:
                best, lowest = (now, damping), score
            if self._world.broadcast(self._fitted(now) or idle >= tuning.PATIENCE):
                break
            damping /= tuning.COOLING
        now, damping = best
        self.left_out = now.residual[held]
        for _ in range(last):
            before, now = now, self._step(now, damping, np.ones_like(held))
            stepped(now)
            if self._world.broadcast(now.miss > _STALLED * before.miss):
                break
        return now
