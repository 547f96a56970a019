"""How one frequency's residual is weighed."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from parwri import tuning
from parwri.arrays import Complex, Index, Real, dots
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.noise import Eigenbasis
from parwri.methods.residuals.receiver_space import ReceiverSpace

_PROBES = 48  # give the receivers' illumination to 15%, which is enough for a preconditioner


class Metric:
    """‖r‖² on the traces beyond the near field, or if `weighted` rᴴ (Q/ξ + λ)⁻¹ r.

    The second is what WRI minimises: the energy of the weakest sources that would explain r.
    Here Q stays that of the model in `green`, so that no model gains by making Q larger.
    With no `green` there is no Q, and no measure of the noise. `noise` is a stated level.
    """

    def __init__(
        self, freq: FrequencySlice, green: Green | None, weighted: bool, noise: float | None
    ) -> None:
        self._freq, self._live, team = freq, freq.far[freq.own], freq.engine.place.team
        self._basis = self._covariance = None
        self.power = freq.energy / freq.far.sum()
        self._stated = None if noise is None else noise**2 * self.power
        self.penalty = self.noise = 0.0  # λ/ξ and ‖noise‖/‖d‖
        if green is not None:
            space = ReceiverSpace(freq, green)
            self._basis = Eigenbasis(space.q, freq.far, team)
            ratio, variance = self._noise(freq.residual(space.unit))
            self.penalty = float(np.clip(ratio, tuning.CLEAN_PENALTY, 1))
            self.noise = float(np.sqrt(variance / self.power))
            if weighted:
                q = space.q / self._basis.xi
                self._covariance = ResidualCovariance(q, self.penalty, self._live)
        trace = self._live if self._covariance is None else self._covariance.diagonal()
        sums = [dots(freq.data, self.solve(freq.data)).real.sum(), trace.sum()]
        self.size, self._trace = team.sum(np.array(sums))  # of the data, and of unit white noise

    def _noise(self, residual: Complex) -> tuple[float, float]:
        assert self._basis is not None
        return self._basis.spectrum(self._freq.gather(residual)).noise(self._stated)

    def solve(self, residual: Complex) -> Complex:
        """C⁻¹ r, (k, nr), where the misfit is rᴴ C⁻¹ r."""
        return (
            residual * self._live if self._covariance is None else self._covariance.solve(residual)
        )

    def white(self, residual: Complex) -> float:
        """The part of all shots' misfit that white noise accounts for."""
        return 0.0 if self._basis is None else self._noise(residual)[1] * self._trace

    def illumination(self, green: Green, nodes: Index) -> Real:
        """pᴴ C⁻¹ p at the `nodes`, where p holds the data of a point source there."""
        freq, nr = self._freq, self._live.shape[1]
        probes = np.eye(nr, dtype=complex)
        if nr > _PROBES:
            probes = np.exp(2j * np.pi * np.random.default_rng(0).random((nr, _PROBES)))
            probes /= np.sqrt(_PROBES)
        if self._covariance is not None:
            probes = solve_triangular(cholesky(self._covariance.matrix), probes)
        mine, total = probes.T[freq.engine.place.own(probes.shape[1])], np.zeros(len(nodes))
        for block in freq.engine.blocks(probes.shape[1]):
            total += power(green.transposed(mine[block].conj(), nodes), nodes)
        return freq.engine.place.team.sum(total) * freq.far.mean()


def power(fields: Complex, nodes: Index) -> Real:
    """Σₖ |field|² at the `nodes`."""
    pairs = fields.view(float)
    return np.einsum("ij,ij->i", pairs, pairs)[nodes]
