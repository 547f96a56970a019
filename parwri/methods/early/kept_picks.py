"""First breaks as a second kind of data, which keeps a waveform inversion from leaving them."""

import numpy as np

from parwri import tuning
from parwri.arrays import Real
from parwri.methods.tomography.picks import Picks
from parwri.methods.tomography.traveltimes import Ground, Traveltimes
from parwri.parallel.comm import Comm
from parwri.physics.medium import Medium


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
