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
# the second where no jump in density vouches for its floor.
_EARNED = 0.1, 0.3
# Where noise hides the first arrivals, sediments get the usual gradient (1/s). It has this weight.
_COMPACTION, _LEANING = 0.7, 0.2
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
    def oddness(self) -> float:
        """What rock under a sea pays, in agreement, for an unusual gradient."""
        usual = self.top + _COMPACTION * (self.depth - (self.floor or 0))
        return _LEANING * float(np.log(self.bottom / usual)) ** 2 * bool(self.floor)

    def layers(self) -> Layers:
        steps = _STEPS[:1] if self.top == self.bottom else _STEPS
        tops, velocity = self.rock(steps)[0], self.rock(np.r_[(steps[1:] + steps[:-1]) / 2, 1])[1]
        if not self.floor:
            return Layers(tops, velocity, np.full(len(tops), WATER), self.free_surface)
        density = gardner(velocity, not self.dense)
        return Layers(
            np.r_[0, tops], np.r_[SEA, velocity], np.r_[WATER, density], self.free_surface
        )


def fit_uniform(phases: Phases, first: Trend, speed: float) -> tuple[Trend, float]:
    """The best one velocity near this `speed` (m/s), with its agreement."""
    agreement = Agreement(phases, (0.8 * speed, 1.2 * speed))

    def cost(velocity: float) -> float:
        return -agreement(replace(first, top=velocity, bottom=velocity).layers())

    found = minimize_scalar(
        cost, bounds=(0.9 * speed, 1.1 * speed), options={"xatol": 1e-4 * speed}
    )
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
        falling = max(x[0] - x[1], 0) * (phases.paths[:, :2].max() < first.depth / 2)
        return float(falling + trend(x).oddness - agreement(trend(x).layers()))

    limits = [np.log(tops), np.log([tops[0], fastest]), _POWER]
    found = differential_evolution(cost, limits, popsize=8, maxiter=rounds, seed=0, polish=False)
    # A uniform earth is a needle that the search may miss, and the simplest answer where it fits.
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
    step = SEA / near.omega.real.max() * movable

    def moved(x: Real) -> Trend:
        top, bottom, power = np.exp(x[:3] / 5) * (trend.top, trend.bottom, trend.power)
        floor = trend.floor and max(trend.floor + step * x[3], trend.floor / 2)
        top = max(top, SEA) if floor else top
        return replace(trend, top=top, bottom=bottom, power=power, floor=floor)

    def cost(x: Real) -> float:
        trial = moved(x)
        layers = trial.layers()
        return float(sum(np.log(1.001 + trial.oddness - each(layers)) for each in agreements))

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
    rocks = [
        replace(first, top=v, bottom=v, dense=dense)
        for v, dense in itertools.product(SEA * np.geomspace(1.02, 2, 8), (True, False))
    ]
    found = [
        np.mean(
            [each(replace(rock, floor=at).layers()) for each, at in zip(agreements, z, strict=True)]
        )
        for rock in rocks
    ]
    # Real floors have a jump in density, so one without must earn its place.
    chosen = np.argmin(
        [
            (1 - x) / (1 - _EARNED[1] * (not rock.dense))
            for x, rock in zip(found, rocks, strict=True)
        ]
    )
    best = replace(rocks[chosen], floor=first.floor or float(np.median(z)))
    return best, float(found[chosen]), np.column_stack([[near.x[part].mean() for part in parts], z])


class Top(NamedTuple):
    """A `trend` with the best free surface and sea, and rows (x, z) of the floor's `soundings`.

    point: the sources are points. told: the data decide about the free surface.
    """

    trend: Trend
    soundings: Real | None
    point: bool
    told: bool


def _under(near: Phases, first: Trend, speed: float) -> tuple[float, Trend, Real | None]:
    """The disagreement of the better of a dry and a wet earth, that one, and its soundings."""
    found: list[tuple[float, Trend, Real | None]] = []
    if first.floor is None:
        dry, agreement = fit_trend(near, first, speed, 6)
        found.append((1 - agreement, dry, None))
    if first.floor or speed >= 0.9 * SEA:
        wet, agreement, soundings = _sounded(near, first)
        found.append(((1 - agreement) / (1 - _EARNED[not wet.dense]) + _SAME, wet, soundings))
    return min(found, key=lambda each: each[0])


def fit_top(
    near: Phases,
    depth: float,
    speed: float,
    floor: float | None,
    surfaces: tuple[bool, ...],
    usually_free: bool,
) -> Top:
    """Among the `surfaces`, free or not. `floor` is the headers' or the user's, if any."""
    found = [
        (
            *_under(
                replace(near, point=point),
                Trend(1.1 * SEA, 1.1 * SEA, 1.0, depth, floor, free),
                speed,
            ),
            point,
        )
        for free in surfaces
        for point in {True, near.point}
    ]
    best = min(found, key=lambda each: each[0])
    if len(surfaces) == 1:
        return Top(*best[1:], told=True)
    usual, other = (
        min((each for each in found if each[1].free_surface == free), key=lambda each: each[0])
        for free in (usually_free, not usually_free)
    )
    if other[0] + _TOLD < (1 - _EARNED[0]) * usual[0]:
        return Top(*other[1:], told=True)
    return Top(*usual[1:], told=usual[0] + _TOLD < other[0])
