"""The map coordinates in the trace headers become a survey on the grid."""

import glob
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parwri.arrays import Index, Mask, Real
from parwri.earth.grid import MapFrame
from parwri.errors import InputError
from parwri.inputs.traces.headers import (
    CODES,
    HeaderTable,
    choose_component,
    choose_components,
    read_headers,
    with_channels,
)
from parwri.inputs.traces.navigation import stated_in_navigation
from parwri.inputs.traces.positions import contradictions, resolve, with_modelling_habits
from parwri.inputs.traces.stations import record_shifts, stated_in_tables
from parwri.io.traces.blocks import TraceFile
from parwri.io.traces.formats import open_traces
from parwri.job.data import DataTable, Exclude
from parwri.parallel.comm import Sharing, unshared
from parwri.survey.geometry import FieldNumbers, Survey, distinct, distinct_stations

_ON_LINE = 1e-6  # m, the rounding of positions


def _lost_x(x: Real, angle: float, start: float) -> list[str]:
    """Warn if a fitted line's coordinates look like a model's own, which it no longer has."""
    along_x = abs(np.cos(angle)) < 0.05
    if not (along_x and 0.01 * np.ptp(x) < abs(start) < 10 * np.ptp(x)):
        return []
    return [
        f"warning: the stations are not on one line along x, so x counts from the first of them, "
        f"at {start:.6g} m. If the model has the headers' x, state data.origin = [0, 0]"
    ]


def _map_frame(points: Real, options: DataTable, ndim: int, notes: list[str]) -> MapFrame:
    """Return the job's map frame, or for a line one that is fitted to its stations (n, 3)."""
    north_east = points[:, 1:]
    origin = np.array(options.origin[::-1] if options.origin else (0.0, 0.0))
    angle = np.radians(90.0 if options.azimuth is None else options.azimuth)
    if ndim == 2 and options.azimuth is None:
        centre = north_east.mean(axis=0)
        north, east = np.linalg.eigh(np.cov((north_east - centre).T))[1][:, -1]
        if np.ptp(north_east[:, 0]) <= 0.01 * np.ptp(north_east[:, 1]):
            origin[0] = centre[0]  # a line along x keeps its x
        else:
            angle = np.arctan2(east, north) % np.pi
            along = np.array([np.cos(angle), np.sin(angle)])
            start = ((origin if options.origin else north_east) - centre) @ along
            origin = centre + along * np.min(start)
            notes.append(
                f"line fitted to the map coordinates: origin = [{origin[1]:.2f}, {origin[0]:.2f}], "
                f"azimuth = {np.degrees(angle):.4f}"
            )
            if options.origin is None:
                notes += _lost_x(north_east[:, 1], angle, origin[1])
    return MapFrame((float(origin[1]), float(origin[0])), float(np.degrees(angle)))


def _on_grid(
    points: Real, frame: MapFrame, options: DataTable, ndim: int, notes: list[str]
) -> tuple[Real, Real]:
    """Return map points (n, 3) on the grid (n, ndim), and in 2D their crossline offsets (m)."""
    x, y = frame.to_grid(points[:, :0:-1]).T
    if ndim == 2 and np.abs(y).max() > 1e-3:
        notes.append(f"largest distance from the line: {np.abs(y).max():.2f} m")
    local = np.stack([points[:, 0], x] if ndim == 2 else [points[:, 0], y, x], axis=1)
    if options.snap:
        local[:, 1:] = np.rint(local[:, 1:] / options.snap) * options.snap
    return np.round(local, 6) + 0.0, y * (ndim == 2)


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording is a set of trace files with the survey that their headers describe.

    trace, record, channel: each file trace's index in the survey (or −1), record and channel.
    numbers, shifts: each record's own number, and its time shift (s).
    soundings: rows (z, [y,] x) of the sea floor, at the stations that state a water depth.
    shortening: percentiles of what the offsets lose (m) on being projected onto a line.
    interval: the greatest sample interval (s).
    hydrophones: whether the headers mark the traces as pressure.
    """

    options: DataTable
    files: list[TraceFile]
    survey: Survey
    trace: Index
    record: Index
    channel: Index
    numbers: Index
    shifts: Real
    soundings: Real
    shortening: Real
    interval: float
    notes: list[str]
    hydrophones: bool
    frame: MapFrame

    @property
    def sample_count(self) -> int:
        return sum(file.count * file.samples for file in self.files)

    @property
    def duration(self) -> float:
        return self.interval * self.files[0].samples


def find_files(pattern: str) -> list[Path]:
    """Expand a pattern of file names. Folders that exist are taken literally."""
    path = Path(pattern)
    base = next(part for part in (path, *path.parents) if part.exists())
    if base == path:
        return [path]
    if not (found := glob.glob(str(path.relative_to(base)), root_dir=base)):  # noqa: PTH207
        raise InputError(f"{pattern} does not exist")
    # Record 9 comes before record 10.
    found.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    return [base / name for name in found]


def _placed(headers: HeaderTable, live: Mask, notes: list[str]) -> Mask:
    """Drop the `live` traces that lack a position, or lie at (0, 0) far from all others."""
    used = np.union1d(headers.source[live], headers.receiver[live & (headers.receiver >= 0)])
    points = headers.stations[used, 2:]
    rest, lost = points[points.any(axis=1)], headers.receiver < 0
    if len(rest) > 2 and np.linalg.norm(rest, axis=1).min() > 10 * np.ptp(rest, axis=0).max() > 0:
        zero = used[~points.any(axis=1)]
        lost |= np.isin(headers.source, zero) | np.isin(headers.receiver, zero)
    if 0 < len(numbers := np.flatnonzero(lost & live) + 1) < live.sum():
        listed = ", ".join(map(str, numbers[:5])) + ", …" * (len(numbers) > 5)
        notes.append(
            f"warning: without a position, and left out: trace {listed} ({len(numbers)} in all). "
            "To use them, give their positions in the headers, a table or the navigation."
        )
        return live & ~lost
    if (headers.receiver[live] < 0).any():
        raise InputError("none of the live traces has a position")
    return live


def _one_shot_a_record(
    headers: HeaderTable, live: Mask, cell: float, notes: list[str]
) -> HeaderTable:
    """Merge a field record's source positions where they lie within half a `cell` (m)."""
    pairs = np.unique(headers.record[live].astype(np.int64) << 32 | headers.source[live])
    records, first, counts = np.unique(pairs >> 32, return_index=True, return_counts=True)
    points = headers.stations[pairs & 0xFFFFFFFF]
    extent = np.maximum.reduceat(points, first) - np.minimum.reduceat(points, first)
    spread = extent[:, 1:].max(axis=1)
    if not (merged := (spread > 0) & (spread <= cell / 2) & (headers.numbers[records] != 0)).any():
        return headers
    notes.append(
        f"{merged.sum()} field records each form one shot, though their source positions differ by "
        f"up to {spread[merged].max():.2g} m"
    )
    station = np.full(len(headers.numbers), -1)
    station[records[merged]] = len(headers.stations) + np.arange(merged.sum())
    means = (np.add.reduceat(points, first) / counts[:, None])[merged]
    source = np.where(station[headers.record] < 0, headers.source, station[headers.record])
    stations = np.vstack([headers.stations, means])
    names = np.vstack([headers.names, headers.names[pairs[first] & 0xFFFFFFFF][merged]])
    burial = np.append(headers.burial, np.zeros(len(means)))
    return replace(headers, stations=stations, names=names, burial=burial, source=source)


def _field_numbers(headers: HeaderTable, live: Mask, rows: tuple[Index, Index]) -> FieldNumbers:
    """Collect the field numbers. `rows` holds the source and the receiver of each `live` trace."""
    firsts, sides = (headers.numbers[headers.record[live]], headers.channel[live]), []
    for own, first, end in zip(rows, firsts, headers.ends, strict=True):
        table = np.zeros((own.max() + 1, 3))
        for column, values in zip(table.T, (first, *headers.names[end[live]].T), strict=True):
            column[own] = values
            column[own[column[own] != values]] = 0
        sides.append(table)
    return FieldNumbers(*sides)


def _superseded(headers: HeaderTable, trace: Index, exclude: Exclude) -> Mask:
    """Mark the excluded traces that repeat a wanted one, and must not be averaged with it.

    Other excluded traces stay in the survey for now, so that its stations keep their numbers.
    """
    if not (exclude.records or exclude.channels):
        return np.zeros(len(trace), bool)
    unwanted = np.isin(headers.numbers, exclude.records)[headers.record]
    unwanted |= np.isin(headers.channel, exclude.channels)
    return unwanted & (trace >= 0) & np.isin(trace, trace[~unwanted])


def _repeat_notes(headers: HeaderTable, trace: Index, count: int) -> list[str]:
    """Describe the traces that are averaged, where the files' `trace` has `count` distinct ones."""
    live = np.flatnonzero(trace >= 0)
    if len(live) == count:
        return []
    notes = [f"{len(live) - count} traces repeat a source-receiver pair, and are averaged"]
    order = live[np.lexsort((headers.record[live], trace[live]))]
    together = (np.diff(trace[order]) == 0) & (np.diff(headers.record[order]) == 0)
    together &= np.diff(headers.channel[order]) != 0
    if together.sum() > count / 2:
        first = order[np.argmax(together)]
        beside = (trace == trace[first]) & (headers.record == headers.record[first])
        listed = ", ".join(map(str, headers.channel[beside][:6]))
        notes.append(
            f"warning: several channels of one record lie at each receiver, such as {listed}, and "
            "are averaged. If they are the components of a sensor, keep one by listing the others "
            "in `data.exclude.channels`"
        )
    return notes


def scan(
    options: DataTable, ndim: int, cell: float = 0.0, sharing: Sharing = unshared
) -> Recording:
    """Read the headers, for a grid whose finest spacing is `cell` (m).

    The survey does not depend on the traces' order.
    """
    files = [
        open_traces(p, dt=options.dt, byte_order=options.byte_order, floats=options.sample_format)
        for p in find_files(str(options.path))
    ]
    headers = with_channels(read_headers(files, options, sharing))
    notes = [f"warning: {text}" for text in headers.warnings]
    components = None
    if isinstance(options.component, list):
        components = choose_components(headers.code, options.component, notes)
        live = components >= 0
    else:
        live = choose_component(headers.code, options.component, notes)
    unused = f"{np.sum(~live)} marked dead, auxiliary or another sensor's"
    notes.insert(0, f"{len(live)} traces in {len(files)} file(s), {unused}")
    if not live.any():
        raise InputError(f"{options.path}: every trace is marked dead")
    if ndim == 2:
        headers = with_modelling_habits(headers, files, live, options, notes)
    if options.navigation:
        paths = [path for pattern in options.navigation for path in find_files(pattern)]
        stated = stated_in_navigation(headers, paths, options, notes)
    else:
        stated = stated_in_tables(headers, options, notes)
    headers = resolve(headers, stated, live, options, ndim, notes)
    live = _placed(headers, live, notes)
    headers = _one_shot_a_record(headers, live, cell, notes)
    (shots, shot), (stations, receiver) = (
        np.unique(end[live], return_inverse=True) for end in (headers.source, headers.receiver)
    )
    points = headers.stations[np.concatenate([shots, stations])]
    if not np.ptp(points[:, 2:], axis=0).any() and not np.ptp(points[len(shots) :, 1]):
        raise InputError(
            f"{options.path} has no geometry: all sources and receivers lie at one point. Name the "
            "fields that hold the coordinates in `data.headers`, or give `data.sources` and "
            "`data.receivers`."
        )
    frame = _map_frame(points[:, 1:], options, ndim, notes)
    local, aside = _on_grid(points[:, 1:], frame, options, ndim, notes)
    (sources, source_of), (receivers, receiver_of) = map(distinct, np.split(local, [len(shots)]))
    trace = np.full(len(live), -1, np.int32)
    rows = source_of[shot], receiver_of[receiver]
    own = None
    if components is not None:
        receivers, own, station = distinct_stations(receivers[rows[1]], components[live])
        rows = rows[0], station
    survey, trace[live] = Survey.of_pairs(sources, receivers, *rows, headers.kinds(live))
    wanted = live & ~_superseded(headers, trace, options.exclude)
    field = _field_numbers(headers, wanted, (rows[0][wanted[live]], rows[1][wanted[live]]))
    survey = replace(survey, components=(None, own), field=field)
    across = aside[len(shots) + receiver] - aside[shot]
    if np.abs(across).max() > _ON_LINE:
        # The delay is proportional to its square, so averaged traces take the mean square.
        squares = np.bincount(trace[live], across**2) / np.bincount(trace[live])
        survey = replace(survey, aside=np.sqrt(squares))
    trace[~wanted] = -1
    notes += _repeat_notes(headers, trace, survey.count)

    some = slice(None, None, len(shot) // 20_000 + 1)  # enough for statistics
    ends = shot[some], len(shots) + receiver[some]
    along = np.linalg.norm(local[ends[0], 1:] - local[ends[1], 1:], axis=1)
    true = np.hypot(along, aside[ends[0]] - aside[ends[1]])
    conflicts = contradictions(
        points[len(shots) :], true, headers.offset[live][some], options, cell
    )
    notes += [f"warning: {text}" for text in conflicts]
    return Recording(
        options,
        files,
        survey,
        trace,
        headers.record.copy(),
        headers.channel.copy(),  # a view would keep all header columns in memory
        headers.numbers,
        record_shifts(options.shifts, headers.numbers, headers.longest * files[0].samples, notes),
        np.column_stack([points[:, 0], local[:, 1:]])[points[:, 0] > 0],
        np.percentile(true - along, range(101)),
        headers.longest,
        notes,
        bool(headers.code[live][0] == CODES["pressure"]),
        frame,
    )


def scan_without_grid(options: DataTable, sharing: Sharing = unshared) -> Recording:
    """Read the headers in 2D if the survey is a line, and otherwise in 3D."""
    recording = scan(options, 2, sharing=sharing)
    straight = recording.shortening[50] <= 0.05 * np.median(recording.survey.offsets)
    return recording if straight else scan(options, 3, sharing=sharing)
