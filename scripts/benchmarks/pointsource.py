"""Shot records from point sources in an absorbing earth that is constant along y, by time stepping.

The pressure is (1/π) ∫ P(x, z; k) cos(k y) dk over the wavenumbers k > 0 along y, where P solves a
2D problem. Real k would take hundreds of terms. With s the Laplace variable, the path k = κ √s
takes about ten, and turns k² P into κ² ∂P/∂t. So each term is a 2D run with damping, and the
factor √s cos(κ √s y) is a filter on its traces.

A run steps pressure and velocity on a staggered grid, of eighth order in space, with convolutional
absorbing layers. Two standard linear solids give Q. Nothing here comes from parwri.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse

STENCIL = tuple(np.float32([1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168]))
HALO, LAYER = 4, 16  # nodes
SIDE = HALO + LAYER
INTERVAL = 0.008  # s, between recorded samples
NEGLIGIBLE = 9.0  # nepers of damping, beyond which a term is left out
TINY = np.float32(1e-22)

_inlined = numba.njit(fastmath=True, inline="always")


def _kernel(function):
    """This file is imported under two names, and what numba caches under one fails in the other."""
    function.__qualname__ = f"{__name__}.{function.__name__}"
    return numba.njit(function, fastmath=True, error_model="numpy", nogil=True, cache=True)


@dataclass
class Earth:
    """Models (nz, nx) in SI units, `h` apart, with a free surface on the first row.

    `vp` is the phase velocity and `q` the quality factor, both at `reference` Hz.
    """

    h: float
    vp: np.ndarray
    density: np.ndarray | float = 1000.0
    q: np.ndarray | float = np.inf
    reference: float = 10.0


@_inlined
def _flushed(x):
    """Damped fields would decay into denormal numbers, which are slow."""
    return x if abs(x) > TINY else np.float32(0)


@_inlined
def _x_difference(f, i, ahead, out):
    """h ∂/∂x in row i, half a cell ahead of each node or behind it. `out` has no halo."""
    for j in range(len(out)):
        k = j + ahead
        d = STENCIL[0] * (f[i, k + 4] - f[i, k + 3]) + STENCIL[1] * (f[i, k + 5] - f[i, k + 2])
        d += STENCIL[2] * (f[i, k + 6] - f[i, k + 1]) + STENCIL[3] * (f[i, k + 7] - f[i, k])
        out[j] = d


@_inlined
def _z_difference(f, i, out):
    """h ∂/∂z between the rows i − 1 and i. `out` has no halo."""
    for j in range(len(out)):
        k = j + HALO
        d = STENCIL[0] * (f[i, k] - f[i - 1, k]) + STENCIL[1] * (f[i + 1, k] - f[i - 2, k])
        d += STENCIL[2] * (f[i + 2, k] - f[i - 3, k]) + STENCIL[3] * (f[i + 3, k] - f[i - 4, k])
        out[j] = d


@_inlined
def _absorb_at_sides(d, memory, i, decay):
    """`memory` is (nz, 2, LAYER). The unsigned index lets the loop be vectorized."""
    width = memory.shape[2]
    for side in range(2):
        first = np.uint64(side * (len(d) - width))
        for j in range(width):
            k = first + np.uint64(j)
            plain = d[k]
            updated = _flushed(decay[k] * (memory[i, side, j] + plain) - plain)
            memory[i, side, j] = updated
            d[k] = plain + updated


@_inlined
def _absorb_at_bottom(d, memory, i, decay):
    if decay < 1:
        for j in range(len(d)):
            memory[i, j] = _flushed(decay * (memory[i, j] + d[j]) - d[j])
            d[j] += memory[i, j]


@_kernel
def _step_velocity(fields, memory, medium, along, down):
    """vx lies half a cell to the right of the pressure, vz half a cell under it."""
    p, vx, vz = fields
    x_memory, z_memory = memory
    dx = np.empty(p.shape[1] - 2 * HALO, np.float32)
    dz = np.empty_like(dx)
    decay = along[1, HALO:]
    for k in range(1, HALO):
        for j in range(p.shape[1]):
            p[HALO - k, j] = -p[HALO + k, j]
    for i in range(HALO, len(p) - HALO):
        _x_difference(p, i, 1, dx)
        _z_difference(p, i + 1, dz)
        _absorb_at_sides(dx, x_memory, i, decay)
        _absorb_at_bottom(dz, z_memory, i, down[1, i])
        for j in range(len(dx)):
            vx[i, j + HALO] -= medium[0, i, j + HALO] * dx[j]
        for j in range(len(dz)):
            vz[i, j + HALO] -= medium[1, i, j + HALO] * dz[j]


@_kernel
def _step_pressure(fields, memory, medium, along, down, relaxed, rates, source, push):
    """The damping and the solids' `relaxed` strain rates follow the trapezoidal rule."""
    p, vx, vz = fields
    x_memory, z_memory = memory
    dx = np.empty(p.shape[1] - 2 * HALO, np.float32)
    dz = np.empty_like(dx)
    decay = along[0, HALO:]
    low_share, high_share = np.float32(1 - rates[0] / 2), np.float32(1 - rates[1] / 2)
    top, left, weights = source
    for k in range(HALO):
        for j in range(p.shape[1]):
            vz[HALO - 1 - k, j] = vz[HALO + k, j]
    for i in range(HALO + 1, len(p) - HALO):
        _x_difference(vx, i, 0, dx)
        _z_difference(vz, i, dz)
        _absorb_at_sides(dx, x_memory, i, decay)
        _absorb_at_bottom(dz, z_memory, i, down[0, i])
        if top <= i < top + len(weights):
            for j in range(weights.shape[1]):
                dx[left - HALO + j] -= push * weights[i - top, j]
        # The two rows are reused, for the rate of compression and the change in pressure.
        for j in range(len(dx)):
            k = j + HALO
            inflow = -dx[j] - dz[j] - medium[2, i, k] * p[i, k]
            lag = low_share * relaxed[0, i, k] + high_share * relaxed[1, i, k]
            change = medium[3, i, k] * inflow - medium[4, i, k] * lag
            dx[j] = inflow - np.float32(0.5) * medium[2, i, k] * change
            dz[j] = change
        for j in range(len(dz)):
            p[i, j + HALO] = _flushed(p[i, j + HALO] + dz[j])
        for solid in range(2):
            rate = rates[solid]
            for j in range(len(dx)):
                before = relaxed[solid, i, j + HALO]
                relaxed[solid, i, j + HALO] = _flushed(before + rate * (dx[j] - before))


@_kernel
def _run(medium, along, down, rates, source, pushes, rows, columns):
    """The pressure (samples, n) at n nodes. `pushes` is (samples, steps between them)."""
    shape = medium.shape[1:]
    p = np.zeros(shape, np.float32)
    fields = p, np.zeros_like(p), np.zeros_like(p)
    p_memory = np.zeros((len(p), 2, LAYER), np.float32), np.zeros_like(p)
    v_memory = np.zeros((len(p), 2, LAYER), np.float32), np.zeros_like(p)
    relaxed = np.zeros((2, *shape), np.float32)
    heard = np.empty((len(pushes), len(rows)), np.float32)
    for sample in range(len(pushes)):
        for node in range(len(rows)):
            heard[sample, node] = p[rows[node], columns[node]]
        for push in pushes[sample]:
            _step_velocity(fields, p_memory, medium, along, down)
            _step_pressure(fields, v_memory, medium, along, down, relaxed, rates, source, push)
    return heard


def _decay(count: int, before: int, courant: float) -> np.ndarray:
    """(2, count): a step's factor on the layers' memory, at the nodes and half a cell on."""
    position = np.arange(count) + np.array([[0.0], [0.5]])
    beyond = np.maximum(before - position, position - (count - 1 - SIDE))
    return np.float32(np.exp(-20 * courant / LAYER * (beyond.clip(0) / LAYER) ** 2))


def _sinc(position: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights at a position in cells: a sinc in a Kaiser window (Hicks, 2002)."""
    if position == round(position):
        return np.array([round(position)]), np.ones(1)
    nodes = math.floor(position) + np.arange(-3, 5)
    window = np.i0(6.31 * np.sqrt(1 - ((nodes - position) / 4) ** 2)) / np.i0(6.31)
    return nodes, np.sinc(nodes - position) * window


def _footprint(z: float, x: float) -> tuple[int, int, np.ndarray]:
    """The first row and column in the padded grid, and the weights, of a station given in cells."""
    rows, down = _sinc(z)
    columns, along = _sinc(x)
    # The pressure is odd about the free surface.
    folded = np.bincount(np.abs(rows), np.sign(rows) * down)
    top = max(rows[0], 0)
    return HALO + top, SIDE + columns[0], np.float32(np.outer(folded[top:], along))


def _sampling(cells: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """The weights (stations, padded nodes) of stations given as rows (z, x) in cells."""
    nodes, values = [], []
    for station in cells:
        top, left, weights = _footprint(*station)
        rows, columns = np.indices(weights.shape)
        nodes.append(np.ravel_multi_index((top + rows, left + columns), shape).ravel())
        values.append(weights.ravel())
    starts = np.cumsum([0, *map(len, nodes)])
    entries = np.concatenate(values), np.concatenate(nodes), starts
    return sparse.csr_array(entries, (len(cells), math.prod(shape)))


class _Plane:
    """The 2D runs in one earth, with one wavelet and one length of record."""

    def __init__(self, earth: Earth, duration: float, peak: float):
        self.h = earth.h
        vp, self.density, q = (
            np.pad(np.broadcast_to(x, earth.vp.shape), ((HALO, SIDE), (SIDE, SIDE)), "edge")
            for x in (earth.vp.astype(float), earth.density, earth.q)
        )
        # Two solids at these frequencies hold Q within 5% from the first to the second.
        corners = 2 * np.pi * peak * np.array([1 / 3, 3])
        response = np.sum(corners / (corners + 2j * np.pi * earth.reference))
        self.strength = 1 / (response.real - q * response.imag)
        unrelaxed = vp * ((1 - self.strength * response) ** -0.5).real
        self.modulus = self.density * unrelaxed**2

        self.dt = min(0.54 * earth.h / unrelaxed.max(), 0.025 / peak)
        self.rates = np.float32(corners * self.dt / (1 + corners * self.dt / 2))
        courant = unrelaxed.max() * self.dt / earth.h
        self.along = _decay(vp.shape[1], SIDE, courant)
        self.down = _decay(vp.shape[0], 0, courant)

        # The samples hold six times the peak frequency, and run on for a taper.
        every = math.floor(0.08 / peak / self.dt)
        samples = math.ceil((duration + 2 / peak) / (every * self.dt))
        self.times = every * self.dt * np.arange(samples)
        t = self.times[:, None] + self.dt * (np.arange(every) + 0.5) - 1.5 / peak
        self.pushes = np.float32(t * np.exp(-((np.pi * peak * t) ** 2)))  # the wavelet's integral

    def _medium(self, kappa: float, box: tuple[slice, slice]) -> np.ndarray:
        """(5, nz, nx): the buoyancy at vx and vz, the damping, and the pressure's two factors."""
        density, strength = self.density[box], self.strength[box]
        right, under = (2 / (density + np.roll(density, -1, axis)) for axis in (1, 0))
        damping = kappa**2 * self.h / density
        stiffness = self.modulus[box] * self.dt / self.h
        instant = stiffness * (1 - strength * self.rates.sum() / 2)
        implicit = 1 + instant * damping / 2
        ratio = self.dt / self.h
        factors = instant / implicit, stiffness * strength / implicit
        return np.array([ratio * right, ratio * under, damping, *factors], np.float32)

    def traces(
        self, kappa: float, source: np.ndarray, sampling: sparse.csr_array, reach: float
    ) -> np.ndarray:
        """Pressure (nr, samples) at `times`, which is taken for zero beyond `reach` metres."""
        top, left, weights = _footprint(*source / self.h)
        cells = math.ceil(reach / self.h) + SIDE
        first = max(left - cells, 0)
        box = np.s_[: top + cells, first : left + cells]
        medium = self._medium(kappa, box)
        along, down = self.along[:, box[1]].copy(), self.down[:, box[0]].copy()

        nodes = np.unique(sampling.indices)
        rows, columns = np.unravel_index(nodes, self.density.shape)
        columns = columns - first
        inside = (rows < medium.shape[1]) & (columns >= 0) & (columns < medium.shape[2])
        patch = top, left - first, weights
        heard = _run(
            medium, along, down, self.rates, patch, self.pushes, rows[inside], columns[inside]
        )
        row, column = np.rint(source / self.h).astype(int)
        scale = self.h * self.density[HALO + row, SIDE + column]
        return sampling[:, nodes[inside]] @ heard.T / np.float32(scale)


def _quadrature(
    earth: Earth, duration: float, peak: float, distance: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """κ (√s/m) and its weights: the midpoint rule in u, where κ is in proportion to sinh u.

    A receiver lies `distance` metres from its source in the plane, and `y` metres out of it.
    """
    slowest, fastest = earth.vp.min(), earth.vp.max()
    # The footprints of two stations are nearer to each other than the stations are.
    clearance = np.maximum(distance - 2 * HALO * earth.h, 0)
    angle = np.arctan2(y, clearance).max()
    fresnel = np.max(2 * peak * y**2 / (slowest * np.maximum(distance, earth.h)))
    if angle > np.arctan(0.5) or fresnel > 1:
        raise ValueError("a receiver lies too far off the line for the sum over wavenumbers")
    # Off the line the terms oscillate, and they stop converging at 45°.
    step = 0.7 * (1 - angle / (np.pi / 4)) / (1 + fresnel)
    # The latest and fastest arrival is the narrowest in κ, and the nearest trace the widest.
    narrowest = 1 / (fastest * math.sqrt(duration))
    widest = NEGLIGIBLE / (max(distance.min(), earth.h) * math.sqrt(np.pi * peak / 4))
    u = np.arange(step / 2, math.asinh(widest / narrowest), step)
    return narrowest * np.sinh(u), narrowest * np.cosh(u) * step


def _transform(plane: _Plane, omega: np.ndarray, peak: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix (samples, nf) from a run's traces to spectra, and the s (nf,) that multiplies κ².

    The leapfrog steps answer at one frequency as exact ones do at a slightly lower one. Reading
    the traces there removes their dispersion in time.
    """
    stepped = 2 / plane.dt * np.arcsin(omega * plane.dt / 2)
    # The wavelet's integral as it should be, over what the run had at that frequency.
    wavelet = omega / stepped * np.exp((stepped**2 - omega**2) / (2 * np.pi * peak) ** 2)
    wavelet = wavelet * np.exp(1.5j / peak * (stepped - omega))
    taper = np.sin(np.pi / 2 * np.minimum(peak * (plane.times[-1] - plane.times), 1)) ** 2
    matrix = plane.times[1] * taper[:, None] * np.exp(-1j * np.outer(plane.times, stepped))
    return np.complex64(matrix * wavelet), 1j * omega * np.cos(stepped * plane.dt / 2)


def _crossline_factor(
    k: np.ndarray, fading: np.ndarray, distance: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """cos(k y) as (nr, nf), or zero where it would amplify nothing but a run's errors."""
    phase = np.outer(y, k)
    growth = phase.real  # of cos(k y) in nepers, since k lies at 45°
    matters = (np.outer(distance, fading) - growth < NEGLIGIBLE) & (growth < NEGLIGIBLE)
    return np.cos(phase, out=np.zeros_like(phase), where=matters)


def record(
    earth: Earth,
    sources: np.ndarray,
    receivers: np.ndarray,
    duration: float,
    peak: float,
    crossline: np.ndarray | float = 0.0,
    threads: int = 1,
) -> np.ndarray:
    """Pressure (ns, nr, nt). Stations are rows (z, x) in metres, anywhere in the earth.

    The sources lie at y = 0 and the receivers at y = `crossline`, which broadcasts to (ns, nr).
    At the distance r in the plane, y is at most r / 2 − 4 h and √(r min(vp) / 2 peak).
    A source is a Ricker wavelet of `peak` Hz, centred 1.5 periods after time zero. In a uniform
    and lossless earth, a receiver at the distance R hears it divided by 4πR. The grid does not
    resolve R under three cells, or under five if a station lies between nodes.
    """
    stations = np.vstack([sources, receivers]) / earth.h
    if (stations < 0).any() or (stations > np.subtract(earth.vp.shape, 1)).any():
        raise ValueError("a station lies outside the earth")
    distances = np.linalg.norm(sources[:, None] - receivers, axis=2)
    crossline = np.abs(np.broadcast_to(crossline, distances.shape))
    kappas, weights = _quadrature(earth, duration, peak, distances, crossline)
    plane = _Plane(earth, duration, peak)
    sampling = _sampling(receivers / earth.h, plane.density.shape)

    # The padding keeps the tail of the filter from wrapping round.
    length = 2 * math.ceil(0.75 * plane.times[-1] / INTERVAL)
    omega = 2 * np.pi * np.fft.rfftfreq(length, INTERVAL)[1:]
    omega = omega[omega < 2 * np.pi * 4 * peak]
    transform, s = _transform(plane, omega, peak)
    lowest = np.searchsorted(omega, 2 * np.pi * peak / 4)

    def shot(source: np.ndarray, distance: np.ndarray, y: np.ndarray) -> np.ndarray:
        spectra = np.zeros((len(receivers), 1 + len(omega)), complex)
        for kappa, weight in zip(kappas, weights, strict=True):
            k = kappa * np.sqrt(s)
            # The slowest rock damps a term least. In nepers a metre:
            fading = np.sqrt(k**2 - (omega / earth.vp.min()) ** 2).real
            factor = _crossline_factor(k, fading, distance, y)
            audible = factor[:, lowest:].any(axis=1)
            reach = max(NEGLIGIBLE / fading[lowest], distance[audible].max(initial=0))
            term = plane.traces(kappa, source, sampling, reach) @ transform
            spectra[:, 1:] += weight / np.pi * np.sqrt(s) * factor * term
        traces = np.fft.irfft(spectra, length) / INTERVAL
        return np.float32(traces[:, : round(duration / INTERVAL)])

    with ThreadPoolExecutor(threads) as pool:
        return np.array(list(pool.map(shot, sources, distances, crossline)))
