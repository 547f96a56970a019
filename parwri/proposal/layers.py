"""The flat layers that suit a recording best: which phases the search gets, and its steps."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Real
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import read_spectra
from parwri.job.data import EarlyWindow
from parwri.parallel.comm import Comm
from parwri.physics.gathers import Spectra
from parwri.proposal.band import SignalBand
from parwri.proposal.draft import Draft
from parwri.proposal.first_breaks import FirstBreaks
from parwri.proposal.geometry import Shape
from parwri.proposal.grids import DIVING
from parwri.proposal.phases import Agreement, Phases
from parwri.proposal.search import SEA, Top, Trend, fit_top, fit_trend, fit_uniform, polished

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
