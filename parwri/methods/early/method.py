"""L-BFGS on a smooth change of the slowness, for the early arrivals' phases and their picks.

Sound explains land data only in part. A free model would take up the rest as blobs, which predict
other shots better and the first breaks worse. Smoothness and the picks prevent that.
"""

from dataclasses import replace

import numpy as np

from parwri import tuning
from parwri.arrays import Real, State, nested, rounded, within
from parwri.errors import RunError
from parwri.methods.early.kept_picks import KeptPicks
from parwri.methods.early.phases import PhaseMisfit
from parwri.methods.limits import Limits
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.optimizers.lbfgs import LBFGS
from parwri.physics.medium import Medium
from parwri.priors.smoothing import LocalSmoothing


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
        return replace(self._start, m=self._start.m * np.exp(2 * change))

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
