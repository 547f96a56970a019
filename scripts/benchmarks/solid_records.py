"""Shot records of a solid under a topography, by time stepping that shares nothing with parwri.

Velocities and stresses lie on a staggered grid, with differences of second order. The air has no
density and no stiffness (Zeng et al., 2012, Geophysics 77, T1), so the surface is a staircase and
needs a fine grid. One relaxation mechanism gives both waves the same Q.
"""

import numba
import numpy as np

SPONGE = 160  # cells


@numba.njit(cache=True, fastmath=True)
def _velocities(v, s, buoyancy, keep):
    for i in range(1, v.shape[1] - 1):
        for j in range(1, v.shape[2] - 1):
            down = s[0, i + 1, j] - s[0, i, j] + s[2, i, j] - s[2, i, j - 1]
            along = s[1, i, j + 1] - s[1, i, j] + s[2, i, j] - s[2, i - 1, j]
            v[0, i, j] = keep[i, j] * (v[0, i, j] + buoyancy[0, i, j] * down)
            v[1, i, j] = keep[i, j] * (v[1, i, j] + buoyancy[1, i, j] * along)


@numba.njit(cache=True, fastmath=True)
def _stresses(v, s, memory, moduli, keep, fade, feed):
    rates = np.empty((3, v.shape[2]), np.float32)
    for i in range(1, v.shape[1] - 1):
        for j in range(1, v.shape[2] - 1):
            zz, xx = v[0, i, j] - v[0, i - 1, j], v[1, i, j] - v[1, i, j - 1]
            rates[0, j] = moduli[0, i, j] * zz + moduli[1, i, j] * xx
            rates[1, j] = moduli[1, i, j] * zz + moduli[0, i, j] * xx
            shear = v[0, i, j + 1] - v[0, i, j] + v[1, i + 1, j] - v[1, i, j]
            rates[2, j] = moduli[2, i, j] * shear
        for k in range(3):
            for j in range(1, v.shape[2] - 1):
                old = memory[k, i, j]
                new = memory[k, i, j] = fade * old - feed * rates[k, j]
                s[k, i, j] = keep[i, j] * (s[k, i, j] + rates[k, j] + np.float32(0.5) * (old + new))


def _shifted(model, axis):
    return np.roll(model, -1, axis)


def record(h, vp, vs, density, sources, receivers, duration, interval, peak, quality):
    """Return the vertical and the inline velocity (2, ns, nr, nt) of vertical forces on the ground.

    The models have cells of `h` (m), and no density in the air, of which they begin with a row.
    Stations are columns. The wavelet is a Ricker, and Q has the value `quality` at its `peak` (Hz).
    """
    layers = (1, SPONGE), (SPONGE, SPONGE)
    vp, vs, density = (np.pad(model, layers, "edge") for model in (vp, vs, density))
    tau = np.hypot(1, 1 / quality) + 1 / quality  # ω τ of the strain, and its inverse of the stress
    stiffer = (
        tau**2 * np.sqrt((1 - 1j / tau) / (1 - 1j * tau)).real ** 2
    )  # at once than at the peak
    every = int(np.ceil(interval * vp.max() * np.sqrt(stiffer) / (0.69 * h)))
    dt, samples = interval / every, round(duration / interval)
    stiffness, mu = (stiffer * density * v**2 for v in (vp, vs))
    corners = mu, _shifted(mu, 0), _shifted(mu, 1), _shifted(_shifted(mu, 0), 1)
    with np.errstate(divide="ignore"):
        between = 4 / sum(1 / corner for corner in corners)
        buoyancy = np.array([2 / (density + _shifted(density, axis)) for axis in (0, 1)])
    buoyancy = (np.where(np.isfinite(buoyancy), buoyancy, 0) * dt / h).astype("f4")
    moduli = (np.array([stiffness, stiffness - 2 * mu, between]) * dt / h).astype("f4")
    z, x = np.indices(vp.shape)
    beyond = np.max([SPONGE - x, x - x.max() + SPONGE, z - z.max() + SPONGE, 0 * x], axis=0)
    keep = np.exp(-dt * 9 * vp / (SPONGE * h) * (beyond / SPONGE) ** 3).astype("f4")
    half = np.pi * peak * tau * dt
    fade, feed = np.float32([(1 - half) / (1 + half), 2 * half * (1 - tau**-2) / (1 + half)])

    phase = np.pi * peak * (dt * (np.arange(samples * every) + 0.5) - 1.5 / peak)
    wavelet = (1 - 2 * phase**2) * np.exp(-(phase**2))
    top, columns = np.argmax(density > 0, axis=0), np.asarray(receivers) + SPONGE
    traces = np.zeros((2, len(sources), len(columns), samples), "f4")
    for shot, column in enumerate(np.asarray(sources) + SPONGE):
        # Noise far under the signal keeps the arithmetic off the slow subnormal numbers.
        v, s, memory = (np.random.default_rng(0).random((n, *vp.shape), "f4") for n in (2, 3, 3))
        v, s, memory = 1e-16 * v, 1e-12 * s * (density > 0), 1e-20 * memory
        for step, force in enumerate(wavelet):
            if step % every == 0:
                rows = top[columns]
                traces[0, shot, :, step // every] = v[0, rows - 1, columns]
                inline = v[1, rows, columns] + v[1, rows, columns - 1]
                traces[1, shot, :, step // every] = inline / 2
            _velocities(v, s, buoyancy, keep)
            v[0, top[column] - 1, column] += 1e6 * force * buoyancy[0, top[column] - 1, column] / h
            _stresses(v, s, memory, moduli, keep, fade, feed)
    return traces / 1e6
