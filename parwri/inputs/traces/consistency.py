"""Check the job's times and frequencies against the records, and those against their repeats."""

import numpy as np

from parwri.arrays import Complex, Index, Real
from parwri.errors import Faults
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import in_files, in_memory, mute_times
from parwri.job.schema import Job
from parwri.survey.geometry import Survey
from parwri.survey.records import Records, TraceSet, ramp

_SAMPLE = 48  # the band is measured on so many traces
_REPEATS = 128  # so many pairs of repeated traces are compared
_SILENT = 1e-3  # a frequency under this fraction of the spectrum's peak has no signal
_ALIKE = 0.8  # the correlation from which two blows are the same waves
_APART = 0.05  # rad; repeats may differ by a systematic phase of this much


def _read(source: Recording | Records, rows: Index) -> list[TraceSet]:
    """Read each of these rows of the files as a set of its own."""
    if isinstance(source, Recording):
        return [each for row in rows for each in in_files(source, int(row), np.zeros(1, int))]
    return [in_memory(source, row, rows[:1]) for row in rows[:, None]]


def _sampled(source: Recording | Records) -> list[TraceSet]:
    """Read a few traces from all over the files."""
    live = np.flatnonzero(source.trace >= 0)
    draws = np.unique((np.arange(_SAMPLE) * 0.618034 % 1 * len(live)).astype(int))
    return _read(source, live[draws])


def _times(traces: list[TraceSet]) -> tuple[Real, Real]:
    first = np.array([trace.delay[0] for trace in traces])
    return first, first + [trace.dt * trace.samples.shape[1] for trace in traces]


def sampled_times(source: Recording | Records) -> tuple[Real, Real]:
    """Return the times (s) after the shot at which each of a few traces begins and ends."""
    return _times(_sampled(source))


def _spectrum(trace: TraceSet, frequency: Real) -> Complex:
    """Return a trace's spectrum. Its end is tapered, or the step would fill every frequency."""
    samples = np.nan_to_num(trace.samples[0], posinf=0, neginf=0)
    samples = samples / (np.abs(samples).max() or 1)
    times = trace.dt * np.arange(len(samples))
    samples = (samples - samples.mean()) * ramp(times[-1] - times, times[-1] / 5)
    return np.exp(2j * np.pi * np.outer(frequency, times + trace.delay[0])) @ samples


def _amplitudes(traces: list[TraceSet], frequency: Real) -> Real:
    return np.median([np.abs(_spectrum(trace, frequency)) for trace in traces], axis=0)


def _band_warnings(
    traces: list[TraceSet], wanted: Real, duration: float
) -> tuple[list[str], float]:
    """Warn of frequencies that the traces lack, and return their peak frequency (Hz) too."""
    nyquist = 0.5 / max(trace.dt for trace in traces)
    scan = np.geomspace(min(2 / duration, nyquist / 2), nyquist, 60)
    level = _amplitudes(traces, scan)
    peak, found = float(scan[np.argmax(level)]), []
    if len(wanted) and wanted.min() < 1 / duration:
        found.append(
            f"warning: {wanted.min():g} Hz has less than one period in the records, of "
            f"{duration:g} s, and cannot be measured well. They are strongest at {peak:.3g} Hz. "
            "Check `stage.frequencies`."
        )
    elif len(weak := wanted[_amplitudes(traces, wanted) < _SILENT * level.max()]):
        found.append(
            f"warning: at {', '.join(f'{f:g}' for f in weak)} Hz the records are over 60 dB under "
            f"their peak, which is at {peak:.3g} Hz. They may hold only noise there, so check "
            "`stage.frequencies`."
        )
    return found, peak


def _blow_warnings(source: Recording, first: Index, second: Index, frequency: float) -> list[str]:
    """Warn of blows at one point whose triggers differ, given pairs of their rows in the files."""
    lags = np.linspace(-2, 2, 129) / frequency
    band, sums = frequency * np.linspace(0.5, 2.5, 24), dict[tuple[int, int], list[Real]]()
    for rows in zip(first, second, strict=True):
        a, b = (_spectrum(trace, band) for trace in _read(source, np.array(rows)))
        cross = a * b.conj() / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300)
        one, other = source.numbers[source.record[list(rows)]].tolist()
        correlation = (np.exp(2j * np.pi * np.outer(lags, band)) @ cross).real
        sums.setdefault((one, other), []).append(correlation)
    for (one, other), correlations in sums.items():
        mean = np.mean(correlations, axis=0)
        lag = abs(lags[np.argmax(mean)])
        if mean.max() > _ALIKE and lag > 1 / (8 * frequency):
            return [
                f"warning: the blows of records {one} and {other} are stacked, but their triggers "
                f"differ by {1e3 * lag:.0f} ms. Move one by `data.shifts`, or leave it out by "
                "`data.exclude.records`"
            ]
    return []


def _repeat_warnings(source: Recording, frequency: float) -> list[str]:
    """Warn if repeats differ in phase alike on neighbouring traces, which noise does not cause."""
    live = np.flatnonzero(source.trace >= 0)
    if len(live) - source.survey.count < 16:
        return []
    order = live[np.argsort(source.trace[live], kind="stable")]
    repeats = np.flatnonzero(np.diff(source.trace[order]) == 0)
    # The test needs runs of neighbours, and takes them from all over the survey.
    starts = np.linspace(0, max(len(repeats) - 16, 0), _REPEATS // 16).astype(int)
    chosen = repeats[np.unique(starts[:, None] + np.arange(16))]
    # A crew repeats its blows at once, and a second survey comes after all of the first.
    records = source.record[order[[chosen, chosen + 1]]]
    if np.mean(np.abs(records[1] - records[0]) == 1) > 0.5 and len(source.numbers) > 2:
        return _blow_warnings(source, order[chosen], order[chosen + 1], frequency)
    first, second = (
        np.hstack([_spectrum(trace, np.array([frequency])) for trace in _read(source, order[rows])])
        for rows in (chosen, chosen + 1)
    )
    turns = np.angle(first * second.conj())
    common = turns[1:] * turns[:-1]
    steady = common.mean() > max(_APART**2, 3 * common.std() / np.sqrt(len(common)))
    if not (steady or np.cos(turns).mean() < 0.5):
        return []
    ends = np.cumsum([file.count for file in source.files])
    worst = chosen[np.argmax(np.abs(turns))]
    files = np.searchsorted(ends, order[[worst, worst + 1]], "right")
    names = " and ".join(dict.fromkeys(source.files[file].path.name for file in files))
    return [
        f"warning: traces of {names} repeat each other and disagree, by "
        f"{np.degrees(np.sqrt(np.mean(turns**2))):.0f}° at {frequency:.3g} Hz, and they are "
        "averaged. If they are two surveys, invert one, and make it the other's `model.baseline`"
    ]


def _check_mutes(
    job: Job, survey: Survey, span: tuple[float, float], faults: Faults, notes: list[str]
) -> None:
    offsets = survey.thinned(10_000).offsets
    before, after = job.data.mute_before, job.data.mute_after
    first = np.maximum(mute_times(before, offsets) if before else -np.inf, span[0] + 0 * offsets)
    last = np.minimum(mute_times(after, offsets) if after else np.inf, span[1])
    share = np.mean(first >= last)
    key = "data.mute_before" if before else "data.mute_after"
    text = (
        f"nothing is left of {share:.0%} of the traces, which run from {span[0]:g} to "
        f"{span[1]:g} s. Times are in s, and velocities in m/s"
    )
    if share == 1:
        faults.add(key, text)
    elif share > 0.5:
        notes.append(f"warning: {key}: {text}")


def _long_times(job: Job, duration: float) -> list[str]:
    data, wavelet = job.data, job.survey.wavelet
    times = {
        "data.taper": data.taper,
        "data.delay": data.delay,
        "data.mute_before.taper": data.mute_before and data.mute_before.taper,
        "data.mute_after.taper": data.mute_after and data.mute_after.taper,
        "data.window.before": data.window and data.window.before,
        "data.window.after": data.window and data.window.after / 2,
        "survey.wavelet.delay": wavelet and wavelet.delay,
        "stage.pick_error": job.stage[0].pick_error,
        "stage.pick_delay": job.stage[0].pick_delay,
    }
    return [
        f"warning: `{key}` is longer than the records, of {duration:g} s. Is it in ms?"
        for key, time in times.items()
        if time and abs(time) > duration
    ]


def check_records(
    job: Job, source: Recording | Records, survey: Survey, faults: Faults, notes: list[str]
) -> float:
    """Check the job against a few traces, and return the time (s) when the last one ends."""
    traces = _sampled(source)
    begins, ends = _times(traces)
    first, last = float(begins.min()), float(ends.max())
    if min(trace.samples.shape[1] for trace in traces) < 4:
        return last
    wanted = np.unique([f for stage in job.stage for f in stage.frequencies])
    warnings, peak = _band_warnings(traces, wanted, source.duration)
    notes += warnings + _long_times(job, source.duration)
    if isinstance(source, Recording):
        notes += _repeat_warnings(source, peak)
    if survey.count and (job.data.mute_before or job.data.mute_after):
        _check_mutes(job, survey, (first, last), faults, notes)
    return last
