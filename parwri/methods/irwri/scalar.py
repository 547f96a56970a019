"""IR-WRI's wavefields for an operator whose derivative by the squared slowness is diagonal."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from parwri.arrays import Array, Complex, Real
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.methods.irwri.reconstruction import Block, Dual
from parwri.methods.irwri.wavefields import Wavefields
from parwri.physics.acoustic import kernels
from parwri.physics.protocol import ScalarOperator
from parwri.priors.domain import Quadratic
from parwri.solvers.matrix import Matrix


class ScalarWavefields(Wavefields[Quadratic]):
    """Its model is the complex squared slowness on the mesh of each window, (windows, nodes)."""

    @cached_property
    def _operators(self) -> list[ScalarOperator]:
        return [cast(ScalarOperator, each.operator) for each in self._acquisitions]

    def _model(self, medium: Medium) -> Array:
        pairs = zip(self._operators, self._acquisitions, strict=True)
        return np.array([op.on_mesh(medium.cropped(each.window.box)) for op, each in pairs])

    @property
    def _sensitivity(self) -> Complex:
        return np.array([operator.sensitivity for operator in self._operators])

    def _matrices(self) -> list[Matrix]:
        return [op.matrix(m) for op, m in zip(self._operators, self._factored, strict=True)]

    def _slowness_changes(self) -> list[float]:
        change = np.abs(self._now - self._factored) / (2 * np.abs(self._factored) ** 0.5)
        return np.mean(change**2, axis=1).tolist() if self._acquisitions[0].ranks.rank == 0 else []

    def _drift(self) -> Complex:
        """Return each window's diagonal that older factors lack, if any.

        What it misses of an anisotropic operator's change waits for the next factors.
        """
        if not self._drifting:
            return np.zeros((len(self._now), 0), complex)
        return self._sensitivity * (self._now - self._factored)

    def _shifted_dual(self) -> Dual:
        drift = self._drift()

        def dual(place: int, block: slice) -> Complex:
            count = block.stop - block.start
            return kernels.shifted_dual(self.b, self.u, drift[place], block.start, count)

        return dual

    def _take(self, blocks: Iterator[Block]) -> Quadratic:
        masses = [kernels.compressed(operator.mass) for operator in self._operators]
        illumination, descent = np.zeros(self._now.shape), np.zeros(self._now.shape, complex)
        drift = self._drift()
        for place, block, w, r in blocks:
            first, sums = block.sources.start, (illumination[place], descent[place])
            self.wave_error += kernels.accumulate(
                masses[place],
                w,
                r,
                drift[place],
                self._settings.early,
                first,
                self.u,
                self.b,
                *sums,
            )
        return self._model_term(illumination, descent)

    def _move_dual(self, medium: Medium, share: float, leak: float) -> None:
        changes = share * self._sensitivity * (self._model(medium) - self._now)
        for each, change in zip(self._acquisitions, changes, strict=True):
            gathers = each.window.gathers
            kernels.update_dual(self.b, self.u, change, leak, gathers.start, gathers.stop)

    def _model_term(self, illumination: Real, descent: Complex) -> Quadratic:
        """Turn sums over the sources in each window into Lᴴ(y − Lm) and diag(LᴴL) on the grid."""
        weight = self.weight_of_frequency
        totals: dict[str, Array] = {}
        for place, operator in enumerate(self._operators):
            window, sensitivity = self._acquisitions[place].window, operator.sensitivity
            diagonal = weight * np.abs(sensitivity) ** 2 * illumination[place]
            parts = {
                "descent": operator.fold(weight * sensitivity.conj() * descent[place]),
                "diagonal": operator.lump(diagonal),
                "scale": operator.lump(diagonal * cast(Mesh, window.equation.mesh).interior),
            }
            window.add(totals, parts)
        return Quadratic(totals["descent"], totals["diagonal"], totals["scale"])

    def _saved_model(self) -> tuple[slice, bool]:
        first = self._acquisitions[0]
        start = first.window.number * first.size
        return slice(start, start + self._factored.size), first.ranks.rank == 0
