"""Match tables of stations to the traces, and tables of time shifts to the records."""

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.headers import NO_DATA, HeaderTable
from parwri.inputs.traces.positions import StatedStations
from parwri.io.text.places import LABELS, PLACES, depths, on_map, read_stations
from parwri.io.text.tables import Columns, Form, read_table
from parwri.job.data import ColumnFile, DataTable
from parwri.survey.pairs import positions_in

_STATIONS = Form(
    (*PLACES, *LABELS, "water_depth", "first_station"), [("number", "x", "y", "elevation")]
)
_SHIFTS = Form(("record", "shift"), [("record", "shift")], gaps=("shift",))


def _stated(table: Columns, rows: Index) -> StatedStations:
    x, y = on_map(table)
    depths(table)  # warns of columns that are ambiguous together
    missing = np.full(len(table), np.nan)
    z, depth, elevation, water, line, station = (
        table.values.get(name, missing)
        for name in ("z", "depth", "elevation", "water_depth", "line", "station")
    )
    places = x, missing if y is None else y, z, depth, elevation, np.abs(water)
    return StatedStations(table.path.name, rows, *places, np.column_stack([line, station]))


def _matched(table: Columns, name: str, wanted: Real) -> Index:
    """Return the row whose column `name` has each `wanted` number, or −1."""
    numbers, counts = np.unique(table[name], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{table.path} lists the {name} {numbers[np.argmax(counts)]:g} twice")
    return positions_in(table[name], wanted)


def _by_station(table: Columns, stations: Real) -> Index | None:
    if "station" not in table or not stations.any():
        return None
    rows = _matched(table, "station", stations)
    return rows if (rows >= 0).any() else None


def _source_rows(table: Columns, headers: HeaderTable) -> Index:
    """Return each trace's row of the table, by its record, its station, or the records' order."""
    numbers = headers.numbers
    if "record" in table:
        return _matched(table, "record", numbers)[headers.record]
    for name in ("number", "shot"):
        alike = name in table and np.array_equal(np.sort(table[name]), np.unique(numbers))
        if alike and len(table) == len(numbers):
            return _matched(table, name, numbers)[headers.record]
    if (rows := _by_station(table, headers.names[headers.source, 1])) is not None:
        return rows
    if len(table) != len(numbers):
        raise InputError(
            f"{table.path} has {len(table)} sources, for {len(numbers)} records. Give it a column "
            "`record`"
        )
    return headers.record


def _by_record_and_channel(table: Columns, headers: HeaderTable) -> Index:
    width = max(table["channel"].max(), headers.channel.max()) + 1
    keys = table["record"] * width + table["channel"]
    if len(distinct := np.unique(keys, return_index=True)[1]) < len(keys):
        row = np.setdiff1d(np.arange(len(keys)), distinct)[0]
        raise table.fault(row, "this record and channel have been listed before")
    return positions_in(keys, headers.numbers[headers.record] * width + headers.channel)


def _rolled(table: Columns, headers: HeaderTable, first: Real) -> Index:
    """Return each trace's row, if its record's channels run on from the station `first`."""
    name = next((name for name in ("station", "number", "receiver") if name in table), None)
    stations = 1.0 + np.arange(len(table)) if name is None else table[name]
    if name is not None:
        _matched(table, name, stations)  # No station may be listed twice.
    order, known = np.argsort(stations), np.isfinite(first)
    place = positions_in(stations[order], np.where(known, first, stations[0]))
    reached = (
        place
        + headers.channel
        - headers.channel[headers.channel > 0].min(initial=headers.channel.max())
    )
    if (
        wrong := known
        & ((place < 0) | (reached >= len(table)))
        & np.isin(headers.code, NO_DATA, invert=True)
    ).any():
        trace = np.argmax(wrong)
        raise InputError(
            f"{table.path} has no station for channel {headers.channel[trace]} of record "
            f"{headers.numbers[headers.record[trace]]}, whose `first_station` is {first[trace]:g}"
        )
    return np.where(
        known & (reached >= place) & (reached < len(table)),
        order[reached.clip(0, len(table) - 1)],
        -1,
    )


def _receiver_rows(table: Columns, headers: HeaderTable) -> Index:
    """Return each trace's row of the table, by its channel, station, or the channels' order."""
    if "record" in table and "channel" in table and np.ptp(table["record"]):
        return _by_record_and_channel(table, headers)
    for name in ("channel", "number", "receiver"):
        if name in table:
            return _matched(table, name, headers.channel)
    if (rows := _by_station(table, headers.names[headers.receiver, 1])) is not None:
        return rows
    listed = (headers.channel > 0) & (headers.channel <= len(table))
    return np.where(listed, headers.channel - 1, -1)


def _check_fixed_spread(table: Columns, rows: Index, places: Real, shots: Real) -> None:
    """Refuse a table whose unused `places` (n, 2) go on along the line with the `shots` (m, 2).

    The spread has then been rolled, and the `rows` would put all records on its first position.
    """
    used = np.unique(rows[rows >= 0])
    if len(used) < 2 or len(others := np.delete(places, used, axis=0)) < len(used) / 4:
        return
    aside, beside = (KDTree(each).query(shots)[0] for each in (places[used], others))
    length = np.linalg.norm(np.ptp(places[used], axis=0))
    if np.any((aside > length / 4) & (beside < 2 * length / len(used))):
        raise InputError(
            f"{table.path} has {len(table)} stations, and the records' channels take only the same "
            f"{len(used)}, while the shots move on. For a rolled spread, give `data.sources` a "
            "column `first_station`, or give this table the columns `record` and `channel`"
        )


def _read(file: ColumnFile, side: str, notes: list[str]) -> Columns:
    table = read_stations(file.path, _STATIONS, side, file.columns)
    notes.append(f"{file.path}: positions from the columns {', '.join(table.values)}")
    return table


def _on_map(stated: StatedStations) -> Real:
    return np.column_stack([np.nan_to_num(stated.y), stated.x])


def stated_in_tables(
    headers: HeaderTable, options: DataTable, notes: list[str]
) -> list[StatedStations | None]:
    """Return what the job's tables say of the sources and of the receivers."""
    sources = receivers = first = None
    shots = headers.stations[np.unique(headers.source), 2:]
    if options.sources is not None:
        table = _read(options.sources, "source", notes)
        if ((rows := _source_rows(table, headers)) < 0).all():
            raise InputError("no record number of the traces is in `data.sources`")
        sources = _stated(table, rows)
        shots = _on_map(sources)[np.unique(rows[rows >= 0])]
        notes += table.warnings
        if "first_station" in table:
            if options.receivers is None:
                raise InputError(
                    f"{table.path} has a `first_station`, which needs `data.receivers`"
                )
            first = np.append(table["first_station"], np.nan)[rows]
    if options.receivers is not None:
        table = _read(options.receivers, "receiver", notes)
        rows = _receiver_rows(table, headers) if first is None else _rolled(table, headers, first)
        if (rows < 0).all():
            raise InputError("no channel number of the traces is in `data.receivers`")
        receivers = _stated(table, rows)
        notes += table.warnings
        if first is None and "channel" not in table:
            _check_fixed_spread(table, rows, _on_map(receivers), shots)
    return [sources, receivers]


def record_shifts(
    file: ColumnFile | None, numbers: Index, duration: float, notes: list[str]
) -> Real:
    """Return the time (s) to add to each field record's samples, by the records' `numbers`."""
    if file is None:
        return np.zeros(len(numbers))
    table = read_table(file.path, _SHIFTS, file.columns)
    table.require("record", "shift")
    rows, shifts = _matched(table, "record", numbers), np.nan_to_num(table["shift"])
    if (rows < 0).all():
        raise InputError(
            f"{file.path} must name records once each, "
            f"of those numbered {numbers.min()} to {numbers.max()}"
        )
    if abs(shifts[worst := np.argmax(np.abs(shifts))]) >= duration:
        raise table.fault(
            worst,
            f"a shift of {shifts[worst]:g} s is longer than the records, of {duration:g} s. If it "
            'is in ms, head it "shift (ms)"',
        )
    notes += [*table.warnings, f"{np.sum(rows >= 0)} records are shifted in time"]
    if absent := [f"{n:g}" for n in table["record"][~np.isin(table["record"], numbers)]]:
        notes.append(
            f"{file.path} also names record {', '.join(absent)}, which the data lack. Check the "
            "record numbers in that file."
        )
    return np.append(shifts, 0)[rows]
