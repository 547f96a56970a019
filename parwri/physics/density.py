"""A known density, as a fixed potential beside ω²m.

With u = √ρ ψ, the equation (ρ∇·ρ⁻¹∇ + ω²m) u = f becomes (Δ + ω²m − q) ψ = f/√ρ, where
q = √ρ Δ(1/√ρ). So the operator keeps its stencil, its symmetry and its diagonal derivative.
"""

import numpy as np

from parwri.arrays import Mask, Real

WATER = 1000.0  # kg/m³


def gardner(velocity: Real, water: Mask | bool) -> Real:
    """ρ = 310 v^¼ in kg/m³ (Gardner, Gardner and Gregory, 1974), and 1000 in the `water`."""
    return np.where(water, WATER, 310 * velocity**0.25)
