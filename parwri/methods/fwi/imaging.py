"""The adjoint-state gradient at one frequency, for any misfit of the data."""

import numpy as np
from scipy.ndimage import maximum_filter

from parwri.arrays import Array, Complex, Mask, Real
from parwri.methods import passes
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.sampling import ShotBlock, point_loads
from parwri.physics.operator import Nonlinear
from parwri.solvers.protocol import Fields, Loads


class Imaging:
    """It is right on the `free` nodes of the grid, which act on the mesh's `nodes`."""

    def __init__(self, freq: FrequencySlice, free: Mask) -> None:
        self.freq = freq
        # The mesh's nodes that the free model acts on, and those that their u = B w needs.
        uneven = free * (1 + np.cos(np.arange(free.size)).reshape(free.shape) / 2)
        self._inside = freq.operator.extend(uneven) != 0
        self.nodes = np.flatnonzero(self._inside)
        around = maximum_filter(self._inside.reshape(freq.engine.mesh.shape), 3).ravel()
        for block in freq.blocks:
            around[block.wanted] = True
        self._around = np.flatnonzero(around)

    def wavefields(self, green: Green, block: ShotBlock) -> Fields:
        """For a unit wavelet."""
        return green.solver.hold(self.freq.unit_sources(block), wanted=self._around)

    def modelled(self, green: Green, keep: bool) -> tuple[Complex, list[Fields]]:
        """The unit data, and to `keep` them for a gradient the wavefields, if they have room."""
        blocks = self.freq.blocks
        if not (keep and self.freq.engine.strategy.store):
            return green.unit_data(), []
        stored = [self.wavefields(green, block) for block in blocks]
        read = [block.read(w) for block, w in zip(blocks, stored, strict=True)]
        return np.concatenate(read), stored

    def gradient(
        self, green: Green, m: Array, stored: list[Fields], y: Complex, lighting: bool
    ) -> tuple[Complex, Real]:
        """On the mesh, Σ over the shots of zᵀ (∂A/∂m) w for the back-propagated y, and with
        `lighting` of the wavefield's power. Wavefields that are not `stored` are solved for."""
        freq, size = self.freq, self.freq.engine.mesh.size
        nonlinear, strengths = freq.operator.nonlinear, freq.times_wavelet(y.conj())
        images = np.zeros((len(nonlinear.factors) if nonlinear else 1, size), complex)
        light = np.zeros(size)
        for block in freq.blocks:
            w = stored.pop(0) if stored else self.wavefields(green, block)
            if lighting:
                light += w.power(np.abs(freq.wavelet[block.sources]) ** 2)
            if nonlinear is None:
                self._correlate(green, block.loads(strengths[block.traces]), w, images[0])
            else:
                sources = self._receivers_as_sources(block, strengths[block.traces])
                self._correlate_terms(green, sources, w, nonlinear, images)
        if nonlinear is None:
            return freq.operator.sensitivity * images[0], light
        return nonlinear.gradient(m, images), light

    def _correlate(self, green: Green, loads: Loads, w: Fields, image: Complex) -> None:
        """image += Σₖ z B w, where z = A⁻ᵀ `loads`."""
        z, mass = green.transposed(loads, self.nodes), passes.compressed(self.freq.operator.mass)
        passes.correlate(mass, self._inside, z.rows, z.number, z.owned, w.values, z.values, image)

    def _receivers_as_sources(self, block: ShotBlock, strengths: Complex) -> Loads:
        """Pᵀ times the `strengths` of the block's traces."""
        local, sources = self.freq.local, block.sources
        receivers, row = np.unique(local.receiver[block.traces], return_inverse=True)
        table = np.zeros((len(receivers), sources.stop - sources.start), complex)
        np.add.at(table, (row, local.shot[block.traces] - sources.start), strengths)
        return point_loads(self.freq.sampling.matrix[receivers], table)

    def _correlate_terms(
        self, green: Green, sources: Loads, w: Fields, nonlinear: Nonlinear, images: Complex
    ) -> None:
        """images += Σₖ (F z)(F w) for each term's F, where z = M⁻ᵀ Bᵀ `sources`.

        M = Bᵀ A is symmetric, so z is a forward solution. A⁻ᵀ would give only B z.
        """
        nodes, forward = self.nodes, w.at(self._around)
        z = np.ascontiguousarray(green.solver.solve(sources, wanted=self._around))
        for image, factor in zip(images, nonlinear.factors, strict=True):
            stencils = factor.stencils(nodes)
            image[nodes] += passes.correlate_filtered(nodes, factor.offsets, stencils, z, forward)
