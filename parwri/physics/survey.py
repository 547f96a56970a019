"""Where the sources and receivers are, and what they recorded."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Mask, Real


@dataclass(frozen=True, eq=False)
class Survey:
    """Positions (m) in array order, (z, x) a row.

    sources: (ns, ndim). receivers: (nr, ndim), the union over all shots.
    mask: (ns, nr), true where a trace exists.
    """

    sources: Real
    receivers: Real
    mask: Mask

    @property
    def offsets(self) -> Real:
        """Horizontal source-receiver distances (m), (ns, nr)."""
        apart = self.sources[:, None, 1:] - self.receivers[None, :, 1:]
        return np.linalg.norm(apart, axis=-1)

    def swapped(self) -> "Survey":
        """The reciprocal survey: receivers shoot and sources record."""
        return Survey(self.receivers, self.sources, self.mask.T)


@dataclass(frozen=True, eq=False)
class Spectra:
    """Frequency-domain data D = Σ d(t) exp(+iωt) dt, at ω = 2πf + iγ.

    frequency: f (Hz), (nf,). damping: γ (1/s) of the factor exp(−γt) on the traces, (nf,).
    values: (nf, ns, nr), without meaning where the survey's mask is false.
    """

    survey: Survey
    frequency: Real
    damping: Real
    values: Complex

    @property
    def omega(self) -> Complex:
        return 2 * np.pi * self.frequency + 1j * self.damping
