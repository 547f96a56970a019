"""This module searches globally for the 1D model whose phases agree best with the data's.

The near offsets, over a wide band, tell whether there is a free surface and a water layer. The
first arrivals of all traces, at low frequencies, then give a velocity that is a power of depth.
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

SEA, _FASTEST = 1500.0, 7000.0  # m/s, of water and of the fastest rock
_STEPS = np.linspace(0, 1, 17) ** 1.5  # layer tops, as fractions of the rock's thickness
_POWER = 0.5, 1.5  # the range of the exponent of depth
# A water layer adds parameters, so it must lower the disagreement by the first fraction, or by the
# second if its floor has no density contrast.
_SEA_GAIN, _LIGHT_SEA_GAIN = 0.1, 0.3
# A prior on the gradient of sediments (1/s) and its weight, for first arrivals hidden by noise.
_COMPACTION, _COMPACTION_WEIGHT = 0.7, 0.2
_NEGLIGIBLE, _SIGNIFICANT = 0.002, 0.01  # differences in agreement
_SEGMENTS = 9  # the most parts of a line that get a water depth of their own
_NEAR = 0.3  # the fraction of the traces that count as near offsets
# Time damping, as γ times the strongest event's time at the longest offset. Gentle damping keeps
# the sea-floor reflections, and strong damping keeps only the first arrivals.
_GENTLE, _STRONG = 4.0, (8.0, 16.0)
_MUTED = 3.0  # periods from the mute to the first break, since a weak one may be picked two late


@dataclass(frozen=True)
class Trend:
    """In this 1D model, the velocity goes from `top` at any sea `floor` to `bottom` at `depth`."""

    top: float
    bottom: float
    power: float
    depth: float
    floor: float | None
    free_surface: bool
    dense: bool = True  # whether the rock under a sea has Gardner's density

    def profile(self, share: Real) -> tuple[Real, Real]:
        """Return the depths (m) and velocities (m/s) at these fractions of the rock's thickness."""
        first = self.floor or 0.0
        velocity = self.top + (self.bottom - self.top) * share**self.power
        return first + share * (self.depth - first), velocity

    @property
    def speeds(self) -> tuple[float, float]:
        """Return a range of velocities (m/s) that holds this model and those near it."""
        slowest, fastest = sorted((self.top, self.bottom))
        return (SEA if self.floor else 0.8 * slowest), 1.2 * fastest

    @property
    def penalty(self) -> float:
        """Return the agreement that rock under a sea loses for having an unusual gradient."""
        if not self.floor:
            return 0.0
        usual = self.top + _COMPACTION * (self.depth - self.floor)
        return _COMPACTION_WEIGHT * float(np.log(self.bottom / usual)) ** 2

    def layers(self) -> Layers:
        steps = _STEPS[:1] if self.top == self.bottom else _STEPS
        tops, velocity = (
            self.profile(steps)[0],
            self.profile(np.r_[(steps[1:] + steps[:-1]) / 2, 1])[1],
        )
        if not self.floor:
            return Layers(tops, velocity, np.full(len(tops), WATER), self.free_surface)
        density = gardner(velocity, not self.dense)
        tops, velocity, density = np.r_[0, tops], np.r_[SEA, velocity], np.r_[WATER, density]
        return Layers(tops, velocity, density, self.free_surface)


def _fit_uniform(phases: Phases, first: Trend, speed: float) -> tuple[Trend, float]:
    """Return the best uniform model within 10% of this `speed` (m/s), and its agreement."""
    agreement = Agreement(phases, (0.8 * speed, 1.2 * speed))

    def cost(velocity: float) -> float:
        return -agreement(replace(first, top=velocity, bottom=velocity).layers())

    limits = 0.9 * speed, 1.1 * speed
    found = minimize_scalar(cost, bounds=limits, options={"xatol": 1e-4 * speed})
    return replace(first, top=float(found.x), bottom=float(found.x)), -float(found.fun)


def _fit_trend(phases: Phases, first: Trend, speed: float, rounds: int = 16) -> tuple[Trend, float]:
    """Return the best trend under the sea of `first`, and its agreement."""
    # The search is centred on `speed`, which is that of the strongest event.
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
        uniform, agrees = _fit_uniform(phases, first, speed)
        if agrees >= -found.fun - _NEGLIGIBLE:
            return uniform, agrees
    return trend(found.x), -float(found.fun)


def _refine(trend: Trend, near: Phases, early: Phases, movable: bool) -> tuple[Trend, float]:
    """Return the local optimum for both sets of phases, and its agreement with `early`."""
    # A `movable` floor is refined too: an error of a thirtieth of a wavelength leaves false layers.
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
    if trend.top == trend.bottom and after - before <= _NEGLIGIBLE:
        return trend, before
    return best, after


def _fit_sea_floor(near: Phases, first: Trend) -> tuple[Trend, float, Real]:
    """Return the best marine model, its agreement, and rows (x, z) of its sea floor."""
    count = min(_SEGMENTS, len(near.x) // 50 + 1) if near.ndim == 2 else 1
    parts = np.array_split(np.argsort(near.x), count)
    segments = [near.where(part) for part in parts]
    # Stations may lie on the floor, but hardly any under it.
    step, least = 0.4 * SEA / near.omega.real.max(), np.median(near.paths[:, :2], axis=0).max()
    floors = np.arange(least + step / 2, max(0.7 * first.depth, least + step), step)
    if first.floor:
        floors = np.r_[first.floor, floors[abs(floors - first.floor) < first.floor / 2]]

    def sounding(segment: Phases) -> float:
        """Return the water depth from the nearer half, since deeper rocks dominate further out."""
        nearer = segment.where(segment.distance <= np.median(segment.distance))
        agreement = Agreement(nearer, (SEA, 2 * SEA))
        return max(floors, key=lambda z: agreement(replace(first, floor=z).layers()))

    z = median_filter(list(map(sounding, segments)), 3, mode="mirror")
    if np.ptp(z) < 1.5 * step:
        z[:] = np.median(z)
    agreements = [Agreement(segment, (SEA, 2 * SEA)) for segment in segments]

    def agreement(rock: Trend) -> float:
        pairs = zip(agreements, z, strict=True)
        return float(np.mean([each(replace(rock, floor=at).layers()) for each, at in pairs]))

    speeds, found = SEA * np.geomspace(1.02, 2, 8), {}
    for speed, dense in itertools.product(speeds, (True, False)):
        rock = replace(first, top=speed, bottom=speed, dense=dense)
        found[rock] = agreement(rock)
    # Real sea floors have a density contrast, so one without must fit clearly better.
    handicap = {True: 1.0, False: 1 - _LIGHT_SEA_GAIN}
    best = min(found, key=lambda rock: (1 - found[rock]) / handicap[rock.dense])
    x = [near.x[part].mean() for part in parts]
    sea = replace(best, floor=first.floor or float(np.median(z)))
    return sea, found[best], np.column_stack([x, z])


class NearSurface(NamedTuple):
    """This holds what the near offsets tell: a `trend` with the best free surface and sea.

    soundings: rows (x, z) of the sea floor, if there is one.
    point: whether the sources are points.
    resolved: whether the data decide on the free surface.
    disagreement: the misfit of the near offsets, including the handicap of a water layer.
    """

    trend: Trend
    soundings: Real | None
    point: bool
    resolved: bool
    disagreement: float = 0.0


def _fit_source_and_sea(near: Phases, first: Trend, speed: float) -> NearSurface:
    """Choose between point and line sources, and between a water layer and none."""
    found = []
    for point in {True, near.point}:
        phases = replace(near, point=point)
        if first.floor is None:
            dry, agreement = _fit_trend(phases, first, speed, 6)
            found.append(NearSurface(dry, None, point, True, 1 - agreement))
        if first.floor or speed >= 0.9 * SEA:
            wet, agreement, soundings = _fit_sea_floor(phases, first)
            gain = _SEA_GAIN if wet.dense else _LIGHT_SEA_GAIN
            found.append(
                NearSurface(wet, soundings, point, True, (1 - agreement) / (1 - gain) + _NEGLIGIBLE)
            )
    return min(found, key=lambda top: top.disagreement)


def _fit_near_surface(
    near: Phases, first: Trend, speed: float, free_surface: bool | None
) -> NearSurface:
    """Choose the free surface too, unless it is stated. `first` holds the usual choice."""
    if free_surface is not None:
        return _fit_source_and_sea(near, replace(first, free_surface=free_surface), speed)
    usual = _fit_source_and_sea(near, first, speed)
    other = _fit_source_and_sea(near, replace(first, free_surface=not first.free_surface), speed)
    if other.disagreement + _SIGNIFICANT < (1 - _SEA_GAIN) * usual.disagreement:
        return other
    return usual._replace(resolved=usual.disagreement + _SIGNIFICANT < other.disagreement)


@dataclass(frozen=True, eq=False)
class LayeredFit:
    """This holds the best 1D model, and the `agreement` of its first arrivals, from 0 to 1.

    early: the strongly damped spectra, of which the traces past the distance `beyond` (m) are used.
    level: whether all stations count as lying on the surface.
    """

    near_surface: NearSurface
    trend: Trend
    agreement: float
    early: Spectra
    beyond: float
    level: bool

    def agreement_after(self, later: Real) -> float:
        """Return the agreement if each trace's modelled arrival came so much `later` (s)."""
        turn = np.exp(-1j * np.outer(self.early.omega.real, later[self.early.span]))
        phases = _far(replace(self.early, values=self.early.values * turn), self.beyond, self.level)
        agreement = Agreement(replace(phases, point=self.near_surface.point), self.trend.speeds)
        return agreement(self.trend.layers())


def _far(spectra: Spectra, beyond: float, level: bool) -> Phases:
    phases = Phases.of(spectra, level)
    return phases.where(phases.distance >= min(beyond, float(np.median(phases.distance))))


def fit_layered_model(
    draft: Draft,
    shape: Shape,
    land: bool,
    recording: Recording,
    breaks: FirstBreaks | None,
    band: SignalBand,
    world: Comm,
) -> LayeredFit:
    """Return the best 1D model. Collective: the ranks share the reading, and each searches."""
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
    beyond = speed / band.lowest / 2  # at shorter distances, the phase says little about velocity
    early = _far(damped, beyond, level)
    if ring:
        trend, agreement = _fit_uniform(early, Trend(speed, speed, 1.0, depth, None, False), speed)
        return LayeredFit(
            NearSurface(trend, None, False, True), trend, agreement, damped, beyond, level
        )
    floor, surface = draft.stated("model.sea_floor"), draft.stated("grid.free_surface")
    if not isinstance(floor, int | float):
        floor = float(np.median(soundings)) if len(soundings) else None
    if land:
        first = Trend(speed, speed, 1.0, depth, None, True)
        fits = {}
        for point in {True, near.point}:
            fits[point] = _fit_trend(replace(near, point=point), first, speed, 6)[1]
        top = NearSurface(first, None, point=max(fits, key=fits.__getitem__), resolved=True)
    else:
        first = Trend(1.1 * SEA, 1.1 * SEA, 1.0, depth, floor, free_surface=shape != "well")
        top = _fit_near_surface(near, first, speed, surface if isinstance(surface, bool) else None)
    near, early = (replace(phases, point=top.point) for phases in (near, early))
    trend, agreement = _fit_trend(early, top.trend, speed)
    if top.soundings is None or not np.ptp(top.soundings[:, 1]):
        top = top._replace(soundings=None)
        trend, agreement = _refine(trend, near, early, floor is None)
    return LayeredFit(top, trend, agreement, damped, beyond, level)
