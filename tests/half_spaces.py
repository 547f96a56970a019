"""The exact field of a point source beside a plane interface between two fluids."""

import numpy as np
from scipy.linalg import solve_banded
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


def vertical_velocity(
    source, receivers, floor, rock, density, omega, wavenumber=0, surface=False, epsilon=0
):
    """∂p/∂z / (iωρ) in and under water of 1500 m/s and 1000 kg/m³, by Sommerfeld's integral.

    The `rock` has that vertical velocity, the `density`, and the elliptic anisotropy `epsilon`.
    In 2D the field varies across the plane with the `wavenumber`. A free `surface` lies at z = 0.
    No receiver may be at the source's depth.
    """
    top = abs(omega) / min(1500, rock)
    gap = np.abs(receivers[:, 0] - source[0]).min()
    t = np.arange(0.001 * top, 2 * top + 12 / gap, 0.002 * top)
    # The path passes below the branch points, and the poles of the guided waves.
    kx = t - 0.03j * top * np.tanh(10 * t / top)
    a = 1j * np.sqrt(kx**2 + wavenumber**2 - (omega / 1500) ** 2)
    b = 1j * np.sqrt((1 + 2 * epsilon) * (kx**2 + wavenumber**2) - (omega / rock) ** 2)
    down = (density * a - 1000 * b) / (density * a + 1000 * b)
    ghost = -np.exp(2j * a * floor) * surface

    def upper(z):
        """p and ∂p/∂z / ρ of the solution that meets the condition at the top."""
        up = np.exp(1j * a * max(floor - z, 0))
        p, f = up + ghost / up, 1j * a * (ghost / up - up) / 1000
        phase = b * max(z - floor, 0)
        cos, sin = np.cos(phase), np.sin(phase)
        return p * cos + f * density / b * sin, f * cos - p * b / density * sin

    def lower(z):
        """The same for the solution that only goes down in the rock."""
        if z > floor:
            p = (1 + down) * np.exp(1j * b * (z - floor))
            return p, 1j * b * p / density
        going, back = np.exp(1j * a * (z - floor)), down * np.exp(-1j * a * (z - floor))
        return going + back, 1j * a * (going - back) / 1000

    wronskian = upper(floor)[1] * lower(floor)[0] - upper(floor)[0] * lower(floor)[1]
    weight = np.gradient(kx) / (np.pi * wronskian * (1000 if source[0] <= floor else density))

    def field(z, x):
        across = np.cos(kx * x) if len(source) == 2 else jv(0, kx * x) * kx / 2
        if z > source[0]:
            return (upper(source[0])[0] * lower(z)[1]) @ (weight * across)
        return (lower(source[0])[0] * upper(z)[1]) @ (weight * across)

    found = [field(r[0], np.linalg.norm(r[1:] - source[1:])) for r in receivers]
    return np.array(found) / (1j * omega)


def in_vti_layers(source, receivers, earth, omega):
    """The 2D pressure under a free surface, for a damped ω and a source in water.

    `earth(z)` gives the velocity, the density, ε and δ, which must be uniform below 1500 m. Each
    horizontal wavenumber obeys ρ (p'/ρ)' + kz² p = 0, with Alkhalifah's kz, on nodes 1 m apart.
    The stations must lie on those.
    """
    z, step = np.arange(1.0, 1500), 2 * np.pi / 30_000
    velocity, density, epsilon, delta = earth(z)
    k, field = omega / velocity, 0
    links = 2 / (np.append(density[0], density) + np.append(density, density[-1]))
    rhs, rows = (z == source[0]) / -density, receivers[:, 0].astype(int) - 1
    for kx in step * (np.arange(250) + 0.5):
        square = (k**2 - (1 + 2 * epsilon) * kx**2) / (1 - 2 * (epsilon - delta) * (kx / k) ** 2)
        bands = np.array([links[:-1], square / density - links[:-1] - links[1:], links[1:]])
        bands[1, -1] += links[-1] * np.exp(-np.sqrt(-square[-1]))
        across = np.cos(kx * (receivers[:, 1] - source[1])) * step / np.pi
        field += solve_banded((1, 1), bands, rhs)[rows] * across
    return field
