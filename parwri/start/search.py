"""A global search for the 1D earth whose phases agree best with the data's.

The nearest traces, over a wide band, tell whether there is a free surface and a sea. The first
arrivals of all traces, at low frequencies, then give a velocity that follows a power of depth.

The flat layers that suit a recording best: which phases the search gets, and its steps.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import differential_evolution, minimize, minimize_scalar

from parwri.arrays import Real
from parwri.earth.medium import WATER, gardner
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import read_spectra
from parwri.job.data import EarlyWindow
from parwri.parallel.comm import Comm
from parwri.start.draft import Draft
from parwri.start.first_breaks import FirstBreaks
from parwri.start.layers import Agreement, Layers, Phases
from parwri.start.survey import DIVING, Shape, SignalBand
from parwri.survey.gathers import Spectra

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


_NEAR = 0.3  # of the traces
# Time damping, as γ times the strongest event's time at the longest offset. The first leaves the
# sea floor's echoes, and the others leave the first arrivals.
_GENTLE, _STRONG = 4.0, (8.0, 16.0)
_MUTED = 3.0  # periods before the first break, since a weak one may be picked two late


@dataclass(frozen=True, eq=False)
class FlatEarth:
    """The best 1D earth. `agreement`, from 0 to 1, is that of its first arrivals with the data's.

    early: the strongly damped spectra, whose traces count from the distance `beyond` (m).
    level: their stations count as on the surface.
    """

    top: Top
    trend: Trend
    agreement: float
    early: Spectra
    beyond: float
    level: bool

    def agreement_after(self, later: Real) -> float:
        """Of an earth whose arrivals come so much `later` (s), at each of the survey's traces."""
        turn = np.exp(-1j * np.outer(self.early.omega.real, later[self.early.span]))
        phases = _far(replace(self.early, values=self.early.values * turn), self.beyond, self.level)
        agreement = Agreement(replace(phases, point=self.top.point), self.trend.speeds)
        return agreement(self.trend.layers())


def _far(spectra: Spectra, beyond: float, level: bool) -> Phases:
    phases = Phases.of(spectra, level)
    return phases.where(phases.distance >= min(beyond, float(np.median(phases.distance))))


def flat_earth(
    draft: Draft,
    shape: Shape,
    land: bool,
    recording: Recording,
    breaks: FirstBreaks | None,
    band: SignalBand,
    world: Comm,
) -> FlatEarth:
    """Collective. The ranks share the reading, and each repeats the search."""
    survey, ring, soundings = recording.survey, shape == "ring", recording.soundings[:, 0]
    level = ring or land
    deepest = 0.0 if land else np.r_[survey.sources, survey.receivers][:, 0].max()
    depth = max(DIVING * survey.offsets.max(), 1.1 * deepest, 1.5 * soundings.max(initial=0))

    # Damping would raise the noise before the first breaks far above them.
    options, onsets = recording.options, None
    if breaks is not None:
        window = EarlyWindow(before=_MUTED * breaks.picked.period, after=4 * recording.duration)
        options, onsets = options.model_copy(update={"window": window}), breaks.earliest()

    def spectra(frequency: Real, damping: Real | float) -> Spectra:
        f, gamma = (x.ravel() for x in np.meshgrid(frequency, damping))
        return read_spectra(recording, f, gamma, world, options, onsets)[0]

    wide = np.geomspace(band.lowest, band.top, 6)
    speed = Phases.of(spectra(wide, 0.0), level).dominant_speed()
    # Damping beyond the frequency would leave only the wavelet's onset.
    rate = min(speed / survey.distances.max(), np.pi * band.lowest / _STRONG[1])
    every = Phases.of(spectra(wide, _GENTLE * rate), level)
    near = every.where(every.distance <= np.quantile(every.distance, _NEAR))
    damped = spectra(wide[:3], np.multiply(_STRONG, rate))
    beyond = speed / band.lowest / 2  # within which the phase says little about the velocity
    early = _far(damped, beyond, level)
    if ring:
        trend, agreement = fit_uniform(early, Trend(speed, speed, 1.0, depth, None, False), speed)
        return FlatEarth(Top(trend, None, False, True), trend, agreement, damped, beyond, level)
    floor, surface = draft.stated("model.sea_floor"), draft.stated("grid.free_surface")
    if not isinstance(floor, int | float):
        floor = float(np.median(soundings)) if len(soundings) else None
    if land:
        first = Trend(speed, speed, 1.0, depth, None, True)
        fits = {}
        for point in {True, near.point}:
            fits[point] = fit_trend(replace(near, point=point), first, speed, 6)[1]
        top = Top(first, None, point=max(fits, key=fits.__getitem__), told=True)
    else:
        first = Trend(1.1 * SEA, 1.1 * SEA, 1.0, depth, floor, free_surface=shape != "well")
        top = fit_top(near, first, speed, surface if isinstance(surface, bool) else None)
    near, early = (replace(phases, point=top.point) for phases in (near, early))
    trend, agreement = fit_trend(early, top.trend, speed)
    if top.soundings is None or not np.ptp(top.soundings[:, 1]):
        top = top._replace(soundings=None)
        trend, agreement = polished(trend, near, early, floor is None)
    return FlatEarth(top, trend, agreement, damped, beyond, level)
