"""Wavefield reconstruction in data space, which factorizes A alone.

With W = Gᴴ Pᵀ and Q = WᴴW, the source is extended by s = W (Q + λI)⁻¹ (data − Wᴴ(b + dual)) and
u = G (b + dual + s). A shot with its own receivers takes its own sub-block of Q.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import zherk

from parwri.arrays import Array, Complex
from parwri.methods.channel import Channel, Green, multiply
from parwri.timing import clock


class ReceiverSpace:
    """Q (nr, nr), and the data `unit` (k, nr) of this rank's sources for a unit wavelet.

    The team's ranks split the receivers. Each takes two solves, or one where W is stored.
    """

    def __init__(self, channel: Channel, green: Green) -> None:
        self._channel, self._green = channel, green
        engine, nr = channel.engine, channel.sampling.shape[0]
        own = engine.place.own(nr)
        self._rows = np.empty((nr, engine.mesh.size), complex) if engine.strategy.store else None
        q, unit = np.zeros((nr, nr), complex), np.zeros((nr, channel.points.shape[0]), complex)
        for block in engine.blocks(nr):
            rows = green(channel.sampling[own][block].astype(complex).toarray())  # of Wᴴ = P G
            unit[own][block] = multiply(channel.points, rows)
            if self._rows is None:
                q[:, own][:, block] = channel.sample(green(rows.conj())).T
            else:
                self._rows[block] = rows
        if self._rows is not None:
            with clock.phase("solve"):
                upper = zherk(1.0, self._rows.T, trans=2).conj()
                q = upper + np.triu(upper, 1).conj().T
        self.q = engine.place.team.sum(q)
        self.unit = engine.place.team.sum(unit).T[channel.own]

    def record(self, b: Complex) -> Complex:
        """Wᴴ b: the data of the sources b (k, n)."""
        if self._rows is None:
            return self._channel.sample(self._green(b))
        with clock.phase("solve"):
            return b @ self._rows.T

    def backpropagate(self, y: Complex) -> Complex:
        """W y, (k, n)."""
        if self._rows is None:
            return self._green.adjoint(self._channel.inject(y))
        with clock.phase("solve"):
            return (y.conj() @ self._rows).conj()


def _deblur(q: Complex, penalty: float, mask: Array, residuals: Complex) -> Complex:
    """(Q + λI)⁻¹ on each shot's own receivers, for `residuals` (j, k, nr)."""
    out = np.zeros_like(residuals)
    spreads: dict[bytes, list[int]] = {}
    for shot, live in enumerate(mask):
        if live.any():
            spreads.setdefault(live.tobytes(), []).append(shot)
    for shots in spreads.values():
        live = np.flatnonzero(mask[shots[0]])
        factor = cho_factor(q[np.ix_(live, live)] + penalty * np.eye(len(live)), check_finite=False)
        chosen = np.ix_(range(len(residuals)), shots, live)
        solved = cho_solve(factor, residuals[chosen].reshape(-1, len(live)).T, check_finite=False)
        out[chosen] = solved.T.reshape(len(residuals), len(shots), -1)
    return out


class DataForm:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def wavefields(
        self, m: Array, penalty: float, data: Complex, dual: Complex
    ) -> Iterator[tuple[slice, Complex, Complex]]:
        """Minimise ‖P u − data‖² + λ ‖s‖², where s = A u − b − dual. Yields (block, u, s)."""
        channel = self._channel
        green = channel.green(m)
        space = ReceiverSpace(channel, green)
        rest = data - np.concatenate([space.record(dual[block]) for block in channel.blocks])
        y, unit = _deblur(space.q, penalty, channel.mask, np.stack([rest, space.unit]))
        if channel.estimate:
            channel.fit_wavelet(
                np.sum(space.unit.conj() * y, axis=1), np.sum(space.unit.conj() * unit, axis=1).real
            )
        y -= channel.wavelet[:, None] * unit
        for block in channel.blocks:
            s = space.backpropagate(y[block])
            yield block, green(channel.sources(block) + dual[block] + s), s
