"""Exact 2D fields in a solid half-space, by integration over the horizontal wavenumber.

Time dependence is exp(−iωt), and z points down. The waves must lose some energy, or the integrand
has poles on the real axis. Sources have parwri's sizes.
"""

import numpy as np


def _wavenumbers(omega, slowest, offsets):
    """They are tapered far beyond the shear wave's, which only blurs the source."""
    k = np.linspace(-16, 16, 48001) * abs(omega / slowest)
    taper = np.exp(-((1.5 * k / k[-1]) ** 8))
    return k, np.exp(1j * np.outer(offsets, k)) * taper * (k[1] - k[0]) / (2 * np.pi)


def _solid(k, omega, vp, vs, density):
    """The displacement and the traction (z, x) on top, for a P and an S wave, each (k, 2, 2)."""
    p, s = (np.sqrt(k**2 - (omega / v) ** 2 + 0j) for v in (vp, vs))
    both = 2 * k**2 - (omega / vs) ** 2
    motion = np.array([[-p, 1j * k], [1j * k, s]])
    traction = density * vs**2 * np.array([[both, -2j * k * s], [-2j * k * p, -both]])
    return motion.transpose(2, 0, 1), traction.transpose(2, 0, 1)


def lamb(offsets, omega, vp, vs, density):
    """The velocity (z, x) on a free surface for each force (z, x) on it, (offsets, 2, 2)."""
    k, inverse = _wavenumbers(omega, vs, offsets)
    motion, traction = _solid(k, omega, vp, vs, density)
    return -1j * omega * np.tensordot(inverse, -motion @ np.linalg.inv(traction), 1)


def under_water(offsets, source, receiver, floor, omega, vp, vs, density, free_surface):
    """The pressure at the depth `receiver`, and the floor's velocity (z, x), (3, offsets).

    An explosion lies at the depth `source`, in water of 1500 m/s and 1000 kg/m³.
    """
    k, inverse = _wavenumbers(omega, min(abs(vs), 1500), offsets)
    motion, traction = _solid(k, omega, vp, vs, density)
    decay = np.sqrt(k**2 - (omega / 1500) ** 2 + 0j)

    def wave(z, depth):
        return np.exp(-decay * abs(z - depth)) - free_surface * np.exp(-decay * (z + depth))

    arriving = wave(floor, source) / (2 * decay)
    slope = decay * (1 + free_surface * np.exp(-2 * decay * floor))
    system = np.zeros((len(k), 3, 3), complex)
    system[:, :2, :2], system[:, 0, 2] = traction, wave(floor, floor)
    system[:, 2, :2], system[:, 2, 2] = 1e3 * omega**2 * motion[:, 0], -slope
    given = np.array([-arriving, 0 * k, -decay * arriving]).T
    found = np.linalg.solve(system, given[..., None])
    pressure = wave(receiver, source) / (2 * decay) + found[:, 2, 0] * wave(receiver, floor)
    return np.vstack([pressure, -1j * omega * (motion @ found[:, :2])[..., 0].T]) @ inverse.T
