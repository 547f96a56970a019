"""Wavefield reconstruction by the normal equations (Aghamiry et al. 2019, eq. 16)."""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Array, Complex, dots, multiply
from parwri.methods.frequency import Block, FrequencySlice
from parwri.solvers.protocol import Solver
from parwri.timing import clock


class NormalForm:
    """Factorizes AᴴA + PᵀP/λ: one solve a source, but all shots must share their receivers."""

    def __init__(self, freq: FrequencySlice, solver: Solver, penalty: float) -> None:
        self._freq, self._solver, self._penalty = freq, solver, penalty
        spread = (freq.observe.conj().T / penalty).tocsr()
        self._gram = spread @ freq.observe
        self._near = np.flatnonzero(np.diff(spread.indptr))  # the few nodes that receivers touch
        self._spread = spread[self._near]

    def factor(self, m: Array) -> None:
        with clock.phase("assembly"):
            self._a = self._freq.operator.matrix(m)
            self._adjoint = self._a.conj().T.tocsr()
            self._solver.factor(self._adjoint @ self._a + self._gram)

    def _reconstruct(self, b: Complex, d: Complex) -> tuple[Complex, Complex]:
        rhs = multiply(self._adjoint, b)
        rhs[:, self._near] += (self._spread @ d.T).T
        w = self._solver.solve(rhs)
        s = multiply(self._a, w)
        s -= b
        return multiply(self._freq.operator.mass, w), s

    def wavefields(self, data: Complex, dual: Complex | None) -> Iterator[Block]:
        """Minimise ‖P u − data‖² + λ ‖s‖², where s = A u − b − dual."""
        freq, penalty = self._freq, self._penalty
        if freq.estimate:
            # The residual is an orthogonal projection of a right-hand side that is linear in the
            # wavelet, so the unit source's residual gives the wavelet's normal equation.
            numerator, denominator = np.zeros((2, len(data)), complex)
            for block in freq.blocks:
                correction = freq.correction[block]
                u, s = self._reconstruct(freq.add_sources(block, None, unit=True), -correction)
                miss = freq.sample(u) + correction
                numerator[block] = dots(miss, data[block])
                if dual is not None:
                    numerator[block] += penalty * dots(s, dual[block])
                denominator[block] = dots(miss, miss) + penalty * dots(s, s)
            freq.fit_wavelet(numerator, denominator.real)
        data = data - freq.wavelet[:, None] * freq.correction
        for block in freq.blocks:
            b = freq.add_sources(block, None if dual is None else dual[block])
            yield Block(block, *self._reconstruct(b, data[block]))
