"""Traces become spectra at exactly the job's frequencies, streamed and split across ranks."""

from dataclasses import replace

import numpy as np

from parwri.arrays import Real
from parwri.inputs.traces.geometry import Recording
from parwri.job.data import DataTable, Mute
from parwri.parallel.comm import Comm, share
from parwri.physics.survey import Spectra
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


def read_spectra(
    recording: Recording, frequency: Real, damping: Real, world: Comm
) -> tuple[Spectra, str]:
    """The spectra, with zero and non-finite traces masked, and a line for the log."""
    survey, options = recording.survey, recording.options
    omega = 2 * np.pi * frequency + 1j * damping
    values = np.zeros((len(omega), survey.mask.size), complex)
    fold, bad = np.zeros(survey.mask.size, np.int32), np.zeros(2, int)
    own, first = share(len(recording.pairs), world.size, world.rank), 0
    with world.agreeing(), clock.phase("io"):
        for file in recording.files:
            assert file.dt is not None
            transform = kernel(file.samples, file.dt, omega)
            for rows, traces in file.blocks(
                max(own.start - first, 0), min(own.stop - first, file.count)
            ):
                pairs, samples = recording.pairs[first:][rows], traces.samples()
                finite, nonzero = np.isfinite(samples).all(axis=1), samples.any(axis=1)
                bad += np.sum(~nonzero & (pairs >= 0)), np.sum(~finite & (pairs >= 0))
                good = finite & nonzero & (pairs >= 0)
                pairs, delay = pairs[good], file.delays(traces, options.headers.delay)[good]
                shot, receiver = np.divmod(pairs, len(survey.receivers))
                offset = np.linalg.norm(
                    survey.sources[shot, 1:] - survey.receivers[receiver, 1:], axis=1
                )
                samples = _window(samples[good], delay, file.dt, offset, options)
                np.add.at(values.T, pairs, to_spectra(samples, delay, transform, omega))
                np.add.at(fold, pairs, 1)
            first += file.count
    values, fold, bad = world.sum(values), world.sum(fold), world.sum(bad)
    values /= np.maximum(fold, 1)
    if options.spreading:
        # A line source's far field is a point source's times √(2πi v² t/ω).
        values *= (options.spreading * np.sqrt(2j * np.pi / omega))[:, None]
    survey = replace(survey, mask=fold.reshape(survey.mask.shape) > 0)
    spectra = Spectra(survey, frequency, damping, values.reshape(-1, *survey.mask.shape))
    return spectra, f"{bad[0]} zero and {bad[1]} non-finite traces are masked"
