"""One frequency's data and their adjoint-state gradient, for any misfit of the data."""

from weakref import WeakValueDictionary

import numpy as np
from scipy.ndimage import maximum_filter

from parwri.arrays import Array, Complex, Index, Mask, Real
from parwri.misfits.slices import FrequencySlice, Green
from parwri.physics.acoustic import kernels
from parwri.simulation.direct.sampling import ShotBlock, point_loads
from parwri.solvers.protocol import Fields, Loads

_LISTS: WeakValueDictionary[bytes, Index] = WeakValueDictionary()


def _listed(chosen: Mask) -> Index:
    """The `chosen` nodes. A batch's frequencies have the same ones, and so share the list."""
    key = np.packbits(chosen).tobytes()
    if (nodes := _LISTS.get(key)) is None:
        nodes = _LISTS[key] = np.flatnonzero(chosen)
    return nodes


class Imaging:
    """About a background model, whose factors (`green`) and unit data (`unit`) it holds.

    It is right for changes at the `free` nodes of the grid, which act on the mesh's `nodes`.
    All wavefields are for a unit wavelet, and all calls are collective.
    """

    green: Green

    def __init__(self, freq: FrequencySlice, free: Mask) -> None:
        self.freq, self._nonlinear = freq, freq.operator.nonlinear
        # The mesh's nodes that the free model acts on, and those that their u = B w needs.
        # Uneven values, so that none cancel on the way to the mesh.
        uneven = free * (1 + np.cos(np.arange(free.size)).reshape(free.shape) / 2)
        self._inside = freq.operator.extend(uneven) != 0
        around = maximum_filter(self._inside.reshape(freq.engine.mesh.shape), 3).ravel()
        for block in freq.blocks:
            around[block.wanted] = True
        self.nodes, self._around = _listed(self._inside), _listed(around)
        self._background, self.unit = np.zeros(0), np.zeros(freq.local.count, complex)
        # By the block's number: the solutions w, until `_incident` has made what it needs of them.
        self._solutions: dict[int, Fields] = {}
        self._incidents: dict[int, Fields] = {}

    def factorize(self, m: Array, keep: bool) -> None:
        """Makes m the background. Its wavefields are worth a `keep` if a gradient follows."""
        freq = self.freq
        if np.array_equal(m, self._background):
            if not freq.engine.strategy.keep:  # another frequency may have had the solver
                self.green = Green(freq, m)
            return
        self.forget()
        self.green, self._background = Green(freq, m), m
        if keep and freq.engine.strategy.store:
            self._solutions = {number: self._solution(number) for number in range(len(freq.blocks))}
            parts = zip(freq.blocks, self._solutions.values(), strict=True)
            self.unit = np.concatenate([block.read(w) for block, w in parts])
        else:
            self.unit = self.green.unit_data()

    def forget(self) -> None:
        """Frees the background's wavefields."""
        self._solutions, self._incidents = {}, {}

    def _solution(self, number: int) -> Fields:
        if number in self._solutions:
            return self._solutions[number]
        loads = self.freq.unit_sources(self.freq.blocks[number])
        return self.green.solver.hold(loads, wanted=self._around)

    def _incident(self, number: int, w: Fields | None = None) -> Fields:
        """What a change of the model scatters: u = B w, or for a nonlinear operator w itself."""
        if number in self._incidents:
            return self._incidents[number]
        w = w or self._solution(number)
        if self._nonlinear is None:
            found = kernels.with_mass(self.freq.operator.mass, self._inside, w)
        else:
            found = Fields(np.ascontiguousarray(w.at(self._around), complex))
        if self._solutions.pop(number, None):
            self._incidents[number] = found
        return found

    def data(self, m: Array) -> Complex:
        """The unit data of m, by one step of the Born series from the background."""
        if np.array_equal(m, self._background):
            return self.unit
        scattered = [self._scattered(m, number) for number in range(len(self.freq.blocks))]
        return self.unit + np.concatenate(scattered)

    def _scattered(self, m: Array, number: int) -> Complex:
        """−P G (A(m) − A) w."""
        freq, incident = self.freq, self._incident(number)
        block = freq.blocks[number]
        if self._nonlinear is None:
            contrast = freq.operator.sensitivity * (self._background - m)
            sources = incident.times(contrast)
            return block.read(self.green.solver.hold(sources, wanted=block.wanted, rough=True))
        weights = np.subtract(self._nonlinear.weights(self._background), self._nonlinear.weights(m))
        total, nodes = np.zeros_like(incident.values), self.nodes
        for factor, weight in zip(self._nonlinear.factors, weights, strict=True):
            filtered = weight[nodes, None] * factor.times(incident.values, nodes)
            total += factor.transposed_times(filtered, nodes)
        return block.read(self.green.solver.product.solve(total, wanted=block.wanted))

    def _add_nonlinear(
        self, block: ShotBlock, w: Fields, strengths: Complex, images: Complex
    ) -> None:
        """M = Bᵀ A is symmetric, so z is a forward solution. A⁻ᵀ would give only B z."""
        assert self._nonlinear is not None
        sources = self._receivers_as_sources(block, strengths)
        z = self.green.solver.solve(sources, wanted=self._around)
        for image, factor in zip(images, self._nonlinear.factors, strict=True):
            filtered = factor.times(w.values, self.nodes), factor.times(z, self.nodes)
            image[self.nodes] += np.einsum("ij,ij->i", *filtered)

    def gradient(self, m: Array, y: Complex, lighting: bool) -> tuple[Complex, Real]:
        """On the mesh, Σ over the shots of zᵀ (∂A/∂m) w for the back-propagated y, and with
        `lighting` of the wavefield's power. It is exact for the `data` of m."""
        freq, size, nonlinear = self.freq, self.freq.engine.mesh.size, self._nonlinear
        strengths = freq.times_wavelet(y.conj())
        images = np.zeros((len(nonlinear.factors) if nonlinear else 1, size), complex)
        illumination = np.zeros(size if lighting else 0)
        for number, block in enumerate(freq.blocks):
            w = self._solution(number) if lighting else None
            if w is not None:
                illumination += w.power(np.abs(freq.wavelet[block.sources]) ** 2)
            incident = self._incident(number, w)
            if nonlinear is not None:
                self._add_nonlinear(block, incident, strengths[block.traces], images)
                continue
            z = self.green.transposed(block.loads(strengths[block.traces]), self.nodes)
            kernels.correlate(self._inside, incident, z, images[0])
            del z  # before the next block's solves
        if nonlinear is not None:
            return nonlinear.gradient(m, images), illumination
        images[0] *= freq.operator.sensitivity
        return images[0], illumination

    def _receivers_as_sources(self, block: ShotBlock, strengths: Complex) -> Loads:
        """Pᵀ times the `strengths` of the block's traces."""
        local, sources = self.freq.local, block.sources
        receivers, row = np.unique(local.receiver[block.traces], return_inverse=True)
        table = np.zeros((len(receivers), sources.stop - sources.start), complex)
        np.add.at(table, (row, local.shot[block.traces] - sources.start), strengths)
        return point_loads(self.freq.sampling[receivers], table)
