"""This module predicts a result's traces.

The traces of a unit wavelet come from damped frequencies, so that late arrivals do not wrap around.
The wavelet is fitted at real ones, as the inversion fits it, and so is not amplified with time.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parwri.arrays import Complex, Index, Mask, Real, complex_median
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import in_files
from parwri.io.atomic import replacing
from parwri.io.traces.write import copy_traces
from parwri.misfits.wavelet import compare, equal_gains
from parwri.planning.cluster import Cluster
from parwri.planning.plan import Meshes
from parwri.products.finished import Finished, as_pairs, record_times
from parwri.result import Log
from parwri.simulation.point_sources import PointSourceCorrection
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.survey.records import ramp
from parwri.survey.wavelet import Passband

_WRAP = 30.0  # what arrives a period late is damped by this factor
_CHUNK = 8  # frequencies that share a mesh and a sum over wavenumbers, or one for each rank


@dataclass(frozen=True, eq=False)
class Synthetics:
    """These are the predicted `spectra` in a `band`, with the recorded gains, 1/`period` (s) apart.

    The sources have the `wavelet` (nf, ns), and the `misfit` (nf,) is defined as a result's is.
    `spreading` is the speed (m/s) with which the job turns its traces into those of line sources.
    `recorded` holds the spectra that the wavelet was fitted to.
    """

    band: Passband
    period: float
    spectra: Spectra
    wavelet: Complex
    misfit: Real
    spreading: float | None = None
    recorded: Spectra | None = None

    def in_time(self, values: Complex, delay: Real, dt: float, samples: int) -> Real:
        """Turn `values` (nf, m) into traces (m, samples) that begin at each `delay` (s)."""
        omega = self.spectra.omega
        shifted = values * np.exp(-1j * np.outer(omega, delay))
        waves = np.exp(-1j * np.outer(omega, dt * np.arange(samples)))
        return (shifted.T @ waves).real * 2 / self.period

    def traces(self, places: Index, delay: Real, dt: float, samples: int) -> Real:
        """Return this rank's traces at these `places`, as they would be recorded."""
        values = self.spectra.values[:, places]
        if self.spreading is None:
            return self.in_time(values, delay, dt, samples)
        values = values / (self.spreading * np.sqrt(2j * np.pi / self.spectra.omega)[:, None])
        times = np.maximum(delay[:, None] + dt * np.arange(samples), 1 / self.band.high)
        return self.in_time(values, delay, dt, samples) / np.sqrt(times)


def _damped_data(finished: Finished, cluster: Cluster, spectra: Spectra, rough: bool) -> Complex:
    earth, medium = finished.earth_at(float(spectra.damping[0])), finished.medium
    meshes, survey = Meshes.of(earth), spectra.survey
    step, parts = max(_CHUNK, cluster.world.size), []
    if not earth.point_sources:
        step = cluster.frequencies_at_once(meshes.full, survey, len(spectra.frequency), step)
    for first in range(0, len(spectra.frequency), step):
        some = spectra.select(range(len(spectra.frequency))[first : first + step])
        mesh = (meshes.matched if rough else meshes.exact)(float(some.frequency.max()))
        summed = earth.point_sources and not rough
        parts.append(cluster.predict(earth.equation(mesh, medium), some, medium, summed))
    data = np.concatenate(parts)
    if earth.point_sources and rough:
        correction = PointSourceCorrection.of(earth.grid, medium, earth.surface)
        data *= correction.scales(spectra.omega, spectra.local)
    return data


def _undamping(omega: Complex, first: float, last: float, margin: float) -> Complex:
    """Return the (nf, nf) map from damped to plain spectra, for traces with a `margin` (s)."""
    period = last - first + 2 * margin
    count = math.ceil(2 * omega.real.max() * period / np.pi)
    times = first - margin + period * (np.arange(count) + 0.5) / count
    window = ramp(times - first + margin, margin) * ramp(last + margin - times, margin)
    forth = np.exp(1j * np.outer(omega.real, times)) * window / count
    return forth @ np.exp(-1j * np.outer(times, omega))


def predict(
    finished: Finished,
    cluster: Cluster,
    band: Passband,
    survey: Survey,
    log: Log,
    rough: bool = False,
) -> Synthetics:
    """Predict the `survey`'s live traces, which also give the wavelet. This is collective.

    A `rough` prediction uses coarse meshes and the point-source correction.
    """
    earth, (first, last) = finished.earth, record_times(finished, cluster.world)
    period = last - first + band.ringing
    frequency = band.frequencies(period)
    observed = finished.observe(cluster, as_pairs(frequency), survey, log)
    spectra, passed = observed.spectra, band.gain(frequency)[:, None]
    damped = replace(spectra, damping=np.full(len(frequency), np.log(_WRAP) / period))
    unit = passed * _damped_data(finished, cluster, damped, rough)
    undamping = _undamping(damped.omega, first, last, band.ringing / 2)
    unit = undamping @ unit
    near = earth.full_mesh(frequency=band.low).near_field
    counted = observed.used & spectra.far(earth.grid, earth.point_sources, near)
    recorded = replace(spectra, values=passed * spectra.values)
    fit = compare(
        recorded,
        unit,
        finished.signature,
        counted,
        gains=equal_gains(recorded) if finished.by_surface_waves else None,
    )
    values = fit.wavelet[:, spectra.listed.shot] * unit / observed.gain
    spreading = finished.dataset.options.spreading
    predicted = replace(spectra, values=values)
    wavelet = undamping @ passed * fit.wavelet  # undamping has tilted the filter in time
    return Synthetics(band, period, predicted, wavelet, fit.misfit, spreading, recorded)


def with_shots(survey: Survey, chosen: Index, others: int) -> Survey:
    """Keep the `chosen` sources, and so many `others` from all over to steady the wavelet."""
    live = np.flatnonzero(survey.folds()[0])
    live = live[np.lexsort(survey.sources[live].T)]
    spread = live[((np.arange(others) + 0.5) * len(live) / max(others, 1)).astype(int)]
    return survey.with_stations(np.union1d(chosen, spread), np.arange(len(survey.receivers)))


def on_root(prediction: Synthetics) -> Synthetics | None:
    """Gather all ranks' traces on rank 0. This is collective."""
    spectra = prediction.spectra.whole_on_root()
    return None if spectra is None else replace(prediction, spectra=spectra)


def write_predicted(
    prediction: Synthetics, source: Recording, path: Path, shots: Index | None, residual: bool
) -> tuple[int, list[str]]:
    """Write the traces of these `shots`, or of all, in the order of the recorded files.

    A trace that is not modelled is zero. Return the number of modelled traces, and any warnings.
    """
    places = np.append(source.survey.places_in(prediction.spectra.survey), -1)[source.trace]
    kept: Mask = np.ones(len(places), bool)
    if shots is not None:
        chosen = source.survey.each(lambda some: np.isin(some.shot, shots))
        kept = np.append(chosen, False)[source.trace]
    length = max(file.samples for file in source.files)

    def samples(run: slice) -> Real:
        found = np.zeros((run.stop - run.start, length))
        rows = np.where(kept[run] & (places[run] >= 0), np.arange(len(found)), -1)
        for row, recorded, delay, dt in in_files(source, run.start, rows):
            traces = prediction.traces(places[run][row], delay, dt, recorded.shape[1])
            if residual:
                finite = np.nan_to_num(recorded, posinf=0, neginf=0)
                traces = prediction.band.filtered(finite, dt) - traces
            found[row, : traces.shape[1]] = traces
        return found

    warnings = copy_traces(source.files, path, samples=samples, kept=kept)
    return int(np.sum(kept & (places >= 0))), warnings


def write_wavelet(prediction: Synthetics, dt: float, each: bool, path: Path) -> None:
    """Write rows of a time and a value. With `each`, every source has a column of values."""
    survey, band = prediction.spectra.survey, prediction.band
    values = prediction.wavelet[:, np.argsort(survey.labels[0])]
    names = [f"shot_{number}" for number in np.sort(survey.labels[0])]
    if survey.reciprocal or not each:
        values, names = complex_median(values)[:, None], ["value"]
    first = -dt * round(band.ringing / 2 / dt)
    samples = round(prediction.period / dt)
    waves = prediction.in_time(values, np.full(len(names), first), dt, samples)
    table = np.column_stack([first + dt * np.arange(samples), waves.T])
    with replacing(path) as partial:
        np.savetxt(partial, table, "%.9g", ",", header=",".join(["time", *names]), comments="")
