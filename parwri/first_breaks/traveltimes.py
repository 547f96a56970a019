"""This module computes first-arrival times and rays, with the gathers shared among the ranks.

Times come from factored fast marching (Treister and Haber, 2016). Rays are traced back down their
gradient, and stored as the rows of a sparse matrix.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from eikonalfm import factored_fast_marching
from scipy.ndimage import map_coordinates

from parwri.arrays import Index, Real, Sparse
from parwri.compiled import helper, kernel
from parwri.earth.grid import Grid
from parwri.earth.interfaces import Surface, filled
from parwri.parallel.comm import Comm, share
from parwri.physics.acoustic.equation import Thomsen
from parwri.survey.geometry import Survey

_PASSES = 4  # fixed-point iterations in VTI, which give the times to 0.5%
_STEP = 1.0  # cells per step along a ray
_LONGEST = 3  # the longest ray, as a multiple of the sum of the grid's sides
_ASIDE, _UNDER = 0.2, 0.5  # how far rays may stray sideways and down, over a gather's extent
_AIR = 4.0  # air's slowness over the ground's: no ray cuts a valley, and marching stays smooth


@dataclass(frozen=True, eq=False)
class Wavefront:
    """This holds traveltimes as `factor` (s/m) times the distance from the `source`.

    The source is a fractional node index. The arrays lie on the grid moved by −`offset` cells,
    which puts a node on it. In VTI, `lean` is the ray's horizontal slope over the wavefront
    normal's.
    """

    grid: Grid
    source: Real
    offset: Real
    factor: Real
    lean: Real | None

    def times(self, receivers: Real) -> Real:
        """Return the traveltimes (s) at the `receivers`."""
        index = self.grid.locate(receivers)
        factor = map_coordinates(self.factor, (index + self.offset).T, order=1, mode="nearest")
        return factor * np.linalg.norm((index - self.source) * self.grid.spacing, axis=1)


def _sine_squared(factor: Real, arms: tuple[Real, ...], spacing: Real) -> Real:
    """Return sin² of the angle between the wavefront's normal and the vertical."""
    distance = sum(arm**2 for arm in arms)
    slopes = zip(np.gradient(factor, *spacing), arms, strict=True)
    squares = np.array([(slope * distance + factor * arm) ** 2 for slope, arm in slopes])
    return squares[1:].sum(axis=0) / (squares.sum(axis=0) + 1e-300)


def _phase_speed(epsilon: Real, delta: Real, sine: Real) -> Real:
    """Return phase over vertical velocity at `sine` = sin²θ in acoustic VTI (Alkhalifah, 2000)."""
    elliptic = 1 + 2 * epsilon * sine
    root = np.sqrt(np.maximum(elliptic**2 - 8 * (epsilon - delta) * sine * (1 - sine), 0))
    return np.sqrt((elliptic + root) / 2)


def _fast_march(grid: Grid, slowness: Real, source: Real, thomsen: Thomsen | None) -> Wavefront:
    """Return the wavefront of a `source`, for this vertical `slowness` (s/m).

    VTI is solved as the fixed point of isotropic solutions, each of which takes the phase velocity
    in the directions of the one before (Waheed, Yarman and Flagg, 2015).
    """
    h, start = np.array(grid.spacing), np.clip(grid.locate(source), 0, np.array(grid.shape) - 1)
    node = np.rint(start).astype(int)

    def moved(model: Real) -> Real:
        for axis, part in enumerate(start - node):
            neighbours = np.arange(model.shape[axis]) + int(np.sign(part))
            beside = np.take(model, neighbours, axis, mode="clip")
            model = model + abs(part) * (beside - model)
        return model

    vertical = 1 / moved(slowness)
    if thomsen is None:
        factor = factored_fast_marching(vertical, node, h, 2)
        return Wavefront(grid, start, node - start, factor, None)
    epsilon, delta, factor = moved(thomsen.epsilon), moved(thomsen.delta), np.ones(grid.shape)
    arms = np.ix_(*(d * (np.arange(n) - i) for d, n, i in zip(h, grid.shape, node, strict=True)))
    for _ in range(_PASSES):
        sine = _sine_squared(factor, arms, h)
        speed = _phase_speed(epsilon, delta, sine)
        factor = factored_fast_marching(vertical * speed, node, h, 2)
    bend = 2 * (epsilon - delta) / speed**2
    lean = (1 + 2 * epsilon - bend * (1 - sine)) / (1 - bend * sine)
    return Wavefront(grid, start, node - start, factor, lean)


@helper
def _corners(index: Real, offset: Real, shape: Index, nodes: Index, weights: Real) -> None:
    """Fill in the corner nodes of the cell at index + offset, and their interpolation weights."""
    nodes[0], weights[0], known = 0, 1.0, 1
    for axis in range(len(shape)):
        x = min(max(index[axis] + offset[axis], 0.0), shape[axis] - 1.000001)
        low = int(x)
        for corner in range(known):
            nodes[corner] = nodes[corner] * shape[axis] + low
            nodes[known + corner] = nodes[corner] + 1
            weights[known + corner] = weights[corner] * (x - low)
            weights[corner] *= 1 - (x - low)
        known *= 2


@kernel(
    "i8(f8[:, ::1], i8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], i8[::1], i4[::1], f8[::1])",
    lazy=True,
)
def _trace_back(
    fields: Real,
    shape: Index,
    h: Real,
    source: Real,
    offset: Real,
    ends: Real,
    starts: Index,
    nodes: Index,
    lengths: Real,
) -> int:
    """Trace rays from the `ends` to the `source`, and return how many the arrays had room for.

    The rays fill the CSR arrays `starts`, `nodes` and `lengths` (m). `fields` (nodes, 2 + ndim)
    holds the wavefront's factor, its lean and the factor's gradient.
    """
    ndim, step = len(h), _STEP * h.min()
    corners, weights = np.empty(2**ndim, np.int64), np.empty(2**ndim)
    local, half, slot = np.empty(2 + ndim), np.empty(ndim), np.full(len(fields), -1)
    most, count = int(_LONGEST * np.sum(shape * h) / step), 0
    for ray in range(len(ends)):
        if count + 2**ndim * (most + 1) > len(nodes):
            return ray
        index = ends[ray].copy()
        for left in range(most, -1, -1):
            _corners(index, offset, shape, corners, weights)
            local[:] = 0  # the `fields` at this place
            distance, size, length = 0.0, 1e-300, 0.0  # all squared
            for corner in range(2**ndim):
                for i in range(2 + ndim):
                    local[i] += weights[corner] * fields[corners[corner], i]
            for a in range(ndim):
                distance += ((index[a] - source[a]) * h[a]) ** 2
            for a in range(ndim):  # down the gradient of the time, factor × distance
                half[a] = -local[2 + a] * distance - local[0] * (index[a] - source[a]) * h[a]
                if a > 0:
                    half[a] *= local[1]
                size += half[a] ** 2
            ended = distance <= step**2 or left == 0
            for a in range(ndim):
                ahead = index[a] + step * half[a] / (np.sqrt(size) * h[a])
                ahead = source[a] if ended else min(max(ahead, 0), shape[a] - 1)
                half[a] = (ahead - index[a]) / 2
                length += (2 * half[a] * h[a]) ** 2
            _corners(index, half, shape, corners, weights)  # the step counts at its middle
            for corner in range(2**ndim):
                node = corners[corner]
                if slot[node] < starts[ray]:
                    slot[node], nodes[count], lengths[count] = count, node, 0.0
                    count += 1
                lengths[slot[node]] += weights[corner] * np.sqrt(length)
            if ended:
                break
            for a in range(ndim):
                index[a] += 2 * half[a]
        starts[ray + 1] = count
    return len(ends)


def _ray_lengths(front: Wavefront, receivers: Real) -> Sparse:
    """Return the length (m) of each receiver's ray at each node, as a matrix (n, nodes)."""
    grid, ends = front.grid, front.grid.locate(receivers)
    h, shape = np.array(grid.spacing), np.array(grid.shape)
    lean = np.ones(grid.shape) if front.lean is None else front.lean
    fields = np.stack([front.factor, lean, *np.gradient(front.factor, *h)], axis=-1)
    fields, parts = fields.reshape(grid.size, -1), []
    room = 2**grid.ndim * int(_LONGEST * np.sum(shape * h) / (_STEP * h.min()) + 1) + 2**20
    nodes, lengths = np.empty(room, np.int32), np.empty(room)
    while len(ends):
        starts = np.zeros(len(ends) + 1, int)
        done = _trace_back(
            fields, shape, h, front.source, front.offset, ends, starts, nodes, lengths
        )
        used = starts[done]
        rows = lengths[:used].copy(), nodes[:used].copy(), starts[: done + 1].astype(np.int32)
        parts.append(sp.csr_array(rows, (done, grid.size)))
        ends = ends[done:]
    return parts[0] if len(parts) == 1 else sp.csr_array(sp.vstack(parts))


@dataclass(frozen=True, eq=False)
class Ground:
    """This holds all that first arrivals depend on, other than the velocity."""

    grid: Grid
    surface: Surface | None = None
    thomsen: Thomsen | None = None

    def box_around(self, stations: Real) -> tuple[slice, ...]:
        """Return the nodes that rays between these `stations` can pass, with room for a detour."""
        grid, reach = self.grid, np.linalg.norm(np.ptp(stations, axis=0))
        margins = reach * np.where(np.arange(grid.ndim) > 0, _ASIDE, _UNDER) / grid.spacing + 3
        index = grid.locate(stations)
        first = np.clip(index.min(axis=0) - margins, 0, np.array(grid.shape) - 3).astype(int)
        last = np.maximum(index.max(axis=0) + margins + 1, first + 3).astype(int)
        return tuple(map(slice, first, last))

    def within(self, box: tuple[slice, ...]) -> tuple[Grid, Thomsen | None]:
        axes = [self.grid.coordinates(axis)[part] for axis, part in enumerate(box)]
        grid = Grid(tuple(map(len, axes)), self.grid.spacing, tuple(float(x[0]) for x in axes))
        if self.thomsen is None:
            return grid, None
        return grid, Thomsen(self.thomsen.epsilon[box], self.thomsen.delta[box])


class Traveltimes:
    """This models a `survey`'s first arrivals. `own` lists this rank's traces. Collective."""

    def __init__(self, world: Comm, ground: Ground, survey: Survey) -> None:
        self._world, self._ground, self._count = world, ground, survey.count
        gathers = survey.trimmed().with_fewest_sources()
        self._local = gathers.part(share(len(gathers.sources), world.size, world.rank))
        self._nodes = np.arange(ground.grid.size, dtype=np.int32).reshape(ground.grid.shape)
        self.own = self._local.places_in(survey)

    def _slowness(self, velocity: Real) -> Real:
        grid, surface = self._ground.grid, self._ground.surface
        if surface is None:
            return 1 / velocity
        aloft = surface.cover(grid) < -1.5 * grid.spacing[0]  # stations need a cell above them
        return filled(1 / velocity, surface.air) * np.where(aloft, _AIR, 1)

    def _gather(self, shot: int, slowness: Real, with_rays: bool) -> tuple[Real, Sparse | None]:
        local, ground = self._local, self._ground
        source, receivers = local.sources[shot], local.receivers[local.receivers_of(shot)]
        box = ground.box_around(np.vstack([source, receivers]))
        (grid, thomsen), slowness = ground.within(box), np.ascontiguousarray(slowness[box])
        front = _fast_march(grid, slowness, source, thomsen)
        times = front.times(receivers)
        if not with_rays and local.aside is None:
            return times, None
        rays = _ray_lengths(front, receivers)
        along = rays @ slowness.ravel() + 1e-300
        if local.aside is not None:
            # In a 2D earth a ray's crossline slowness is constant, which adds y² / (2 ∫ v dl).
            square = along / (rays @ (1 / slowness).ravel() + 1e-300)
            square[times == 0] = grid.sample(slowness, source[None]) ** 2
            times = np.sqrt(times**2 + square * local.aside[local.span(slice(shot, shot + 1))] ** 2)
        rays.data *= slowness.ravel()[rays.indices] * np.repeat(times / along, np.diff(rays.indptr))
        nodes = self._nodes[box].ravel()[rays.indices]
        return times, sp.csr_array((rays.data, nodes, rays.indptr), (len(times), ground.grid.size))

    def _solve(self, velocity: Real, with_rays: bool) -> tuple[Real, list[Sparse]]:
        slowness, times, rays = self._slowness(velocity), np.zeros(self._count), []
        for shot in range(len(self._local.sources)):
            span = self._local.span(slice(shot, shot + 1))
            times[self.own[span]], rows = self._gather(shot, slowness, with_rays)
            if with_rays:
                rays.append(rows)
        return self._world.sum(times), rays

    def __call__(self, velocity: Real) -> Real:
        """Return the times (s) of all traces, in the survey's order, for a vertical velocity."""
        return self._solve(velocity, False)[0]

    def with_rays(self, velocity: Real) -> tuple[Real, Sparse]:
        """Return the times, and the time (s) of each `own` ray at each node: ∂t/∂ ln slowness."""
        times, rays = self._solve(velocity, True)
        nothing = sp.csr_array((0, self._ground.grid.size))
        return times, sp.csr_array(sp.vstack([nothing, *rays], format="csr"))

    def back_project(self, rays: Sparse, values: Real) -> Real:
        """Return the `values` of the `own` traces, back-projected and summed over the ranks."""
        # The air takes its slowness from the ground below it, so its share goes back there.
        image = self._world.sum(rays.T @ values).reshape(self._ground.grid.shape)
        return image if self._ground.surface is None else self._ground.surface.gathered(image)
