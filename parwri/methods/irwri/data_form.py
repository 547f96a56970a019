"""Wavefield reconstruction in data space, which factorizes A alone.

The source is extended by the s that minimises ‖r − P G s‖² + λ ‖s‖², where r is the residual of
u = G (b + dual). That is s = Gᴴ Pᴴ y with y = (Q + λI)⁻¹ r, and then u = G (b + dual + s).
"""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Array, Complex
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.irwri.extension import Extension, by_iterations, on_lattice
from parwri.methods.irwri.form import Block, Dual
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.measure import measure_modes
from parwri.methods.residuals.modes import Modes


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

    def _extension(self, data: Complex) -> Extension:
        """An unknown wavelet is fitted first."""
        freq, covariance, emphasis = self._freq, self._current_covariance(), self._freq.emphasis
        unit = self._unit + freq.correction
        if freq.signature.estimated:
            freq.fit_wavelet(data, unit, emphasis * covariance.solve(emphasis * unit))
        residual = data - freq.times_wavelet(unit)
        if self._modes.lattice is None:
            return by_iterations(freq, self._green, covariance, residual)
        return on_lattice(freq, covariance, residual)

    def wavefields(self, data: Complex, dual: Dual | None) -> Iterator[Block]:
        freq, green = self._freq, self._green
        if dual is not None:
            data = data - np.concatenate([green.record(b, dual(b.sources)) for b in freq.blocks])
        extension = self._extension(data)
        for block in freq.blocks:
            r = np.asarray(green.adjoint(extension(block)).at(None), complex)
            if dual is not None:
                r += dual(block.sources)
            b, sources = r.copy(), freq.sources(block)
            b[sources.nodes] += sources.values
            yield Block(block, green.solver.solve(b), r)
