"""Tables beside the traces: positions, time shifts and weights."""

from dataclasses import replace

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.headers import HeaderTable
from parwri.io.text.tables import read_columns
from parwri.job.data import ColumnFile, DataTable
from parwri.physics.survey import Survey


def _table(file: ColumnFile, usual: tuple[str, ...], needed: tuple[str, ...]) -> dict[str, Real]:
    table = read_columns(file.path, file.columns, usual)
    if lacking := [name for name in needed if name not in table]:
        raise InputError(f"{file.path} has no column {', '.join(lacking)}; name its `columns`")
    return table


def _stations(file: ColumnFile, stated: float | None, notes: list[str]) -> tuple[Real, Index]:
    """Rows as those of `HeaderTable.stations`, and their numbers."""
    table = _table(file, ("number", "x", "y", "elevation"), ("x",))
    known = ("number", "x", "y", "z", "depth", "elevation")
    if doubtful := [name for name in table if name not in known and name.startswith(known[1:])]:
        raise InputError(
            f"{file.path}: is `{doubtful[0]}` in m? State `columns`, of {', '.join(known)}"
        )
    notes.append(
        f"{file.path}: positions from the columns {', '.join(n for n in table if n in known)}"
    )
    zero = np.zeros_like(table["x"])
    z = table.get("z", table.get("depth", zero) - table.get("elevation", zero))
    rows = np.stack(
        [zero, z if stated is None else stated + zero, table.get("y", zero), table["x"]], 1
    )
    return rows, table.get("number", 1 + np.arange(len(zero))).astype(int)


def with_geometry_files(headers: HeaderTable, options: DataTable, notes: list[str]) -> HeaderTable:
    """Sources go to the field records in their order, and receivers to channels by number."""
    if file := options.sources:
        rows, _ = _stations(file, options.source_z, notes)
        if len(rows) != len(headers.numbers):
            raise InputError(
                f"{file.path} has {len(rows)} sources, for {len(headers.numbers)} records"
            )
        source = len(headers.stations) + headers.record
        headers = replace(headers, stations=np.vstack([headers.stations, rows]), source=source)
    if file := options.receivers:
        rows, numbers = _stations(file, options.receiver_z, notes)
        if len(set(numbers)) < len(numbers):
            raise InputError(f"{file.path} lists a receiver number twice")
        order = np.argsort(numbers)
        row = order[np.searchsorted(numbers[order], headers.channel).clip(max=len(rows) - 1)]
        # A channel that the file lacks gets no station.
        receiver = np.where(numbers[row] == headers.channel, len(headers.stations) + row, -1)
        headers = replace(headers, stations=np.vstack([headers.stations, rows]), receiver=receiver)
    return headers


def record_shifts(file: ColumnFile | None, numbers: Index, notes: list[str]) -> Real:
    """The time (s) to add to each field record's samples, by the records' `numbers`."""
    if file is None:
        return np.zeros(len(numbers))
    table = _table(file, ("record", "shift"), ("record", "shift"))
    matches = numbers[:, None] == table["record"]
    if matches.sum(axis=1).max() != 1:
        raise InputError(
            f"{file.path} must name records once each, "
            f"of those numbered {numbers.min()} to {numbers.max()}"
        )
    notes.append(f"{matches.any(axis=1).sum()} records are shifted in time")
    if absent := [f"{n:g}" for n in table["record"][~matches.any(axis=0)]]:
        notes.append(f"{file.path} also names record {', '.join(absent)}, which the data lack")
    return matches @ table["shift"]


def trace_weights(file: ColumnFile, survey: Survey) -> Real:
    """(n,), at most 1, from rows of shot, receiver and weight. 0 stands for every station."""
    names, (ns, nr) = ("shot", "receiver", "weight"), survey.shape
    table = _table(file, names, names)
    places, weight = np.array([table["shot"], table["receiver"]]), table["weight"]
    wrong = (weight < 0) | ((places % 1 != 0) | (places < 0) | (places > [[ns], [nr]])).any(axis=0)
    if wrong.any():
        row = np.argmax(wrong)
        raise InputError(
            f"{file.path}: shot {places[0, row]:g}, receiver {places[1, row]:g}, "
            f"weight {weight[row]:g}: there are {ns} shots and {nr} receivers, "
            "and no weight is negative"
        )
    shot, receiver = places.astype(int) - 1
    of_shots, of_receivers = np.ones(ns), np.ones(nr)
    whole_shot, whole_receiver = (shot >= 0) & (receiver < 0), (shot < 0) & (receiver >= 0)
    np.multiply.at(of_shots, shot[whole_shot], weight[whole_shot])
    np.multiply.at(of_receivers, receiver[whole_receiver], weight[whole_receiver])
    weights = survey.each(lambda some: of_shots[some.shot] * of_receivers[some.receiver])
    weights *= np.prod(weight[(shot < 0) & (receiver < 0)])
    trace = np.where((shot >= 0) & (receiver >= 0), survey.find(shot, receiver), -1)
    np.multiply.at(weights, trace[trace >= 0], weight[trace >= 0])
    return weights / (weights.max(initial=0) or 1)
