"""Wavefield reconstruction in data space, which factorizes A alone.

The source is extended by the s that minimises ‖r − P G s‖² + λ ‖s‖², where r is the residual of
u = G (b + dual). That is s = Gᴴ Pᴴ y with y = (Q + λI)⁻¹ r, and then u = G (b + dual + s).

Unless the lattice holds every receiver, s is the exact minimiser over a subspace: the sources that
the lattice can focus, or those of a few iterations. So no approximation can make it overshoot.
"""

from collections.abc import Callable, Iterator

import numpy as np

from parwri.arrays import Array, Complex
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.irwri.form import Block, Dual
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.measure import measure_modes
from parwri.methods.residuals.modes import Modes
from parwri.methods.sampling import ShotBlock, point_loads
from parwri.solvers.protocol import Loads

ITERATIONS = 3  # where a filter stands for Q. Each takes two solves for a gather.


class DataForm:
    """Starts from the `modes` and the `unit` data of the model `m`. `penalty` is λ/ξ there."""

    def __init__(
        self, freq: FrequencySlice, m: Array, modes: Modes, unit: Complex, penalty: float
    ) -> None:
        self._freq, self._m, self._unit = freq, m, unit
        self._modes, self._penalty = modes, penalty * modes.xi
        self._covariance: ResidualCovariance | None = None
        whole = modes.lattice is not None and modes.lattice.shape[0] == len(freq.survey.receivers)
        self._outdated = freq.engine.strategy.exact and not whole

    def factor(self, m: Array) -> None:
        self._green = Green(self._freq, m)
        if not np.array_equal(m, self._m):
            self._m, self._unit = m, self._green.unit_data()
            # A filter only preconditions, and may be old.
            self._outdated |= self._modes.lattice is not None
        if self._outdated:
            self._covariance, self._outdated = None, False
            del self._modes  # they are large
            exact = self._freq.engine.strategy.exact
            self._modes = measure_modes(self._freq, self._green, exact, focusing=True)

    def _current_covariance(self) -> ResidualCovariance:
        weights = self._freq.mask * self._freq.trust
        if self._covariance is None or not np.array_equal(self._covariance.weights, weights):
            penalty = self._penalty / self._modes.xi
            self._covariance = ResidualCovariance(self._modes, penalty, weights)
        return self._covariance

    def _times_q(self, y: Complex) -> Complex:
        """Q y/ξ, by two solves for each gather."""
        green, parts = self._green, []
        for block in self._freq.blocks:
            parts.append(green.record(block, green.adjoint(block.loads(y[block.traces].conj()))))
        return np.concatenate(parts) / self._modes.xi

    def _iterated(self, covariance: ResidualCovariance, residual: Complex) -> Complex:
        """ξ y, by preconditioned conjugate residuals. Each gather has its own step lengths."""
        freq, precision = self._freq, covariance.precision
        noise = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)

        def product(p: Complex, qp: Complex, q_other: Complex) -> Complex:
            """Of two directions, in the norm of the objective, for each trace's gather."""
            return freq.dots(precision * qp + p, q_other)[freq.local.shot]

        y, fitted = np.zeros_like(residual), np.zeros_like(residual)
        earlier: list[tuple[Complex, Complex]] = []
        for _ in range(ITERATIONS):
            p = covariance.solve(residual - fitted - noise * y)
            qp = self._times_q(p)
            for old, q_old in earlier:
                along = product(old, q_old, qp)
                p, qp = p - along * old, qp - along * q_old
            size = product(p, qp, qp).real
            scale = np.where(size > 0, size, np.inf) ** -0.5
            p, qp = scale * p, scale * qp
            length = freq.dots(precision * qp, residual)[freq.local.shot]
            y, fitted = y + length * p, fitted + length * qp
            earlier.append((p, qp))
        return y

    def _on_lattice(self, y: Complex) -> Callable[[ShotBlock], Loads]:
        """The conjugate loads on the lattice that stand for `y`/ξ at the receivers."""
        modes, padded = self._modes, np.append(y, 0)
        assert modes.lattice is not None
        lattice, found = modes.lattice, {}
        for patch in modes.patches:
            assert patch.points is not None and patch.strengths is not None
            strengths = padded[patch.spread.traces].conj() @ patch.factor @ patch.strengths.conj().T
            for gather, row in zip(patch.spread.gathers, strengths, strict=True):
                found[gather] = patch.points, row

        def loads(block: ShotBlock) -> Loads:
            gathers = range(block.sources.start, block.sources.stop)
            strengths = np.zeros((lattice.shape[0], len(gathers)), complex)
            for column, gather in enumerate(gathers):
                if gather in found:
                    points, row = found[gather]
                    strengths[points, column] = row
            used = np.flatnonzero(strengths.any(axis=1))
            return point_loads(lattice[used], strengths[used])

        return loads

    def _extension(self, data: Complex) -> Callable[[ShotBlock], Loads]:
        """Fits any unknown wavelet. Gives the loads whose `Green.adjoint` is a block's s."""
        freq, covariance, emphasis = self._freq, self._current_covariance(), self._freq.emphasis
        unit = self._unit + freq.correction
        if freq.signature.estimated:
            freq.fit_wavelet(data, unit, emphasis * covariance.solve(emphasis * unit))
        residual = emphasis * (data - freq.times_wavelet(unit))
        if self._modes.lattice is not None:
            return self._on_lattice(emphasis * covariance.solve(residual))
        y = emphasis * self._iterated(covariance, residual) / self._modes.xi
        return lambda block: block.loads(y[block.traces].conj())

    def wavefields(self, data: Complex, dual: Dual | None) -> Iterator[Block]:
        freq, green = self._freq, self._green
        if dual is not None:
            data = data - np.concatenate([green.record(b, dual(b.sources)) for b in freq.blocks])
        extension = self._extension(data)
        for block in freq.blocks:
            r = green.transposed(extension(block)).at(None)
            np.conjugate(r, out=r)
            if dual is not None:
                r += dual(block.sources)
            b, sources = r.copy(), freq.sources(block)
            b[sources.nodes] += sources.values
            yield Block(block, green.solver.solve(b), r)
