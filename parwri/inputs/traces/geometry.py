"""From trace headers to a survey."""

import glob
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.io.traces.segy import TraceBlock, TraceFile, open_traces
from parwri.job.data import DataTable
from parwri.physics.survey import Survey

_FOOT = 0.3048
_MOST_PAIRS = 200_000_000


@dataclass(frozen=True, eq=False)
class Recording:
    """`pairs` holds shot × nr + receiver for each trace of the files, or −1 for a dead one.

    `soundings` are rows (z, [y,] x) of the sea floor, at the stations that state a water depth.
    """

    options: DataTable
    files: list[TraceFile]
    survey: Survey
    pairs: Index
    notes: list[str]
    soundings: Real


def find_files(pattern: str) -> list[Path]:
    found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
    if not found:
        raise InputError(f"{pattern} does not exist")
    return [Path(name) for name in found]


def _positions(traces: TraceBlock, file: TraceFile, options: DataTable) -> Real:
    """(n, 2, 4): water depth, depth, y and x (m) of each trace's source and receiver."""
    if np.isin(traces.field("counit"), (2, 3, 4)).any():
        raise InputError(
            f"{file.path} has its coordinates in degrees: project them to metres first"
        )
    up = 1 if options.elevation_positive == "up" else -1
    unit = _FOOT if options.unit == "ft" or (options.unit is None and file.layout.feet) else 1.0
    out = np.empty((len(traces.raw), 2, 4))
    for side, name in enumerate(("source", "receiver")):
        water, depth, elevation, y, x = (
            unit * traces.scaled(getattr(options.headers, f"{name}_{key}"), scalar)
            for key, scalar in (
                ("water_depth", "scalel"),
                ("depth", "scalel"),
                ("elevation", "scalel"),
                ("y", "scalco"),
                ("x", "scalco"),
            )
        )
        stated = getattr(options, f"{name}_z")
        out[:, side] = np.stack(
            [np.abs(water), depth - up * elevation if stated is None else stated + 0 * x, y, x], 1
        )
    return out


def _to_grid(points: Real, options: DataTable, ndim: int, notes: list[str]) -> Real:
    """Map coordinates (n, 3) to the grid's (n, ndim). The azimuth is x's, from north."""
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
    x = (north_east - origin) @ (np.cos(angle), np.sin(angle))
    y = (north_east - origin) @ (np.sin(angle), -np.cos(angle))
    if ndim == 2 and np.abs(y).max() > 1e-3:
        notes.append(f"largest distance from the line: {np.abs(y).max():.2f} m")
    local = np.stack([points[:, 0], x] if ndim == 2 else [points[:, 0], y, x], axis=1)
    if options.snap:
        local[:, 1:] = np.rint(local[:, 1:] / options.snap) * options.snap
    return np.round(local, 6) + 0.0


def _distinct(points: Real) -> tuple[Real, Index]:
    """The distinct points, ordered by x, y and z, and which of them each point is."""
    found, which = np.unique(points[:, ::-1], axis=0, return_inverse=True)
    return found[:, ::-1], which.ravel()


def scan(options: DataTable, ndim: int) -> Recording:
    """Read the headers, a block at a time. The survey does not depend on the traces' order."""
    files = [
        open_traces(p, dt=options.dt, byte_order=options.byte_order)
        for p in find_files(str(options.path))
    ]
    stations: list[dict[bytes, int]] = [{}, {}]
    found, alive = [], []
    for file in files:
        for _, traces in file.blocks():
            kind = traces.field("trid")
            alive.append((kind < 2) | (kind > 10))  # not dead, dummy or auxiliary
            ids = []
            for known, points in zip(
                stations, _positions(traces, file, options)[alive[-1]].swapaxes(0, 1), strict=True
            ):
                distinct, which = _distinct(points)
                ids.append(
                    np.array([known.setdefault(p.tobytes(), len(known)) for p in distinct], int)[
                        which
                    ]
                )
            found.append(np.stack(ids))
    live, (shot, receiver) = np.concatenate(alive), np.concatenate(found, axis=1)
    notes = [
        f"{len(live)} traces in {len(files)} file(s), {np.sum(~live)} marked dead or auxiliary"
    ]
    points = np.frombuffer(b"".join([*stations[0], *stations[1]])).reshape(-1, 4)
    water, points = points[:, 0], points[:, 1:]
    if not live.any():
        raise InputError(f"{options.path}: every trace is marked dead")
    if not np.ptp(points[:, 1:], axis=0).any() and not np.ptp(points[len(stations[0]) :, 0]):
        raise InputError(
            f"{options.path} has no geometry: all sources and receivers lie at one point. "
            "If other header fields hold the coordinates, name them in `data.headers`."
        )
    local = _to_grid(points, options, ndim, notes)
    sources, source_of = _distinct(local[: len(stations[0])])
    receivers, receiver_of = _distinct(local[len(stations[0]) :])
    if len(sources) * len(receivers) > _MOST_PAIRS:
        raise InputError(
            f"{options.path}: {len(sources)} shots × {len(receivers)} receiver positions are too "
            "many. Set `data.snap` to merge positions that nearly coincide."
        )
    pairs = np.full(len(live), -1)
    pairs[live] = source_of[shot] * len(receivers) + receiver_of[receiver]
    mask = np.zeros((len(sources), len(receivers)), bool)
    mask.ravel()[pairs[live]] = True
    if repeats := live.sum() - mask.sum():
        notes.append(f"{repeats} traces repeat a source-receiver pair, and are averaged")
    soundings = np.column_stack([water, local[:, 1:]])[water > 0]
    return Recording(options, files, Survey(sources, receivers, mask), pairs, notes, soundings)
