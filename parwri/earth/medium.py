"""The medium that the waves travel in, its attenuation laws, and the limits that it must obey.

A law gives the complex squared slowness as m ρ(α, ω), with m = 1/v² and α = 1/Q. The velocity v is
the phase velocity at the reference frequency. Time dependence is exp(−iωt), so loss is Im ρ > 0.
The laws follow Aghamiry, Gholami and Operto (2021), appendix A. They are analytic in ω, so they
hold under time damping too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Mask, Real
from parwri.priors.constraints import Intersection


class Law(Protocol):
    def factor(self, alpha: Real, omega: complex) -> Complex:
        """Return ρ(α, ω)."""

    def slope(self, alpha: Real, omega: complex) -> Complex:
        """Return ∂ρ/∂α."""

    def extract(self, slowness: Complex, omega: float) -> tuple[Real, Real]:
        """Return the (m, α) whose complex squared slowness at ω is `slowness`."""


@dataclass(frozen=True)
class KolskyFutterman:
    """Q does not depend on frequency: ρ = (1 + βα)², β = i/2 − ln(ω/ωᵣ)/π (eq. 35 to 37)."""

    reference: float  # ωᵣ (rad/s)

    def _beta(self, omega: complex) -> complex:
        return complex(0.5j - np.log(omega / self.reference) / np.pi)

    def factor(self, alpha: Real, omega: complex) -> Complex:
        return np.square(1 + self._beta(omega) * alpha)

    def slope(self, alpha: Real, omega: complex) -> Complex:
        return 2 * self._beta(omega) * (1 + self._beta(omega) * alpha)

    def extract(self, slowness: Complex, omega: float) -> tuple[Real, Real]:
        root = np.sqrt(slowness)
        s = root.real - 2 * self._beta(omega).real * root.imag
        return s**2, 2 * root.imag / s


@dataclass(frozen=True)
class StandardLinearSolid:
    """The loss of one relaxation mechanism peaks at ωᵣ with Q = 1/α (eq. 38 to 42).

    The paper's formula is conjugated here, since it has the other sign of loss.
    """

    reference: float  # ωᵣ (rad/s)

    @staticmethod
    def _compliance(alpha: Real, ratio: complex) -> Complex:
        """Return (1 − iωτ_σ)/(1 − iωτ_ε) at ω = ratio × ωᵣ.

        Here ωᵣτ_ε = 1/(ωᵣτ_σ) = √(1 + α²) + α.
        """
        tau = np.hypot(1, alpha) + alpha
        return (1 - 1j * ratio / tau) / (1 - 1j * ratio * tau)

    def factor(self, alpha: Real, omega: complex) -> Complex:
        at_reference = np.sqrt(self._compliance(alpha, 1)).real
        return self._compliance(alpha, omega / self.reference) / at_reference**2

    def slope(self, alpha: Real, omega: complex) -> Complex:
        tau = np.hypot(1, alpha) + alpha

        def growth(ratio: complex) -> Complex:  # ∂ ln(compliance)/∂α
            return (
                1j
                * ratio
                * (1 / (tau - 1j * ratio) + tau / (1 - 1j * ratio * tau))
                / np.hypot(1, alpha)
            )

        root = np.sqrt(self._compliance(alpha, 1))
        change = growth(omega / self.reference) - (root * growth(1)).real / root.real
        return self.factor(alpha, omega) * change

    def extract(self, slowness: Complex, omega: float) -> tuple[Real, Real]:
        ratio = omega / self.reference
        alpha = slowness.imag / slowness.real * (1 + ratio**2) / (2 * ratio)
        return slowness.real / self.factor(alpha, omega).real, alpha


LAWS: dict[str, Callable[[float], Law]] = {
    "kolsky-futterman": KolskyFutterman,
    "sls": StandardLinearSolid,
}


WATER = 1000.0  # kg/m³


def gardner(velocity: Real, water: Mask | bool) -> Real:
    """Return 310 v^¼ kg/m³ (Gardner, Gardner and Gregory, 1974), and 1000 in the `water`."""
    return np.where(water, WATER, 310 * np.sqrt(np.sqrt(velocity)))


@dataclass(frozen=True, eq=False)
class Medium:
    """An earth model, as named `parameters` on the job's grid. Each physics says which it uses.

    Every medium has "m", the squared slowness 1/v² of its P waves (s²/m²). An absorbing one also
    has "alpha", which is 1/Q and follows the attenuation `law`. A complex m with no α is a medium
    whose loss does not depend on frequency. An elastic one has "vs" (m/s), which is 0 in the sea.
    """

    parameters: Mapping[str, Array]
    law: Law

    @classmethod
    def of(cls, m: Array, alpha: Real | None, law: Law) -> "Medium":
        """Return the medium of this squared slowness and, unless it is None, this α."""
        return cls({}, law).having(m=m, alpha=alpha)

    def __getitem__(self, name: str) -> Array:
        return self.parameters[name]

    @property
    def m(self) -> Array:
        return self.parameters["m"]

    @property
    def alpha(self) -> Real | None:
        return self.parameters.get("alpha")

    @property
    def vs(self) -> Real | None:
        return self.parameters.get("vs")

    @property
    def slowest(self) -> Real:
        """This is the speed (m/s) of each node's slowest body wave."""
        return self.velocity if self.vs is None else np.where(self.vs > 0, self.vs, self.velocity)

    @property
    def velocity(self) -> Real:
        return 1 / np.sqrt(self.m)

    def having(self, **parameters: Array | None) -> "Medium":
        """Return a copy with these parameters in place of its own. None removes a parameter."""
        merged = {**self.parameters, **parameters}
        return Medium({name: x for name, x in merged.items() if x is not None}, self.law)

    def mapped(self, function: Callable[[Array], Array]) -> "Medium":
        """Return the medium with a `function` of each of its parameters."""
        return Medium({name: function(x) for name, x in self.parameters.items()}, self.law)

    def with_slowness(self, m: Real) -> "Medium":
        """Return a copy with this squared slowness, and with the same Vp/Vs if it is elastic."""
        return self.having(m=m, vs=None if self.vs is None else self.vs * np.sqrt(self.m / m))

    def cropped(self, box: tuple[slice, ...]) -> "Medium":
        """Return the medium in a `box` of the grid. Its arrays are views."""
        return Medium({name: x[box] for name, x in self.parameters.items()}, self.law)

    def equals(self, other: "Medium") -> bool:
        """Return whether the two have the same values of the same parameters."""
        if self is other:
            return True
        if self.law != other.law or self.parameters.keys() != other.parameters.keys():
            return False
        return all(np.array_equal(x, other[name]) for name, x in self.parameters.items())

    def squared_slowness(self, omega: complex) -> Array:
        """Return the squared slowness that a wave of angular frequency ω sees."""
        return self.m if self.alpha is None else self.m * self.law.factor(self.alpha, omega)

    def slope(self, name: str, omega: complex) -> Array | float:
        """Return the derivative of `squared_slowness` by the parameter "m" or "alpha"."""
        if self.alpha is None:
            return 1.0
        if name == "m":
            return self.law.factor(self.alpha, omega)
        return self.m * self.law.slope(self.alpha, omega)


_ROUGH = 4


@dataclass(frozen=True, eq=False)
class Limits:
    """The lower and upper bounds at each node. They meet wherever the model is not `free`.

    `velocity` (m/s) bounds the parameter m, and `bounds` holds those of the others by their names.
    The bounds of a parameter that the medium lacks may have a single node.

    `sets` is the intersection of the velocity bounds with further constraints, if there are any.
    `vp_vs` bounds Vp/Vs where an elastic medium is free. The bounds of Vs itself go first.
    """

    velocity: tuple[Real, Real]
    bounds: Mapping[str, tuple[Real, Real]]
    free: Mask
    sets: Intersection | None = None
    vp_vs: tuple[float, float] | None = None

    @property
    def alpha(self) -> tuple[Real, Real]:
        return self.bounds["alpha"]

    def of(self, name: str) -> tuple[Real, Real]:
        """Return the bounds of a parameter in its own unit."""
        return (
            (self.velocity[1] ** -2, self.velocity[0] ** -2) if name == "m" else self.bounds[name]
        )

    def reached(self, before: Real, after: Real) -> tuple[Mask, Mask]:
        """Return where the velocity `after` lies at the lower and at the upper bound, and the one
        `before` did not."""
        lower, upper = tuning.NEAR_BOUND * self.velocity[0], self.velocity[1] / tuning.NEAR_BOUND
        return (after <= lower) & (before > lower), (after >= upper) & (before < upper)

    def clip_m(self, m: Real) -> Real:
        return np.clip(m, *self.of("m"))

    def project_m(self, m: Real, sweeps: int | None = _ROUGH) -> Real:
        """Return a squared slowness exactly within the bounds, whose velocity lies in all sets.

        Inside an iteration a few warm-started `sweeps` do. None projects to full precision.
        """
        m = self.clip_m(m)
        if self.sets is None:
            return m
        return np.clip(self.sets.project(m**-0.5, sweeps), *self.velocity) ** -2

    def project_alpha(self, alpha: Real) -> Real:
        return np.clip(alpha, *self.alpha)

    def clip_vs(self, vs: Real, velocity: Real) -> Real:
        """Return a shear velocity within its bounds, beside this P `velocity`."""
        assert self.vp_vs is not None
        vs = np.clip(vs, velocity / self.vp_vs[1], velocity / self.vp_vs[0])
        return np.clip(vs, *self.bounds["vs"])

    def clip(self, medium: Medium) -> Medium:
        clipped = {name: np.clip(x, *self.of(name)) for name, x in medium.parameters.items()}
        if "vs" in clipped:
            clipped["vs"] = self.clip_vs(clipped["vs"], 1 / np.sqrt(clipped["m"]))
        return medium.having(**clipped)
