"""Waves in flat layers, by wavenumber integration: quick enough to try thousands of models."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from parwri.arrays import Complex, Real

_FREE = 1e12  # an admittance that stands for a free surface's infinite one


@dataclass(frozen=True, eq=False)
class Layers:
    """Each reaches from its `top` (m) to the next one's. The last has no bottom."""

    top: Real
    velocity: Real
    density: Real
    free_surface: bool


class LayeredWaves:
    """The Green's function for `paths`: rows of source depth, receiver depth and offset (m).

    `omega` (nf) must be damped, and `speeds` (m/s) span every model's. `vertical` gives
    (∂p/∂z)/ρ. The source is a line; a point's far field differs from it by a constant phase.
    """

    def __init__(
        self, paths: Real, omega: Complex, speeds: tuple[float, float], vertical: bool
    ) -> None:
        self._pairs, self._pair = np.unique(paths[:, :2], axis=0, return_inverse=True)
        self._omega, self._vertical, offset = omega[:, None], vertical, paths[:, 2]
        # Sampling k repeats the source at this distance, from where its waves come too late.
        step = 2 * np.pi / (2 * offset.max() + 4 * speeds[1] / omega.imag.min())
        slowest = omega.real.max() / speeds[0]
        self._k = k = np.arange(step / 2, 3 * slowest, step)
        # Only a very smooth end keeps the near field out of far, strongly damped traces.
        weight = step * erfc(3.5 * (k / slowest - 2)) / (2 * np.pi)
        self._kernel = weight * np.cos(np.outer(offset, k))

    def __call__(self, layers: Layers) -> Complex:
        """(nf, paths), divided by the density at the source."""
        z = np.union1d(layers.top, self._pairs)
        of = np.searchsorted(layers.top, z, "right") - 1
        q = 1j * np.sqrt((self._omega / layers.velocity[:, None, None]) ** 2 - self._k**2)[of]
        own = q / layers.density[of, None, None]  # a one-way wave's p′/(ρp)
        delay = np.exp(q[:-1] * np.diff(z)[:, None, None])

        def across(beyond: Complex, i: int) -> tuple[Complex, Complex]:
            """The admittance on layer i's near side, and the far pressure over the near one."""
            reflection = (own[i] - beyond) / (own[i] + beyond)
            echo = reflection * delay[i] ** 2
            return own[i] * (1 - echo) / (1 + echo), delay[i] * (1 + reflection) / (1 + echo)

        upper, lower = np.searchsorted(z, np.sort(self._pairs)).T
        down, up, ratio = own.copy(), own * (_FREE if layers.free_surface else 1), np.ones_like(own)
        for i in reversed(range(len(delay))):
            down[i], ratio[i + 1] = across(down[i + 1], i)
        for i in range(upper.max()):
            up[i + 1] = across(up[i], i)[0]
        carried = np.cumprod(ratio[: lower.max() + 1], axis=0)
        with np.errstate(invalid="ignore", over="ignore"):  # the shortest waves underflow
            green = np.nan_to_num(-carried[lower] / carried[upper] / (down + up)[upper], posinf=0)
        if self._vertical:
            deeper = (self._pairs[:, 1] > self._pairs[:, 0])[:, None, None]
            green *= np.where(deeper, down[lower], -up[upper])
        if len(green) > 8:
            return np.einsum("pfk,pk->fp", green[self._pair.ravel()], self._kernel)
        every = np.moveaxis(green, 2, 0).reshape(len(self._k), -1).copy()
        fields = (self._kernel @ every.view(float)).view(complex).reshape(-1, *green.shape[:2])
        return fields[np.arange(len(fields)), self._pair.ravel()].T
