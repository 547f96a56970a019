"""Attenuation laws: complex squared slowness = m ρ(α, ω), with m = 1/v² and α = 1/Q.

v is the phase velocity at the reference frequency. Time dependence is exp(−iωt), so loss is
Im ρ > 0. The laws follow Aghamiry, Gholami and Operto (2021), appendix A, and are analytic in
ω, so they hold under time damping too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parwri.arrays import Complex, Real


class Law(Protocol):
    def factor(self, alpha: Real, omega: complex) -> Complex:
        """ρ(α, ω)."""

    def slope(self, alpha: Real, omega: complex) -> Complex:
        """∂ρ/∂α."""

    def extract(self, slowness: Complex, omega: float) -> tuple[Real, Real]:
        """The (m, α) whose complex squared slowness at ω is `slowness`."""


@dataclass(frozen=True)
class KolskyFutterman:
    """ρ = (1 + βα)², β = i/2 − ln(ω/ωᵣ)/π: Q does not depend on frequency (eq. 35 to 37)."""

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
    """One relaxation mechanism, whose loss peaks at ωᵣ with Q = 1/α (eq. 38 to 42).

    The paper's formula is conjugated here, since it has the other sign of loss.
    """

    reference: float  # ωᵣ (rad/s)

    @staticmethod
    def _compliance(alpha: Real, ratio: complex) -> Complex:
        """(1 − iωτ_σ)/(1 − iωτ_ε) at ω = ratio × ωᵣ, where ωᵣτ_ε = 1/(ωᵣτ_σ) = √(1 + α²) + α."""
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
