"""Neighbouring shots share a window of the model, which has a factorization of its own.

Damped waves do not come back from far beyond a shot's stations. So a long survey with short spreads
is solved in many small windows, at a cost that grows only as its length. The cut follows from the
survey, the grid and the margin. It is the same on any count of ranks, and for every mesh.
"""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from parwri.arrays import Real
from parwri.earth.elements import AnyMesh
from parwri.earth.grid import Grid
from parwri.earth.mesh import Box, Mesh
from parwri.parallel.comm import share
from parwri.solvers.ordering import factor_size
from parwri.survey.geometry import Survey

# A checkpoint's wavefields lie on the windows, so a change of these needs a new format.
_OVERHEAD = 100  # solves that a factorization costs beyond its arithmetic
_SOLVES = {2: 4, 3: 16}  # of a source, for each factorization of a descent, in 2D and in 3D
_MOST_WINDOWS = 2**12
_SPLITTING = 1.1  # More windows serve more ranks, so they may cost one rank this much more.


@dataclass(frozen=True)
class ShotWindows:
    """The sources are shared out in order among windows of one `size` (m), at these `corners` (m).

    Both have the horizontal axes alone. With no corners, the one window is the whole mesh.
    """

    corners: tuple[tuple[float, ...], ...] = ()
    size: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.corners) or 1

    @property
    def whole(self) -> bool:
        return not self.corners

    def shots(self, number: int, sources: int) -> slice:
        """Return those of so many `sources` that a window has."""
        return share(sources, len(self), number)

    def of_mesh(self, mesh: AnyMesh, number: int = 0) -> tuple[AnyMesh, Box]:
        """Return a window's part of the `mesh`, and the nodes of the grid that it needs."""
        if self.whole:
            return mesh, (slice(None),) * mesh.grid.ndim
        return mesh.window(self.corners[number], self.size)

    def middle(self, survey: Survey) -> Survey:
        """Return the survey of the middle window, which stands for all where costs are weighed."""
        if len(self) == 1:
            return survey
        return survey.part(self.shots(len(self) // 2, len(survey.sources)))


def _extents(survey: Survey) -> tuple[Real, Real]:
    """Return the least and the greatest coordinates (m) of each gather's stations, (ns, ndim)."""
    source, receiver = (s.box if s else np.zeros((2, 1)) for s in survey.sensors)
    low, high = survey.sources + source[0], survey.sources + source[1]
    for _, some in survey.slabs():
        live = np.flatnonzero(np.diff(some.starts))
        if len(live):
            places, starts = survey.receivers[some.receiver], some.starts[live]
            low[live] = np.minimum(low[live], np.minimum.reduceat(places, starts) + receiver[0])
            high[live] = np.maximum(high[live], np.maximum.reduceat(places, starts) + receiver[1])
    return low, high


def _around(low: Real, high: Real, count: int, grid: Grid) -> ShotWindows:
    """Return `count` windows that hold the gathers' horizontal extents from `low` to `high`."""
    firsts = [share(len(low), count, number).start for number in range(count)]
    low = np.maximum(np.minimum.reduceat(low, firsts), grid.origin[1:])
    high = np.minimum(np.maximum.reduceat(high, firsts), grid.end[1:])
    # Windows of one size share the solver's analysis, and give every rank the same work.
    size = (high - low).max(axis=0)
    corners = (low + high - size) / 2
    return ShotWindows(tuple(map(tuple, corners.tolist())), tuple(size.tolist()))


def _cost(windows: ShotWindows, grid: Grid, sources: int) -> float:
    """Return the multiply-adds of one factorization in each window, and of the solves on it."""
    size = factor_size(windows.of_mesh(Mesh(grid, grid.shape, 6, False))[0].shape, 1)
    factorization = size.work + _OVERHEAD * size.entries
    return len(windows) * factorization + _SOLVES[grid.ndim] * sources * size.entries


def _cut(survey: Survey, grid: Grid, margin: float) -> ShotWindows:
    sources, (low, high) = len(survey.sources), _extents(survey)
    low, high = low[:, 1:] - margin, high[:, 1:] + margin
    whole, one = ShotWindows(), _around(low, high, 1, grid)
    cuts = [one if 2 * _cost(one, grid, sources) < _cost(whole, grid, sources) else whole]
    if not survey.fixed_spread.any():
        # Powers of two divide evenly among the usual counts of ranks.
        for power in range(1, (min(sources, _MOST_WINDOWS) - 1).bit_length() + 1):
            cuts.append(_around(low, high, min(2**power, sources), grid))
    costs = [_cost(windows, grid, sources) for windows in cuts]
    allowed = min(_SPLITTING * min(costs), costs[0])
    return [windows for windows, cost in zip(cuts, costs, strict=True) if cost <= allowed][-1]


_KNOWN: WeakKeyDictionary[Survey, dict[tuple[Grid, float], ShotWindows]] = WeakKeyDictionary()


def cut_windows(survey: Survey, mesh: AnyMesh) -> ShotWindows:
    """Return the windows that solve a `survey` quickest, with the margin that the `mesh` asks for.

    A fixed spread is never divided. It takes the whole mesh, unless it covers under half of that.
    """
    if math.isinf(mesh.margin):
        return ShotWindows()
    known, key = _KNOWN.setdefault(survey, {}), (mesh.grid, mesh.margin)
    if key not in known:
        known[key] = _cut(survey, *key)
    return known[key]


def in_tiles(survey: Survey) -> Survey:
    """Order the sources of a 3D survey so that each window gets a compact tile of them.

    On a line, and on a fixed spread, they stay as they are.
    """
    places, order = survey.sources[:, 1:], np.arange(len(survey.sources))
    if places.shape[1] == 1 or survey.fixed_spread.any():
        return survey
    count = 1
    while count < min(len(order), _MOST_WINDOWS):
        for number in range(count):  # Each tile will be halved across its longer side.
            tile = order[share(len(order), count, number)]
            longer = np.argmax(np.ptp(places[tile], axis=0))
            tile[:] = tile[np.argsort(places[tile, longer], kind="stable")]
        count *= 2
    return survey.with_stations(order, np.arange(len(survey.receivers)))
