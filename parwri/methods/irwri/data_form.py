"""Wavefield reconstruction in data space, which factorizes A alone.

With W = Gᴴ Pᵀ and Q = WᴴW, the source is extended by s = W (Q + λI)⁻¹ (data − Wᴴ(b + dual)) and
u = G (b + dual + s). A shot with its own receivers takes its own sub-block of Q.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import zherk

from parwri.arrays import Array, Complex, dots, multiply
from parwri.methods.frequency import Block, FrequencySlice, Green
from parwri.methods.irwri.covariance import ResidualCovariance
from parwri.solvers.protocol import Solver
from parwri.timing import clock


class ReceiverSpace:
    """Q (nr, nr), and the data `unit` (k, nr) of this rank's sources for a unit wavelet.

    The team's ranks split the receivers. Each takes two solves, or one where W is stored.
    """

    def __init__(self, freq: FrequencySlice, green: Green) -> None:
        self.green = green
        engine, nr = freq.engine, freq.sampling.shape[0]
        team, own = engine.place.team, engine.place.own(nr)
        self._store = engine.strategy.store and team.size == 1
        self._rows = np.empty((nr * self._store, engine.mesh.size), complex)  # Wᴴ = P G
        q, unit = np.zeros((nr, nr), complex), np.zeros((nr, freq.points.shape[0]), complex)
        for block in engine.blocks(nr):
            rows = green.transposed(freq.sampling[own][block].astype(complex).toarray())
            unit[own][block] = multiply(freq.points, rows)
            if self._store:
                self._rows[block] = rows
            else:
                q[:, own][:, block] = green.record(rows.conj()).T
        if self._store:
            with clock.phase("solve"):
                upper = zherk(1.0, self._rows.T, trans=2).conj()
            q = upper + np.triu(upper, 1).conj().T
        self.q, self.unit = team.sum(q), team.sum(unit).T[freq.own]

    def record(self, b: Complex) -> Complex:
        """Wᴴ b, (k, nr)."""
        if not self._store:
            return self.green.record(b)
        with clock.phase("solve"):
            return b @ self._rows.T

    def backpropagate(self, y: Complex) -> Complex:
        """W y, (k, n)."""
        if not self._store:
            return self.green.backpropagate(y)
        with clock.phase("solve"):
            field = y.conj() @ self._rows
        return np.conjugate(field, out=field)


class DataForm:
    """Solves for every receiver, and then three for each source, or one where W is stored."""

    def __init__(self, freq: FrequencySlice, solver: Solver, penalty: float) -> None:
        self._freq, self._solver, self._penalty = freq, solver, penalty
        self._space: ReceiverSpace | None = None

    def factor(self, m: Array) -> None:
        self._space = None  # W is large: free the old one first
        self._space = ReceiverSpace(self._freq, Green(self._freq, m, self._solver))
        self._weigh = ResidualCovariance(self._space.q, self._penalty)

    def wavefields(self, data: Complex, dual: Complex | None) -> Iterator[Block]:
        """Minimise ‖P u − data‖² + λ ‖s‖², where s = A u − b − dual."""
        freq, space = self._freq, self._space
        assert space is not None
        if dual is not None:
            data = data - np.concatenate([space.record(dual[block]) for block in freq.blocks])
        unit = space.unit + freq.correction
        y, weighted = self._weigh(freq.mask, np.stack([data, unit], 1)).swapaxes(0, 1)
        if freq.estimate:
            freq.fit_wavelet(dots(unit, y), dots(unit, weighted).real)
        y -= freq.wavelet[:, None] * weighted
        for block in freq.blocks:
            s = space.backpropagate(y[block])
            yield Block(
                block,
                space.green(freq.add_sources(block, s if dual is None else s + dual[block])),
                s,
            )
        if not freq.engine.strategy.keep:
            self._space = None
