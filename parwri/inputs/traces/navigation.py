"""SPS files and P1/90 files replace the headers' positions."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.headers import HeaderTable
from parwri.io import navigation
from parwri.io.navigation import Relation, ShotPoint, Sps, SpsPoint
from parwri.job.data import DataTable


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


def _from_sps(headers: HeaderTable, sps: Sps) -> HeaderTable:
    if not (sps.sources and sps.receivers):
        raise InputError("SPS needs a file of source points (S), and one of receiver points (R)")
    rows = [
        {point: first + row for row, point in enumerate(points)}
        for first, points in ((0, sps.sources), (len(sps.sources), sps.receivers))
    ]
    ends = _by_relations(headers, sps, rows) if sps.relations else _by_stations(headers, rows)
    return replace(
        headers,
        stations=np.array([*sps.sources.values(), *sps.receivers.values()]),
        names=np.array([point[:2] for point in (*sps.sources, *sps.receivers)]),
        source=ends[0].clip(0),
        receiver=np.where(ends[0] < 0, -1, ends[1]),
    )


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


def _from_p190(headers: HeaderTable, shots: list[ShotPoint]) -> HeaderTable:
    """Take positions from P1/90. What it lacks, such as the source's depth, stays the headers'."""
    by_number = {shot.number: shot for shot in shots}
    if not shots or len(by_number) < len(shots):
        raise InputError("P1/90 must give each shot point once: name the file of one line")
    records, count = _traces_by_record(headers), len(headers.record)
    places = np.full((2, count, 4), np.nan)
    numbers = _shot_points(headers, records, set(by_number))
    for number, traces in zip(numbers.tolist(), records, strict=True):
        if (shot := by_number.get(number)) is None:
            continue
        channels = headers.channel[traces].tolist()
        places[0, traces] = shot.source
        places[1, traces] = [shot.channels.get(channel, [np.nan] * 4) for channel in channels]
    towed = any(shot.groups for shot in shots)
    lost = np.isnan(places[int(towed), :, 3])
    places = np.where(np.isnan(places), headers.stations[np.array(headers.ends)], places)
    names = headers.names[np.array(headers.ends)]
    names[0, :, 1] = numbers[headers.record]
    rows, which = np.unique(np.dstack([places, names]).reshape(-1, 6), axis=0, return_inverse=True)
    source, receiver = which.reshape(2, count)
    receiver = np.where(lost, -1, receiver)
    return replace(
        headers, stations=rows[:, :4], names=rows[:, 4:], source=source, receiver=receiver
    )


def with_navigation(
    headers: HeaderTable, paths: list[Path], options: DataTable, notes: list[str]
) -> HeaderTable:
    """Take positions from navigation files. A trace that they omit gets the receiver −1."""
    sps, shots, kinds = Sps(), list[ShotPoint](), set()
    for path in paths:
        if not (cards := navigation.read_cards(path)):
            raise InputError(f"{path} is empty")
        if navigation.is_p190(cards):
            kinds.add("P1/90")
            shots += navigation.read_shot_points(cards)
        else:
            kinds.add("SPS")
            navigation.add_cards(sps, cards)
    if len(kinds) > 1:
        raise InputError("`data.navigation` has both SPS and P1/90 files")
    headers = _from_sps(headers, sps) if "SPS" in kinds else _from_p190(headers, shots)
    if (headers.receiver < 0).all():
        raise InputError(
            f"`data.navigation` places none of the traces, whose records run from "
            f"{headers.numbers.min()} to {headers.numbers.max()}, and their channels from "
            f"{headers.channel.min()} to {headers.channel.max()}"
        )
    notes.append(f"positions from {kinds.pop()}, for {np.sum(headers.receiver >= 0)} traces")
    for stated, rows in zip((options.source_z, options.receiver_z), headers.ends, strict=True):
        if stated is not None:
            headers.stations[rows[rows >= 0], 1] = stated
    return headers
