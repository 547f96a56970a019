"""A known density, as a fixed potential beside ω²m.

With u = √ρ ψ, the equation (ρ∇·ρ⁻¹∇ + ω²m) u = f becomes (Δ + ω²m − q) ψ = f/√ρ, where
q = √ρ Δ(1/√ρ). So the operator keeps its stencil, its symmetry and its diagonal derivative.
"""

import numpy as np
from scipy.fft import dctn, idctn

from parwri.arrays import Mask, Real
from parwri.physics.stencil import Stencil

WATER = 1000.0  # kg/m³
_LEAST_MASS = 0.2


def gardner(velocity: Real, water: Mask | bool) -> Real:
    """ρ = 310 v^¼ in kg/m³ (Gardner, Gardner and Gregory, 1974), and 1000 in the `water`."""
    return np.where(water, WATER, 310 * velocity**0.25)


def potential(stencil: Stencil, root: Real) -> Real:
    """q (1/m²) for √ρ = `root`, an array over a mesh's nodes that is even about its edges.

    Its Laplacian is the operator's own, B⁻¹Δ, so that a constant pressure stays a solution at
    ω = 0. With any other, a jump in density would scatter even the longest waves.
    """
    angles = np.ix_(*(np.linspace(0, np.pi, n) for n in root.shape))
    laplacian, mass = stencil.symbols([-4 * np.sin(angle / 2) ** 2 for angle in angles])
    # A fitted B may vanish at wavenumbers that no wave has. 1/√ρ gives those up.
    w = dctn(1 / root, 1) / np.maximum(mass, _LEAST_MASS)
    return idctn(laplacian * w, 1) / idctn(mass * w, 1)
