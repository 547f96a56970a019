"""Wavefield reconstruction in data space, which factorizes A alone.

With W = Gᴴ Pᵀ and Q = WᴴW, the source is extended by s = W (Q + λI)⁻¹ (data − Wᴴ(b + dual)) and
u = G (b + dual + s). A shot with its own receivers takes its own sub-block of Q.
"""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Array, Complex, dots
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.irwri.form import Block, Dual
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.receiver_space import ReceiverSpace
from parwri.solvers.protocol import Solver


class DataForm:
    """Solves for every receiver, and then three for each source, or one where W is stored."""

    def __init__(self, freq: FrequencySlice, solver: Solver, penalty: float) -> None:
        self._freq, self._solver, self._penalty = freq, solver, penalty
        self.space: ReceiverSpace | None = None
        self._covariance: ResidualCovariance | None = None

    def factor(self, m: Array) -> None:
        self.space = self._covariance = None  # W is large: free the old one first
        self.space = ReceiverSpace(self._freq, Green(self._freq, m, self._solver))

    def wavefields(self, data: Complex, dual: Dual | None) -> Iterator[Block]:
        freq, space = self._freq, self.space
        assert space is not None
        weights = freq.mask * freq.trust
        if self._covariance is None or not np.array_equal(self._covariance.weights, weights):
            self._covariance = ResidualCovariance(space.q, self._penalty, weights, freq.emphasis)
        if dual is not None:
            data = data - np.concatenate([space.record(dual(block)) for block in freq.blocks])
        unit = space.unit + freq.correction
        y, weighted = self._covariance.solve(data), self._covariance.solve(unit)
        if freq.estimate:
            freq.fit_wavelet(dots(unit, y), dots(unit, weighted).real)
        y -= freq.wavelet[:, None] * weighted
        for block in freq.blocks:
            r = space.backpropagate(y[block])
            if dual is not None:
                r += dual(block)
            b, sources = r.copy(), freq.sources(block)
            b[sources.nodes] += sources.values
            yield Block(block, space.green.solver.solve(b), r)
        if not freq.engine.strategy.keep:
            self.space = self._covariance = None
