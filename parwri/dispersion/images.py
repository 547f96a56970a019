"""This module makes dispersion images by the phase-shift method (Park, Miller and Xia, 1998)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from parwri.arrays import Array, Complex, Index, Mask, Real, State
from parwri.survey.geometry import Survey

FEWEST_TRACES = 8  # on one side of a shot
_MOST_TRACES = 48  # Farther ones add more lateral change than resolution.
_MOST_SPREADS = 64
_SPEEDS = np.geomspace(40.0, 4000.0, 700)  # m/s, from peat to hard rock
_COHERENT = 0.1  # by which a ridge must exceed what noise reaches
_STEADY = 1.2  # the ratio within which it goes on at the next frequency


def one_sided(survey: Survey) -> list[Index]:
    """Return the nearest traces on either side of some shots of a line."""
    (sources, receivers), shot = survey.ends(), survey.shot
    offset = receivers[:, -1] - sources[:, -1]
    side = 2 * shot + (offset > 0)
    order = np.lexsort((np.abs(offset), side))
    order = order[offset[order] != 0]
    spreads = np.split(order, 1 + np.flatnonzero(np.diff(side[order])))
    spreads = [each[:_MOST_TRACES] for each in spreads if len(each) >= FEWEST_TRACES]
    spreads.sort(key=lambda each: (shot[each[0]], offset[each[0]]))
    return spreads[:: len(spreads) // _MOST_SPREADS + 1]


@dataclass(frozen=True, eq=False)
class Spreads:
    """This holds the spectra `values` (nf, n) at `omega` (nf,) of traces at an `offset` (n,) in m.

    Each of the `members` lists the traces on one side of a shot.
    """

    omega: Complex
    values: Complex
    offset: Real
    members: list[Index]

    @classmethod
    def of(cls, survey: Survey, omega: Complex, values: Complex) -> "Spreads":
        """Return those of a 2D `survey`, whose sources are the real ones."""
        return cls(omega, values, survey.distances, one_sided(survey))

    @property
    def frequency(self) -> Real:
        return self.omega.real / (2 * np.pi)

    @property
    def aperture(self) -> float:
        """This is the greatest offset (m) of a typical spread."""
        return float(np.quantile([self.offset[each].max() for each in self.members], 0.75))

    @property
    def spacing(self) -> float:
        """This is the usual distance (m) between two receivers."""
        return float(np.median(np.hstack([np.diff(self.offset[each]) for each in self.members])))

    @cached_property
    def phases(self) -> Complex:
        return np.exp(1j * np.angle(self.values)) * (self.values != 0)

    @property
    def sizes(self) -> Real:
        """These are the traces' amplitudes (n,), but no less than those of their neighbours."""
        sizes = np.linalg.norm(self.values, axis=0)
        for each in self.members:
            sizes[each] = np.maximum(sizes[each], median_filter(sizes[each], 5, mode="nearest"))
        return sizes

    def at(self, rows: Index | Mask) -> "Spreads":
        return replace(self, omega=self.omega[rows], values=self.values[rows])

    def image(self) -> "Image":
        power, count = np.zeros((len(_SPEEDS), len(self.omega))), sum(map(len, self.members))
        for row, omega in enumerate(self.omega.real):
            for each in self.members:
                shifts = np.exp(-1j * omega * np.outer(1 / _SPEEDS, self.offset[each]))
                power[:, row] += np.abs(shifts @ self.phases[row, each]) ** 2 / len(each) / count
        wavelength = _SPEEDS[:, None] / self.frequency
        power[wavelength < 1.1 * self.spacing] = 0  # These only repeat faster waves.
        # Random phases give this mean, and five times as much somewhere on a single spread.
        noise = len(self.members) / count * (1 + 4 / np.sqrt(len(self.members)))
        return Image(self.frequency, _SPEEDS, power, self.aperture, noise)


@dataclass(frozen=True, eq=False)
class Image:
    """This holds the coherence `power` (nc, nf), from 0 to 1, by `speed` (m/s) and `frequency`.

    Random phases reach the power `noise`. No wave longer than the `aperture` (m) can be measured.
    """

    frequency: Real
    speed: Real
    power: Real
    aperture: float
    noise: float

    def saved(self, name: str) -> State:
        """Return the datasets of a result that hold it, with this `name` for its power."""
        own = {
            "frequency": self.frequency,
            "speed": self.speed,
            name: self.power.astype(np.float32),
        }
        own |= {"limits": np.array([self.aperture, self.noise])}
        return {f"dispersion/{key}": array for key, array in own.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], name: str) -> "Image":
        frequency, speed, power, limits = (
            arrays[f"dispersion/{key}"] for key in ("frequency", "speed", name, "limits")
        )
        return cls(frequency, speed, power, *limits.tolist())

    @property
    def ridge(self) -> Real:
        """This is the phase velocity (m/s) of the most coherent wave at each frequency."""
        return self.speed[self.power.argmax(axis=0)]

    @property
    def clear(self) -> Mask:
        """This marks the frequencies whose ridge is a measured wave."""
        clear = self.power.max(axis=0) > self.noise + _COHERENT
        clear &= self.ridge / self.frequency < self.aperture
        joined = clear[1:] & clear[:-1] & (np.abs(np.diff(np.log(self.ridge))) < np.log(_STEADY))
        return np.append(joined, False) | np.append(False, joined)

    def miss(self, other: "Image") -> float:
        """Return the median relative difference of an `other` ridge from this one's clear part."""
        if not self.clear.any():
            return np.nan
        return float(np.median(np.abs(other.ridge / self.ridge - 1)[self.clear]))
