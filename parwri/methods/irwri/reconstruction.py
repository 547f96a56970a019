"""IR-WRI's wavefield reconstruction, in data space, where it factorizes A alone.

The source is extended by the s that minimises ‖r − P G s‖² + λ ‖s‖², where r is the residual of
u = G (b + dual). That is s = Gᴴ Pᴴ y with y = (K + λI)⁻¹ r, and then u = G (b + dual + s). It
solves the normal equations of Aghamiry, Gholami and Operto (2019, eq. 16).

Unless the lattice holds every receiver, s is the exact minimiser over a subspace: the sources that
the lattice can focus, or those of a few iterations. So no approximation can make it overshoot.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex, Real
from parwri.misfits.covariance import ResidualCovariance
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Modes
from parwri.simulation.direct.covariance import measure_modes
from parwri.simulation.direct.green import Acquisition, Green
from parwri.simulation.sampling import ShotBlock, point_loads
from parwri.solvers.matrix import Matrix
from parwri.solvers.protocol import Loads

# It returns a fresh copy (nodes, k) of the dual of some sources, in one of the rank's windows.
Dual = Callable[[int, slice], Complex]


class Block(NamedTuple):
    """The solutions w of some `shots`, where u = B w, and r = A w − b. Each is (nodes, k).

    `window` is the place of theirs among the rank's windows.
    """

    window: int
    shots: ShotBlock
    w: Complex
    r: Complex


Extension = Callable[[int, ShotBlock], Loads]  # whose `Green.adjoint` is s, in a window and block
ITERATIONS = 3  # where a filter stands for K. Each takes two solves for a gather.


def on_lattice(covariance: ResidualCovariance, residual: Complex) -> Extension:
    """Turn each mode's share of y into strengths at the lattice's points."""
    modes = covariance.modes
    y = np.append(covariance.weighted(residual), 0)
    found = {}
    for patch in modes.patches:
        assert patch.points is not None and patch.strengths is not None
        strengths = y[patch.spread.traces].conj() @ patch.factor @ patch.strengths.conj().T
        for gather, row in zip(patch.spread.gathers, strengths, strict=True):
            found[gather] = patch.points, row

    def loads(window: int, block: ShotBlock) -> Loads:
        lattice, gathers = modes.lattices[window], range(block.sources.start, block.sources.stop)
        strengths = np.zeros((lattice.shape[0], len(gathers)), complex)
        for column, gather in enumerate(gathers):
            if gather in found:
                points, row = found[gather]
                strengths[points, column] = row
        used = np.flatnonzero(strengths.any(axis=1))
        return point_loads(lattice[used], strengths[used])

    return loads


def _times_covariance(greens: Iterable[Green], y: Complex) -> Complex:
    """Return K y, by two solves for each gather."""
    parts = []
    for green in greens:
        for block in green.acquisition.blocks:
            sources = green.adjoint(block.loads(y[block.traces].conj()))
            parts.append(green.record(block, sources))
    return np.concatenate(parts)


def remaining_residual(
    freq: FrequencySlice, covariance: ResidualCovariance, data: Complex, unit: Complex
) -> Complex:
    """Return what the `unit` data leave of the `data`, after fitting an unknown wavelet."""
    unit = unit + freq.correction
    if freq.signature.estimated:
        freq.fit_wavelet(data, unit, covariance.weighted(unit))
    return data - freq.times_wavelet(unit)


def conjugate_residuals(
    slices: Sequence[FrequencySlice],
    covariances: Sequence[ResidualCovariance],
    residual: Complex,
    times_covariance: Callable[[Complex], Complex],
) -> Complex:
    """Return y (nf, n) for each gather and frequency, which the `covariances` precondition."""
    gain = np.array([np.broadcast_to(each.gain, residual.shape[1]) for each in covariances])
    precision = np.array([each.precision for each in covariances])
    residual, xi = gain * residual, np.array([[each.modes.xi] for each in covariances])
    noise = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)

    def dots(a: Complex, b: Complex) -> Complex:
        return slices[0].dots(a, b)[:, slices[0].local.shot]

    # All is in units of ξ. Directions p come with K p, and are orthonormal in the objective.
    y, fitted = np.zeros_like(residual), np.zeros_like(residual)
    earlier: list[tuple[Complex, Complex]] = []
    for _ in range(ITERATIONS):
        pairs = zip(covariances, residual - fitted - noise * y, strict=True)
        p = np.array([covariance.solve(left) for covariance, left in pairs])
        kp = times_covariance(p) / xi
        for old, k_old in earlier:
            along = dots(precision * k_old + old, kp)
            p, kp = p - along * old, kp - along * k_old
        size = dots(precision * kp + p, kp).real
        scale = np.where(size > 0, size, np.inf) ** -0.5
        p, kp = scale * p, scale * kp
        length = dots(precision * kp, residual)
        y, fitted = y + length * p, fitted + length * kp
        earlier.append((p, kp))
    return gain * y / xi


class Reconstruction:
    """This reconstructs the wavefields of one frequency, and all its calls are collective.

    It starts from the `modes` and the `unit` data of the first medium, in which `penalty` is λ/ξ.
    """

    def __init__(
        self,
        freq: FrequencySlice,
        acquisitions: list[Acquisition],
        modes: Modes,
        unit: Complex,
        penalty: float,
    ) -> None:
        self._freq, self._acquisitions, self._unit = freq, acquisitions, unit
        self._modes, self._penalty = modes, penalty * modes.xi
        self._covariance: ResidualCovariance | None = None
        self._exact = acquisitions[0].engine.plan.exact
        sizes = [lattice.shape[0] for lattice in modes.lattices]
        whole = len(freq.windows) == 1 and sizes == [len(freq.survey.receivers)]
        self._outdated = self._exact and not whole

    def _greens(self) -> Iterator[Green]:
        """Yield the Green's operator of each window. It factorizes if the factors are not held."""
        return map(Acquisition.factorize, self._acquisitions, self._matrices)

    def use(self, matrices: list[Matrix], changed: bool) -> None:
        """Take the windows' `matrices`. They may have `changed` since the earlier ones."""
        self._matrices = matrices
        if changed:
            self._unit = np.concatenate([green.unit_data() for green in self._greens()])
            # A filter only preconditions, and may be old.
            self._outdated |= bool(self._modes.lattices)
        if self._outdated:
            self._covariance, self._outdated = None, False
            del self._modes  # They are large.
            self._modes = measure_modes(self._greens(), self._exact, True)

    def _extension(self, data: Complex, weight: Real) -> Extension:
        """Return the extension for these `data`, after fitting an unknown wavelet to them."""
        freq, modes, covariance = self._freq, self._modes, self._covariance
        if covariance is None or not np.array_equal(covariance.weights, weight):
            covariance = ResidualCovariance(modes, self._penalty / modes.xi, weight, freq.gain)
            self._covariance = covariance
        residual = remaining_residual(freq, covariance, data, self._unit)
        if modes.lattices:
            return on_lattice(covariance, residual)

        def times_covariance(y: Complex) -> Complex:
            return _times_covariance(self._greens(), y[0])[None]

        (y,) = conjugate_residuals([freq], [covariance], residual[None], times_covariance)
        return lambda window, block: block.loads(y[block.traces].conj())

    def wavefields(self, data: Complex, weight: Real, dual: Dual | None) -> Iterator[Block]:
        """Minimise ‖P u − data‖² + λ ‖A u − b − dual‖², in which each trace has its `weight`."""
        if dual is not None:
            data = data.copy()
            for window, green in enumerate(self._greens()):
                for block in green.acquisition.blocks:
                    data[block.traces] -= green.record(block, dual(window, block.sources))
        extension = self._extension(data, weight)
        for window, green in enumerate(self._greens()):
            for block in green.acquisition.blocks:
                r = np.asarray(green.adjoint(extension(window, block)).at(None), complex)
                if dual is not None:
                    r += dual(window, block.sources)
                b, sources = r.copy(), green.acquisition.unit_sources(block)
                b[sources.nodes] += sources.values * self._freq.wavelet[block.sources]
                yield Block(window, block, green.solver.solve(b), r)
