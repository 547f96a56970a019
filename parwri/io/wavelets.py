"""Read source wavelets from a table, an .npy file or a trace file."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import DISTRUST, InputError
from parwri.io.models.formats import holds_traces
from parwri.io.models.plain import is_npy, open_npy
from parwri.io.text.cells import Heading, read_head, words_of
from parwri.io.text.tables import Cells, Columns, check_rows, factor, find_cells, unit_warnings
from parwri.io.traces.blocks import IGNORED_TIMES
from parwri.io.traces.formats import open_traces
from parwri.units import SECONDS

_EACH = "For a column or a trace for each shot, state `each = true`"


@dataclass(frozen=True, eq=False)
class Waveforms:
    """This holds k wavelets as `values` (nt, k), with their `times` (s) and k `shots` if known."""

    times: Real | None
    values: Real
    shots: Columns | None = None
    warnings: list[str] = field(default_factory=list)


def _named(path: Path, name: str, numbers: Real) -> Columns:
    return Columns(path, {name: numbers}, np.ones(len(numbers), int))


def _from_traces(path: Path, dt: float | None) -> Waveforms:
    file = open_traces(path, dt=dt)
    if file.count * file.samples > 2**26:
        raise InputError(f"{path} has {file.count} traces, which is too many for wavelets")
    traces = file.traces(0, file.count)
    delays, intervals = file.delays(traces), file.intervals(traces)
    if np.ptp(delays) or np.ptp(intervals):
        raise InputError(f"{path}: its traces differ in their delay or their interval")
    records = traces.field("fldr").astype(float)
    shots = _named(path, "record", records) if len(set(records)) == file.count > 1 else None
    times = delays[0] + intervals[0] * np.arange(file.samples)
    warnings = [
        f"warning: {path}: the wavelet's {meaning} (`{name}`) is {traces.field(name)[0]} ms, and "
        "is ignored. A wavelet at the wrong time biases the velocities: put any shift into "
        f"`delrt`, and clear this header. {DISTRUST}"
        for name, meaning in IGNORED_TIMES.items()
        if traces.field(name).any()
    ]
    return Waveforms(times, traces.amplitudes().T, shots, warnings)


def from_array(table: Real, timed: bool, each: bool) -> Waveforms:
    """Split an array into a time column, if `timed`, and values. One wavelet may be transposed."""
    table = table.reshape(len(table), -1)
    if not each and len(table) == 1 + timed < table.shape[1]:
        table = table.T
    if not timed or table.shape[1] == 1:
        return Waveforms(None, table)
    return Waveforms(table[:, 0], table[:, 1:])


def _shots(path: Path, headings: list[Heading]) -> Columns | None:
    """Return the shots that headings such as "shot 3" or "FFID_1021" name, or None."""
    parts = [re.fullmatch(r"(\D*)(\d{1,9})", "".join(words_of(each.text))) for each in headings]
    kinds = {Heading.of(part[1]).name if part else None for part in parts}
    if len(kinds) > 1 or (kind := kinds.pop()) not in ("shot", "record", "source_station"):
        return None
    return _named(path, kind, np.array([float(part[2]) for part in parts if part]))


def _time_column(headings: list[Heading]) -> tuple[int, Heading] | None:
    for index, heading in enumerate(headings):
        words = words_of(heading.text)
        if heading.name == "time":
            return index, heading
        if len(words) == 1 and words[0] in SECONDS:
            return index, Heading(heading.text, "time", words[0])
        if heading.stem == "time":
            return index, Heading(heading.text, "time", "_".join(words[1:]))
    return None


def _from_cells(cells: Cells, timed: bool) -> Waveforms:
    path = cells.sheet.path
    check_rows(cells, cells.width)
    headings = cells.headings or [Heading("?", None, "")] * cells.width
    kept = [i for i, each in enumerate(headings) if each.text and each.name != "index"]
    kept = [i for i in kept if cells.has_numbers(i)]
    headings, table, warnings = [headings[i] for i in kept], cells.numbers(kept), []
    if (bad := ~np.isfinite(table).all(axis=1)).any():
        raise cells.sheet.fault(cells.rows[np.argmax(bad)], "a value is missing or not finite")
    time = _time_column(headings)
    if time is None and timed and len(kept) > 1:
        time = 0, replace(headings[0], name="time")
        if cells.headings is not None:
            warnings.append(f'its first column, "{headings[0].text}", is taken for the time')
    if time is None:
        return Waveforms(None, table, _shots(path, headings) if kept else None)
    index, heading = time
    warnings += unit_warnings(cells, [heading])
    others = headings[:index] + headings[index + 1 :]
    return Waveforms(
        table[:, index] * factor(path, heading),
        np.delete(table, index, axis=1),
        _shots(path, others) if others else None,
        [f"warning: {path}: {text}" for text in warnings],
    )


def checked(found: Waveforms, dt: float | None, each: bool, name: Path | str) -> Waveforms:
    """Check the wavelets and return them with their times, which `dt` (s) supplies if missing."""
    times, values = found.times, found.values
    if not values.shape[1] or (values.shape[1] > 1 and not each):
        raise InputError(
            f"{name}: a wavelet has two columns, time and value, or one with a `dt`, and this has "
            f"{values.shape[1]} columns of values. {_EACH}"
        )
    if len(values) < 2:
        raise InputError(f"{name}: a wavelet needs at least two samples")
    if times is None:
        if dt is None:
            raise InputError(f"{name} has values alone: state their interval in seconds, as `dt`")
        times = dt * np.arange(len(values))
    if not (np.isfinite(values).all() and np.isfinite(times).all()):
        raise InputError(f"{name}: a value is not finite")
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        raise InputError(
            f"{name}: the times must increase, but {times[back[0] + 1]:g} follows "
            f"{times[back[0]]:g}"
        )
    if dt is not None and not np.allclose(np.diff(times), dt, rtol=0.01, atol=0):
        raise InputError(f"{name}: its times are not {dt:g} s apart, as `dt` says")
    if not values.any(axis=0).all():
        raise InputError(f"{name}: {'a' if each else 'the'} wavelet is zero throughout")
    return replace(found, times=times)


def read_wavelet(path: str | Path, each: bool = False, dt: float | None = None) -> Waveforms:
    """Read one wavelet, or one for `each` shot. With `dt` (s), the file needs no time column."""
    path = Path(path)
    if is_npy(read_head(path)):
        stored = open_npy(path)
        if len(stored.shape) not in (1, 2):
            raise InputError(f"{path} has shape {stored.shape}; a wavelet has one column or two")
        found = from_array(np.array(stored.read(), dtype=float), dt is None, each)
    elif holds_traces(path):
        found = _from_traces(path, dt)
    else:
        found = _from_cells(find_cells(path, ("time", "value")), dt is None)
    return checked(found, dt, each, path)
