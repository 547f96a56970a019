"""Data modelled in the job's true model, as spectra or as traces."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Array, Complex, Real, energy
from parwri.inputs.problem import Problem
from parwri.methods.signature import Signature
from parwri.physics.gathers import Spectra
from parwri.physics.mesh import Mesh
from parwri.physics.transform import ramp, to_traces
from parwri.physics.wavelet import Impulse, Ricker, Sampled
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import full_mesh, matched_nodes
from parwri.tables import suits_a_table

_WRAP = 50.0  # what arrives a period late is damped by this factor
_SILENT = 1e-3  # of the wavelet's peak amplitude


def _model(
    problem: Problem, cluster: Cluster, mesh: Mesh, frequency: Real, damping: Real
) -> Spectra:
    true, survey = problem.earth.true, problem.survey
    assert true is not None
    # Reciprocity is exact.
    solved = survey.with_fewest_sources()
    spectra = Spectra.zeros(solved, frequency, damping, cluster.world)
    speeds = float(true.velocity.min()), float(true.velocity.max())
    acoustics = replace(problem.earth.acoustics(mesh, true), speeds=speeds)
    values = cluster.unit_data(acoustics, spectra, true, problem.earth.point_sources)
    spectra = replace(spectra, values=values).onto(survey)
    wavelets = Signature(wavelet=problem.true_wavelet).spectra(spectra.omega, spectra.local)
    spectra.values[:] *= wavelets[:, spectra.local.shot]
    return spectra


def _white_noise(spectra: Spectra, random: np.random.Generator) -> Complex:
    """At this rank's traces. Every rank draws for all, so that their count does not matter."""
    survey, parts = spectra.survey, [np.zeros(0, complex)]
    # By pairs, leaving traces out does not change the noise of the others.
    by_pairs = suits_a_table(survey.shape, survey.count)
    for shot in range(spectra.own.stop):
        receivers = survey.receivers_of(shot)
        count = len(survey.receivers) if by_pairs else len(receivers)
        drawn = random.standard_normal((count, 2)).view(complex)[:, 0]
        if shot >= spectra.own.start:
            parts.append(drawn[receivers] if by_pairs else drawn)
    return np.concatenate(parts)


def model_spectra(
    problem: Problem, cluster: Cluster, wanted: Sequence[tuple[float, float]]
) -> Spectra:
    """At the (frequency, damping) pairs `wanted`, with the job's noise."""
    job, (frequency, damping) = problem.job, np.array(wanted).T
    spectra = _model(
        problem,
        cluster,
        full_mesh(job, problem.earth.grid, job.synthetic.refine),
        frequency,
        damping,
    )
    if job.synthetic.snr is not None:
        for values, pair in zip(spectra.values, wanted, strict=True):
            # Seeded by the frequency, so that its noise does not depend on the job's other ones.
            random = np.random.default_rng([job.synthetic.seed, *(round(1e6 * x) for x in pair)])
            noise = _white_noise(spectra, random)
            signal, drawn = cluster.world.sum(np.array([energy(values), energy(noise)]))
            values += noise * 10 ** (-job.synthetic.snr / 20) * np.sqrt(signal / drawn)
    return spectra


@dataclass(frozen=True)
class Sampling:
    """Traces of `samples` samples, `dt` (s) apart, that hold frequencies up to `top` (Hz)."""

    dt: float
    samples: int
    top: float


def _envelope(values: Array) -> Real:
    """Of one wavelet's `values` (m,), or of each shot's (m, ns)."""
    return np.abs(values).reshape(len(values), -1).max(axis=1)


def trace_sampling(problem: Problem) -> Sampling:
    """Where the job leaves them open: the wavelet's whole band, and time to cross the grid."""
    earth, wavelet, options = problem.earth, problem.true_wavelet, problem.job.synthetic
    assert earth.true is not None
    slowest = float(earth.true.velocity.min())
    top, length = slowest / max(earth.grid.spacing) * options.refine / 4, 0.0
    if isinstance(wavelet, Ricker):
        top, length = 3.2 * wavelet.peak, wavelet.delay + 1 / wavelet.peak
    elif isinstance(wavelet, Sampled):
        # A noisy wavelet has no end to its band, so refine the grid at most twofold for it.
        scan = np.linspace(0, min(0.5 / np.diff(wavelet.times).max(), 2 * top), 512)
        amplitude = _envelope(wavelet.spectrum(2 * np.pi * scan + 0j))
        top = float(scan[amplitude >= _SILENT * amplitude.max()].max())
        size = _envelope(wavelet.values)
        length = float(wavelet.times[size >= _SILENT * size.max()].max())
    dt = options.dt or next(
        (dt for dt in (4e-3, 2e-3, 1e-3, 5e-4, 1e-4, 1e-5) if dt * top <= 0.25), 1e-6
    )
    duration = options.duration or 1.2 * math.dist(
        earth.grid.origin, earth.grid.end
    ) / slowest + max(length, 0)
    return Sampling(dt, round(duration / dt) + 1, min(top, 0.5 / dt))


def model_traces(problem: Problem, cluster: Cluster, sampling: Sampling) -> Iterator[Real]:
    """Each shot's traces (n, samples), on rank 0. The solves are done before this returns.

    Damping the frequencies keeps late arrivals from wrapping around. Frequencies too high for
    the job's grid are modelled on a finer one.
    """
    job, earth, survey = problem.job, problem.earth, problem.survey
    assert earth.true is not None
    times = sampling.dt * np.arange(sampling.samples)
    # The margin also holds what a wavelet emits before t = 0.
    period = 1.2 * times[-1] + 12 / sampling.top
    frequency = (np.arange(math.ceil(sampling.top * period)) + 0.5) / period
    damping = np.full(len(frequency), np.log(_WRAP) / period)
    full, parts = full_mesh(job, earth.grid, job.synthetic.refine), []
    chunk = max(8, cluster.world.size)
    for rows in (slice(i, i + chunk) for i in range(0, len(frequency), chunk)):
        nodes = matched_nodes(earth.grid, float(earth.true.velocity.min()), frequency[rows].max())
        mesh = replace(full, inner=tuple(map(max, nodes, full.inner)))
        parts.append(_model(problem, cluster, mesh, frequency[rows], damping[rows]).values)
    edge = 0.5 if isinstance(problem.true_wavelet, Impulse) else 0.1
    values = np.concatenate(parts) * ramp(1 - frequency / sampling.top, edge)[:, None]
    spectra = Spectra(survey, frequency, damping, values, cluster.world).whole_on_root()
    if spectra is None:
        return iter(())
    gathers, omega = spectra.gathers, spectra.omega

    def clean() -> Iterator[Real]:
        return (to_traces(gather.values, omega, times) for gather in gathers)

    if job.synthetic.snr is None:
        return clean()
    rms = math.sqrt(sum(np.sum(shot**2) for shot in clean()) / (survey.count * len(times)))
    random = np.random.default_rng(job.synthetic.seed)
    return (
        shot + random.normal(0, rms * 10 ** (-job.synthetic.snr / 20), shot.shape)
        for shot in clean()
    )
