"""The exact field of a point source beside a plane interface between two fluids."""

import numpy as np
from scipy.special import hankel1, jv


def two_half_spaces(source, receivers, floor, velocities, densities, omega):
    """Sommerfeld's integral, in 2D or 3D. Positions are rows with the depth first."""
    if source[0] > floor:
        flip = np.where(np.arange(len(source)) == 0, -1, 1)
        return two_half_spaces(
            source * flip, receivers * flip, -floor, velocities[::-1], densities[::-1], omega
        )
    k1, k2 = omega / np.array(velocities)
    top = max(abs(k1), abs(k2))
    # The path passes below the branch points.
    t = (np.arange(12000) + 0.5) * 40 * top / 12000
    kx = t - 0.03j * top * np.tanh(10 * t / top) * np.exp(-((t / (3 * top)) ** 4))
    a, b = (np.sqrt(k**2 - kx**2) for k in (k1, k2))
    a, b = (np.where(kz.imag < 0, -kz, kz) for kz in (a, b))
    reflection = (densities[1] * a - densities[0] * b) / (densities[1] * a + densities[0] * b)
    # Its limit for large kx is an image source, without which the rest converges quickly.
    limit = (densities[1] - densities[0]) / (densities[1] + densities[0])

    def field(z, x):
        def free(dz):
            r = np.hypot(dz, x)
            if len(source) == 2:
                return 0.25j * hankel1(0, k1 * r)
            return np.exp(1j * k1 * r) / (4 * np.pi * r)

        across = np.cos(kx * x) if len(source) == 2 else jv(0, kx * x) * kx / 2
        weight = 0.5j / np.pi * across * np.exp(1j * a * (floor - source[0])) / a * np.gradient(kx)
        if z <= floor:
            rest = (reflection - limit) * np.exp(1j * a * (floor - z))
            return free(z - source[0]) + limit * free(2 * floor - z - source[0]) + rest @ weight
        rest = (1 + reflection) * np.exp(1j * b * (z - floor))
        rest -= (1 + limit) * np.exp(1j * a * (z - floor))
        return (1 + limit) * free(z - source[0]) + rest @ weight

    return np.array([field(r[0], np.linalg.norm(r[1:] - source[1:])) for r in receivers])
