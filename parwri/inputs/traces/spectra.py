"""Traces become spectra at exactly the job's frequencies, streamed and split across ranks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parwri.arrays import Index, Real
from parwri.inputs.traces.cleaning import despike, remove_baseline
from parwri.inputs.traces.editing import name_traces
from parwri.inputs.traces.geometry import Recording
from parwri.job.data import DataTable, Mute
from parwri.parallel.comm import Comm, share
from parwri.physics.survey import Records, Spectra
from parwri.physics.transform import kernel, ramp, to_spectra
from parwri.timing import clock


def _window(samples: Real, delay: Real, dt: float, offset: Real, options: DataTable) -> Real:
    """Mutes, the taper at the record's end, and the time part of the spreading correction."""
    if not (options.mute_before or options.mute_after or options.taper or options.spreading):
        return samples
    t = delay[:, None] + dt * np.arange(samples.shape[1])

    def line(mute: Mute) -> Real:
        return mute.time + offset[:, None] / (mute.velocity or np.inf)

    if mute := options.mute_before:
        samples *= ramp(t - line(mute), mute.taper)
    if mute := options.mute_after:
        samples *= ramp(line(mute) - t, mute.taper)
    if options.taper:
        samples *= ramp(t[:, -1:] - t, options.taper)
    if options.spreading:
        samples *= np.sqrt(np.maximum(t, 0))
    return samples


class TraceSet(NamedTuple):
    """Traces (n, nt) of the `pairs` shot × nr + receiver, `dt` (s) apart from each `delay` (s)."""

    pairs: Index
    samples: Real
    delay: Real
    dt: float


def blocks(source: Recording | Records, world: Comm) -> Iterator[TraceSet]:
    """This rank's share of the traces that are in use."""
    if isinstance(source, Records):
        mask = source.survey.mask
        for shot in range(len(mask))[share(len(mask), world.size, world.rank)]:
            live = np.flatnonzero(mask[shot])
            samples = np.array(source.samples[shot][live], float)
            yield TraceSet(
                shot * mask.shape[1] + live, samples, np.full(len(live), source.delay), source.dt
            )
        return
    options, own, first = source.options, share(len(source.pairs), world.size, world.rank), 0
    for file in source.files:
        for rows, traces in file.blocks(
            max(own.start - first, 0), min(own.stop - first, file.count)
        ):
            pairs, samples = source.pairs[first:][rows], traces.amplitudes()
            delay = source.shifts[source.record[first:][rows]] + (
                file.delays(traces, options.headers.delay)
                if options.delay is None
                else options.delay
            )
            intervals, lengths = file.intervals(traces), file.lengths(rows)
            for dt, length in np.unique(np.c_[intervals, lengths][pairs >= 0], axis=0):
                alike = (pairs >= 0) & (intervals == dt) & (lengths == length)
                part = samples if alike.all() else samples[alike]
                yield TraceSet(pairs[alike], part[:, : int(length)], delay[alike], dt)
        first += file.count


def read_spectra(
    source: Recording | Records,
    frequency: Real,
    damping: Real,
    world: Comm,
    options: DataTable | None = None,
) -> tuple[Spectra, list[str]]:
    """The spectra, with zero and non-finite traces masked, and lines for the log."""
    survey = source.survey
    options = options or (source.options if isinstance(source, Recording) else DataTable())
    omega, offsets = 2 * np.pi * frequency + 1j * damping, survey.offsets.ravel()
    values = np.zeros((survey.mask.size, len(omega)), complex)
    (fold, spiked), counts = np.zeros((2, survey.mask.size), np.int16), np.zeros(4, int)
    transform = lru_cache(4)(lambda samples, dt: kernel(samples, dt, omega))
    with world.agreeing(), clock.phase("io"):
        for pairs, samples, delay, dt in blocks(source, world):
            finite, nonzero = np.isfinite(samples).all(axis=1), samples.any(axis=1)
            counts[:2] += np.sum(~nonzero), np.sum(~finite)
            if not (good := finite & nonzero).all():
                pairs, samples, delay = pairs[good], samples[good], delay[good]
            if options.condition:
                spiked[pairs[despike(samples)]] = 1
                counts[2] += remove_baseline(samples, frequency.min() * dt).sum()
            counts[3] += np.sum(-delay * damping.max() > 2) * (options.mute_before is None)
            samples = _window(samples, delay, dt, offsets[pairs], options)
            np.add.at(
                values, pairs, to_spectra(samples, delay, transform(samples.shape[1], dt), omega)
            )
            np.add.at(fold, pairs, 1)
    values, fold, spiked, counts = (world.sum(x) for x in (values, fold, spiked, counts))
    values /= np.maximum(fold, 1)[:, None]
    if options.spreading:
        # A line source's far field is a point source's times √(2πi v² t/ω).
        values *= options.spreading * np.sqrt(2j * np.pi / omega)
    notes = [f"{counts[0]} zero and {counts[1]} non-finite traces are masked"]
    notes += [f"a bias or a drift below the band is taken off {counts[2]} traces"] * bool(counts[2])
    if counts[3]:
        notes.append(
            f"warning: time damping amplifies what {counts[3]} traces recorded before the shot. "
            "State `data.mute_before`"
        )
    if spiked.any():
        named = name_traces(survey, spiked.reshape(survey.mask.shape) > 0)
        notes.append(f"warning: spikes are bridged in {named}")
    survey = replace(survey, mask=fold.reshape(survey.mask.shape) > 0)
    return Spectra(survey, frequency, damping, values.T.reshape(-1, *survey.mask.shape)), notes
