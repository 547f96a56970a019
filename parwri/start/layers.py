"""This module models waves in flat layers, and compares their phases with those of the data.

Wavenumber integration is fast enough for thousands of models. Comparing only phases makes the
result independent of the wavelet and the amplitudes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfc, hankel1, j0

from parwri.arrays import Complex, Index, Mask, Real
from parwri.survey.gathers import Spectra

_FREE_ADMITTANCE = 1e12  # a finite value for the infinite admittance of a free surface
_PATHS = 400  # the most source-receiver paths that are modelled
_SPEEDS = np.geomspace(80.0, 8000.0, 2000)  # m/s, scanned by the slant stack: soil to mantle


@dataclass(frozen=True, eq=False)
class Layers:
    """Each of these layers reaches from its `top` (m) to the next. The last is a half-space."""

    top: Real
    velocity: Real
    density: Real
    free_surface: bool


class LayeredWaves:
    """This computes the Green's function of flat layers for a line source or a `point` source.

    Each row of `paths` is a source depth, a receiver depth and an offset (m). `omega` (nf) must be
    damped, and `speeds` (m/s) must span all models. With `vertical`, the result is (∂p/∂z)/ρ.
    """

    def __init__(
        self,
        paths: Real,
        omega: Complex,
        speeds: tuple[float, float],
        vertical: bool,
        point: bool = False,
    ) -> None:
        self._pairs, self._pair = np.unique(paths[:, :2], axis=0, return_inverse=True)
        self._omega, self._vertical, offset = omega[:, None], vertical, paths[:, 2]
        # Sampling k repeats the source at this distance, from where its waves come too late.
        step = 2 * np.pi / (2 * offset.max() + 4 * speeds[1] / omega.imag.min())
        slowest = omega.real.max() / speeds[0]
        self._k = k = np.arange(step / 2, 3 * slowest, step)
        # Only a very smooth taper keeps the near field out of far, strongly damped traces.
        weight = step * erfc(3.5 * (k / slowest - 2)) / (2 * np.pi)
        waves = k / 2 * j0(np.outer(offset, k)) if point else np.cos(np.outer(offset, k))
        self._kernel, self._paths, self._point = weight * waves, paths, point

    def __call__(self, layers: Layers) -> Complex:
        """Return the spectra (nf, paths), divided by the density at the source."""
        z = np.union1d(layers.top, self._pairs)
        of = np.searchsorted(layers.top, z, "right") - 1
        q = 1j * np.sqrt((self._omega / layers.velocity[:, None, None]) ** 2 - self._k**2)[of]
        own = q / layers.density[of, None, None]  # the admittance p′/(ρp) of a one-way wave
        delay = np.exp(q[:-1] * np.diff(z)[:, None, None])

        def across(beyond: Complex, i: int) -> tuple[Complex, Complex]:
            """Return the admittance on layer i's near side, and the far-to-near pressure ratio."""
            reflection = (own[i] - beyond) / (own[i] + beyond)
            echo = reflection * delay[i] ** 2
            return own[i] * (1 - echo) / (1 + echo), delay[i] * (1 + reflection) / (1 + echo)

        upper, lower = np.searchsorted(z, np.sort(self._pairs)).T
        down, up, ratio = (
            own.copy(),
            own * (_FREE_ADMITTANCE if layers.free_surface else 1),
            np.ones_like(own),
        )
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
            return self._summed(green)
        # The sum over k ends too early for the direct wave of near or shallow stations, and for its
        # ghost, which nearly cancels it. So those two are taken out, and added in closed form.
        apart = [np.abs(self._pairs[:, 1] - sign * self._pairs[:, 0]) for sign in (1, -1)]
        direct, ghost = (np.exp(q[upper] * depth[:, None, None]) for depth in apart)
        green += (direct - ghost * layers.free_surface) / (2 * own[upper])
        pair, layer = self._pair.ravel(), of[upper][self._pair.ravel()]
        direct, ghost = (self._direct(depth[pair], layers.velocity[layer]) for depth in apart)
        return self._summed(green) + layers.density[layer] * (direct - ghost * layers.free_surface)

    def _direct(self, depth: Real, velocity: Real) -> Complex:
        """Return the direct wave (nf, paths) between ends whose depths differ by `depth` (m)."""
        distance = np.hypot(depth, self._paths[:, 2]) + 1e-3 / self._k[-1]
        phase = self._omega * distance / velocity
        if self._point:
            return np.exp(1j * phase) / (4 * np.pi * distance)
        # The Hankel function is slow, and its expansion is good to 0.1% from here on.
        waves = np.sqrt(2 / (np.pi * phase)) * np.exp(1j * (phase - np.pi / 4 - 1 / (8 * phase)))
        near = np.abs(phase) < 8
        waves[near] = hankel1(0, phase[near])
        return 0.25j * waves

    def _summed(self, green: Complex) -> Complex:
        """Sum over the wavenumbers, from (depth pairs, nf, k) to (nf, paths)."""
        if len(green) > 8:
            return np.einsum("pfk,pk->fp", green[self._pair.ravel()], self._kernel)
        every = np.moveaxis(green, 2, 0).reshape(len(self._k), -1).copy()
        fields = (self._kernel @ every.view(float)).view(complex).reshape(-1, *green.shape[:2])
        return fields[np.arange(len(fields)), self._pair.ravel()].T


@dataclass(frozen=True, eq=False)
class Phases:
    """This holds the traces' spectra at unit amplitude, `unit` (nf, n), for the damped `omega`.

    Each row of `paths` (n, 3) is a source depth, a receiver depth and an offset (m), and `x` (n)
    holds the midpoints. `point` says that the sources are points rather than lines.
    """

    omega: Complex
    unit: Complex
    paths: Real
    x: Real
    ndim: int
    vertical: bool
    point: bool

    @classmethod
    def of(cls, spectra: Spectra, level: bool) -> "Phases":
        """Sample the traces of all ranks. With `level`, all stations count as at depth zero."""
        local = spectra.local
        live = np.asarray(spectra.values.all(axis=0))
        ends = local.sources[local.shot], local.receivers[local.receiver]
        depths = [0 * end[:, 0] if level else end[:, 0] for end in ends]
        across = local.distances if level else local.offsets
        if local.aside is not None:
            across = np.hypot(across, local.aside)
        paths = spectra.sample(np.array([*depths, across]), live).T
        unit = np.exp(1j * np.angle(spectra.sample(spectra.values, live)))
        x = spectra.sample((ends[0][:, -1] + ends[1][:, -1]) / 2, live)
        # On a free surface, vertical motion goes as the pressure just under it.
        ndim, vertical = ends[0].shape[1], local.kinds[1] == "vertical" and not level
        return cls(spectra.omega, unit, paths, x, ndim, vertical, point=ndim == 3)

    @property
    def distance(self) -> Real:
        return np.hypot(self.paths[:, 2], self.paths[:, 1] - self.paths[:, 0])

    def where(self, chosen: Mask | Index) -> "Phases":
        return replace(self, unit=self.unit[:, chosen], paths=self.paths[chosen], x=self.x[chosen])

    def dominant_speed(self) -> float:
        """Return the velocity (m/s) of the strongest linear event, by a slant stack."""
        some = np.random.default_rng(0).permutation(len(self.x))[: 5 * _PATHS]
        times = np.outer(1 / _SPEEDS, self.distance[some])
        rows = zip(self.omega.real, self.unit[:, some], strict=True)
        return float(_SPEEDS[np.argmax(sum(np.abs(np.exp(-1j * w * times) @ d) for w, d in rows))])


class Agreement:
    """This correlates recorded and modelled phases, from 0 to 1. Similar paths are stacked."""

    def __init__(self, phases: Phases, speeds: tuple[float, float]) -> None:
        wavelength = 2 * np.pi * speeds[0] / phases.omega.real.max()
        _, cell, count = np.unique(
            np.rint(phases.paths * 10 / wavelength), axis=0, return_inverse=True, return_counts=True
        )
        sums = np.zeros((len(count), 3 + len(phases.omega)), complex)
        np.add.at(sums, cell.ravel(), np.hstack([phases.paths, phases.unit.T]))
        kept = np.random.default_rng(0).permutation(len(count))[:_PATHS]
        paths, self._unit = sums[kept, :3].real / count[kept, None], sums[kept, 3:].T
        self._unit = self._unit.conj() / count[kept].sum()
        # On a free surface, a force is a source just under it. Every depth costs a layer.
        step = wavelength / (20 if len(np.unique(paths[:, :2].round(3))) > 4 else 1000)
        paths[:, :2] = step * np.maximum(np.rint(paths[:, :2] / step), 1)
        self._waves = LayeredWaves(paths, phases.omega, speeds, phases.vertical, phases.point)

    def __call__(self, layers: Layers) -> float:
        waves = self._waves(layers)
        return float(np.abs(np.sum(self._unit * waves / (np.abs(waves) + 1e-300), axis=1)).mean())
