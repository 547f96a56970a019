"""The receivers' Green's functions W = Gᴴ Pᴴ, and their Gram matrix Q = WᴴW."""

import numpy as np
from scipy.linalg.blas import zherk

from parwri.arrays import Complex
from parwri.methods.frequency import FrequencySlice, Green, Stations
from parwri.timing import clock


class ReceiverSpace:
    """Q (nr, nr), and the data `unit` (k, nr) of this rank's sources for a unit wavelet.

    The team's ranks split the receivers. Each takes two solves, or one where W is stored.
    """

    def __init__(self, freq: FrequencySlice, green: Green) -> None:
        self.green = green
        engine, nr, shots = freq.engine, len(freq.receivers), Stations(freq.points)
        team, own = engine.place.team, engine.place.own(nr)
        self._store = engine.strategy.store and team.size == 1
        self._fields = np.empty((engine.mesh.size, nr * self._store), complex)  # conj(W) = GᵀPᵀ
        q, unit = np.zeros((nr, nr), complex), np.zeros((nr, len(shots)), complex)
        for block in engine.blocks(nr):
            fields = green.transposed(np.eye(block.stop - block.start, nr, own.start + block.start))
            unit[own][block] = shots.read(fields)
            if self._store:
                self._fields[:, block] = fields.values
            else:
                np.conjugate(fields.values, out=fields.values)
                q[:, own][:, block] = green.record(fields).T
        if self._store:
            with clock.phase("solve"):
                upper = zherk(1.0, self._fields.T)
            q = upper + np.triu(upper, 1).conj().T
        self.q, self.unit = team.sum(q), team.sum(unit).T[freq.own]

    def record(self, b: Complex) -> Complex:
        """Wᴴ b, (k, nr). It may overwrite b."""
        if not self._store:
            return self.green.record(b)
        with clock.phase("solve"):
            return b.T @ self._fields

    def backpropagate(self, y: Complex) -> Complex:
        """W y, (n, k)."""
        with clock.phase("solve"):
            field = (
                self._fields @ y.conj().T
                if self._store
                else self.green.transposed(y.conj()).at(None)
            )
        return np.conjugate(field, out=field)
