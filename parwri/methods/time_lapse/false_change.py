"""What would pass for a change: noise, and errors that two surveys do not see alike.

It is measured. Half of the shots give another gradient than all of them do. A true change adds to
both alike, so their difference is a sample of the false gradient.
"""

from collections.abc import Sequence

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter

from parwri.arrays import Mask, Real
from parwri.priors.differences import gradient


def holding_weight(slope: Real, free: Mask, spacing: Sequence[float], cells: float) -> Real:
    """The weight τ (*grid) at which TV holds a model still against this `slope` of a misfit.

    That takes a flux p with ∇ᵀp = slope and |p| ≤ τ. The least-squares one is taken, and its rms
    within a wavelength. `spacing` and half a wavelength, `cells`, are in the finest spacing.
    """
    waves = np.meshgrid(
        *(np.pi * np.arange(n) / n for n in slope.shape), indexing="ij", sparse=True
    )
    laplacian = sum((2 * np.sin(k / 2) / h) ** 2 for k, h in zip(waves, spacing, strict=True))
    potential = idctn(dctn(slope) / (laplacian + (2 * cells) ** -2))
    flux = gradient(potential, spacing)
    widths = 2 * cells / np.array(spacing)
    share = np.maximum(gaussian_filter(free.astype(float), widths), 1e-3)
    return np.sqrt(gaussian_filter(np.sum(flux**2, axis=0) * free, widths) / share)
