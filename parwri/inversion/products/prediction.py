"""The traces that a result predicts.

The traces of a unit wavelet come from damped frequencies, so that late arrivals do not wrap around.
The wavelet is fitted at real ones, as the inversion fits it, and so is not amplified with time.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Complex, Index, Real
from parwri.inversion.batches.fit import compare
from parwri.inversion.products.finished import Finished, undamped
from parwri.inversion.products.passband import record_times
from parwri.physics.gathers import Spectra
from parwri.physics.passband import Passband
from parwri.physics.stand_in import StandIn
from parwri.physics.survey import Survey
from parwri.physics.transform import ramp
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import Meshes
from parwri.result import Log

_WRAP = 30.0  # what arrives a period late is damped by this factor
_CHUNK = 8  # frequencies that share a mesh and a sum over wavenumbers, or one for each rank


@dataclass(frozen=True, eq=False)
class Synthetics:
    """All in the `band`, at frequencies that are 1/`period` (s) apart.

    spectra: the predicted ones, with the recorded gains. wavelet: (nf, ns), for their sources.
    misfit: (nf,), as a result's. spreading: the speed (m/s) by which the job makes line sources.
    """

    band: Passband
    period: float
    spectra: Spectra
    wavelet: Complex
    misfit: Real
    spreading: float | None = None

    def in_time(self, values: Complex, delay: Real, dt: float, samples: int) -> Real:
        """(m, samples) from `values` (nf, m), for traces that begin at each `delay` (s)."""
        omega = self.spectra.omega
        shifted = values * np.exp(-1j * np.outer(omega, delay))
        waves = np.exp(-1j * np.outer(omega, dt * np.arange(samples)))
        return (shifted.T @ waves).real * 2 / self.period

    def traces(self, places: Index, delay: Real, dt: float, samples: int) -> Real:
        """Of these of this rank's traces, as they would be recorded."""
        values = self.spectra.values[:, places]
        if self.spreading is None:
            return self.in_time(values, delay, dt, samples)
        values = values / (self.spreading * np.sqrt(2j * np.pi / self.spectra.omega)[:, None])
        times = np.maximum(delay[:, None] + dt * np.arange(samples), 1 / self.band.high)
        return self.in_time(values, delay, dt, samples) / np.sqrt(times)


def _damped_data(finished: Finished, cluster: Cluster, spectra: Spectra, rough: bool) -> Complex:
    earth, medium = finished.problem.earth, finished.medium
    meshes = Meshes.of(finished.problem.job, earth)
    step, parts = max(_CHUNK, cluster.world.size), []
    for first in range(0, len(spectra.frequency), step):
        some = spectra.select(range(len(spectra.frequency))[first : first + step])
        mesh = meshes.matched(some.frequency.max()) if rough else meshes.full
        summed = earth.point_sources and not rough
        parts.append(cluster.unit_data(earth.acoustics(mesh, medium), some, medium, summed))
    data = np.concatenate(parts)
    if earth.point_sources and rough:
        data *= StandIn.of(earth.grid, medium.velocity).scales(spectra.omega, spectra.local)
    return data


def _undamping(omega: Complex, first: float, last: float, margin: float) -> Complex:
    """(nf, nf): from damped spectra to those of their traces, which end in the `margin` (s)."""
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
    """At the `survey`'s live traces, which also give the wavelet. Collective.

    `rough` ones come from coarse meshes, and from the stand-in for point sources.
    """
    earth, (first, last) = finished.problem.earth, record_times(finished.problem)
    period = last - first + band.ringing
    frequency = band.comb(period)
    observed = finished.observe(cluster, undamped(frequency), survey, log)
    spectra, passed = observed.spectra, band.gain(frequency)[:, None]
    damped = replace(spectra, damping=np.full(len(frequency), np.log(_WRAP) / period))
    unit = passed * _damped_data(finished, cluster, damped, rough)
    undamping = _undamping(damped.omega, first, last, band.ringing / 2)
    unit = undamping @ unit
    counted = observed.used & spectra.far(earth.grid, earth.point_sources)
    recorded = replace(spectra, values=passed * spectra.values)
    fit = compare(recorded, unit, finished.signature, counted)
    values = fit.wavelet[:, spectra.listed.shot] * unit / observed.gain
    spreading = finished.problem.job.data.spreading
    predicted = replace(spectra, values=values)
    wavelet = undamping @ passed * fit.wavelet  # undamping has tilted the filter in time
    return Synthetics(band, period, predicted, wavelet, fit.misfit, spreading)


def with_shots(survey: Survey, chosen: Index, others: int) -> Survey:
    """With these sources, and so many `others` from all over it to steady the wavelet."""
    live = np.flatnonzero(survey.folds()[0])
    live = live[np.lexsort(survey.sources[live].T)]
    spread = live[((np.arange(others) + 0.5) * len(live) / max(others, 1)).astype(int)]
    return survey.with_stations(np.union1d(chosen, spread), np.arange(len(survey.receivers)))
