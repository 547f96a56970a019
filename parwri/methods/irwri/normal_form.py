"""Wavefield reconstruction by the normal equations (Aghamiry et al. 2019, eq. 16)."""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Array, Complex, dots
from parwri.methods.frequency import FrequencySlice
from parwri.methods.irwri.form import Block, Dual
from parwri.methods.sampling import ShotBlock
from parwri.solvers.protocol import Solver, dense
from parwri.timing import clock


class NormalForm:
    """Factorizes AᴴA + PᵀP/λ: one solve a source, but all shots must share their receivers."""

    def __init__(self, freq: FrequencySlice, solver: Solver, penalty: float) -> None:
        assert np.all(freq.trust * freq.emphasis == 1), "this form cannot weigh the traces"
        self._freq, self._solver, self._penalty = freq, solver, penalty
        observe = freq.with_mass(freq.operator.stations(freq.survey)[1][:])
        self._gram = (observe.conj().T @ observe / penalty).tocsr()

    def factor(self, m: Array) -> None:
        with clock.phase("assembly"):
            self._a = self._freq.operator.matrix(m).sparse()
            self._adjoint = self._a.conj().T.tocsr()
            self._solver.factor(self._adjoint @ self._a + self._gram)

    def _solve(self, block: ShotBlock, b: Complex, d: Complex) -> Complex:
        rhs, loads = self._adjoint @ b, block.loads(d.conj() / self._penalty)
        rhs[loads.nodes] += loads.values.conj()
        return self._solver.solve(rhs)

    def _fit_wavelet(self, data: Complex, dual: Dual | None) -> None:
        """The residual is an orthogonal projection of a right-hand side that is linear in the
        wavelet, so the unit source's residual gives the wavelet's normal equation."""
        freq, miss = self._freq, np.zeros_like(data)
        numerator, denominator = np.zeros((2, len(freq.wavelet)), complex)
        for block in freq.blocks:
            b = dense(freq.unit_sources(block), self._a.shape[0])
            w = self._solve(block, b, -freq.correction[block.traces])
            s = (self._a @ w - b).T
            miss[block.traces] = block.read(w) + freq.correction[block.traces]
            if dual is not None:
                numerator[block.sources] = self._penalty * dots(s, dual(block.sources).T)
            denominator[block.sources] = self._penalty * dots(s, s)
        numerator += freq.dots(miss, data)
        denominator += freq.dots(miss, miss)
        freq.set_wavelet(numerator, denominator.real)

    def wavefields(self, data: Complex, dual: Dual | None) -> Iterator[Block]:
        freq = self._freq
        if freq.signature.estimated:
            self._fit_wavelet(data, dual)
        data = data - freq.times_wavelet(freq.correction)
        for block in freq.blocks:
            sources = freq.sources(block)
            b = dense(sources, self._a.shape[0])
            if dual is not None:
                b += dual(block.sources)
            w = self._solve(block, b, data[block.traces])
            r = self._a @ w
            r[sources.nodes] -= sources.values
            yield Block(block, w, r)
