"""A smooth velocity from first-break picks, by Gauss-Newton steps on the logarithm of slowness.

The prior's weight falls from step to step. It stops falling when the picks are fitted to their
errors, or when those of held-out shots stop gaining. All picks then take the last steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator, lsqr

from parwri import tuning
from parwri.arrays import Index, Mask, Real, Sparse
from parwri.methods.limits import Limits
from parwri.methods.tomography.rays import trace
from parwri.parallel.comm import Comm, share
from parwri.physics.grid import Grid
from parwri.physics.surface import Surface, filled

_AIR = (
    4.0  # times the ground's slowness: no ray cuts across a valley, and the marching stays smooth
)


@dataclass(frozen=True, eq=False)
class Picks:
    """`time` (s) from sources[shot] to receivers[receiver], with any known `error` (s)."""

    sources: Real
    receivers: Real
    shot: Index
    receiver: Index
    time: Real
    error: Real | None


@dataclass(frozen=True, eq=False)
class Tomogram:
    """`residual` (s): picked less predicted times. `rays`: their lengths (m) at each node."""

    weights: Real
    velocity: Real
    residual: Real
    rays: Sparse


def rms(values: Real) -> float:
    return float(np.sqrt(np.mean(values**2)))


def traveltimes(
    world: Comm, grid: Grid, picks: Picks, velocity: Real, surface: Surface | None
) -> tuple[Real, Sparse]:
    """The picks' first arrivals (s), and their rays' lengths (m) at each node. Collective."""
    slowness = 1 / velocity
    if surface is not None:  # the stations need a cell of ground above them
        aloft = surface.cover(grid) < -1.5 * grid.spacing[0]
        slowness = filled(slowness, surface.air) * np.where(aloft, _AIR, 1)
    shots, mine = np.unique(picks.shot), []
    for shot in shots[share(len(shots), world.size, world.rank)]:
        receivers = picks.receivers[picks.receiver[picks.shot == shot]]
        mine.append(trace(grid, slowness, picks.sources[shot], receivers))
    times, rays = zip(*(found for part in world.gather(mine) for found in part), strict=True)
    back = np.argsort(np.argsort(picks.shot, kind="stable"))
    return np.concatenate(times)[back], sp.csr_array(sp.vstack(rays))[back]


class Tomography:
    """The ranks share the shots out. All calls are collective."""

    def __init__(
        self,
        world: Comm,
        grid: Grid,
        picks: Picks,
        start: Real,
        limits: Limits,
        surface: Surface | None,
    ) -> None:
        self._world, self._grid, self._picks, self._start, self._limits = (
            world,
            grid,
            picks,
            start,
            limits,
        )
        self._surface, self._error = (
            surface,
            np.ones(len(picks.time)) if picks.error is None else picks.error,
        )
        # The prior's spectrum, of a field that is smooth from the grid's size down.
        lengths = np.multiply(grid.shape, grid.spacing) / np.where(
            np.arange(grid.ndim), tuning.LAYERED, 1
        )
        waves = np.ix_(*(np.arange(n) / size for n, size in zip(grid.shape, lengths, strict=True)))
        self._spectrum = (sum(k**2 for k in waves) + lengths.min() ** -2) ** -(0.25 + grid.ndim / 4)

    def _field(self, weights: Real) -> Real:
        return (
            idctn(self._spectrum * weights.reshape(self._grid.shape), norm="ortho")
            * self._limits.free
        )

    def model(self, weights: Real) -> Tomogram:
        """From the prior's `weights`, which are 0 in the start."""
        velocity = np.clip(self._start * np.exp(-self._field(weights)), *self._limits.velocity)
        times, rays = traveltimes(self._world, self._grid, self._picks, velocity, self._surface)
        return Tomogram(weights, velocity, self._picks.time - times, rays)

    def _operator(self, now: Tomogram, scale: Real) -> LinearOperator:
        surface, shape = self._surface, self._grid.shape

        def forward(weights: Real) -> Real:
            change = self._field(weights) / now.velocity
            return scale * (
                now.rays @ (change if surface is None else filled(change, surface.air)).ravel()
            )

        def backward(times: Real) -> Real:
            image = (now.rays.T @ (scale * times)).reshape(shape)
            image = (
                (image if surface is None else surface.gathered(image))
                * self._limits.free
                / now.velocity
            )
            return (self._spectrum * dctn(image, norm="ortho")).ravel()

        return LinearOperator((len(scale), self._grid.size), forward, backward, dtype=float)

    def _step(self, now: Tomogram, damping: float, used: Mask) -> Tomogram:
        """With Huber's weights against mispicks."""
        size = np.abs(now.residual / self._error)
        scale = (
            used
            / self._error
            / np.sqrt(np.maximum(size / (tuning.DEVIATIONS * np.median(size) + 1e-300), 1))
        )
        operator = self._operator(now, scale)
        wanted = lsqr(
            operator,
            scale * now.residual + operator @ now.weights,
            damping,
            1e-5,
            1e-5,
            iter_lim=300,
        )[0]

        def cost(tomogram: Tomogram) -> float:
            return float(
                np.sum((scale * tomogram.residual) ** 2) + damping**2 * np.sum(tomogram.weights**2)
            )

        # No step changes a velocity by more than a factor of two.
        length = min(1, np.log(2) / max(np.abs(self._field(wanted - now.weights)).max(), 1e-300))
        trials = (
            self.model(now.weights + length / 2**i * (wanted - now.weights)) for i in range(4)
        )
        return next((trial for trial in trials if cost(trial) < cost(now)), now)

    def run(
        self, first: Tomogram, iterations: int, stepped: Callable[[Tomogram], None]
    ) -> Tomogram:
        picks, shots = self._picks, np.unique(self._picks.shot, return_inverse=True)[1]
        # With few shots, single picks are held out.
        held = (
            shots if shots.max() >= 2 * tuning.HOLD_OUT else np.arange(len(shots))
        ) % tuning.HOLD_OUT == 2
        operator = self._operator(first, 1 / self._error)
        damping = np.linalg.norm(operator.T @ np.ones(len(held))) / np.sqrt(len(held)) / 4
        now, last, tried = first, int(iterations * tuning.REJOINED / 2) + 1, []
        for _ in range(iterations - last):
            stepped(now := self._step(now, damping, ~held))
            scaled = now.residual / self._error
            tried.append((np.abs(scaled[held]).mean(), damping, now))
            fitted = picks.error is not None and rms(scaled) <= 1
            if fitted or len(tried) - np.argmin([t[0] for t in tried]) > tuning.PATIENCE:
                break
            damping /= tuning.COOLING
        _, damping, now = min(tried, key=lambda t: t[0], default=(0.0, damping, now))
        for _ in range(last):
            stepped(now := self._step(now, damping, np.ones_like(held)))
        return now
