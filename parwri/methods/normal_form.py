"""Wavefield reconstruction by the normal equations (Aghamiry et al. 2019, eq. 16)."""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Array, Complex
from parwri.methods.channel import Channel, multiply
from parwri.timing import clock


class NormalForm:
    """Factorizes AᴴA + PᵀP/λ: one solve a source, but all shots must share their receivers."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._observe = channel.sampling @ channel.helmholtz.mass  # P B, since u = B w
        self._spread = self._observe.conj().T
        self._gram = (self._spread @ self._observe).tocsr()

    def wavefields(
        self, m: Array, penalty: float, data: Complex, dual: Complex
    ) -> Iterator[tuple[slice, Complex, Complex]]:
        """Minimise ‖P u − data‖² + λ ‖s‖², where s = A u − b − dual. Yields (block, u, s)."""
        channel = self._channel
        solver = channel.engine.solver(normal=True)
        with clock.phase("assembly"):
            a = channel.helmholtz.matrix(m)
            adjoint = a.conj().T.tocsr()
            solver.factor(adjoint @ a + self._gram / penalty)

        def reconstruct(b: Complex, d: Complex) -> tuple[Complex, Complex]:
            w = solver.solve(multiply(adjoint, b) + multiply(self._spread, d / penalty))
            return multiply(channel.helmholtz.mass, w), multiply(a, w) - b

        if channel.estimate:
            # The residual is linear in the wavelet and is an orthogonal projection of the
            # right-hand side, so the unit source's residual gives the normal equation.
            numerator, denominator = np.zeros((2, len(data)), complex)
            for block in channel.blocks:
                impulses = channel.impulses(block)
                u, s = reconstruct(impulses, np.zeros_like(data[block]))
                numerator[block] = np.sum(channel.sample(u).conj() * data[block], axis=1)
                numerator[block] += penalty * np.sum(s.conj() * dual[block], axis=1)
                denominator[block] = -penalty * np.sum(s.conj() * impulses, axis=1).real
            channel.fit_wavelet(numerator, denominator)
        for block in channel.blocks:
            yield block, *reconstruct(channel.sources(block) + dual[block], data[block])
