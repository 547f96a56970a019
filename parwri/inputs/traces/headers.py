"""Read the trace headers a block at a time, and warn of those that cannot be applied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parwri.arrays import Array, Index, Mask, Real
from parwri.errors import InputError
from parwri.io.traces.blocks import (
    FLOATS,
    IGNORED_TIMES,
    RECEIVER_DEPTH,
    TraceBlock,
    TraceFile,
    locate_field,
)
from parwri.job.data import DataTable
from parwri.parallel.comm import Sharing, share
from parwri.survey.geometry import Kind
from parwri.survey.sensors import COMPONENTS

CODES = {"pressure": 11, "vertical": 12, "crossline": 13, "inline": 14}
_KINDS: dict[int, Kind] = {12: "vertical", 13: "crossline", 14: "inline", 15: "vertical"}
_FORCES = {code: _KINDS[12 + (code - 1) % 3] for code in range(1, 10)}  # three types of source
_MOTION = range(12, 18)  # trace identification codes of geophones and accelerometers
NO_DATA = (*range(2, 11), *range(18, 42))  # dead, auxiliary, vibrator and other signals
_COORDINATES = (73, 77, 81, 85, 181, 185)  # the bytes that `scalco` scales
# Fields that parwri does not apply. They matter where they vary.
_GAINS = {
    "igc": "instrument gain",
    "nvs": "count of stacked shots",
    "tdcm": "transduction constant",
}


@dataclass(frozen=True, eq=False)
class HeaderTable:
    """This holds the headers of all files. The fields from `source` on have a value per trace.

    stations, names: each station's (water depth, z, y, x) in m, and its line and number or zeros.
    burial: each station's depth field (m), which z holds together with its elevation.
    numbers: each field record's own number. `record` counts the records in the files' order.
    longest: the greatest sample interval (s).
    source, receiver, offset: the trace's rows of `stations`, and its `offset` header (m).
    """

    stations: Real
    names: Real
    burial: Real
    numbers: Index
    longest: float
    warnings: list[str]
    source: Index
    receiver: Index
    record: Index
    channel: Index
    code: Index
    orientation: Index
    offset: Real

    @property
    def ends(self) -> tuple[Index, Index]:
        return self.source, self.receiver

    def kinds(self, used: Mask) -> tuple[Kind, Kind]:
        """Return the components of the sources and the receivers of the `used` traces."""
        receiver = _KINDS.get(int(self.code[used].min()), "pressure")
        forces = {_FORCES.get(int(code), "pressure") for code in np.unique(self.orientation[used])}
        if len(forces) != 1 or receiver == "pressure":  # marine headers orient air guns too
            return "pressure", receiver
        return forces.pop(), receiver


def _positions(traces: TraceBlock, unit: float, options: DataTable, name: str) -> Real:
    """Return the "source" or "receiver" as rows (water depth, z, y, x, line, number, depth)."""

    def length(key: str) -> Real:
        field = getattr(options.headers, f"{name}_{key}")
        on_map = key in "xy" or (field != 0 and locate_field(field)[0] in _COORDINATES)
        return unit * traces.scaled(field, "scalco" if on_map else "scalel")

    def label(key: str) -> Array:
        field = getattr(options.headers, f"{name}_{key}")
        return traces.field(field) if field else traces.own_label(f"{name}_{key}")

    water, depth, elevation, y, x = map(length, ("water_depth", "depth", "elevation", "y", "x"))
    if name == "receiver" and options.headers.receiver_depth == 0:
        depth = unit * traces.extension(RECEIVER_DEPTH)
    z = depth - elevation if options.elevation_positive == "up" else depth + elevation
    line, number = (label(key) for key in ("line", "station"))
    return np.stack([np.abs(water), z, y, x, line, number, depth], 1)


def _numbered(rows: Array) -> tuple[Real, Index]:
    """Return the distinct rows in order of first appearance, and each row's index among them."""
    rows = np.ascontiguousarray(rows + 0.0)
    keys = rows.view(f"V{8 * rows.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return rows[first[order]], np.argsort(order).astype(np.int32)[which.ravel()]


def doubts(file: TraceFile, traces: TraceBlock, options: DataTable) -> Iterator[str]:
    """Yield warnings of headers that bear on the samples, but that parwri cannot simply obey."""
    layout = file.layout
    if options.sample_format is None and traces.looks_ieee():
        yield 'the samples are labelled IBM, but look like IEEE: set data.sample_format = "ieee"'
    for name, meaning in IGNORED_TIMES.items():
        if traces.field(name).any():
            yield f"the {meaning} (`{name}`) is set, and is ignored: `data.shifts` moves records"
    lengths = traces.field("ns", signed=False)
    uniform = layout.kind != "SEG-2" and layout.lengths is None and layout.samples < 2**15
    if uniform and np.ptp(np.append(lengths[lengths > 0], layout.samples)):
        yield f"trace lengths (`ns`) contradict the file's size, which gives {layout.samples}"
    yield from file.remarks
    if options.delay is not None:
        return
    delayed = file.delays(traces, options.headers.delay)
    if layout.kind == "SEG-2" and (delayed > 0).any():
        yield (
            f"DELAY starts the traces {delayed.max():g} s after the shot. Some recorders mean "
            "before it: state `data.delay`"
        )
    scaled = np.isin(np.abs(traces.field("sctrh")), (10, 100, 1000, 10000)) & (delayed != 0)
    if layout.kind == "SEG-Y" and not layout.revision and scaled.any():
        yield "revision 0 has no time scalar, so byte 215 is ignored: state `data.delay` if need be"


@dataclass(frozen=True, eq=False)
class _HeaderBlock:
    """This holds consecutive traces, with `stations` and `records` (file, number) of their own.

    columns: a row for each field of `HeaderTable` that has a value per trace, in their order.
    warnings, gains: the file that raised each warning, and two values of each gain by sensor.
    """

    stations: Real
    records: Real
    columns: Index
    longest: float
    warnings: dict[str, str]
    gains: dict[tuple[str, int], set[int]]


def _gain_fields(file: TraceFile, traces: TraceBlock) -> list[str]:
    """List the gain fields, except those whose bytes a recorder uses for something else."""
    names = list(_GAINS)
    if file.layout.kind == "SEG-Y" and not file.layout.revision:
        names.remove("tdcm")
    if file.layout.code in FLOATS and np.abs(traces.field("trwf")).max() < 128:
        names.append("trwf")
    return names


def _read_block(
    number: int, file: TraceFile, traces: TraceBlock, options: DataTable
) -> _HeaderBlock:
    if np.isin(traces.field("counit"), (2, 3, 4)).any() and not options.has_position_files:
        raise InputError(
            f"{file.path} has its coordinates in degrees: project them to metres first"
        )
    unit = file.metres(options.unit)
    code = traces.field("trid")
    data = ~np.isin(code, NO_DATA)
    gains = _gain_fields(file, traces)
    ends = [_positions(traces, unit, options, name) for name in ("source", "receiver")]
    if not (np.abs(ends) < 1e12).all():
        raise InputError(f"{file.path} has coordinates that are not numbers")
    stations, station = _numbered(np.vstack(ends))
    records, record = _numbered(np.stack([0 * code + number, traces.field("fldr")], 1))
    columns = (
        *station.reshape(2, -1),
        record,
        traces.field("tracf"),
        code,
        traces.field(217) * (file.layout.kind != "SU"),
        np.rint(unit * np.abs(traces.field("offset"))),
    )
    return _HeaderBlock(
        stations,
        records,
        np.array(columns, np.int32),
        float(file.intervals(traces)[data].max(initial=0)),
        dict.fromkeys(doubts(file, traces, options), file.path.name),
        {
            (name, int(sensor)): set(np.unique(traces.field(name)[code == sensor])[:2].tolist())
            for name in gains
            for sensor in np.unique(code[data])
        },
    )


def _read_part(
    files: list[TraceFile], options: DataTable, part: int, parts: int
) -> list[_HeaderBlock]:
    own, first, blocks = share(sum(file.count for file in files), parts, part), 0, []
    for number, file in enumerate(files):
        for _, traces in file.blocks(max(own.start - first, 0), min(own.stop - first, file.count)):
            blocks.append(_read_block(number, file, traces, options))
        first += file.count
    return blocks


def _merged(tables: list[Real]) -> tuple[Real, list[Index]]:
    """Return the distinct rows of all `tables`, and where each table's rows are among them."""
    rows, which = _numbered(np.vstack(tables))
    return rows, np.split(which, np.cumsum([len(table) for table in tables[:-1]], dtype=int))


def _warnings(blocks: list[_HeaderBlock]) -> list[str]:
    found: dict[str, str] = {}
    values: dict[tuple[str, int], set[int]] = {}
    for block in blocks:
        for text, name in block.warnings.items():
            found.setdefault(text, f"{name}: {text}")
        for key, some in block.gains.items():
            values.setdefault(key, set()).update(some)
    names = {name for (name, _), some in values.items() if len(some) > 1}
    varying = [
        f"the {meaning} (`{name}`) varies from trace to trace, and is not applied"
        for name, meaning in (_GAINS | {"trwf": "weighting factor of float samples"}).items()
        if name in names
    ]
    return [*found.values(), *varying]


def read_headers(files: list[TraceFile], options: DataTable, sharing: Sharing) -> HeaderTable:
    blocks = [block for part in sharing(partial(_read_part, files, options)) for block in part]
    stations, station_rows = _merged([block.stations for block in blocks])
    records, record_rows = _merged([block.records for block in blocks])
    for block, station, record in zip(blocks, station_rows, record_rows, strict=True):
        block.columns[:2] = station[block.columns[:2]]
        block.columns[2] = record[block.columns[2]]
    columns = np.concatenate([block.columns for block in blocks], axis=1)
    places, names, burial = stations[:, :4], stations[:, 4:6], stations[:, 6]
    longest = max(block.longest for block in blocks)
    numbers = records[:, 1].astype(int)
    return HeaderTable(places, names, burial, numbers, longest, _warnings(blocks), *columns)


def with_channels(headers: HeaderTable) -> HeaderTable:
    """Number each record's traces from 1, if the files number none."""
    if headers.channel.any():
        return headers
    order = np.argsort(headers.record, kind="stable")
    channel = np.zeros_like(headers.channel)
    firsts = np.searchsorted(headers.record[order], headers.record[order])
    channel[order] = 1 + np.arange(len(order)) - firsts
    return replace(headers, channel=channel)


def choose_components(code: Index, wanted: Sequence[Kind], notes: list[str]) -> Index:
    """Return the number of each trace's component among those `wanted`, or else −1."""
    found = np.full(len(code), -1, np.int8)
    for kind in wanted:
        own = choose_component(code, kind, [])
        if (found[own] >= 0).any() or not own.any():
            raise InputError(
                f"the identification codes (`trid`) do not tell the {kind} traces from the others"
            )
        found[own] = COMPONENTS.index(kind)
    counts = ", ".join(f"{np.sum(found == COMPONENTS.index(kind))} {kind}" for kind in wanted)
    notes.append(f"traces by sensor: {counts}")
    return found


def choose_component(code: Index, wanted: str | int | None, notes: list[str]) -> Mask:
    """Mark the traces of one sensor by their identification codes: pressure, or that `wanted`."""
    present, counts = np.unique(code[~np.isin(code, NO_DATA)], return_counts=True)
    listed = ", ".join(f"{n} of code {c}" for c, n in zip(present, counts, strict=True))
    motion = [int(c) for c in present if c in _MOTION]
    chosen = [int(c) for c in present if c not in motion]
    # Beside the standard's codes, a recorder's own mark its auxiliary channels.
    if any(0 <= c <= _MOTION[-1] for c in present):
        chosen = [c for c in chosen if 0 <= c <= _MOTION[-1]]
    if isinstance(wanted, int):
        chosen = [wanted]
    elif wanted not in (None, "pressure") and max(present, default=0) > 1:
        chosen = [CODES[str(wanted)]]
    elif wanted is None and not chosen and len(motion) > 1:
        raise InputError(
            f"the traces are geophone components ({listed}): choose one as `data.component`"
        )
    elif wanted is None and not chosen:
        chosen = motion
    used = np.isin(code, chosen)
    if len(present) and not used.any():
        raise InputError(f"no trace is of the component {wanted!r}: there are {listed}")
    if len(present) > 1:
        notes.append(f"traces by sensor: {listed}; {', '.join(map(str, chosen))} is used")
    if chosen and chosen[0] in _MOTION and chosen[0] not in _KINDS:
        notes.append(
            f"warning: the headers mark the traces as rotated particle motion (code {chosen[0]}), "
            "and they are fitted as pressure. State `survey.component` if they lie along the grid."
        )
    return used
