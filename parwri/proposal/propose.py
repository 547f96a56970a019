"""From a recording to the values of a job."""

import math
from dataclasses import dataclass, replace

import numpy as np

from parwri import tuning
from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.traces.geometry import Recording, scan_without_grid
from parwri.inputs.traces.spectra import read_spectra
from parwri.job.data import DataTable
from parwri.parallel.comm import Comm
from parwri.parallel.sharing import Sharing, led_by_root
from parwri.physics.grid import Grid
from parwri.physics.survey import Survey
from parwri.proposal.band import SignalBand, signal_band
from parwri.proposal.phases import Phases
from parwri.proposal.search import SEA, Trend, fit_top, fit_trend, polished

_DIVING = 1 / 3  # of the longest offset: the depth that its first arrival reaches
_NEAR = 0.3  # of the traces
# Time damping, as γ times the strongest event's time at the longest offset. The first leaves the
# sea floor's echoes, and the others leave the first arrivals.
_GENTLE, _STRONG = 4.0, (8.0, 16.0)
_NODES = {2: 30_000, 3: 150_000}  # that a first run on a workstation can afford
_RATIO = 1.2  # between frequencies: a model that fits one is then within half a cycle of the next
_SLOWER, _FASTER, _SALT = 0.8, 1.4, 5000.0  # the bounds' margins on the start; m/s


@dataclass(frozen=True, eq=False)
class Proposal:
    """`soundings`: rows (x, z) of a sea floor that was found in the traces, and is not flat.

    `agreement`, from 0 to 1, is that of the trend's first arrivals with the data's.
    """

    recording: Recording
    band: SignalBand
    land: bool
    trend: Trend
    agreement: float
    soundings: Real | None
    bounds: tuple[float, float]
    grid: Grid
    frequencies: list[float]


def to_digits(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _recording(options: DataTable, sharing: Sharing) -> Recording:
    recording = scan_without_grid(options, sharing)
    if recording.survey.kinds[1] not in ("pressure", "vertical"):
        raise InputError(
            f"{options.path}: init needs hydrophones or vertical geophones, and these record "
            f"{recording.survey.kinds[1]} motion. Choose others by --set data.component=vertical"
        )
    if len(np.unique(recording.survey.distances.round(3))) < 5:
        raise InputError(f"{options.path}: too few different offsets to find a velocity from")
    if "taper" in options.model_fields_set:
        return recording
    taper = to_digits(recording.duration / 8, 2)
    return replace(recording, options=options.model_copy(update={"taper": taper}))


def _grid(survey: Survey, trend: Trend, land: bool, step: float) -> Grid:
    """Two cells beyond the stations. A free surface at sea lies at z = 0."""
    stations = np.vstack([survey.sources, survey.receivers])
    first, last = np.floor(stations.min(axis=0) / step) - 2, stations.max(axis=0) / step + 2
    if not land and (trend.free_surface or trend.floor):
        first[0] = 0
    last[0] = max(last[0], trend.depth / step + (stations[:, 0].min() / step if land else 0))
    shape = tuple(max(math.ceil(n) + 1, 8) for n in last - first)
    return Grid(shape, (step,) * len(shape), tuple(round(step * i, 6) for i in first))


def _sizes(survey: Survey, trend: Trend, land: bool, band: SignalBand) -> tuple[Grid, list[float]]:
    """The grid and the frequencies: up to the band's `top`, if that is affordable."""
    slowest = min(trend.top, trend.bottom, SEA if trend.floor else math.inf)
    top = band.top
    while True:
        step = slowest / top / tuning.MESH_POINTS
        unit = 10 ** math.floor(math.log10(step) - 1)
        grid = _grid(survey, trend, land, to_digits(unit * (step // unit)))
        if grid.size <= _NODES[grid.ndim] or top <= _RATIO * band.lowest:
            count = math.ceil(math.log(top / band.lowest, _RATIO)) + 1
            return grid, sorted(set(map(to_digits, np.geomspace(band.lowest, top, count))))
        top /= 1.05


def propose(options: DataTable, world: Comm) -> Proposal:
    """Collective. The ranks share the reading, and each repeats the search."""
    recording = led_by_root(world, lambda sharing: _recording(options, sharing))
    survey, sounded = recording.survey, len(recording.soundings) > 0
    band = signal_band(recording, world)
    vertical, depths = survey.kinds[1] == "vertical", np.r_[survey.sources, survey.receivers][:, 0]
    far = survey.distances.max()
    # Geophones with no water over them, or sensors that follow the relief at or above the datum.
    well = np.ptp(survey.receivers[:, 0]) > np.ptp(survey.receivers[:, 1:], axis=0).max()
    land = not (sounded or well) and bool(vertical or survey.receivers[:, 0].min() <= 0)
    depth = max(_DIVING * survey.offsets.max(), 0 if land else 1.1 * depths.max())

    def phases(frequency: Real, damping: Real | float) -> Phases:
        f, gamma = (x.ravel() for x in np.meshgrid(frequency, damping))
        return Phases.of(read_spectra(recording, f, gamma, world)[0], vertical, land)

    wide = np.geomspace(band.lowest, band.top, 6)
    speed = phases(wide, 0.0).dominant_speed()
    floor = float(np.median(recording.soundings[:, 0])) if sounded else None
    depth = max(depth, 1.5 * recording.soundings[:, 0].max(initial=0))
    # Damping beyond the frequency would leave only the wavelet's first stirring.
    rate = min(speed / far, np.pi * band.lowest / _STRONG[1])
    every = phases(wide, _GENTLE * rate)
    near = every.where(every.distance <= np.quantile(every.distance, _NEAR))
    first, soundings = fit_top(near, depth, speed, floor, land)
    early = phases(wide[:3], np.multiply(_STRONG, rate))
    # Within half a wavelength, the phase says little about the velocity.
    beyond = min(speed / band.lowest / 2, float(np.median(early.distance)))
    early = early.where(early.distance >= beyond)
    trend, agreement = fit_trend(early, first, speed)
    if flat := soundings is None or not np.ptp(soundings[:, 1]):
        trend, agreement = polished(trend, near, early, not sounded)

    slowest, fastest = sorted((trend.top, trend.bottom))
    bounds = _SLOWER * slowest, _FASTER * fastest
    if trend.floor:
        bounds = 0.95 * SEA, max(bounds[1], _SALT)
    return Proposal(
        recording,
        band,
        land,
        trend,
        agreement,
        None if sounded or flat else soundings,
        (to_digits(bounds[0]), to_digits(bounds[1])),
        *_sizes(survey, trend, land, band),
    )
