"""IR-WRI's wavefield reconstruction, in data space, where it factorizes A alone.

The source is extended by the s that minimises ‖r − P G s‖² + λ ‖s‖², where r is the residual of
u = G (b + dual). That is s = Gᴴ Pᴴ y with y = (K + λI)⁻¹ r, and then u = G (b + dual + s). It
solves the normal equations of Aghamiry, Gholami and Operto (2019, eq. 16).

Unless the lattice holds every receiver, s is the exact minimiser over a subspace: the sources that
the lattice can focus, or those of a few iterations. So no approximation can make it overshoot.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex, Real
from parwri.misfits.covariance import ResidualCovariance
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Modes
from parwri.simulation.direct.covariance import measure_modes
from parwri.simulation.direct.green import Acquisition, Green
from parwri.simulation.direct.sampling import ShotBlock, point_loads
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Loads

Dual = Callable[[slice], Complex]  # a fresh copy (nodes, k) of a block of the sources' dual


class Block(NamedTuple):
    """The solutions w of some `shots`, where u = B w, and r = A w − b. Each is (nodes, k)."""

    shots: ShotBlock
    w: Complex
    r: Complex


Extension = Callable[[ShotBlock], Loads]  # the loads whose `Green.adjoint` is a block's s
ITERATIONS = 3  # where a filter stands for K. Each takes two solves for a gather.


def on_lattice(covariance: ResidualCovariance, residual: Complex) -> Extension:
    """Turn each mode's share of y into strengths at the lattice's points."""
    modes = covariance.modes
    lattice, y = modes.lattice, np.append(covariance.weighted(residual), 0)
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


def _times_covariance(green: Green, y: Complex) -> Complex:
    """Return K y, by two solves for each gather."""
    parts = []
    for block in green.acquisition.blocks:
        sources = green.adjoint(block.loads(y[block.traces].conj()))
        parts.append(green.record(block, sources))
    return np.concatenate(parts)


def by_iterations(
    freq: FrequencySlice, green: Green, covariance: ResidualCovariance, residual: Complex
) -> Extension:
    """Find y for each gather by conjugate residuals, which the `covariance` preconditions."""
    residual, precision, xi = covariance.gain * residual, covariance.precision, covariance.modes.xi
    noise = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)

    def dots(a: Complex, b: Complex) -> Complex:
        return freq.dots(a, b)[freq.local.shot]

    # All is in units of ξ. Directions p come with K p, and are orthonormal in the objective.
    y, fitted = np.zeros_like(residual), np.zeros_like(residual)
    earlier: list[tuple[Complex, Complex]] = []
    for _ in range(ITERATIONS):
        p = covariance.solve(residual - fitted - noise * y)
        kp = _times_covariance(green, p) / xi
        for old, k_old in earlier:
            along = dots(precision * k_old + old, kp)
            p, kp = p - along * old, kp - along * k_old
        size = dots(precision * kp + p, kp).real
        scale = np.where(size > 0, size, np.inf) ** -0.5
        p, kp = scale * p, scale * kp
        length = dots(precision * kp, residual)
        y, fitted = y + length * p, fitted + length * kp
        earlier.append((p, kp))
    strengths = (covariance.gain * y / xi).conj()
    return lambda block: block.loads(strengths[block.traces])


class Reconstruction:
    """This reconstructs the wavefields of one frequency, and all its calls are collective.

    It starts from the `modes` and the `unit` data of the first medium, in which `penalty` is λ/ξ.
    """

    def __init__(
        self,
        freq: FrequencySlice,
        acquisition: Acquisition,
        modes: Modes,
        unit: Complex,
        penalty: float,
    ) -> None:
        self._freq, self._acquisition, self._unit = freq, acquisition, unit
        self._modes, self._penalty = modes, penalty * modes.xi
        self._covariance: ResidualCovariance | None = None
        whole = modes.lattice is not None and modes.lattice.shape[0] == len(freq.survey.receivers)
        self._outdated = acquisition.engine.plan.exact and not whole

    def factor(self, matrix: GridMatrix, changed: bool) -> None:
        """Factorize a `matrix`, which may have `changed` since the last one or the first medium."""
        self._green = self._acquisition.factorize(matrix)
        if changed:
            self._unit = self._green.unit_data()
            # A filter only preconditions, and may be old.
            self._outdated |= self._modes.lattice is not None
        if self._outdated:
            self._covariance, self._outdated = None, False
            del self._modes  # They are large.
            self._modes = measure_modes(self._green, self._acquisition.engine.plan.exact, True)

    def _extension(self, data: Complex, weight: Real) -> Extension:
        """Return the extension for these `data`, after fitting an unknown wavelet to them."""
        freq, modes, covariance = self._freq, self._modes, self._covariance
        if covariance is None or not np.array_equal(covariance.weights, weight):
            covariance = ResidualCovariance(modes, self._penalty / modes.xi, weight, freq.gain)
            self._covariance = covariance
        unit = self._unit + freq.correction
        if freq.signature.estimated:
            freq.fit_wavelet(data, unit, covariance.weighted(unit))
        residual = data - freq.times_wavelet(unit)
        if modes.lattice is None:
            return by_iterations(freq, self._green, covariance, residual)
        return on_lattice(covariance, residual)

    def wavefields(self, data: Complex, weight: Real, dual: Dual | None) -> Iterator[Block]:
        """Minimise ‖P u − data‖² + λ ‖A u − b − dual‖², in which each trace has its `weight`."""
        green, blocks = self._green, self._acquisition.blocks
        if dual is not None:
            data = data - np.concatenate([green.record(b, dual(b.sources)) for b in blocks])
        extension = self._extension(data, weight)
        for block in blocks:
            r = np.asarray(green.adjoint(extension(block)).at(None), complex)
            if dual is not None:
                r += dual(block.sources)
            b, sources = r.copy(), self._acquisition.unit_sources(block)
            b[sources.nodes] += sources.values * self._freq.wavelet[block.sources]
            yield Block(block, green.solver.solve(b), r)
