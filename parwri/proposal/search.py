"""A global search for the 1D earth whose phases agree best with the data's.

The nearest traces, over a wide band, tell whether there is a free surface and a sea. The first
arrivals of all traces, at low frequencies, then give a velocity that follows a power of depth.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import differential_evolution, minimize, minimize_scalar

from parwri.arrays import Real
from parwri.physics.density import WATER, gardner
from parwri.physics.layered import Layers
from parwri.proposal.phases import Agreement, Phases

SEA = 1500.0  # m/s
_STEPS = np.linspace(0, 1, 17) ** 1.5  # of the rock's depth: thin layers where it changes most
_POWER = 0.5, 1.5
_FASTEST = 7000.0  # m/s
# A sea brings more numbers to fit, so it must lower the disagreement by the first share. It needs
# the second where its floor has no jump in density.
_SEA_GAIN, _LIGHT_SEA_GAIN = 0.1, 0.3
# Where noise hides the first arrivals, sediments get the usual gradient (1/s). It has this weight.
_COMPACTION, _COMPACTION_WEIGHT = 0.7, 0.2
_SAME, _TOLD = 0.002, 0.01  # differences of agreement: one that means nothing, and one that does
_STRETCHES = 9  # of a line, each of which is sounded


@dataclass(frozen=True)
class Trend:
    """Rock of `top` m/s, under any sea `floor` (m), that reaches `bottom` m/s at `depth`."""

    top: float
    bottom: float
    power: float
    depth: float
    floor: float | None
    free_surface: bool
    dense: bool = True  # whether the rock under a sea has Gardner's density

    def rock(self, share: Real) -> tuple[Real, Real]:
        """Depths and velocities at these shares of the way down."""
        first = self.floor or 0.0
        velocity = self.top + (self.bottom - self.top) * share**self.power
        return first + share * (self.depth - first), velocity

    @property
    def speeds(self) -> tuple[float, float]:
        """A range (m/s) that holds it and its neighbours."""
        slowest, fastest = sorted((self.top, self.bottom))
        return (SEA if self.floor else 0.8 * slowest), 1.2 * fastest

    @property
    def penalty(self) -> float:
        """What rock under a sea loses, in agreement, for an unusual gradient."""
        if not self.floor:
            return 0.0
        usual = self.top + _COMPACTION * (self.depth - self.floor)
        return _COMPACTION_WEIGHT * float(np.log(self.bottom / usual)) ** 2

    def layers(self) -> Layers:
        steps = _STEPS[:1] if self.top == self.bottom else _STEPS
        tops, velocity = self.rock(steps)[0], self.rock(np.r_[(steps[1:] + steps[:-1]) / 2, 1])[1]
        if not self.floor:
            return Layers(tops, velocity, np.full(len(tops), WATER), self.free_surface)
        density = gardner(velocity, not self.dense)
        tops, velocity, density = np.r_[0, tops], np.r_[SEA, velocity], np.r_[WATER, density]
        return Layers(tops, velocity, density, self.free_surface)


def fit_uniform(phases: Phases, first: Trend, speed: float) -> tuple[Trend, float]:
    """The best one velocity near this `speed` (m/s), with its agreement."""
    agreement = Agreement(phases, (0.8 * speed, 1.2 * speed))

    def cost(velocity: float) -> float:
        return -agreement(replace(first, top=velocity, bottom=velocity).layers())

    limits = 0.9 * speed, 1.1 * speed
    found = minimize_scalar(cost, bounds=limits, options={"xatol": 1e-4 * speed})
    return replace(first, top=float(found.x), bottom=float(found.x)), -float(found.fun)


def fit_trend(phases: Phases, first: Trend, speed: float, rounds: int = 16) -> tuple[Trend, float]:
    """With its agreement. `speed` is that of the strongest event, and the sea is `first`'s."""
    tops = (SEA, 2.2 * SEA) if first.floor else (0.4 * speed, 1.3 * speed)
    fastest = max(min(4 * max(speed, tops[0]), _FASTEST), tops[1])
    agreement = Agreement(phases, (tops[0], fastest))

    def trend(x: Real) -> Trend:
        return replace(first, top=float(np.exp(x[0])), bottom=float(np.exp(x[1])), power=x[2])

    def cost(x: Real) -> float:
        # Only stations in a well could show a velocity that falls with depth.
        falling = max(x[0] - x[1], 0) if phases.paths[:, :2].max() < first.depth / 2 else 0
        return float(falling + trend(x).penalty - agreement(trend(x).layers()))

    limits = [np.log(tops), np.log([tops[0], fastest]), _POWER]
    found = differential_evolution(cost, limits, popsize=8, maxiter=rounds, seed=0, polish=False)
    # The search may miss a uniform earth's narrow optimum, which is the simplest answer.
    if not first.floor:
        uniform, agrees = fit_uniform(phases, first, speed)
        if agrees >= -found.fun - _SAME:
            return uniform, agrees
    return trend(found.x), -float(found.fun)


def polished(trend: Trend, near: Phases, early: Phases, movable: bool) -> tuple[Trend, float]:
    """The nearest optimum for both sets, and its agreement with `early`. The floor is `movable`.

    A floor that is off by a thirtieth of a wavelength leaves false layers under it.
    """
    agreements = [Agreement(phases, trend.speeds) for phases in (near, early)]
    step = SEA / near.omega.real.max() if movable else 0.0

    def moved(x: Real) -> Trend:
        top, bottom, power = np.exp(x[:3] / 5) * (trend.top, trend.bottom, trend.power)
        floor = trend.floor and max(trend.floor + step * x[3], trend.floor / 2)
        top = max(top, SEA) if floor else top
        return replace(trend, top=top, bottom=bottom, power=power, floor=floor)

    def cost(x: Real) -> float:
        trial = moved(x)
        layers = trial.layers()
        return float(sum(np.log(1.001 + trial.penalty - each(layers)) for each in agreements))

    options = {"initial_simplex": 0.3 * np.eye(5, 4), "maxfev": 120}
    found = minimize(cost, np.zeros(4), method="Nelder-Mead", bounds=[(-1, 1)] * 4, options=options)
    best = moved(found.x)
    before, after = (agreements[1](each.layers()) for each in (trend, best))
    if trend.top == trend.bottom and after - before <= _SAME:
        return trend, before
    return best, after


def _sounded(near: Phases, first: Trend) -> tuple[Trend, float, Real]:
    """The best sea, its agreement, and rows (x, z) of its floor. `first` may have a known one."""
    count = min(_STRETCHES, len(near.x) // 50 + 1) if near.ndim == 2 else 1
    parts = np.array_split(np.argsort(near.x), count)
    stretches = [near.where(part) for part in parts]
    # Stations may lie on the floor, but hardly any under it.
    step, least = 0.4 * SEA / near.omega.real.max(), np.median(near.paths[:, :2], axis=0).max()
    floors = np.arange(least + step / 2, max(0.7 * first.depth, least + step), step)
    if first.floor:
        floors = np.r_[first.floor, floors[abs(floors - first.floor) < first.floor / 2]]

    def sounding(stretch: Phases) -> float:
        """From its nearer half: further out, deeper rocks echo more strongly than the floor."""
        nearer = stretch.where(stretch.distance <= np.median(stretch.distance))
        agreement = Agreement(nearer, (SEA, 2 * SEA))
        return max(floors, key=lambda z: agreement(replace(first, floor=z).layers()))

    z = median_filter(list(map(sounding, stretches)), 3, mode="mirror")
    if np.ptp(z) < 1.5 * step:
        z[:] = np.median(z)
    agreements = [Agreement(stretch, (SEA, 2 * SEA)) for stretch in stretches]

    def agreement(rock: Trend) -> float:
        pairs = zip(agreements, z, strict=True)
        return float(np.mean([each(replace(rock, floor=at).layers()) for each, at in pairs]))

    speeds, found = SEA * np.geomspace(1.02, 2, 8), {}
    for speed, dense in itertools.product(speeds, (True, False)):
        rock = replace(first, top=speed, bottom=speed, dense=dense)
        found[rock] = agreement(rock)
    # Real floors have a jump in density, so one without must be clearly better.
    best = min(
        found, key=lambda rock: (1 - found[rock]) / (1 if rock.dense else 1 - _LIGHT_SEA_GAIN)
    )
    x = [near.x[part].mean() for part in parts]
    sea = replace(best, floor=first.floor or float(np.median(z)))
    return sea, found[best], np.column_stack([x, z])


class Top(NamedTuple):
    """A `trend` with the best free surface and sea, and rows (x, z) of the floor's `soundings`.

    point: the sources are points. told: the data decide about the free surface.
    disagreement: with the nearest traces, after what a sea must gain.
    """

    trend: Trend
    soundings: Real | None
    point: bool
    told: bool
    disagreement: float = 0.0


def _best_top(near: Phases, first: Trend, speed: float) -> Top:
    """Under the `first`'s surface: of either kind of source, with a sea or without."""
    found = []
    for point in {True, near.point}:
        phases = replace(near, point=point)
        if first.floor is None:
            dry, agreement = fit_trend(phases, first, speed, 6)
            found.append(Top(dry, None, point, True, 1 - agreement))
        if first.floor or speed >= 0.9 * SEA:
            wet, agreement, soundings = _sounded(phases, first)
            gain = _SEA_GAIN if wet.dense else _LIGHT_SEA_GAIN
            found.append(Top(wet, soundings, point, True, (1 - agreement) / (1 - gain) + _SAME))
    return min(found, key=lambda top: top.disagreement)


def fit_top(near: Phases, first: Trend, speed: float, free_surface: bool | None) -> Top:
    """`first` has any known floor, and the usual surface. `free_surface` is a stated one."""
    if free_surface is not None:
        return _best_top(near, replace(first, free_surface=free_surface), speed)
    usual = _best_top(near, first, speed)
    other = _best_top(near, replace(first, free_surface=not first.free_surface), speed)
    if other.disagreement + _TOLD < (1 - _SEA_GAIN) * usual.disagreement:
        return other
    return usual._replace(told=usual.disagreement + _TOLD < other.disagreement)
