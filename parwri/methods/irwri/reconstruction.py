"""Wavefield reconstruction in data space, which factorizes A alone.

The source is extended by the s that minimises ‖r − P G s‖² + λ ‖s‖², where r is the residual of
u = G (b + dual). That is s = Gᴴ Pᴴ y with y = (Q + λI)⁻¹ r, and then u = G (b + dual + s).

What the two forms of the wavefield reconstruction share.

The extra sources s = Gᴴ Pᴴ y that explain a residual r, where y = (Q + λI)⁻¹ r.

Unless the lattice holds every receiver, s is the exact minimiser of ‖r − P G s‖² + λ ‖s‖² over a
subspace: the sources that the lattice can focus, or those of a few iterations. So no approximation
can make it overshoot. An `Extension` gives the loads whose `Green.adjoint` is a block's s.

Wavefield reconstruction by the normal equations (Aghamiry et al. 2019, eq. 16).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from parwri.arrays import Array, Complex, dots
from parwri.misfits.covariance import ResidualCovariance
from parwri.misfits.measure import measure_modes
from parwri.misfits.modes import Modes
from parwri.misfits.slices import FrequencySlice, Green
from parwri.simulation.direct.sampling import ShotBlock, point_loads
from parwri.solvers.protocol import Loads, Solver, dense
from parwri.timing import clock

Dual = Callable[[slice], Complex]  # a fresh copy (nodes, k) of a block of the sources' dual


class Block(NamedTuple):
    """For some of a rank's `shots`: w, where u = B w, and r = A w − b, each (nodes, k)."""

    shots: ShotBlock
    w: Complex
    r: Complex


class Reconstruction(Protocol):
    def factor(self, m: Array) -> None:
        """Take the model `m`, on the mesh."""

    def wavefields(self, data: Complex, dual: Dual | None) -> Iterator[Block]:
        """Minimise ‖P u − data‖² + λ ‖A u − b − dual‖², over an unknown wavelet too."""


Extension = Callable[[ShotBlock], Loads]
ITERATIONS = 3  # where a filter stands for Q. Each takes two solves for a gather.


def on_lattice(
    freq: FrequencySlice, covariance: ResidualCovariance, residual: Complex
) -> Extension:
    """Each mode's share of y becomes strengths at the lattice's points."""
    modes, emphasis = covariance.modes, freq.emphasis
    lattice, y = modes.lattice, np.append(emphasis * covariance.solve(emphasis * residual), 0)
    assert lattice is not None
    found = {}
    for patch in modes.patches:
        assert patch.points is not None and patch.strengths is not None
        strengths = y[patch.spread.traces].conj() @ patch.factor @ patch.strengths.conj().T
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


def _times_q(freq: FrequencySlice, green: Green, y: Complex) -> Complex:
    """By two solves for each gather."""
    parts = []
    for block in freq.blocks:
        sources = green.adjoint(block.loads(y[block.traces].conj()))
        parts.append(green.record(block, sources))
    return np.concatenate(parts)


def by_iterations(
    freq: FrequencySlice, green: Green, covariance: ResidualCovariance, residual: Complex
) -> Extension:
    """Conjugate residuals, which the `covariance` preconditions. Each gather has its own steps."""
    residual, precision, xi = freq.emphasis * residual, covariance.precision, covariance.modes.xi
    noise = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)

    def dots(a: Complex, b: Complex) -> Complex:
        return freq.dots(a, b)[freq.local.shot]

    # All is in units of ξ. Directions p come with Q p, and are orthonormal in the objective.
    y, fitted = np.zeros_like(residual), np.zeros_like(residual)
    earlier: list[tuple[Complex, Complex]] = []
    for _ in range(ITERATIONS):
        p = covariance.solve(residual - fitted - noise * y)
        qp = _times_q(freq, green, p) / xi
        for old, q_old in earlier:
            along = dots(precision * q_old + old, qp)
            p, qp = p - along * old, qp - along * q_old
        size = dots(precision * qp + p, qp).real
        scale = np.where(size > 0, size, np.inf) ** -0.5
        p, qp = scale * p, scale * qp
        length = dots(precision * qp, residual)
        y, fitted = y + length * p, fitted + length * qp
        earlier.append((p, qp))
    strengths = (freq.emphasis * y / xi).conj()
    return lambda block: block.loads(strengths[block.traces])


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
