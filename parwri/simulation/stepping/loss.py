"""Memory variables that give a stepped field the job's attenuation law, within a band.

The stepped equation sees the squared slowness a + b G(ω), with real fields a and b. The function G
is that of a friction and a few relaxations, and is fitted to the law at the band's frequencies.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import least_squares, nnls

from parwri.arrays import Complex, Real
from parwri.earth.medium import Law
from parwri.simulation.stepping.scheme import stepped_frequencies

_TOLERANCE = 0.01  # of G. The data then err by this share for each neper of their loss.
_MOST = 4  # relaxations, which serve a band of three decades


def _responses(omega: Complex, dt: float, decays: Real) -> Complex:
    """Return G (nf, n) for a unit strength of each of the `decays`. One of 1 is the friction."""
    z = np.exp(-1j * stepped_frequencies(omega, dt) * dt)[:, None]
    return (1 / z - z) / 2 * (z - 1) / (z - decays) / (omega[:, None] * dt) ** 2


def _stacked(values: Complex) -> Real:
    return np.concatenate([values.real, values.imag])


@dataclass(frozen=True, eq=False)
class Relaxation:
    """G has these `strengths`, whose memory `decays` by a factor in each step of `dt` (s).

    The first of each belongs to the friction. The band has the frequencies `omega` (rad/s).
    """

    law: Law
    omega: Complex
    dt: float
    decays: Real
    strengths: Real

    @property
    def count(self) -> int:
        return len(self.decays) - 1

    @property
    def numbers(self) -> dict[str, float]:
        """These are what `kernels.interior` needs."""
        found = {"friction": float(self.strengths.sum())}
        for j, (decay, strength) in enumerate(
            zip(self.decays[1:], self.strengths[1:], strict=True)
        ):
            found |= {f"decay{j}": decay, f"share{j}": (1 - decay) / 2, f"strength{j}": strength}
        return found

    def factors(self, alpha: Real) -> tuple[Real, Real]:
        """Return a/m and b/m, which follow the law best at each α."""
        response = _responses(self.omega, self.dt, self.decays) @ self.strengths
        design = _stacked(np.column_stack([np.ones(len(response)), response]))
        samples = np.linspace(0, max(float(alpha.max()), 1e-3), 9)
        wanted = _stacked(np.array([self.law.factor(samples, omega) for omega in self.omega]))
        first, second = np.linalg.lstsq(design, wanted, rcond=None)[0]
        return Polynomial.fit(samples, first, 4)(alpha), Polynomial.fit(samples, second, 4)(alpha)


@lru_cache(maxsize=16)
def relaxation_for(law: Law, band: tuple[complex, ...], dt: float) -> Relaxation:
    """Return the fewest relaxations that follow a `law` at the `band`'s ω (rad/s)."""
    omega = np.array(band)
    wanted = np.array([law.slope(np.zeros(()), each) for each in omega])

    def fitted(logarithms: Real) -> tuple[Real, Real, Real]:
        """Return the decays, the strengths and the errors, for the logarithms of some rates."""
        halves = np.append(0, np.exp(logarithms)) * dt / 2
        decays = (1 - halves) / (1 + halves)
        responses = _responses(omega, dt, decays)
        # The field a takes up any constant. A negative strength would feed the waves.
        design = _stacked(responses - responses.real.mean(axis=0))
        target = _stacked(wanted - wanted.real.mean())
        strengths = nnls(design, target)[0]
        return decays, strengths, design @ strengths - target

    low, high = np.log(np.abs(omega).min()), np.log(np.abs(omega).max())
    for count in range(_MOST + 1):
        logarithms = np.linspace(low, high + 1, count + 1)[1:]
        if count:
            bounds = low - 3, high + 3
            logarithms = least_squares(lambda x: fitted(x)[2], logarithms, bounds=bounds).x
        decays, strengths, errors = fitted(logarithms)
        if np.linalg.norm(errors) <= _TOLERANCE * np.linalg.norm(wanted.imag):
            break
    return Relaxation(law, omega, dt, decays, strengths)
