"""Traces become spectra at exactly the job's frequencies, streamed and split across ranks.

Spikes and baselines are removed, and mutes applied, before the transform.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from parwri.arrays import Complex, Index, Mask, Real
from parwri.inputs.traces.editing import name_traces
from parwri.inputs.traces.geometry import Recording
from parwri.job.data import DataTable, Mute
from parwri.parallel.comm import Comm, share
from parwri.survey.gathers import Spectra, find_frequency
from parwri.survey.geometry import Survey
from parwri.survey.records import Records, StoredSpectra, TraceSet, kernel, ramp, to_spectra
from parwri.timing import clock

_SAMPLES = 2**20  # so many samples of the traces in memory are taken at once
_GAP = 32  # so many traces are quicker to read than to skip
_SPIKE = 6.0  # a spike is so many times the samples 2 to 5 away, and the trace's typical size
_MOST_SPIKES = 5
MOST_GAIN = 2.0  # nepers, by which damping may amplify what precedes the shot without a warning


def in_memory(source: Records, rows: Index, trace: Index) -> TraceSet:
    samples, delay = np.array(source.samples[rows], float), np.full(len(rows), source.delay)
    return TraceSet(trace, samples, delay, source.dt)


def in_files(source: Recording, start: int, numbers: Index) -> Iterator[TraceSet]:
    """Read the files' traces from `start` on, under these `numbers`, skipping those of −1."""
    options, stop, first = source.options, start + len(numbers), 0
    for file in source.files:
        for rows, traces in file.blocks(max(start - first, 0), min(stop - first, file.count)):
            trace = numbers[first + rows.start - start : first + rows.stop - start]
            samples, delay = traces.amplitudes(), source.shifts[source.record[first:][rows]]
            if options.delay is None:
                delay += file.delays(traces, options.headers.delay)
            else:
                delay += options.delay
            intervals, lengths = file.intervals(traces), file.lengths(rows)
            for dt, length in np.unique(np.c_[intervals, lengths][trace >= 0], axis=0):
                alike = (trace >= 0) & (intervals == dt) & (lengths == length)
                part = samples if alike.all() else samples[alike]
                yield TraceSet(trace[alike], part[:, : int(length)], delay[alike], dt)
        first += file.count


def blocks(source: Recording | Records, world: Comm) -> Iterator[TraceSet]:
    """Yield this rank's share of the traces that are in use."""
    if isinstance(source, Recording):
        own = share(len(source.trace), world.size, world.rank)
        yield from in_files(source, own.start, source.trace[own])
        return
    used = np.flatnonzero(source.trace >= 0)
    mine = used[share(len(used), world.size, world.rank)]
    step = _SAMPLES // max(source.samples.shape[1], 1) + 1
    for some in np.split(mine, np.arange(step, len(mine), step)):
        yield in_memory(source, some, source.trace[some])


def _merged(sets: list[TraceSet]) -> list[TraceSet]:
    """Merge the sets that have the same sampling."""
    alike: dict[tuple[float, int], list[TraceSet]] = {}
    for each in sets:
        alike.setdefault((each.dt, each.samples.shape[1]), []).append(each)
    merged = []
    for some in alike.values():
        traces, samples, delay, dt = zip(*some, strict=True)
        merged.append(TraceSet(np.hstack(traces), np.vstack(samples), np.hstack(delay), dt[0]))
    return merged


class TraceIndex:
    """This reads chosen traces of the survey, however the `source` is sorted."""

    def __init__(self, source: Recording | Records) -> None:
        self._source, self._order = source, np.argsort(source.trace, kind="stable")
        self._sorted = source.trace[self._order]

    def read(self, traces: Index) -> list[TraceSet]:
        """Read every repeat of the `traces`. The sets number them by their index in `traces`."""
        first, last = (np.searchsorted(self._sorted, traces, side) for side in ("left", "right"))
        place = np.repeat(np.arange(len(traces)), last - first)
        within = np.arange(len(place)) - np.searchsorted(place, place)
        rows = self._order[first[place] + within]
        if isinstance(self._source, Records):
            return [in_memory(self._source, rows, place)]
        order, sets = np.argsort(rows), list[TraceSet]()
        for run in np.split(order, 1 + np.flatnonzero(np.diff(rows[order]) > _GAP)):
            start = int(rows[run[0]])
            numbers = np.full(rows[run[-1]] - start + 1, -1)
            numbers[rows[run] - start] = place[run]
            sets += in_files(self._source, start, numbers)
        return _merged(sets)


def despike(traces: Real) -> Mask:
    """Interpolate over spikes of one or two samples in place, and mark the traces that had any.

    A recorded wave has passed an anti-alias filter, so it cannot be that short.
    """
    found, rows = np.zeros(len(traces), bool), np.arange(len(traces))
    last, around = traces.shape[1] - 1, np.array([-5, -4, -3, -2, 2, 3, 4, 5])
    for _ in range(_MOST_SPIKES if last > 20 else 0):
        part = traces[rows] if len(rows) < len(traces) else traces
        size = np.abs(part - part[:, ::7].mean(axis=1, keepdims=True))
        at, each = size.argmax(axis=1), np.arange(len(rows))
        beside = at[:, None] + around
        beside = np.where((beside < 0) | (beside > last), at[:, None] - around, beside)
        near = part[each[:, None], beside]
        level = np.median(near, axis=1)
        height, peak = np.abs(part[each, at] - level), size[each, at]
        size[each[:, None], (at[:, None] + [-1, 0, 1]).clip(0, last)] = 0
        wave = np.abs(near - level[:, None]).max(axis=1)
        spiky = (height > _SPIKE * wave) & (peak > _SPIKE * size.mean(axis=1))
        # A trace that is nothing but one pulse is a synthetic test, not a fault.
        spiky &= (np.ptp(size, axis=1) > 0) & ((size > 0).sum(axis=1) > 10)
        if not spiky.any():
            break
        rows, at = rows[spiky], at[spiky]
        _interpolate_spikes(traces, rows, at, level[spiky], 2 * wave[spiky])
        found[rows] = True
    return found


def _interpolate_spikes(traces: Real, rows: Index, at: Index, level: Real, wave: Real) -> None:
    """Replace each spike by a line through the nearest samples that belong to the wave."""
    for row, i, middle, reach in zip(rows, at, level, wave, strict=True):
        span = np.arange(max(i - 2, 0), min(i + 3, traces.shape[1]))
        good = span[(np.abs(traces[row, span] - middle) <= reach) & (span != i)]
        traces[row, span] = np.interp(span, good, traces[row, good])


@lru_cache(maxsize=4)
def _slow_shapes(samples: int, cycles: float) -> Real:
    """Return an orthonormal basis (samples, k) for drifts of at most so many `cycles` a trace."""
    t = (np.arange(samples) + 0.5) / samples
    waves = np.cos(np.pi * np.outer(t, np.arange(min(int(2 * cycles), samples // 4) + 1)))
    return np.linalg.qr(np.column_stack([waves, t, t**2]))[0]


def remove_baseline(traces: Real, lowest: float) -> Mask:
    """Remove a bias, or drift and swell below half of the `lowest` frequency (cycles a sample).

    They leak into the band through the steps that they make at the trace's ends. So a baseline is
    taken off only where it removes most of those steps, which spares clean traces.
    """
    count = traces.shape[1]
    ends = np.r_[: (width := int(np.clip(0.1 / lowest, 1, count // 4 + 1))), count - width : count]

    def steps(values: Real) -> Real:
        return np.abs(values.reshape(-1, 2, width).mean(axis=2)).sum(axis=1)

    if count < 16:
        return np.zeros(len(traces), bool)
    shapes, edge = _slow_shapes(count, lowest * count / 2), traces[:, ends]
    weights, bias = traces @ shapes, np.median(traces[:, ::3], axis=1, keepdims=True)
    before, unbiased, smooth = (steps(edge - x) for x in (0, bias, weights @ shapes[ends].T))
    # Steps within the noise of the ends, or too small to leak, are no reason.
    rough = np.abs(np.diff(edge.reshape(-1, 2, width), axis=2)).sum(axis=(1, 2)) / width**1.5
    matters = before > np.maximum(4 * rough, 2e-3 * np.abs(traces).max(axis=1))
    drifting = matters & (smooth < np.minimum(before, unbiased) / 3)
    biased = matters & ~drifting & (unbiased < before / 3)
    traces[drifting] -= weights[drifting] @ shapes.T
    traces[biased] -= bias[biased]
    return drifting | biased


def mute_times(mute: Mute, offsets: Real) -> Real:
    return mute.time + offsets / (mute.velocity or np.inf)


def windowed(
    samples: Real, delay: Real, dt: float, offset: Real, breaks: Real | None, options: DataTable
) -> Real:
    """Apply the mutes, the taper at the record's end, and the spreading correction in time."""
    muted = options.mute_before or options.mute_after or breaks is not None
    if not (muted or options.taper or options.spreading):
        return samples
    t = delay[:, None] + dt * np.arange(samples.shape[1])
    if breaks is not None and (window := options.window):
        samples *= ramp(t - breaks[:, None] + window.before, window.before / 2)
        samples *= ramp(breaks[:, None] + window.after - t, window.after / 2)
    if mute := options.mute_before:
        samples *= ramp(t - mute_times(mute, offset)[:, None], mute.taper)
    if mute := options.mute_after:
        samples *= ramp(mute_times(mute, offset)[:, None] - t, mute.taper)
    if options.taper:
        samples *= ramp(t[:, -1:] - t, options.taper)
    if options.spreading:
        samples *= np.sqrt(np.maximum(t, 0))
    return samples


class _Collector:
    """This fills the `spectra` with the traces that the ranks read, and averages repeats."""

    def __init__(self, spectra: Spectra) -> None:
        self._spectra, self._fold = spectra, np.zeros(spectra.values.shape[1], np.int32)
        self._for_others = [(np.zeros(0, int), spectra.values[:, :0])]

    def put(self, traces: Index, values: Complex) -> None:
        """Add `values` (nf, m) to the survey's `traces`, skipping those of −1."""
        span = self._spectra.span
        own = (traces >= span.start) & (traces < span.stop)
        places = traces[own] - span.start
        for total, row in zip(self._spectra.values, values, strict=True):
            np.add.at(total, places, row[own])
        np.add.at(self._fold, places, 1)
        if not own.all():
            self._for_others.append((traces[~own], values[:, ~own]))

    def finish(self) -> Mask:
        """Send other ranks their traces, and mark all that were read. This is collective."""
        spectra, parts = self._spectra, self._for_others
        traces = np.concatenate([traces for traces, _ in parts])
        rows = (np.concatenate([x[row] for _, x in parts]) for row in range(len(spectra.values)))
        fold = self._fold + spectra.add(traces, rows)
        parts.clear()
        spectra.values[:, fold > 1] /= fold[fold > 1]
        return spectra.joined(fold > 0)


def read_stored(
    source: StoredSpectra, wanted: Sequence[tuple[float, float]], world: Comm
) -> Spectra:
    """Read the `wanted` (frequency, damping) pairs, which must be stored. This is collective."""
    found = [find_frequency(source.frequency, source.damping, pair) for pair in wanted]
    rows = [row for row in found if row is not None]
    assert len(rows) == len(wanted)
    frequency, damping = np.array(wanted).T
    spectra = Spectra.zeros(source.survey, frequency, damping, world)
    collector = _Collector(spectra)
    with world.sharing_errors(), clock.phase("io"):
        for traces, values in source.blocks(rows, world):
            collector.put(traces, values)
    collector.finish()
    return spectra


def _notes(counts: Counter[str], spiked: list[int], survey: Survey) -> list[str]:
    notes = []
    if counts["zero"] or counts["bad"]:
        notes.append(f"{counts['zero']} zero and {counts['bad']} non-finite traces are masked")
    if drifting := counts["drifting"]:
        notes.append(f"a bias or a drift below the band is taken off {drifting} traces")
    if early := counts["early"]:
        notes.append(
            f"warning: time damping amplifies what {early} traces recorded before the shot. "
            "State `data.mute_before`"
        )
    if spiked:
        chosen = np.zeros(survey.count, bool)
        chosen[spiked] = True
        notes.append(
            f"warning: spikes are bridged in {name_traces(survey, chosen)}. Look at these traces, "
            "and list any that are still bad in `data.exclude`."
        )
    return notes


def read_spectra(
    source: Recording | Records,
    frequency: Real,
    damping: Real,
    world: Comm,
    options: DataTable | None = None,
    breaks: Real | None = None,
) -> tuple[Spectra, list[str]]:
    """Return the spectra of the finite, nonzero traces, and log lines. This is collective.

    `breaks` (s), one for each of the source's traces, place the `window` of the `options`.
    """
    survey = source.survey
    options = options or (source.options if isinstance(source, Recording) else DataTable())
    spectra = Spectra.zeros(survey, frequency, damping, world)
    collector, omega = _Collector(spectra), spectra.omega
    counts, spiked = Counter[str](), []
    transform = lru_cache(4)(lambda samples, dt: kernel(samples, dt, omega))
    with world.sharing_errors(), clock.phase("io"):
        for traces, samples, delay, dt in blocks(source, world):
            finite, nonzero = np.isfinite(samples).all(axis=1), samples.any(axis=1)
            counts.update(zero=np.count_nonzero(~nonzero), bad=np.count_nonzero(~finite))
            if not (good := finite & nonzero).all():
                traces, samples, delay = traces[good], samples[good], delay[good]
            if options.condition:
                spiked += traces[despike(samples)].tolist()
                counts["drifting"] += int(remove_baseline(samples, frequency.min() * dt).sum())
            if options.mute_before is None and breaks is None:
                counts["early"] += int(np.count_nonzero(-delay * damping.max() > MOST_GAIN))
            own = None if breaks is None else breaks[traces]
            samples = windowed(samples, delay, dt, survey.where(traces).offsets, own, options)
            values = to_spectra(samples, delay, transform(samples.shape[1], dt), omega)
            collector.put(traces, values.T)
    was_read = collector.finish()
    if options.spreading:
        # A line source's far field is a point source's times √(2πi v² t/ω).
        spectra.values[:] *= options.spreading * np.sqrt(2j * np.pi / omega)[:, None]
    counts = sum(world.gather(counts), Counter[str]())
    spiked = [trace for part in world.gather(spiked) for trace in part]
    return spectra.where(was_read), _notes(counts, spiked, survey)
