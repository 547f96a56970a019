"""How well flat layers explain the phases of a survey, whatever its wavelet and amplitudes."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Complex, Index, Mask, Real
from parwri.physics.gathers import Spectra
from parwri.physics.layered import LayeredWaves, Layers

_PATHS = 400  # the most that are modelled
_SPEEDS = np.geomspace(80.0, 8000.0, 2000)  # m/s, from loose soil to the mantle


@dataclass(frozen=True, eq=False)
class Phases:
    """`unit` (nf, n): the traces' spectra, of size 1. `omega` (nf) is damped.

    `paths` (n, 3): source depth, receiver depth and offset (m). `x` (n): the midpoints.
    `point`: the sources are points, and not lines.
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
        """Of enough traces from all ranks. With `level`, only their distances count."""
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
        """Of the strongest straight event, by a slant stack (m/s)."""
        some = np.random.default_rng(0).permutation(len(self.x))[: 5 * _PATHS]
        times = np.outer(1 / _SPEEDS, self.distance[some])
        rows = zip(self.omega.real, self.unit[:, some], strict=True)
        return float(_SPEEDS[np.argmax(sum(np.abs(np.exp(-1j * w * times) @ d) for w, d in rows))])


class Agreement:
    """The phases' correlation with those of some layers, from 0 to 1. Like paths are stacked."""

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
