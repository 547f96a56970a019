"""How one frequency's residual is weighed."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from parwri import tuning
from parwri.arrays import Complex, Index, Real, dots
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.noise import Eigenbasis
from parwri.methods.residuals.receiver_space import ReceiverSpace
from parwri.methods.residuals.robust import student_weights
from parwri.physics.medium import Medium

_PROBES = 48  # give the receivers' illumination to 15%, which is enough for a preconditioner


class Metric:
    """‖r‖² on the traces beyond the near field, or if `weighted` rᴴ (Q/ξ + λ)⁻¹ r.

    The second is what WRI minimises: the energy of the weakest sources that would explain r.
    Here Q stays that of the model `start`, so that no model gains by making Q larger.
    Q also measures the noise, which is left out unless `measuring`. `noise` is a stated level.
    """

    def __init__(
        self,
        freq: FrequencySlice,
        start: Medium,
        weighted: bool,
        measuring: bool,
        noise: float | None,
    ) -> None:
        self._freq, team = freq, freq.engine.place.team
        self._basis = self._covariance = q = None
        power = freq.energy / freq.far.sum()
        self._stated = None if noise is None else noise**2 * power
        self.penalty = self.noise = 0.0  # λ/ξ and ‖noise‖/‖d‖
        weights = freq.far[freq.own] * freq.trust
        if weighted or measuring:
            space = ReceiverSpace(freq, Green(freq, freq.squared_slowness(start)))
            self._basis, unit = Eigenbasis(space.q, freq.far, team), space.unit
            ratio, variance = self._noise(freq.residual(unit))
            self.penalty = float(np.clip(ratio, tuning.CLEAN_PENALTY, 1))
            self.noise = float(np.sqrt(variance / power))
            q = space.q / self._basis.xi if weighted else None
        elif freq.misfit == "student":
            unit = Green(freq, freq.squared_slowness(start)).unit_data()
        if freq.misfit == "student":
            weights = student_weights(freq.survey, q, self.penalty, weights, freq.residual(unit))
        self._plain = (weights * freq.emphasis) ** 2
        if q is not None:
            self._covariance = ResidualCovariance(q, self.penalty, weights, freq.emphasis)
        trace = self._plain if self._covariance is None else self._covariance.diagonal()
        sums = [dots(freq.data, self.solve(freq.data)).real.sum(), trace.sum(), self._plain.sum()]
        # The misfit of the data, and of white noise of variance 1.
        self.size, self._trace, self._traces = team.sum(np.array(sums))

    def _noise(self, residual: Complex) -> tuple[float, float]:
        assert self._basis is not None
        return self._basis.spectrum(self._freq.gather(residual)).noise(self._stated)

    def solve(self, residual: Complex) -> Complex:
        """C⁻¹ r, (k, nr), where the misfit is rᴴ C⁻¹ r."""
        return (
            residual * self._plain if self._covariance is None else self._covariance.solve(residual)
        )

    def white(self, residual: Complex) -> float:
        """The part of all shots' misfit that white noise accounts for."""
        return 0.0 if self._basis is None else self._noise(residual)[1] * self._trace

    def illumination(self, green: Green, nodes: Index) -> Real:
        """pᴴ C⁻¹ p at the `nodes`, where p holds the data of a point source there."""
        freq, nr = self._freq, self._plain.shape[1]
        probes = np.eye(nr, dtype=complex)
        if nr > _PROBES:
            probes = np.exp(2j * np.pi * np.random.default_rng(0).random((nr, _PROBES)))
            probes /= np.sqrt(_PROBES)
        if self._covariance is not None:
            probes = solve_triangular(cholesky(self._covariance.matrix), probes)
        mine, total = probes.T[freq.engine.place.own(probes.shape[1])], np.zeros(len(nodes))
        for block in freq.engine.blocks(probes.shape[1]):
            total += green.transposed(mine[block].conj(), nodes).power()[nodes]
        return freq.engine.place.team.sum(total) * self._traces / freq.far.size
