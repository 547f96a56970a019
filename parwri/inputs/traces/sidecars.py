"""Tables beside the traces: positions and time shifts."""

from dataclasses import replace

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.headers import HeaderTable
from parwri.io.text.places import LABELS, PLACES, depths, on_map, read_stations
from parwri.io.text.tables import Columns, Form, read_table
from parwri.job.data import ColumnFile, DataTable

_STATIONS = Form((*PLACES, *LABELS, "water_depth"), [("number", "x", "y", "elevation")])
_SHIFTS = Form(("record", "shift"), [("record", "shift")], gaps=("shift",))


def _rows(table: Columns, stated: float | None) -> tuple[Real, Real]:
    """As `HeaderTable.stations` and `names`. A `stated` z replaces the table's."""
    (x, y), zero = on_map(table), np.zeros(len(table))
    z = depths(table) if stated is None else stated + zero
    water, line, station = (table.values.get(n, zero) for n in ("water_depth", "line", "station"))
    places = [np.abs(water), zero if z is None else z, zero if y is None else y, x]
    return np.column_stack(places), np.column_stack([line, station])


def _matched(table: Columns, name: str, wanted: Real) -> Index:
    """The row whose column `name` has each `wanted` number, or −1."""
    numbers, first, counts = np.unique(table[name], return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{table.path} lists the {name} {numbers[np.argmax(counts)]:g} twice")
    place = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
    return np.where(numbers[place] == wanted, first[place], -1)


def _by_station(table: Columns, stations: Real) -> Index | None:
    if "station" not in table or not stations.any():
        return None
    rows = _matched(table, "station", stations)
    return rows if (rows >= 0).any() else None


def _source_rows(table: Columns, headers: HeaderTable) -> Index:
    """For each trace: by its record, its station, or else the records' order."""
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


def _receiver_rows(table: Columns, headers: HeaderTable) -> Index:
    """For each trace: by its channel, its station, or else the channels' order."""
    for name in ("channel", "number", "receiver"):
        if name in table:
            return _matched(table, name, headers.channel)
    if (rows := _by_station(table, headers.names[headers.receiver, 1])) is not None:
        return rows
    return np.where(
        (headers.channel > 0) & (headers.channel <= len(table)), headers.channel - 1, -1
    )


def with_geometry_files(headers: HeaderTable, options: DataTable, notes: list[str]) -> HeaderTable:
    """A trace that they do not place gets the receiver −1."""
    ends, stations, names = list(headers.ends), headers.stations, headers.names
    lost = np.zeros(len(headers.record), bool)
    for end, (side, match) in enumerate((("source", _source_rows), ("receiver", _receiver_rows))):
        if (file := getattr(options, f"{side}s")) is None:
            continue
        table = read_stations(file.path, _STATIONS, side, file.columns)
        (places, labels), rows = _rows(table, getattr(options, f"{side}_z")), match(table, headers)
        notes.append(f"{file.path}: positions from the columns {', '.join(table.values)}")
        notes += table.warnings
        if (rows < 0).all():
            number = "record" if side == "source" else "channel"
            raise InputError(f"no {number} number of the traces is in `data.{side}s`")
        lost, ends[end] = lost | (rows < 0), len(stations) + rows.clip(0)
        stations, names = np.vstack([stations, places]), np.vstack([names, labels])
    receiver = np.where(lost, -1, ends[1])
    return replace(headers, stations=stations, names=names, source=ends[0], receiver=receiver)


def record_shifts(
    file: ColumnFile | None, numbers: Index, duration: float, notes: list[str]
) -> Real:
    """The time (s) to add to each field record's samples, by the records' `numbers`."""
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
        notes.append(f"{file.path} also names record {', '.join(absent)}, which the data lack")
    return np.append(shifts, 0)[rows]
