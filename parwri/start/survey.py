"""This module finds what a survey implies for a first job: its axes, its band and its grid."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from parwri import tuning
from parwri.arrays import Real
from parwri.earth.grid import Grid
from parwri.errors import InputError
from parwri.inputs.traces.editing import overview
from parwri.inputs.traces.geometry import Recording, scan
from parwri.inputs.traces.spectra import read_spectra
from parwri.job.data import DataTable, Headers
from parwri.job.stage import Stage
from parwri.parallel.comm import Comm, Sharing
from parwri.start.draft import Draft, to_digits
from parwri.survey.geometry import Survey

Shape = Literal["line", "swath", "nodes", "well", "ring"]
_DESCRIPTIONS = {
    "line": "a 2D line",
    "swath": "a 3D swath",
    "nodes": "3D, with few receivers under many shots",
    "well": "a survey in wells",
    "ring": "a ring of transducers",
}
_WEAK = 0.1  # the fraction of the peak amplitude below which spectral leakage matters
_NOISY = 0.5  # the noise-to-amplitude ratio at which the phase scatters by a third of a radian
_CYCLES, _SCANNED = 6, 40  # the cycles that a record must hold, and the frequencies to scan
DIVING = 1 / 3  # the depth that a diving wave reaches, as a fraction of its offset
_MOST_NODES = {2: 30_000, 3: 60_000}  # that a first run on a workstation can afford


def _on_map(survey: Survey) -> Real:
    """Return the rows (north, east) of all stations."""
    return np.vstack([survey.sources, survey.receivers])[:, 1:]


def _is_ring(survey: Survey) -> bool:
    """Return whether the stations lie at one height, all round a centre at similar distances."""
    if np.ptp(np.r_[survey.sources[:, 0], survey.receivers[:, 0]]) or len(survey.receivers) < 12:
        return False
    points = _on_map(survey)
    north, east = (points - (points.min(axis=0) + points.max(axis=0)) / 2).T
    radius, angle = np.hypot(north, east), np.sort(np.arctan2(north, east))
    gap = np.diff(angle, append=angle[0] + 2 * np.pi).max()
    return bool(radius.min() > 0.6 * radius.max() and gap < np.pi / 4)


def in_well(points: Real) -> bool:
    return bool(np.ptp(points[:, 0]) > np.ptp(points[:, 1:], axis=0).max())


def station_spacing(survey: Survey) -> float:
    """Return the usual distance (m) from a receiver to the next."""
    return float(np.median(KDTree(survey.receivers).query(survey.receivers, [2])[0]))


def _covers_an_area(survey: Survey) -> bool:
    """Return whether a gather's stations lie side by side, or too far off any one line."""
    points = _on_map(survey)
    across, along = np.linalg.eigh(np.cov(points.T))[1].T
    some = survey.where(slice(None, None, survey.count // 20_000 + 1))
    paths = some.receivers[some.receiver, 1:] - some.sources[some.shot, 1:]
    offsets = np.linalg.norm(paths, axis=1)
    if np.median(offsets - np.abs(paths @ along)) > 0.05 * np.median(offsets):
        return True
    for gathers in (survey, survey.swapped()):
        own = gathers.receivers[gathers.receivers_of(int(np.argmax(gathers.folds()[0]))), 1:]
        steps = np.diff(own[np.argsort(own @ along, kind="stable")], axis=0)
        if len(steps) >= 4:
            aside, ahead = (np.mean(np.abs(steps @ axis)) for axis in (across, along))
            if aside > max(ahead, 0.02 * offsets.max()):
                return True
    return False


def _frame(points: Real) -> dict[str, Any]:
    """Return the origin and azimuth of the least rectangle around the `points` (north, east)."""
    centred = points - points.mean(axis=0)
    hull = centred[ConvexHull(centred, qhull_options="QJ").vertices]
    edges = hull - np.roll(hull, 1, axis=0)

    def axes(azimuth: float) -> Real:
        """Return the directions of x and of y, as columns."""
        north, east = np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))
        return np.array([[north, east], [east, -north]])

    def sides(azimuth: float) -> Real:
        return np.ptp(hull @ axes(azimuth), axis=0)

    azimuths = np.degrees(np.arctan2(edges[:, 1], edges[:, 0])) % 90
    best = min(azimuths, key=lambda azimuth: sides(azimuth).prod())
    azimuth = round(float(best + 90 * np.argmax(sides(best))), 2)  # x is the longer side
    if sides(90).prod() <= 1.05 * sides(azimuth).prod():
        azimuth = 90.0
    north, east = axes(azimuth) @ (points @ axes(azimuth)).min(axis=0)
    digits = 3 - int(np.log10(sides(azimuth).max()))
    return {"origin": (round(float(east), digits), round(float(north), digits)), "azimuth": azimuth}


def _in_plane(headers: Headers) -> Headers:
    """Return the headers with their y fields read as depths."""
    moved: dict[str, int | str] = {}
    for end in ("source", "receiver"):
        moved[f"{end}_depth"] = getattr(headers, f"{end}_y")
        moved[f"{end}_y"] = moved[f"{end}_elevation"] = 0
    return headers.model_copy(update=moved)


def _shape(recording: Recording, draft: Draft) -> Shape:
    survey = recording.survey
    if survey.kinds[1] == "pressure" and _is_ring(survey):
        return "ring"
    if in_well(survey.receivers) or in_well(survey.sources):
        return "well"
    if draft.stated("grid.dy") is None and not _covers_an_area(survey):
        return "line"
    return "nodes" if 4 * len(survey.receivers) < len(survey.sources) else "swath"


def _check(recording: Recording) -> None:
    survey, path = recording.survey, recording.options.path
    if survey.kinds[1] not in ("pressure", "vertical"):
        raise InputError(
            f"{path}: init needs hydrophones or vertical geophones, and these record "
            f"{survey.kinds[1]} motion. Choose others by --set data.component=vertical"
        )
    if len(np.unique((survey.distances / survey.distances.max()).round(4))) < 5:
        raise InputError(f"{path}: too few different offsets to find a velocity from")


def recognise(options: DataTable, draft: Draft, sharing: Sharing) -> tuple[Shape, Recording]:
    """Return the kind of survey and the recording on the job's axes. Add [data] to the draft."""
    on_map = scan(options, 3, sharing=sharing)
    shape, survey, found = _shape(on_map, draft), on_map.survey, dict[str, Any]()
    why = f"Guessed from the positions: this is {_DESCRIPTIONS[shape]}."
    in_3d = shape in ("swath", "nodes") or (shape == "well" and _covers_an_area(survey))
    if shape == "ring":
        if options.sources or options.receivers:
            raise InputError(
                f"{options.path}: the stations form a ring in x and y. For a 2D job in its plane, "
                "give y as z in the tables, or as `headers.source_depth` and `receiver_depth`"
            )
        found["headers"] = _in_plane(options.headers)
        why += " The grid lies in its plane, so its z is the headers' y."
    elif in_3d and options.azimuth is None and options.origin is None:
        found = _frame(_on_map(survey))
        why += " The grid's x runs along it."
    # Within a hundredth of the spread, the source positions of one record are one shot.
    cell = 0.01 * float(survey.distances.max())
    recording = scan(options.model_copy(update=found), 3 if in_3d else 2, cell, sharing)
    _check(recording)
    stated = options.model_dump(exclude_unset=True)
    kept = {key: value for key, value in stated.items() if key not in found}
    draft.add("data", "The positions come from the data.", **kept)
    draft.add("data", why, **recording.options.model_dump(include=set(found), exclude_unset=True))
    if "taper" in stated:
        return shape, recording
    taper = to_digits(recording.duration / 8, 2)
    draft.add("data", "The end of each record is tapered.", taper=taper)
    return shape, replace(recording, options=recording.options.model_copy(update={"taper": taper}))


@dataclass(frozen=True)
class SignalBand:
    """This holds the lowest, the strongest and the highest frequency (Hz) that have signal."""

    lowest: float
    peak: float
    highest: float

    @property
    def top(self) -> float:
        """Return a first job's last frequency: the peak, or at least an octave up, if in band."""
        return min(max(self.peak, 2 * self.lowest), self.highest)


def signal_band(recording: Recording, world: Comm) -> SignalBand:
    """Return the unbroken band around the strongest coherent frequency. Collective."""
    top = 0.4 / recording.interval
    frequency = np.geomspace(min(_CYCLES / recording.duration, top / 4), top, _SCANNED)
    spectra = read_spectra(recording, frequency, 0 * frequency, world)[0]
    # The side with more stations samples the waves better.
    spectra = spectra.onto(spectra.survey.with_fewest_sources())
    found = overview(str(recording.options.path), spectra.survey, spectra.survey, spectra)
    rough = found.noise / np.maximum(found.level, 1e-300)
    # Sparse receivers make every frequency look noisy, so the cleanest one is the reference.
    peak = int(np.argmax(found.level * np.sqrt(np.maximum(1 - rough**2, 0.01)) * ~found.silent))
    strong = (found.level >= _WEAK * found.level[peak]) & ~found.silent
    clear = strong & (rough <= max(_NOISY, 1.5 * rough[strong].min()))
    first = last = peak
    while first > 0 and clear[first - 1]:
        first -= 1
    while last + 1 < len(strong) and strong[last + 1]:
        last += 1
    return SignalBand(*map(float, frequency[[first, peak, last]]))


@dataclass(frozen=True)
class Extent:
    """A grid must hold these: the stations, the depth `bottom` (m) and any surface `top` (m)."""

    survey: Survey
    bottom: float
    top: float | None = None

    def grid(self, spacing: tuple[float, ...]) -> Grid:
        """Return a grid of this spacing that reaches two cells beyond the stations."""
        stations = np.vstack([self.survey.sources, self.survey.receivers])
        first = np.floor(stations.min(axis=0) / spacing) - 2
        last = stations.max(axis=0) / spacing + 2
        if self.top is not None:
            first[0] = self.top / spacing[0]
        last[0] = max(last[0], self.bottom / spacing[0])
        shape = tuple(max(math.ceil(n) + 1, 8) for n in last - first)
        return Grid(shape, spacing, tuple(round(float(x), 9) for x in first * spacing))

    def for_waves(self, slowest: float, frequency: float) -> Grid:
        """Return a grid whose round spacing suits this `frequency` (Hz) and velocity (m/s)."""
        step = slowest / frequency / tuning.MESH_POINTS
        unit = 10 ** math.floor(math.log10(step) - 1)
        return self.grid((to_digits(unit * (step // unit)),) * self.survey.sources.shape[1])

    def affordable_frequency(self, slowest: float, lowest: float, highest: float) -> float:
        """Return the highest frequency between these two whose grid is within _MOST_NODES."""
        while highest > lowest:
            grid = self.for_waves(slowest, highest)
            if grid.size <= _MOST_NODES[grid.ndim]:
                return highest
            highest /= 1.03
        return lowest


def stated_frequencies(draft: Draft) -> list[float] | None:
    """Return the frequencies that the user has set for all stages, if any."""
    value = draft.stated("stage.frequencies")
    if value is None:
        return None
    return Stage.model_validate({"frequencies": value}).frequencies


def add_grid(
    draft: Draft,
    extent: Extent,
    slowest: float,
    frequency: float,
    holds: str,
    why: str | None = None,
    finer_in_depth: bool = False,
) -> None:
    """Add the grid to the draft. A spacing stated for one axis serves the others too."""
    grid = extent.for_waves(slowest, frequency)
    stated = [draft.stated(f"grid.d{axis}") for axis in grid.names]
    given = [step for step in stated if isinstance(step, int | float) and step > 0]
    why = why or f"The spacing gives five nodes per shortest wavelength at {frequency:g} Hz."
    if finer_in_depth:
        grid = extent.grid((grid.spacing[0] / 2, *grid.spacing[1:]))
        why = f"{why.removesuffix('.')}, and twice as many in depth."
    if given:
        grid = extent.grid(tuple(float(step if step in given else given[0]) for step in stated))
        why = "The spacing is as stated."
    draft.add("grid", why, **{f"d{a}": h for a, h in zip(grid.names, grid.spacing, strict=True)})
    keys: dict[str, float] = {f"n{a}": n for a, n in zip(grid.names, grid.shape, strict=True)}
    keys |= {f"{a}0": x for a, x in zip(grid.names, grid.origin, strict=True)}
    draft.add("grid", f"The grid holds the stations, and {holds}.", **keys)
