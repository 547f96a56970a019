"""Wavefield reconstruction by the normal equations (Aghamiry et al. 2019, eq. 16)."""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Array, Complex, dots
from parwri.methods.frequency import FrequencySlice
from parwri.methods.irwri.form import Block, Dual
from parwri.solvers.protocol import Solver, dense
from parwri.timing import clock


class NormalForm:
    """Factorizes AᴴA + PᵀP/λ: one solve a source, but all shots must share their receivers."""

    def __init__(self, freq: FrequencySlice, solver: Solver, penalty: float) -> None:
        self._freq, self._solver, self._penalty = freq, solver, penalty
        observe = freq.receivers.matrix
        self._gram = (observe.conj().T @ observe / penalty).tocsr()

    def factor(self, m: Array) -> None:
        with clock.phase("assembly"):
            self._a = self._freq.operator.matrix(m).sparse()
            self._adjoint = self._a.conj().T.tocsr()
            self._solver.factor(self._adjoint @ self._a + self._gram)

    def _solve(self, b: Complex, d: Complex) -> Complex:
        rhs, pull = self._adjoint @ b, self._freq.receivers.loads(d.conj() / self._penalty)
        rhs[pull.nodes] += pull.values.conj()
        return self._solver.solve(rhs)

    def _fit_wavelet(self, data: Complex, dual: Dual | None) -> None:
        """The residual is an orthogonal projection of a right-hand side that is linear in the
        wavelet, so the unit source's residual gives the wavelet's normal equation."""
        freq = self._freq
        numerator, denominator = np.zeros((2, len(data)), complex)
        for block in freq.blocks:
            b = dense(freq.sources(block, unit=True), self._a.shape[0])
            w = self._solve(b, -freq.correction[block])
            s, miss = (self._a @ w - b).T, freq.receivers.read(w) + freq.correction[block]
            numerator[block] = dots(miss, data[block])
            if dual is not None:
                numerator[block] += self._penalty * dots(s, dual(block).T)
            denominator[block] = dots(miss, miss) + self._penalty * dots(s, s)
        freq.fit_wavelet(numerator, denominator.real)

    def wavefields(self, data: Complex, dual: Dual | None) -> Iterator[Block]:
        freq = self._freq
        if freq.estimate:
            self._fit_wavelet(data, dual)
        data = data - freq.wavelet[:, None] * freq.correction
        for block in freq.blocks:
            sources = freq.sources(block)
            b = dense(sources, self._a.shape[0])
            w = self._solve(b if dual is None else b + dual(block), data[block])
            r = self._a @ w
            r[sources.nodes] -= sources.values
            yield Block(block, w, r)
