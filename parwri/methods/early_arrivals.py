"""L-BFGS on a smooth change of the slowness, for the early arrivals' phases and their picks.

Sound explains land data only in part. A free model would take up the rest as blobs, which predict
other shots better and the first breaks worse. Smoothness and the picks prevent that.

First breaks as a second kind of data, which keeps a waveform inversion from leaving them.
"""

import numpy as np

from parwri import tuning
from parwri.arrays import Real, State, nested, rounded, within
from parwri.earth.medium import Limits, Medium
from parwri.errors import RunError
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.traveltimes import Ground, Traveltimes
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.misfits.phases import PhaseMisfit
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel.comm import Comm
from parwri.priors.smoothing import LocalSmoothing


class KeptPicks:
    """The mean of Student's −ln likelihood of the `picks`. Collective.

    Their scatter is that about the `tomogram` (m/s), and at least their stated error.
    """

    def __init__(self, world: Comm, ground: Ground, picks: Picks, tomogram: Real) -> None:
        self._time, self._times = picks.time, Traveltimes(world, ground, picks.survey)
        self._variance = picks.deviations(picks.time - self._times(tomogram)) ** 2

    def __call__(self, medium: Medium) -> tuple[float, Real]:
        """With its gradient by the squared slowness m."""
        times, rays = self._times.with_rays(medium.velocity)
        residual, nu = self._time - times, tuning.STUDENT
        cost = (nu + 1) / 2 * np.mean(np.log1p(residual**2 / (nu * self._variance)))
        slope = (nu + 1) * residual / (nu * self._variance + residual**2) / len(residual)
        image = self._times.imaged(rays, slope[self._times.own])
        return float(cost), -image / (2 * medium.m)


class EarlyArrivals(Method):
    """Minimises ln φ + the picks' cost, in which each kind of data counts by how well it can fit.

    The slowness is the start's times exp(S x). S smooths over the time `width` (s) times the local
    velocity.
    """

    def __init__(
        self,
        misfit: PhaseMisfit,
        picks: KeptPicks | None,
        start: Medium,
        limits: Limits,
        spacing: tuple[float, ...],
        width: float,
    ) -> None:
        self.choices, self.noise = {"stations with a phase": [*misfit.turned]}, {}
        self._misfit, self._picks, self._start, self._limits = misfit, picks, start, limits
        self._smooth = LocalSmoothing(width * start.velocity, spacing)
        x, world = np.zeros(start.m.shape), misfit.world
        # The objective is a logarithm, so its fall is a relative gain.
        fall = tuning.EARLY_FIRST_GAIN
        self._optimizer = LBFGS(self._objective, x, -np.inf, np.inf, world=world, fall=fall)
        self._misfits: dict[float, float] = {}  # φ by the objective's value

    def _unbounded(self, x: Real) -> Medium:
        change = np.clip(self._smooth(x), -5, 5) * self._limits.free
        return self._start.having(m=self._start.m * np.exp(2 * change))

    def _objective(self, x: Real) -> tuple[float, Real]:
        unbounded = self._unbounded(x)
        medium = self._limits.clip(unbounded)
        misfit, gradient = self._misfit(medium)
        value, gradient = np.log(misfit), gradient / misfit
        if self._picks is not None:
            cost, slope = self._picks(medium)
            value, gradient = value + cost, gradient + slope
        # At a bound, only a gradient that leads back inside counts.
        outward = gradient * np.log(medium.m / unbounded.m) > 1e-12 * np.abs(gradient)
        gradient = self._smooth.transposed(2 * medium.m * gradient * (self._limits.free & ~outward))
        value = float(rounded(value, tuning.VALUE_BITS))
        self._misfits[value] = misfit
        return value, rounded(gradient, tuning.SUM_BITS)

    def step(self, iteration: int) -> Report:
        stop = self._optimizer.step()
        if stop == "not finite":
            raise RunError("the misfit of the batch's starting model is not finite")
        return Report(self._misfits[self._optimizer.value] ** 0.5, 0.0, stop)

    def data_changed(self) -> None:
        self._optimizer.move(self._optimizer.evaluate(self._optimizer.x))

    def result(self, exact: bool) -> Medium:
        return self._limits.clip(self._unbounded(self._optimizer.x))

    def release(self) -> None:
        self._misfit.release()

    def state(self) -> tuple[State, Rows]:
        misfit = np.array(self._misfits[self._optimizer.value])
        state = nested("optimizer", self._optimizer.state()) | {"misfit": misfit}
        return state, self._optimizer.rows()

    def restore(self, state: State, read: RowReader) -> None:
        self._optimizer.restore(within("optimizer", state))
        self._optimizer.restore_rows(read)
        self._misfits[self._optimizer.value] = float(state["misfit"])
