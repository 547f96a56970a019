"""Both surveys are fitted at once, with TV on their difference (Maharramov and Biondi, 2014).

What would pass for a change: noise, and errors that two surveys do not see alike.

It is measured. Half of the shots give another gradient than all of them do. A true change adds to
both alike, so their difference is a sample of the false gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter

from parwri import tuning
from parwri.arrays import Mask, Real, State, nested, rounded, within
from parwri.earth.medium import Limits, Medium
from parwri.errors import RunError
from parwri.methods.fwi import MeasuredTV
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.misfits.least_squares import Misfit, Scores
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel.slabs import Slabs
from parwri.priors.domain import gradient
from parwri.priors.lagged_tv import LaggedTV


def holding_weight(slope: Real, free: Mask, spacing: Sequence[float], cells: float) -> Real:
    """The weight τ (*grid) at which TV holds a model still against this `slope` of a misfit.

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


class TimeLapse(Method):
    """x stacks the two surveys' mean slowness and its change, scaled to about one.

    The mean takes up all that the baseline's run has left unfitted, or that only the new stations
    see. The `misfits` are the baseline's and the monitor's. The `prior` is the mean's.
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
        self._optimizer = LBFGS(
            self._objective, x, x - reach, x + reach, self._shape, self._tv, monitor.world
        )
        self._measured: State = {}
        self._scores: list[Scores] = []

    def _evaluate(self, x: Real, lighting: bool = False) -> tuple[list[Scores], Real, Real | None]:
        """Each survey's scores, the gradient, and if `lighting` the curvature."""
        scores, gradients, curvatures = [], [], []
        for misfit, slowness in zip(self._misfits, np.tensordot(_VINTAGES, x, 1), strict=True):
            medium = self._first.baseline.having(m=(slowness / self._speed) ** 2)
            own, gradient, curvature = misfit(medium, ["m"], lighting)
            slope = 2 * medium.m / slowness
            scores.append(own.rounded())
            gradients.append(gradient[0] * slope)
            if curvature is not None:
                curvatures.append(curvature[0] * slope**2)
        both = np.tensordot(_VINTAGES.T, gradients, 1) * self._moving
        if (water := self._first.water).any():
            both[:, water] = both[:, water].mean(axis=1, keepdims=True)
        whole = None
        if lighting:
            whole = rounded(np.tensordot(_VINTAGES.T**2, curvatures, 1), tuning.SUM_BITS)
        return scores, rounded(both, tuning.SUM_BITS), whole

    def _objective(self, x: Real) -> tuple[float, Real]:
        self._scores, gradient, curvature = self._evaluate(x, "curvature" not in self._measured)
        if curvature is not None:
            self._measured["curvature"] = curvature
        return sum(scores.value for scores in self._scores), gradient

    def _water_curvature(self) -> float:
        """A wave crosses much of the water, so a common change of it counts for far more than
        its nodes do alone."""
        optimizer, water = self._optimizer, self._first.water
        x = optimizer.x.copy()
        x[1, water] += _PROBE
        return abs(float((self._evaluate(x)[1] - optimizer.gradient)[1, water][0])) / _PROBE

    def _shape(self) -> Real:
        free, water = self._limits.free, self._first.water
        shape = np.array([h + (np.median(h[free]) or 1.0) for h in self._measured["curvature"]])
        if water.any():
            shape[:, water] = np.array([[4.0], [1.0]]) * self._measured["water"]
        return shape

    def _measure_false_gradient(self) -> None:
        for misfit in self._misfits:
            misfit.fitted = np.arange(misfit.shots) % 2 == 0
        half = self._evaluate(self._optimizer.x)[1]
        for misfit in self._misfits:
            misfit.fitted = None
        free = self._moving[1] & ~self._first.water
        false = (half - self._optimizer.gradient)[1] * free
        scales = self._prior.domain.spacing, self._prior.cells(self._misfits[1].omega.mean())
        self._measured["weight"] = tuning.LAPSE_TV * holding_weight(false, free, *scales)

    def _tv(self, x: Real, slabs: Slabs) -> LaggedTV:
        prior, measured = self._prior, self._measured
        omega = self._misfits[1].omega.mean()
        by_misfit, by_noise = prior.squared_weights(measured["curvature"][0], omega)
        unexplained, white = measured["misfits"]
        # Each of these has a row for the mean and one for the change.
        weight = np.array([np.sqrt(by_misfit * unexplained + by_noise * white), measured["weight"]])
        slopes = prior.domain.gradient(self._baseline)
        trend = np.array([slabs.part(np.array([slope, 0 * slope])) for slope in slopes])
        epsilon = np.reshape([tuning.TV_EPSILON, tuning.LAPSE_EPSILON], (2, *[1] * (x.ndim - 1)))
        x, weight, epsilon = map(slabs.part, (x, weight, epsilon))
        return LaggedTV(x, slabs, prior.domain, weight, trend, epsilon)

    def _note_scores(self) -> None:
        """Of the last evaluation, which is the current model's after a step that gains."""
        unexplained = sum(scores.unexplained for scores in self._scores)
        white = sum(scores.white for scores in self._scores)
        count = sum(misfit.count for misfit in self._misfits)
        self._measured["misfits"] = np.array([unexplained, white / count])
        self._measured["residual"] = np.array(self._scores[1].residual)

    def step(self, iteration: int) -> Report:
        self._optimizer.start()
        if not np.isfinite(self._optimizer.value):
            raise RunError("the misfit of the batch's starting model is not finite")
        if iteration == 0:
            self._note_scores()
            if self._first.water.any():
                self._measured["water"] = np.array(self._water_curvature() or 1.0)
        if iteration.bit_count() <= 1:  # at 0, 1, 2, 4, …, as the mean model settles
            self._measure_false_gradient()
        stop = self._optimizer.step()
        if stop is None:
            self._note_scores()
        return Report(float(self._measured["residual"]), 0.0, stop)

    def data_changed(self) -> None:
        self._optimizer.move(self._optimizer.evaluate(self._optimizer.x))

    def result(self, exact: bool) -> Medium:
        """The baseline's model with the change."""
        m = ((self._baseline + self._optimizer.x[1]) / self._speed) ** 2
        return self._limits.clip(self._first.baseline.having(m=m))

    def release(self) -> None:
        del self._optimizer
        for misfit in self._misfits:
            misfit.release()

    def extras(self) -> State:
        mean, change = self._optimizer.x
        return {"lapse/drift": (mean - change / 2 - self._baseline) / self._speed}

    def state(self) -> tuple[State, Rows]:
        state = nested("optimizer", self._optimizer.state()) | nested("measured", self._measured)
        return state, self._optimizer.rows()

    def restore(self, state: State, read: RowReader) -> None:
        self._optimizer.restore(within("optimizer", state))
        self._optimizer.restore_rows(read)
        self._measured = dict(within("measured", state))
