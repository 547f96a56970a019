"""Time-lapse inversion of two surveys at once, with TV on their difference.

That follows Maharramov and Biondi (2014). TV's weight is measured from what would pass for a
change: noise, and errors that the two surveys do not see alike. Half of the shots give another
gradient than all of them do. A true change adds to both alike, so their difference is a sample of
the false gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter

from parwri import tuning
from parwri.arrays import Mask, Real, State, rounded
from parwri.earth.medium import Limits, Medium
from parwri.methods.descent import Details, InverseProblem
from parwri.methods.fwi import MeasuredTV
from parwri.misfits.least_squares import Evaluation, Misfit, Scores
from parwri.optimizers.base import Objective, Optimizer, Point
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel.slabs import Slabs
from parwri.priors.domain import gradient
from parwri.priors.tv import LaggedTV


def holding_weight(slope: Real, free: Mask, spacing: Sequence[float], cells: float) -> Real:
    """Return the weight τ (*grid) at which TV holds a model against this `slope` of a misfit.

    That takes a flux p with ∇ᵀp = slope and |p| ≤ τ. The least-squares one is taken, and its rms
    within a wavelength. `spacing` and half a wavelength, `cells`, are in the finest spacing.
    """
    waves = np.meshgrid(
        *(np.pi * np.arange(n) / n for n in slope.shape), indexing="ij", sparse=True
    )
    laplacian = sum((2 * np.sin(k / 2) / h) ** 2 for k, h in zip(waves, spacing, strict=True))
    potential = idctn(dctn(slope) / (laplacian + (2 * cells) ** -2))
    flux = gradient(potential, spacing)
    widths = 2 * cells / np.array(spacing)
    share = np.maximum(gaussian_filter(free.astype(float), widths), 1e-3)
    return np.sqrt(gaussian_filter(np.sum(flux**2, axis=0) * free, widths) / share)


# From the mean model and the change, to the baseline's model and the monitor's.
_VINTAGES = np.array([[1, -0.5], [1, 0.5]])
_FARTHEST = 0.5  # of the slowness, by which either variable may move
_PROBE = 1e-3  # of the water's slowness, over which its curvature is differenced


@dataclass(frozen=True, eq=False)
class Vintages:
    """A batch's first models. `monitor` is the `baseline` with the change so far.

    drift: what both surveys have added to the baseline's slowness (s/m). It is no change.
    water: nodes that change as one, with the seasons.
    """

    baseline: Medium
    monitor: Medium
    drift: Real
    water: Mask


class TimeLapse(InverseProblem):
    """The variables x stack the surveys' mean slowness and its change, scaled to about one.

    The mean takes up all that the baseline's run has left unfitted, or that only the new stations
    see. The `misfits` are the baseline's and the monitor's. The `prior` is the mean's. Every rank
    finds the gradient and the weights on the whole grid, and then takes its slab of them.
    """

    def __init__(
        self, misfits: list[Misfit], first: Vintages, limits: Limits, prior: MeasuredTV
    ) -> None:
        monitor = misfits[1]
        self.choices, self.noise = monitor.choices, monitor.noise
        self._misfits, self._first = misfits, first
        self._limits, self._prior = limits, prior
        self._speed = float(first.baseline.velocity.mean())
        self._baseline = self._speed / first.baseline.velocity
        change = self._speed / first.monitor.velocity - self._baseline
        x = np.array([self._baseline + self._speed * first.drift + change / 2, change])
        # An edge's node stands for all the absorbing layer behind it, and soaks up errors.
        inner = np.pad(np.ones(np.subtract(x.shape[1:], 2), bool), 1)
        self._moving = np.array([limits.free, limits.free & inner]) | first.water
        reach = _FARTHEST * self._baseline * self._moving
        self.slabs = slabs = Slabs.of_grid(limits.free.shape, monitor.world)
        self._x, self._box = slabs.part(x), (slabs.part(x - reach), slabs.part(x + reach))
        # These and TV's weight have a row for the mean and one for the change.
        slopes = prior.gradient(slabs.part(self._baseline))
        self._trend = np.concatenate([slopes, 0 * slopes], axis=2)
        self._epsilon = np.reshape(
            [tuning.TV_EPSILON, tuning.LAPSE_EPSILON], (2, *[1] * (x.ndim - 2))
        )
        self._measured: State = {}

    def optimizer(self, objective: Objective) -> Optimizer:
        return LBFGS(objective, self._x, *self._box, self.slabs)

    def _evaluate(self, x: Real, halved: bool = False) -> Evaluation:
        """Evaluate both surveys' misfits at a whole x, on every second shot if `halved`."""
        first, scores, gradients, curvatures = "curvature" not in self._measured, [], [], []
        for misfit, slowness in zip(self._misfits, np.tensordot(_VINTAGES, x, 1), strict=True):
            medium = self._first.baseline.having(m=(slowness / self._speed) ** 2)
            fitted = np.arange(misfit.shots) % 2 == 0 if halved else None
            found, slope = misfit(medium, None, fitted, first), 2 * medium.m / slowness
            scores.append(found.scores.rounded())
            gradients.append(found.gradient[0] * slope)
            if found.curvature is not None:
                curvatures.append(found.curvature[0] * slope**2)
        both = np.tensordot(_VINTAGES.T, gradients, 1) * self._moving
        if (water := self._first.water).any():
            both[:, water] = both[:, water].mean(axis=1, keepdims=True)
        if first:
            whole = np.tensordot(_VINTAGES.T**2, curvatures, 1)
            self._measured["curvature"] = rounded(whole, tuning.SUM_BITS)
        value, white, *_ = np.sum(scores, axis=0).tolist()
        summed = Scores(value, white, 0.0, scores[1].residual)
        return Evaluation(summed, rounded(both, tuning.SUM_BITS))

    def evaluate(
        self, x: Real, background: Medium | None, fitted: Mask | None
    ) -> tuple[float, Real, Details]:
        scores, gradient, *_ = self._evaluate(self.slabs.whole(x))
        return scores.value, self.slabs.part(gradient), Details(scores, self.medium(x))

    def _other_gradient(self, point: Point, x: Real, halved: bool = False) -> Real:
        """Return how the gradient by the change at a whole x differs from the `point`'s."""
        return self._evaluate(x, halved).gradient[1] - self.slabs.whole(point.gradient[:, 1])

    def _water_curvature(self, point: Point) -> float:
        """Return that of a common change of the water, of which a wave crosses many nodes."""
        x, water = self.slabs.whole(point.x).copy(), self._first.water
        x[1, water] += _PROBE
        return abs(float(self._other_gradient(point, x)[water][0])) / _PROBE

    def preconditioner(self, point: Point) -> Real:
        free, water, measured = self._limits.free, self._first.water, self._measured
        diagonal = np.array([h + (np.median(h[free]) or 1.0) for h in measured["curvature"]])
        if water.any():
            if "water" not in measured:
                measured["water"] = np.array(self._water_curvature(point) or 1.0)
            diagonal[:, water] = np.array([[4.0], [1.0]]) * measured["water"]
        return self.slabs.part(diagonal)

    def _weight_on_the_change(self, point: Point) -> Real:
        free = self._moving[1] & ~self._first.water
        false = self._other_gradient(point, self.slabs.whole(point.x), halved=True) * free
        scales = self._prior.domain.spacing, self._prior.cells(self._misfits[1].omega)
        return tuning.LAPSE_TV * holding_weight(false, free, *scales)

    def prior(self, point: Point, iteration: int) -> LaggedTV:
        prior, measured, scores = self._prior, self._measured, point.details.scores
        if iteration.bit_count() <= 1:  # at 0, 1, 2, 4, …, as the mean model settles
            measured["weight"] = self._weight_on_the_change(point)
        omega, count = self._misfits[1].omega, sum(misfit.count for misfit in self._misfits)
        slabs = self.slabs
        by_misfit, by_noise = prior.squared_weights(slabs.part(measured["curvature"][0]), omega)
        on_the_mean = np.sqrt(by_misfit * scores.unexplained + by_noise * scores.white / count)
        weight = np.hstack([on_the_mean, slabs.part(measured["weight"])])
        return LaggedTV(point.x, slabs, prior.domain, weight, self._trend, self._epsilon)

    def medium(self, x: Real) -> Medium:
        """Return the baseline's medium with the change."""
        m = ((self._baseline + self.slabs.whole(x[:, 1])) / self._speed) ** 2
        return self._limits.clip(self._first.baseline.having(m=m))

    def extras(self, x: Real) -> State:
        mean, change = self.slabs.whole(x)
        return {"lapse/drift": (mean - change / 2 - self._baseline) / self._speed}

    def state(self) -> State:
        return self._measured

    def restore(self, state: State) -> None:
        self._measured = dict(state)

    def release(self) -> None:
        for misfit in self._misfits:
            misfit.release()
