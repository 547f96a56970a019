"""Match the stations of SPS files and of P1/90 files to the traces."""

from pathlib import Path

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.headers import HeaderTable
from parwri.inputs.traces.positions import StatedStations
from parwri.io import navigation
from parwri.io.navigation import Relation, ShotPoint, Sps, SpsPoint
from parwri.job.data import DataTable
from parwri.units import METRES


def _traces_by_record(headers: HeaderTable) -> list[Index]:
    order = np.argsort(headers.record, kind="stable")
    return np.split(order, np.cumsum(np.bincount(headers.record))[:-1])


def _receivers(sps: Sps, relation: Relation) -> list[SpsPoint]:
    first, count = relation.first, len(relation.channels)
    numbers = np.linspace(first.number, relation.last, count).round(2).tolist()
    points = [first._replace(number=number) for number in numbers]
    for point in points:
        if point not in sps.receivers:
            raise relation.card.fault(f"no R line gives its receiver point {point.number:g}")
    return points


def _by_relations(headers: HeaderTable, sps: Sps, rows: list[dict[SpsPoint, int]]) -> list[Index]:
    relations: dict[int, list[Relation]] = {}
    for relation in sps.relations:
        relations.setdefault(relation.record, []).append(relation)
    ends = [np.full(len(headers.record), -1) for _ in range(2)]
    for number, traces in zip(headers.numbers.tolist(), _traces_by_record(headers), strict=True):
        channels: dict[int, int] = {}
        for relation in relations.get(number, []):
            if relation.source not in sps.sources:
                raise relation.card.fault(f"no S line gives its source {relation.source.number:g}")
            if relation.source != relations[number][0].source:
                raise relation.card.fault(f"record {number} has been given another source")
            for channel, point in zip(relation.channels, _receivers(sps, relation), strict=True):
                if channels.setdefault(channel, rows[1][point]) != rows[1][point]:
                    raise relation.card.fault(f"channel {channel} has been given another point")
            ends[0][traces] = rows[0][relation.source]
        ends[1][traces] = [channels.get(c, -1) for c in headers.channel[traces].tolist()]
    return ends


def _by_stations(headers: HeaderTable, rows: list[dict[SpsPoint, int]]) -> list[Index]:
    """Match the SPS points by the headers' station numbers, where there are no relations."""
    ends = []
    for side, points, own in zip(("source", "receiver"), rows, headers.ends, strict=True):
        numbered = {point.number: row for point, row in points.items()}
        if len(numbered) < len(points) or not headers.names[own, 1].any():
            raise InputError(
                f"add the SPS relation (X) file. Without it, `data.headers.{side}_station` must "
                "name a field that holds the points, and those must not repeat"
            )
        ends.append(np.array([numbered.get(number, -1) for number in headers.names[:, 1]])[own])
    return ends


def _from_sps(headers: HeaderTable, sps: Sps) -> list[StatedStations]:
    if not (sps.sources and sps.receivers):
        raise InputError("SPS needs a file of source points (S), and one of receiver points (R)")
    sides = sps.sources, sps.receivers
    rows = [{point: row for row, point in enumerate(points)} for points in sides]
    ends = _by_relations(headers, sps, rows) if sps.relations else _by_stations(headers, rows)
    stated = []
    for points, own in zip(sides, ends, strict=True):
        water, depth, elevation, y, x = np.array([*points.values()]).T
        names = np.array([point[:2] for point in points])
        stated.append(StatedStations("SPS", own, x, y, np.nan * x, depth, elevation, water, names))
    return stated


def _shot_points(headers: HeaderTable, records: list[Index], known: set[float]) -> Real:
    """Return each record's energy source point, or its own number if the headers have none."""
    points = headers.names[headers.source[[traces[0] for traces in records]], 1]
    found = points if points.any() else headers.numbers.astype(float)
    if not known & set(found.tolist()):
        what = "shot points (`data.headers.source_station`)" if points.any() else "records"
        raise InputError(
            f"P1/90 has the shot points {min(known):g} to {max(known):g}, and the traces have the "
            f"{what} {found.min():g} to {found.max():g}"
        )
    return found


def _in_p190(places: Real, rows: Index, numbers: Real) -> StatedStations:
    """Describe stations (n, 4) that P1/90 lists. Its depths count from the sea surface."""
    water, z, y, x = places.T
    missing = np.nan * x
    names = np.column_stack([missing, numbers])
    return StatedStations("P1/90", rows, x, y, z, missing, missing, water, names)


def _from_p190(headers: HeaderTable, shots: list[ShotPoint]) -> list[StatedStations]:
    """Return the sources, and the receivers too if the file has any."""
    row_of = {shot.number: row for row, shot in enumerate(shots)}
    if not shots or len(row_of) < len(shots):
        raise InputError("P1/90 must give each shot point once: name the file of one line")
    records = _traces_by_record(headers)
    numbers = _shot_points(headers, records, set(row_of))
    rows = np.array([row_of.get(number, -1) for number in numbers.tolist()])
    places = np.array([shot.source for shot in shots])
    sources = _in_p190(places, rows[headers.record], np.array([*row_of]))
    if not any(shot.groups for shot in shots):
        return [sources]
    before, groups = navigation.channels_before(shots), np.full((len(headers.record), 4), np.nan)
    for row, traces in zip(rows.tolist(), records, strict=True):
        if row >= 0:
            own = {before[cable] + number: place for cable, number, place in shots[row].groups}
            groups[traces] = [own.get(c, [np.nan] * 4) for c in headers.channel[traces].tolist()]
    rows = np.where(np.isnan(groups[:, 3]), -1, np.arange(len(groups)))
    return [sources, _in_p190(groups, rows, np.full(len(groups), np.nan))]


def stated_in_navigation(
    headers: HeaderTable, paths: list[Path], options: DataTable, notes: list[str]
) -> list[StatedStations | None]:
    """Return what navigation files say of the sources and of the receivers."""
    files = [navigation.read_cards(path) for path in paths]
    for path, cards in zip(paths, files, strict=True):
        if not cards:
            raise InputError(f"{path} is empty")
    if len(kinds := {navigation.is_p190(cards) for cards in files}) > 1:
        raise InputError("`data.navigation` has both SPS and P1/90 files")
    unit = METRES[options.unit or "m"]
    if kinds.pop():
        shots = [shot for cards in files for shot in navigation.read_shot_points(cards, unit)]
        stated = _from_p190(headers, shots)
    else:
        stated = _from_sps(headers, navigation.read_sps(files, unit))
    if not (count := np.all([each.rows >= 0 for each in stated], axis=0).sum()):
        raise InputError(
            f"`data.navigation` places none of the traces, whose records run from "
            f"{headers.numbers.min()} to {headers.numbers.max()}, and their channels from "
            f"{headers.channel.min()} to {headers.channel.max()}"
        )
    notes.append(f"positions from {stated[0].origin}, for {count} traces")
    return [stated[0], stated[1] if len(stated) > 1 else None]
