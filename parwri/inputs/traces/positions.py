"""Put each station's position together from the trace headers, other files and the job's keys.

A table or a navigation file replaces only what it states, and the job's keys come last. The log
says where each coordinate is from, and the result is checked against what else is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Index, Mask, Real
from parwri.inputs.traces.headers import HeaderTable
from parwri.io.text.places import SIDES
from parwri.io.traces.blocks import TraceFile, locate_field
from parwri.job.data import DataTable

_HEADERS = "the trace headers"
_WATER, _Z, _Y, _X = range(4)  # the columns of `HeaderTable.stations`
_STRAIGHT = 0.01  # of its length, by which a line along x may wander
_TIDE = 0.02  # of the water's depth, within which a station counts as at the sea surface
_OFFSETS_AGREE = 0.2  # of the offset. Its header is often the planned one.


@dataclass(frozen=True, eq=False)
class StatedStations:
    """This is what the file `origin` says of the sources, or of the receivers.

    rows: each trace's station, or −1 if the file omits it.
    x, y, z, depth, elevation, water: each station's values (m), with NaN where none is stated.
        A `z` stands for both the depth and the elevation.
    names: each station's line and number (n, 2), or NaN.
    """

    origin: str
    rows: Index
    x: Real
    y: Real
    z: Real
    depth: Real
    elevation: Real
    water: Real
    names: Real


def _repeats_depth_in_y(headers: HeaderTable, live: Mask) -> bool:
    source, receiver = (headers.stations[np.unique(end[live])] for end in headers.ends)
    alike = np.allclose(source[:, _Y], source[:, _Z]) and np.allclose(
        receiver[:, _Y], np.abs(receiver[:, _Z])
    )
    return bool(alike and receiver[:, _Y].any())


def with_modelling_habits(
    headers: HeaderTable, files: list[TraceFile], live: Mask, options: DataTable, notes: list[str]
) -> HeaderTable:
    """Recognize the SU files of two 2D modelling programs, whose y is the vertical axis."""
    stated = options.headers.source_y != "sy" or options.headers.receiver_y != "gy"
    if stated or any(file.layout.kind != "SU" for file in files):
        return headers
    stations = headers.stations.copy()
    if _repeats_depth_in_y(headers, live):
        notes.append("sy and gy repeat the depths, as DENISE writes them, so they are taken for z")
        stations[:, _Z], stations[:, _Y] = stations[:, _Y], 0
        return replace(headers, stations=stations)
    blank = not (stations[:, _Z].any() or headers.numbers.any() or headers.code.any())
    placed = options.has_position_files or None not in (options.source_z, options.receiver_z)
    if blank and stations[:, _Y].any() and not placed:
        notes.append(
            "warning: the headers have sy and gy but no depths, as SPECFEM2D writes them. Its y is "
            'a height. If these are its files, set data.headers = { source_elevation = "sy", '
            'receiver_elevation = "gy", source_y = 0, receiver_y = 0 }, and make grid.z0 minus the '
            "height of its model's top"
        )
    return headers


def _depths(own: Real, burial: Real, stated: Real) -> tuple[Real, Mask, Mask]:
    """Return z, and where a part of the headers' z has been kept and where one has been dropped.

    `own` holds the headers' stations and `burial` their depth field. `stated` has the columns
    (z, depth, elevation, water). A depth and the surface's elevation add up. But many files give a
    station's whole depth as its elevation, and nothing may be added to that.
    """
    z, depth, elevation, water = stated.T
    at_sea = (water > 0) | (own[:, _WATER] > 0)
    own_depth = np.where(at_sea, np.maximum(own[:, _Z], 0), burial)
    own_elevation = np.where(at_sea, 0, burial - own[:, _Z])
    only_depth = np.isnan(z) & np.isfinite(depth) & np.isnan(elevation)
    only_elevation = np.isnan(z) & np.isnan(depth) & np.isfinite(elevation)
    add_depth = only_elevation & (own_depth > 0) & (elevation > -own_depth / 2)
    add_elevation = only_depth & (own_elevation > 0) & ~np.isclose(own_elevation, depth)
    depth = np.where(add_depth, own_depth, depth)
    elevation = np.where(add_elevation, own_elevation, elevation)
    silent = np.isnan(depth) & np.isnan(elevation)
    summed = np.where(silent, own[:, _Z], np.nan_to_num(depth) - np.nan_to_num(elevation))
    found = np.where(np.isnan(z), summed, z)
    dropped = only_elevation & ~add_depth & ~at_sea & (burial > 0) & ~np.isclose(found, own[:, _Z])
    return found, add_depth | add_elevation | (silent & np.isnan(z)), dropped


def _keeps_y(headers: HeaderTable, live: Mask, ndim: int) -> bool:
    """Return whether the headers' y goes with a stated x. On a line, x alone is its distance."""
    if ndim == 3:
        return True
    sides = [headers.stations[np.unique(end[live])] for end in headers.ends]
    length = np.ptp(np.vstack(sides)[:, _X])
    return all(np.ptp(side[:, _Y]) <= _STRAIGHT * length for side in sides)


def _origin(stated: Mask, origin: str) -> str:
    if stated.all():
        return origin
    return f"{origin} and {_HEADERS}" if stated.any() else _HEADERS


def _overlaid(
    headers: HeaderTable, end: int, stated: StatedStations, keeps_y: bool, notes: list[str]
) -> tuple[HeaderTable, dict[str, str]]:
    """Lay the `stated` values over one `end` of the traces. Return the coordinates' origins too."""
    count, listed = len(headers.stations), stated.rows >= 0
    keys = stated.rows[listed].astype(np.int64) * count + headers.ends[end][listed]
    pairs, which = np.unique(keys, return_inverse=True)
    row, old = np.divmod(pairs, count)
    own, x, y, water = headers.stations[old], stated.x[row], stated.y[row], stated.water[row]
    heights = np.column_stack([stated.z[row], stated.depth[row], stated.elevation[row], water])
    z, kept, dropped = _depths(own, headers.burial[old], heights)
    origins = {"x": _origin(np.isfinite(x), stated.origin)}
    if keeps_y or np.isfinite(y).any() or np.isnan(x).all():
        origins["y"] = _origin(np.isfinite(y), stated.origin)
    else:
        y = np.zeros(len(y))
    origins["z"] = _origin(~kept, stated.origin)
    if kept.any() and np.isfinite(heights[:, :3]).any():
        origins["z"] = f"{stated.origin} and {_HEADERS}"
    if dropped.any():
        notes.append(
            f"warning: {stated.origin} has negative elevations and no depths, so the headers' "
            f"{SIDES[end]} depths, of up to {headers.burial[old][dropped].max():g} m, are left "
            "out. If they count from those elevations, add a column `depth`"
        )
    places, names = np.column_stack([water, z, y, x]), stated.names[row]
    rows = headers.ends[end].copy()
    rows[listed] = count + which.ravel()
    headers = replace(
        headers,
        stations=np.vstack([headers.stations, np.where(np.isnan(places), own, places)]),
        names=np.vstack([headers.names, np.where(np.isnan(names), headers.names[old], names)]),
        burial=np.append(headers.burial, headers.burial[old]),
    )
    return replace(headers, source=rows) if end == 0 else replace(headers, receiver=rows), origins


def _with_stated_z(headers: HeaderTable, end: int, options: DataTable) -> tuple[HeaderTable, str]:
    """Apply the job's own word on one end's z. Return the key that has said it, or else nothing."""
    side, fields = SIDES[end], options.headers
    depth, water = (getattr(fields, f"{side}_{key}") for key in ("depth", "water_depth"))
    on_floor = 0 not in (depth, water) and locate_field(depth) == locate_field(water)
    z = getattr(options, f"{side}_z")
    if z is None and not (on_floor and options.has_position_files):
        return headers, ""
    used, which = np.unique(headers.ends[end], return_inverse=True)
    stations = headers.stations[used]
    stations[:, _Z] = stations[:, _WATER] if z is None else z
    rows = len(headers.stations) + which.ravel()
    headers = replace(
        headers,
        stations=np.vstack([headers.stations, stations]),
        names=np.vstack([headers.names, headers.names[used]]),
        burial=np.append(headers.burial, headers.burial[used]),
    )
    headers = replace(headers, source=rows) if end == 0 else replace(headers, receiver=rows)
    return headers, "the water depth" if z is None else f"`data.{side}_z`"


def _described(origins: dict[str, str]) -> str:
    parts = []
    for origin in dict.fromkeys(origins.values()):
        axes = [axis for axis, own in origins.items() if own == origin]
        parts.append(f"{', '.join(axes)} from {origin}")
    return "; ".join(parts)


def resolve(
    headers: HeaderTable,
    stated: list[StatedStations | None],
    live: Mask,
    options: DataTable,
    ndim: int,
    notes: list[str],
) -> HeaderTable:
    """Return the headers with their final positions, given what files have `stated` of each end.

    A trace that a file omits gets the receiver −1.
    """
    keeps_y = not any(stated) or _keeps_y(headers, live, ndim)
    lost = np.zeros(len(live), bool)
    for end, (side, file) in enumerate(zip(SIDES, stated, strict=True)):
        origins = dict.fromkeys("xyz", _HEADERS)
        if file is not None:
            headers, origins = _overlaid(headers, end, file, keeps_y, notes)
            lost |= file.rows < 0
        headers, key = _with_stated_z(headers, end, options)
        if getattr(options, f"{side}_depth") is not None:
            key = f"`data.{side}_depth`"
        origins["z"] = key or origins["z"]
        notes.append(f"{side} positions: {_described(origins)}")
    return replace(headers, receiver=np.where(lost, -1, headers.receiver))


def contradictions(
    receivers: Real, offsets: Real, in_headers: Real, options: DataTable, cell: float
) -> Iterator[str]:
    """Yield warnings where the final positions contradict what else is known.

    `receivers` are rows of `HeaderTable.stations`. Some traces' `offsets` (m) follow from the
    positions, and `in_headers` is their `offset` header. `cell` is the grid's spacing (m).
    """
    water, depth = receivers[:, _WATER], receivers[:, _Z]
    afloat = water.any() and (np.abs(depth) <= np.minimum(_TIDE * water, 2.0)).all()
    if afloat and options.receiver_z is None and options.receiver_depth is None:
        yield (
            f"every receiver is at z = {np.median(depth):.2g}, above {water.min():g} to "
            f"{water.max():g} m of water. If they lie on the sea floor, set "
            'data.headers.receiver_depth = "gwdep"'
        )
    if ((water > 0) & (depth > 1.5 * water + cell)).mean() > 0.5:
        yield "most receivers lie far below the headers' water depth: check `data.headers`"
    known = in_headers > 10  # It holds whole units.
    ratios = offsets[known] / in_headers[known]
    if not known.any() or np.median(np.abs(ratios - 1)) < _OFFSETS_AGREE:
        return
    cure = "the coordinate scalar (`scalco`), `data.unit` and `data.headers`"
    if options.has_position_files:
        cure = "the unit and the numbering in the files of positions, unless that header is wrong"
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    factor = f"{middle:.3g}" if high - low < _OFFSETS_AGREE * middle else f"{low:.2g} to {high:.2g}"
    yield f"the coordinates give offsets {factor} times those in the `offset` header: check {cure}"
