"""A job may exclude traces, or give them lower weights."""

from dataclasses import replace

import numpy as np

from parwri.arrays import Index, Mask, Real
from parwri.earth.grid import Grid
from parwri.errors import InputError
from parwri.inputs.naming import NAMES, StationLookup
from parwri.io.text.tables import Columns, Form, read_table
from parwri.job.data import ColumnFile, DataTable, Exclude
from parwri.survey.geometry import Survey

_WEIGHTS = Form((*NAMES, "weight"), [("shot", "receiver", "weight")], gaps=NAMES)


def _names_one(table: Columns, side: str) -> Mask:
    """Mark the rows that name a station. An empty cell stands for all, and so does a 0."""
    numbers = ("shot", "record") if side == "source" else ("receiver", "channel", "station")
    named = np.zeros(len(table), bool)
    for name, column in table.values.items():
        if name in (*numbers, f"{side}_station"):
            named |= np.nan_to_num(column) != 0
        elif name in (f"{side}_x", f"{side}_easting"):
            named |= np.isfinite(column)
    return named


def _complete(table: Columns, rows: Mask) -> Columns:
    """Return these rows, with only the columns that they fill."""
    some = table.where(np.flatnonzero(rows))
    filled = {name: x for name, x in some.values.items() if np.isfinite(x).all()}
    for name in ("shot", "record", "receiver", "channel"):
        if name in filled and not filled[name].any():
            del filled[name]
    return replace(some, values=filled)


def _factors(rows: Index, weights: Real, count: int) -> Real:
    factors = np.ones(count + 1)  # the rows of −1 land in the extra entry
    np.multiply.at(factors, rows, weights)
    return factors[:-1]


def trace_weights(file: ColumnFile, naming: StationLookup) -> Real:
    """Read each trace's weight, at most 1, from rows that name a shot, a receiver or both."""
    table, survey = read_table(file.path, _WEIGHTS, file.columns), naming.survey
    table.require("weight")
    if (table["weight"] < 0).any():
        raise table.fault(np.argmax(table["weight"] < 0), "a weight must not be negative")
    if len(table.values) == 1:
        table.require("shot", "receiver")
    naming.notes.extend(table.warnings)
    shot, receiver = _names_one(table, "source"), _names_one(table, "receiver")
    weights = np.full(survey.count, np.prod(table["weight"][~shot & ~receiver]))
    if len(some := _complete(table, shot & receiver)):
        weights *= _factors(survey.find(*naming.traces(some)), some["weight"], survey.count)
    if len(some := _complete(table, shot & ~receiver)):
        of_shots = _factors(naming.shots(some), some["weight"], len(survey.sources))
        weights *= survey.each(lambda part: of_shots[part.shot])
    if len(some := _complete(table, ~shot & receiver)) and "channel" in some:
        channels, which = np.unique(some["channel"], return_inverse=True)
        of_channels = np.append(_factors(which, some["weight"], len(channels)), 1)
        weights *= of_channels[naming.of_channels(channels)]
    elif len(some):
        rows = naming.receivers(some, None)
        of_receivers = _factors(rows, some["weight"], len(survey.receivers))
        weights *= survey.each(lambda part: of_receivers[part.receiver])
    return weights / (weights.max(initial=0) or 1)


def _of_field_numbers(exclude: Exclude, naming: StationLookup) -> Index:
    """Return the survey's traces that only excluded records and channels have recorded."""
    if not (exclude.records or exclude.channels):
        return np.zeros(0, int)
    if (source := naming.recording) is None:
        raise InputError("only shot records have numbers for records and channels")
    records = source.numbers[source.record]
    for name, own, listed in (
        ("record", source.numbers, exclude.records),
        ("channel", source.channel, exclude.channels),
    ):
        if len(lacking := np.setdiff1d(listed, own)):
            raise InputError(f"no trace has the {name} {lacking[0]}")
    unwanted = np.isin(records, exclude.records) | np.isin(source.channel, exclude.channels)
    return source.trace[unwanted & (source.trace >= 0)]


def apply_exclusions(naming: StationLookup, options: DataTable, grid: Grid) -> Survey:
    """Return the survey with the job's weights, and without the traces that the job excludes."""
    survey, exclude, (ns, nr) = naming.survey, options.exclude, naming.survey.shape
    shots, receivers = np.array(exclude.traces, int).reshape(-1, 2).T
    if max(0, *exclude.shots, *shots, 0) > ns or max(0, *exclude.receivers, *receivers, 0) > nr:
        raise InputError(f"there are only {ns} shots and {nr} receivers")
    used = [
        ~np.isin(1 + np.arange(ns), exclude.shots),
        ~np.isin(1 + np.arange(nr), exclude.receivers),
    ]
    if exclude.outside and survey.sources.shape[1] == grid.ndim:
        used = [used[0] & grid.contains(survey.sources), used[1] & grid.contains(survey.receivers)]
    kept = np.ones(survey.count, bool)
    if not (used[0].all() and used[1].all()):
        kept = survey.each(lambda some: used[0][some.shot] & used[1][some.receiver])
    named = survey.find(shots - 1, receivers - 1)
    kept[named[named >= 0]] = False
    kept[_of_field_numbers(exclude, naming)] = False
    if options.weights is not None:
        weights = trace_weights(options.weights, naming)
        survey, kept = replace(survey, weights=weights), kept & (weights > 0)
    if dropped := len(kept) - np.count_nonzero(kept):
        naming.notes.append(f"{dropped} traces are left out, as the job says")
    return survey.where(kept)
