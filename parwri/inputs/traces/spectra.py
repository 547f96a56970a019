"""Traces become spectra at exactly the job's frequencies, streamed and split across ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from parwri.arrays import Complex, Index, Mask, Real
from parwri.inputs.traces.cleaning import despike, remove_baseline
from parwri.inputs.traces.editing import name_traces
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.reading import blocks
from parwri.job.data import DataTable, Mute
from parwri.parallel.comm import Comm
from parwri.physics.gathers import Spectra, find_frequency
from parwri.physics.records import Records, StoredSpectra
from parwri.physics.survey import Survey
from parwri.physics.transform import kernel, ramp, to_spectra
from parwri.timing import clock


def _window(
    samples: Real, delay: Real, dt: float, offset: Real, breaks: Real | None, options: DataTable
) -> Real:
    """Mutes, the taper at the record's end, and the time part of the spreading correction."""
    muted = options.mute_before or options.mute_after or breaks is not None
    if not (muted or options.taper or options.spreading):
        return samples
    t = delay[:, None] + dt * np.arange(samples.shape[1])
    if breaks is not None and (window := options.window):
        samples *= ramp(t - breaks[:, None] + window.before, window.before / 2)
        samples *= ramp(breaks[:, None] + window.after - t, window.after / 2)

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


class _Collector:
    """Fills the `spectra` with the traces that the ranks read. Repeats are averaged."""

    def __init__(self, spectra: Spectra) -> None:
        self._spectra, self._fold = spectra, np.zeros(spectra.values.shape[1], np.int32)
        self._for_others = [(np.zeros(0, int), spectra.values[:, :0])]

    def put(self, traces: Index, values: Complex) -> None:
        """`values` (nf, m) of the survey's `traces`. Those of −1 are skipped."""
        span = self._spectra.span
        own = (traces >= span.start) & (traces < span.stop)
        places = traces[own] - span.start
        for total, row in zip(self._spectra.values, values, strict=True):
            np.add.at(total, places, row[own])
        np.add.at(self._fold, places, 1)
        if not own.all():
            self._for_others.append((traces[~own], values[:, ~own]))

    def finish(self) -> Mask:
        """Hands the other ranks theirs. Returns the survey's traces that were read. Collective."""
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
    """At the (frequency, damping) pairs `wanted`, which the `source` must have. Collective."""
    found = [find_frequency(source.frequency, source.damping, pair) for pair in wanted]
    rows = [row for row in found if row is not None]
    assert len(rows) == len(wanted)
    frequency, damping = np.array(wanted).T
    spectra = Spectra.zeros(source.survey, frequency, damping, world)
    collector = _Collector(spectra)
    with world.agreeing(), clock.phase("io"):
        for traces, values in source.blocks(rows, world):
            collector.put(traces, values)
    collector.finish()
    return spectra


@dataclass
class _Tally:
    """Of the traces that a rank has read. `spiked` lists some, and the others are counts."""

    zero: int = 0
    not_finite: int = 0
    drifting: int = 0
    early: int = 0
    spiked: list[int] = field(default_factory=list)


def _notes(tallies: list[_Tally], survey: Survey) -> list[str]:
    zero, not_finite, drifting, early = np.sum(
        [(each.zero, each.not_finite, each.drifting, each.early) for each in tallies], axis=0
    )
    notes = []
    if zero or not_finite:
        notes.append(f"{zero} zero and {not_finite} non-finite traces are masked")
    if drifting:
        notes.append(f"a bias or a drift below the band is taken off {drifting} traces")
    if early:
        notes.append(
            f"warning: time damping amplifies what {early} traces recorded before the shot. "
            "State `data.mute_before`"
        )
    spiked = np.zeros(survey.count, bool)
    spiked[[trace for each in tallies for trace in each.spiked]] = True
    if spiked.any():
        notes.append(f"warning: spikes are bridged in {name_traces(survey, spiked)}")
    return notes


def read_spectra(
    source: Recording | Records,
    frequency: Real,
    damping: Real,
    world: Comm,
    options: DataTable | None = None,
    breaks: Real | None = None,
) -> tuple[Spectra, list[str]]:
    """The spectra, without zero and non-finite traces, and lines for the log. Collective.

    `breaks` (s), one for each of the source's traces, place the `window` of the `options`.
    """
    survey = source.survey
    options = options or (source.options if isinstance(source, Recording) else DataTable())
    spectra = Spectra.zeros(survey, frequency, damping, world)
    collector, tally = _Collector(spectra), _Tally()
    omega = spectra.omega
    transform = lru_cache(4)(lambda samples, dt: kernel(samples, dt, omega))
    with world.agreeing(), clock.phase("io"):
        for traces, samples, delay, dt in blocks(source, world):
            finite, nonzero = np.isfinite(samples).all(axis=1), samples.any(axis=1)
            tally.zero += int(np.count_nonzero(~nonzero))
            tally.not_finite += int(np.count_nonzero(~finite))
            if not (good := finite & nonzero).all():
                traces, samples, delay = traces[good], samples[good], delay[good]
            if options.condition:
                tally.spiked += traces[despike(samples)].tolist()
                tally.drifting += int(
                    np.count_nonzero(remove_baseline(samples, frequency.min() * dt))
                )
            if options.mute_before is None and breaks is None:
                tally.early += int(np.count_nonzero(-delay * damping.max() > 2))
            own = None if breaks is None else breaks[traces]
            samples = _window(samples, delay, dt, survey.where(traces).offsets, own, options)
            values = to_spectra(samples, delay, transform(samples.shape[1], dt), omega)
            collector.put(traces, values.T)
    heard = collector.finish()
    if options.spreading:
        # A line source's far field is a point source's times √(2πi v² t/ω).
        spectra.values[:] *= options.spreading * np.sqrt(2j * np.pi / omega)[:, None]
    return spectra.where(heard), _notes(world.gather(tally), survey)
