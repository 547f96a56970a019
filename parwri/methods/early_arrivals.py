"""Early-arrival inversion: a smooth change of slowness, for the phases and picks of first waves.

An acoustic model explains land data only in part. A free model would take up the rest as blobs,
which predict other shots better and the first breaks worse. Smoothness and the picks prevent that.
"""

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real, rounded
from parwri.earth.medium import Limits, Medium
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.traveltimes import Ground, Traveltimes
from parwri.methods.descent import Details, InverseProblem
from parwri.misfits.least_squares import Scores
from parwri.misfits.phases import PhaseMisfit
from parwri.optimizers.base import Objective, Optimizer
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel.comm import Comm
from parwri.parallel.slabs import Slabs
from parwri.priors.smoothing import LocalSmoothing


class KeptPicks:
    """The mean of Student's −ln likelihood of the `picks`, which are a second kind of data.

    Their scatter is that about the `tomogram` (m/s), and at least their stated error.
    """

    def __init__(self, world: Comm, ground: Ground, picks: Picks, tomogram: Real) -> None:
        self.count = len(picks.time)
        self._time, self._times = picks.time, Traveltimes(world, ground, picks.survey)
        self._variance = picks.deviations(picks.time - self._times(tomogram)) ** 2

    def __call__(self, medium: Medium) -> tuple[float, Real]:
        """Return the cost and its gradient by the squared slowness m. This is collective."""
        times, rays = self._times.with_rays(medium.velocity)
        residual, nu = self._time - times, tuning.STUDENT
        cost = (nu + 1) / 2 * np.mean(np.log1p(residual**2 / (nu * self._variance)))
        slope = (nu + 1) * residual / (nu * self._variance + residual**2) / len(residual)
        image = self._times.back_project(rays, slope[self._times.own])
        return float(cost), -image / (2 * medium.m)


class EarlyArrivals(InverseProblem):
    """This minimises ln φ + the picks' cost, so each kind counts by how well it can fit.

    The slowness is the start's times exp(S x). S smooths over the time `width` (s) times the local
    velocity. Every rank applies it to the whole grid.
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
        self.slabs = Slabs(start.m.shape, misfit.world)

    def optimizer(self, objective: Objective) -> Optimizer:
        # The objective is a logarithm, so its fall is a relative gain.
        x = self.slabs.part(0.0)
        return LBFGS(objective, x, -np.inf, np.inf, self.slabs, fall=tuning.EARLY_FIRST_GAIN)

    def _unbounded(self, x: Real) -> Medium:
        change = np.clip(self._smooth(self.slabs.whole(x)), -5, 5) * self._limits.free
        return self._start.having(m=self._start.m * np.exp(2 * change))

    def medium(self, x: Real) -> Medium:
        return self._limits.clip(self._unbounded(x))

    def evaluate(
        self, x: Real, background: Medium | None, fitted: Mask | None
    ) -> tuple[float, Real, Details]:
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
        gradient = rounded(self.slabs.part(gradient), tuning.SUM_BITS)
        details = Details(Scores(misfit, 0, 0, misfit**0.5), medium)
        return float(rounded(value, tuning.VALUE_BITS)), gradient, details

    def release(self) -> None:
        self._misfit.release()
