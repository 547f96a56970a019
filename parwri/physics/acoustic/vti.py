"""Known VTI anisotropy: an equation for P waves alone, in the vertical squared slowness m.

With X = (1 + 2ε)(kx² + ky²), Z = kz², k² = ω²m and e = 2(ε − δ)/(1 + 2ε), Alkhalifah's (2000)
acoustic relation is X + Z − e XZ/k² = k². Like Operto and others (2014), we take its elliptic part
and a correction. For e > 0 that relation has a second branch, the false shear wave, which is also
what makes absorbing layers unstable. So there we use

    X + Z + g (X − Z)²/k² = (1 + g) k²,    g = 2(1 − √(1 − e))/e − 1,

which has no such branch, is exact along the axes and for X = Z, and differs by O(e³) between.
Either correction goes as 1/m, so the operator is not linear in m.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from parwri.arrays import Array, Complex, Mask, Real
from parwri.earth.medium import Medium
from parwri.physics.acoustic.derivatives import SlownessDerivative
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.physics.acoustic.stencil import Axes, fit_horizontal
from parwri.physics.protocol import Derivative, Gradient
from parwri.solvers.matrix import GridMatrix, Product, ProductMatrix
from parwri.solvers.protocol import Fields
from parwri.timing import clock

_TAPER = 4.0  # cells. A fourth-order term would ask for a second condition on a sloping surface.
# The least m that the correction divides by, as a fraction of that of the operator's top speed.
# On a coarse mesh m rings beside a sharp contrast, and may pass through zero.
_LEAST = 0.5


def _slope_factors(stretches: Complex) -> list[Complex]:
    """Return stencils F₁ and F₂ (kinds, 3) along an axis, with Σ FᵀF = −s T (1 + T/12).

    `stretches` (3, kinds) holds s before, at and after a node. With a and b the stretched
    differences after and before it, a node's share is (s₊ a² + s₋ b²)/2 − (a − b)²/(12 s).
    """
    before, s, after = stretches[:, :, None]
    a, b = np.array([0, -1, 1]) / after, np.array([-1, 1, 0]) / before
    ab = 1 / (12 * s)
    aa, bb = after / 2 - ab, before / 2 - ab
    # The field vanishes beyond the ends, where no node takes the other half of the last cell.
    a[-1, 2] = b[0, 0] = 0
    aa[-1] += after[-1] / 2
    bb[0] += before[0] / 2
    return [np.sqrt(aa) * (a + ab / aa * b), np.sqrt(bb - ab**2 / aa) * b]


class _Square(NamedTuple):
    """The term Fᵀ diag(`weight`) F."""

    factor: GridMatrix
    weight: Complex


@dataclass(frozen=True, eq=False)
class _ModelTerms:
    """The part of M that depends on m: one square whose weight goes as m, and some that go as 1/m.

    In those, the real part of m counts as at least `least` (s²/m²).
    """

    linear: _Square
    inverse: list[_Square]
    least: float

    @property
    def factors(self) -> list[GridMatrix]:
        return [term.factor for term in (self.linear, *self.inverse)]

    def _divisor(self, m: Array) -> Complex:
        return np.maximum(m.real, self.least) + 1j * m.imag

    def weights(self, m: Array) -> list[Complex]:
        reciprocal = 1 / self._divisor(m)
        return [self.linear.weight * m, *(term.weight * reciprocal for term in self.inverse)]

    def gradient(self, m: Array, images: Complex) -> Complex:
        """Return the x (n,) with Re(zᵀ dM w) = Re(xᵀ dm), from each term's image (F z)(F w)."""
        correction = np.zeros(len(m), complex)
        for term, image in zip(self.inverse, images[1:], strict=True):
            correction -= term.weight * image
        correction /= self._divisor(m) ** 2
        correction.real[m.real < self.least] = 0  # there the divisor follows Im m alone
        return self.linear.weight * images[0] + correction


class _VTIDerivative(SlownessDerivative):
    """The exact derivative of the `terms`, of which the `sensitivity` is an approximation."""

    def __init__(self, operator: "VTI", names: Sequence[str], free: Mask) -> None:
        super().__init__(operator, names, free)
        self._terms, self._nodes = operator.terms, self.adjoint_nodes
        self.adjoint_nodes = self.forward_nodes

    def incident(self, w: Fields) -> Fields:
        return Fields(np.ascontiguousarray(w.at(self.forward_nodes), complex))

    def scattering(self, before: Medium, after: Medium) -> Callable[[Fields], Fields]:
        old, new = (self._terms.weights(self.operator.on_mesh(each)) for each in (before, after))
        changes, nodes = np.subtract(old, new), self._nodes

        def sources(w: Fields) -> Fields:
            total = np.zeros_like(w.values)
            for factor, change in zip(self._terms.factors, changes, strict=True):
                filtered = change[nodes, None] * factor.times(w.values, nodes)
                total += factor.transposed_times(filtered, nodes)
            return Fields(total)

        return sources

    def gradient(self, medium: Medium, pairs: Iterable[tuple[Fields, Fields]]) -> Gradient:
        factors, nodes = self._terms.factors, self._nodes
        images = np.zeros((len(factors), self.operator.mesh.size), complex)
        for w, adjoint in pairs:
            z = adjoint.at(self.adjoint_nodes)
            for image, factor in zip(images, factors, strict=True):
                filtered = factor.times(w.values, nodes), factor.times(z, nodes)
                image[nodes] += np.einsum("ij,ij->i", *filtered)
        return self._by_name(medium, self._terms.gradient(self.operator.on_mesh(medium), images))


class VTI(Helmholtz):
    """The operator G = B M⁻¹ Bᵀ, with a symmetric M = Bᵀ A, which reaches two nodes each way.

    Only that product is sparse once ε varies, and it keeps reciprocity exact.
    """

    def __init__(self, acoustics: Acoustics, omega: complex, wavenumber: complex = 0) -> None:
        thomsen = acoustics.thomsen
        assert thomsen is not None
        epsilon, delta = map(acoustics.within, (thomsen.epsilon, thomsen.delta))
        self._excess = (1 + 2 * epsilon) / thomsen.stretch - 1  # over the stencil's own stretch
        super().__init__(acoustics, omega, wavenumber)
        e = np.minimum(2 * (epsilon - delta) / (1 + 2 * epsilon), 1)
        if acoustics.ground is not None:
            cells = acoustics.ground.cover.ravel() / max(self.mesh.spacing)
            e *= np.sin(np.pi / 2 * np.clip((cells - 1) / _TAPER, 0, 1)) ** 2
        g = 2 / (1 + np.sqrt(1 - np.maximum(e, 0))) - 1
        negative = np.minimum(e, 0)
        with clock.phase("assembly"):
            self._across = horizontal = self._grid_matrix(self._with_y(self._horizontal))
            inverse = []
            if g.any():
                inverse.append(self._difference_term(horizontal, g))
            if negative.any():
                inverse.extend(self._mixed_terms(negative))
        linear = _Square(self.mass, self.sensitivity * (1 + g))
        self.terms = _ModelTerms(linear, inverse, _LEAST / acoustics.speeds[1] ** 2)
        # For a wave that solves the equation, ∂/∂k² is 1 + g + g (X − Z)²/k⁴, or 1 − e XZ/k⁴.
        # This is its mean over all directions.
        self.sensitivity = self.sensitivity * (1 + 1.5 * g - negative / 8)

    def _difference_term(self, horizontal: GridMatrix, g: Real) -> _Square:
        """Return −g (X − Z)²/ω², where −X is (1 + excess) H and −Z is Δ − H.

        X − Z has a potential of its own, or a jump in density would look like a short wave to it.
        """
        ones, acoustics = np.ones(self.mesh.size, complex), self.acoustics
        tables, scales = horizontal.tables + self._laplacian.tables, [2 + self._excess, -1]
        if acoustics.root is not None:
            beyond = self._times_horizontal(-2 - self._excess)
            tables += self.mass.tables
            scales.append(acoustics.density_potential(self.stencil, acoustics.root, beyond))
        difference = replace(horizontal, tables=tables, scales=tuple(x * ones for x in scales))
        return _Square(difference, -self._c * g / self.omega**2)

    def _mixed_terms(self, e: Real) -> list[_Square]:
        """Return e XZ/ω², as squares of the mixed derivatives ∂²/∂x∂z and ∂²/∂y∂z.

        The product of ∂²/∂x² and ∂²/∂z² has no fixed sign, and would carry false waves along any
        jump in its weight.
        """
        assert self.acoustics.thomsen is not None
        spacing = self._band[0]
        weight = e * (1 + self._excess) / complex(self.omega * spacing[0]) ** 2
        # The axes that are differentiated, and the scale of the horizontal derivative's square.
        directions: list[tuple[Axes, complex]] = [
            ((0, axis), spacing[axis] ** -2) for axis in range(1, len(spacing))
        ]
        if self._wavenumber:
            directions.append(((0,), self.acoustics.thomsen.stretch * self._wavenumber**2))
        return [
            _Square(factor, scale * weight)
            for axes, scale in directions
            for factor in self._derivative_factors(axes)
        ]

    def _derivative_factors(self, axes: Axes) -> list[GridMatrix]:
        """Return the F whose Σ FᵀF is C B² times the squared wavenumbers (1/cell²) of the `axes`.

        That holds to the fourth order.
        """
        choices = []
        for axis, (stretches, t) in enumerate(zip(self._stretches, self._differences, strict=True)):
            if axis in axes:
                choices.append(_slope_factors(stretches))
            else:
                choices.append([np.sqrt(stretches[1])[:, None] * ([0, 1, 0] + t / 12)])
        return [
            replace(self.mass, tables=(reduce(np.kron, stencils),))
            for stencils in itertools.product(*choices)
        ]

    def _times_horizontal(self, factors: Real) -> Callable[[Real], Real]:
        """Return the function that gives the `factors` times H of a field, with any extra rows."""
        factors = factors.reshape(self.mesh.shape)

        def product(field: Real) -> Real:
            rows = np.maximum(np.arange(len(factors) - len(field), len(factors)), 0)
            return factors[rows] * self.stencil.applied(field, self._horizontal)[0]

        return product

    def _make_potential(self) -> Real | float:
        self._horizontal = fit_horizontal(self.stencil, *self._band)
        beyond = self._times_horizontal(self._excess)
        return self.acoustics.potential(self.stencil, self.acoustics.root, beyond)

    def derivative(self, names: Sequence[str], free: Mask) -> Derivative:
        assert "density" not in names, "the job's checks refuse this"
        return _VTIDerivative(self, names, free)

    def matrix(self, m: Array) -> GridMatrix:
        with clock.phase("assembly"):
            linear, *inverse = self.terms.weights(m)
            c = self._c
            ones, half = np.ones(len(m), complex), c * self._excess / 2 + 0j
            # All that has B on its left: −(X + Z) with half the excess, the potential, and k².
            right = replace(
                self.mass,
                tables=self._laplacian.tables + self._across.tables + self.mass.tables,
                scales=(c, half, linear - c * self._potential),
            )
            products = [Product(self.mass, ones, right), Product(self._across, half, self.mass)]
            for factor, weight in zip(self.terms.factors[1:], inverse, strict=True):
                products.append(Product(factor, weight, factor))
            return ProductMatrix.of(products, left=self.mass)
