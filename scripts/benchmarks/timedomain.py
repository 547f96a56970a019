"""Shot records by time stepping, to test parwri on data that its own operator did not make.

The 2D velocity-stress equations on a staggered grid (Virieux, 1986), of eighth order in space and
second in time, with convolutional absorbing layers (Komatitsch and Martin, 2007). The earth may
have a density, shear waves and VTI anisotropy. Nothing here comes from parwri.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np

C1, C2, C3, C4 = np.float32([1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168])
HALO, LAYER = 4, 16  # nodes
INTERVAL = 0.008  # s, between recorded samples


@dataclass
class Earth:
    """Models (nz, nx) in SI units, `h` apart. A free surface lies on the first row, in a fluid."""

    h: float
    vp: np.ndarray
    density: np.ndarray | float = 1000.0
    vs: np.ndarray | float = 0.0
    epsilon: np.ndarray | float = 0.0
    delta: np.ndarray | float = 0.0
    free_surface: bool = False


def _kernel(function):
    """This file is imported under two names, and what numba caches under one fails in the other."""
    function.__qualname__ = f"{__name__}.{function.__name__}"
    return numba.njit(function, fastmath=True, cache=True)


@_kernel
def _along(row, ahead, memory, decay, out):
    """h ∂/∂x, half a cell ahead of each node or behind it."""
    f, memory, decay, out = row[ahead:], memory[HALO:], decay[HALO:], out[HALO:]
    for j in range(len(row) - 2 * HALO):
        d = C1 * (f[j + 4] - f[j + 3]) + C2 * (f[j + 5] - f[j + 2])
        d += C3 * (f[j + 6] - f[j + 1]) + C4 * (f[j + 7] - f[j])
        memory[j] = decay[j] * (memory[j] + d) - d
        out[j] = d + memory[j]


@_kernel
def _down(f, i, memory, decay, out):
    """h ∂/∂z, between the rows i − 1 and i."""
    for j in range(len(out)):
        d = C1 * (f[i, j] - f[i - 1, j]) + C2 * (f[i + 1, j] - f[i - 2, j])
        d += C3 * (f[i + 2, j] - f[i - 3, j]) + C4 * (f[i + 3, j] - f[i - 4, j])
        memory[j] = decay * (memory[j] + d) - d
        out[j] = d + memory[j]


@_kernel
def _add(target, weight, term):
    target, weight, term = target[HALO:-HALO], weight[HALO:], term[HALO:]
    for j in range(len(target)):
        target[j] += weight[j] * term[j]


@_kernel
def _step(fields, memory, medium, along, down, shear, mirror):
    """vx lies half a cell to the right of the normal stresses, vz half a cell under them."""
    vx, vz, sxx, szz, sxz = fields[0], fields[1], fields[2], fields[3], fields[4]
    d, rows = np.zeros(vx.shape[1], np.float32), range(HALO, len(vx) - HALO)
    for k in range(HALO + 1 if mirror else 0):
        szz[HALO - k] = -szz[HALO + k] * np.float32(k > 0)
    for i in rows:
        _along(sxx[i], 1, memory[0, i], along[1], d)
        _add(vx[i], medium[0, i], d)
        _down(szz, i + 1, memory[1, i], down[1, i], d)
        _add(vz[i], medium[1, i], d)
        if shear:
            _down(sxz, i, memory[2, i], down[0, i], d)
            _add(vx[i], medium[0, i], d)
            _along(sxz[i], 0, memory[3, i], along[0], d)
            _add(vz[i], medium[1, i], d)
    for k in range(HALO if mirror else 0):
        vz[HALO - 1 - k] = vz[HALO + k]
    for i in rows:
        _along(vx[i], 0, memory[4, i], along[0], d)
        _add(sxx[i], medium[2, i], d)
        _add(szz[i], medium[3, i], d)
        _down(vz, i, memory[5, i], down[0, i], d)
        _add(sxx[i], medium[3, i], d)
        _add(szz[i], medium[4, i], d)
        if shear:
            _down(vx, i + 1, memory[6, i], down[1, i], d)
            _add(sxz[i], medium[5, i], d)
            _along(vz[i], 1, memory[7, i], along[1], d)
            _add(sxz[i], medium[5, i], d)


def _decay(count: int, before: int, courant: float) -> np.ndarray:
    """(2, count): a step's factor on the layers' memory, at the nodes and half a cell on."""
    x = np.arange(count) + np.array([[0.0], [0.5]])
    inside = np.maximum(before - x, x - (count - 1 - HALO - LAYER)).clip(0) / LAYER
    return np.exp(-20 * courant / LAYER * inside**2).astype(np.float32)


def record(
    earth: Earth, sources: np.ndarray, receivers: np.ndarray, duration: float, peak: float
) -> np.ndarray:
    """Pressure (ns, nr, nt). Stations are rows (z, x) in metres, on nodes.

    The source is a Ricker wavelet of `peak` Hz, centred 1.5 periods after time zero.
    """
    side = HALO + LAYER
    top = HALO if earth.free_surface else side
    vp, rho, vs, epsilon, delta = (
        np.pad(np.broadcast_to(x, earth.vp.shape), ((top, side), (side, side)), "edge").astype(
            float
        )
        for x in (earth.vp, earth.density, earth.vs, earth.epsilon, earth.delta)
    )
    fastest = (vp * np.sqrt(1 + 2 * epsilon.clip(0))).max()
    every = math.ceil(INTERVAL / min(0.53 * earth.h / fastest, 0.012 / peak))
    dt = INTERVAL / every

    def midway(model: np.ndarray, axis: int) -> np.ndarray:
        return (model + np.take(model, np.arange(1, model.shape[axis] + 1), axis, mode="clip")) / 2

    c33, c55 = rho * vp**2, rho * vs**2
    c13 = np.sqrt((c33 - c55) * ((1 + 2 * delta) * c33 - c55)) - c55
    with np.errstate(divide="ignore"):
        rigidity = 1 / midway(midway(1 / c55, 0), 1)
    medium = [1 / midway(rho, 1), 1 / midway(rho, 0), (1 + 2 * epsilon) * c33, c13, c33, rigidity]
    medium = (np.array(medium) * dt / earth.h).astype(np.float32)
    along = _decay(vp.shape[1], side, fastest * dt / earth.h)
    down = _decay(len(vp), top, fastest * dt / earth.h)

    count, shear = round(duration / INTERVAL), c55.any()
    t = dt * (np.arange(count * every) + 0.5) - 1.5 / peak
    integral = t * np.exp(-((np.pi * peak * t) ** 2))  # of the wavelet
    shots, stations = (
        np.rint(p / earth.h).astype(int) + np.array([top, side]) for p in (sources, receivers)
    )
    traces, at = np.zeros((len(shots), len(stations), count), np.float32), tuple(stations.T)
    for (z, x), shot in zip(shots, traces, strict=True):
        fields, memory = (np.zeros((n, *vp.shape), np.float32) for n in (5, 8))
        # A trace of noise keeps the wave's precursor clear of denormal numbers, which are slow.
        fields[2:4] = 1e-18 * np.random.default_rng(0).standard_normal(vp.shape)
        for step, push in enumerate(integral * dt * (vp[z, x] / earth.h) ** 2):
            if step % every == 0:
                shot[:, step // every] = -fields[3][at]
            _step(fields, memory, medium, along, down, shear, earth.free_surface)
            fields[2:4, z, x] -= push
    return traces
