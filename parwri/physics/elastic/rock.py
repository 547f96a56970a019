"""The rock's blocks at one frequency, as a linear function of its moduli."""

from typing import NamedTuple

import numpy as np

from parwri.arrays import Array, Complex, Real
from parwri.earth.medium import WATER, Medium
from parwri.physics.elastic.basis import BLENDED, REDUCED
from parwri.physics.elastic.blocks import Term, chunks, differentiate, gradient_pairs, integrate
from parwri.physics.elastic.equation import IMPEDANCE, Elastics

SCALE = -WATER / IMPEDANCE**2  # of the rock's equations (m³/J)
_SAME = np.eye(2)[:, :, None]  # δ(a, b), for each element


class Moduli(NamedTuple):
    """These are Lamé's λ and μ (Pa), which loss makes complex, and the `density` (kg/m³)."""

    lam: Array
    mu: Array
    density: Array


class RockBlocks:
    """This integrates λ div U div V + 2μ ε(U):ε(V) − ω² ρ U·V, times the `SCALE`."""

    def __init__(self, elastics: Elastics, omega: complex) -> None:
        self._elastics, self._omega = elastics, omega
        wavenumber = omega / elastics.speeds[1]
        self._metrics = [elastics.rock.metrics(rule, wavenumber) for rule in (BLENDED, REDUCED)]
        blended, reduced = elastics.in_rock
        self._averagings = reduced, blended, blended  # in the order of the `Moduli`

    @property
    def areas(self) -> Real:
        """These are the sizes (m²) of the stretched areas of the `BLENDED` rule's points."""
        return np.abs(self._metrics[0][1])

    def moduli(self, medium: Medium) -> Moduli:
        """Return those of a `medium`, on the grid. P and S waves have the same Q."""
        density = medium.parameters.get("density", self._elastics.density)
        stiffness = density / medium.squared_slowness(self._omega)
        mu = stiffness * medium.m * medium["vs"] ** 2
        return Moduli(stiffness - 2 * mu, mu, density)

    def _terms(self, some: slice) -> list[Term]:
        """Return the terms of `some` elements, in the order of the `Moduli`."""
        blended, reduced = ((x[..., some], SCALE * y[..., some]) for x, y in self._metrics)
        pairs = gradient_pairs(*blended)
        laplacian = pairs[..., :1, :1, :] + pairs[..., 1:, 1:, :]
        inertia = -(self._omega**2) * blended[1][None, None, :, :, None, None] * _SAME
        return [
            Term(REDUCED, gradient_pairs(*reduced)),
            Term(BLENDED, pairs.swapaxes(-2, -3) + laplacian * _SAME),
            Term(BLENDED, inertia),
        ]

    def fill(self, moduli: Moduli, blocks: Complex) -> None:
        """Write the `blocks` (elements, 50, 50)."""
        at_points = [mean(x) for mean, x in zip(self._averagings, moduli, strict=True)]
        for some in chunks(len(blocks)):
            integrate(self._terms(some), [x[..., some] for x in at_points], blocks[some])

    def transposed(self, weights: Complex) -> Moduli:
        """Return the derivative of Σ `weights` × blocks by each of the moduli."""
        parts = [differentiate(self._terms(some), weights[some]) for some in chunks(len(weights))]
        at_points = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        pairs = zip(self._averagings, at_points, strict=True)
        return Moduli(*(mean.transposed(x) for mean, x in pairs))
