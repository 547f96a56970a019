"""This module models data in a job's true model, and gets the spectra that an inversion fits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parwri.arrays import Array, Complex, Real, energy
from parwri.earth.elements import AnyMesh
from parwri.earth.mesh import Mesh
from parwri.errors import Faults, InputError
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.stages import require_points
from parwri.inputs.traces.editing import live_traces, name_stations
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import read_spectra, read_stored
from parwri.io.atomic import check_target
from parwri.io.native.data import write_data
from parwri.io.traces.blocks import SUFFIXES
from parwri.io.traces.write import check_sampling, sampling_warnings, write_traces
from parwri.job.load import stored
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.comm import Comm
from parwri.planning.cluster import Cluster, assemble
from parwri.planning.plan import matched_nodes
from parwri.result import Log, suits_a_table
from parwri.survey.gathers import Spectra
from parwri.survey.records import Records, ramp, to_traces
from parwri.survey.wavelet import Impulse, Ricker, Sampled

_LARGEST = 1e60  # of a spectrum's values. Misfits and their statistics take its fourth power.
_INTERVALS = (4e-3, 2e-3, 1e-3, 5e-4, 1e-4, 1e-5)  # s
_WRAP = 50.0  # what arrives a period late is damped by this factor
_SILENT = 1e-3  # of the wavelet's peak amplitude


def _of_truth(earth: Earth) -> Earth:
    """Return the earth whose mesh of elements follows the true model alone."""
    assert earth.true is not None
    return replace(earth, start=earth.true, current=None)


def _model(
    dataset: Dataset, earth: Earth, cluster: Cluster, mesh: AnyMesh, frequency: Real, damping: Real
) -> Spectra:
    true, survey = earth.true, dataset.survey
    assert true is not None
    # Reciprocity is exact.
    solved = survey.with_fewest_sources()
    spectra = Spectra.zeros(solved, frequency, damping, cluster.world)
    speeds = float(true.slowest.min()), float(true.velocity.max())
    # These data stand for the truth, so no window may leave anything out of them.
    equation = earth.equation(replace(mesh, margin=np.inf), true, speeds)
    values = cluster.predict(equation, spectra, true, earth.point_sources)
    spectra = replace(spectra, values=values).onto(survey)
    wavelets = WaveletEstimation(wavelet=dataset.true_wavelet).spectra(spectra.omega, spectra.local)
    spectra.values[:] *= wavelets[:, spectra.local.shot]
    return spectra


def _white_noise(spectra: Spectra, random: np.random.Generator) -> Complex:
    """Return noise for this rank's traces. It does not depend on the number of ranks."""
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
    dataset: Dataset, earth: Earth, cluster: Cluster, wanted: Sequence[tuple[float, float]]
) -> Spectra:
    """Model the `wanted` pairs of frequency (Hz) and damping (1/s), and add the job's noise."""
    options, (frequency, damping) = dataset.synthetic, np.array(wanted).T
    mesh = _of_truth(earth).full_mesh(options.refine, float(frequency.max()))
    spectra = _model(dataset, earth, cluster, mesh, frequency, damping)
    if options.snr is not None:
        scales = replace(spectra.local, balanced=True).trace_scales
        for values, pair in zip(spectra.values, wanted, strict=True):
            # Seeded by the frequency, so that its noise does not depend on the job's other ones.
            random = np.random.default_rng([options.seed, *(round(1e6 * x) for x in pair)])
            noise = _white_noise(spectra, random)
            signal, drawn = cluster.world.sum(np.array([energy(values * scales), energy(noise)]))
            values += noise / scales * 10 ** (-options.snr / 20) * np.sqrt(signal / drawn)
    return spectra


@dataclass(frozen=True)
class Sampling:
    """Traces have this many `samples`, `dt` (s) apart, and hold frequencies up to `top` (Hz)."""

    dt: float
    samples: int
    top: float


def _envelope(values: Array) -> Real:
    """Return the largest amplitude at each sample of one wavelet (m,), or of several (m, ns)."""
    return np.abs(values).reshape(len(values), -1).max(axis=1)


def trace_sampling(dataset: Dataset, earth: Earth) -> Sampling:
    """Return the job's sampling. It defaults to the wavelet's band and a crossing of the grid."""
    wavelet, options = dataset.true_wavelet, dataset.synthetic
    assert earth.true is not None
    slowest = float(earth.true.slowest.min())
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
    dt = options.dt or next((dt for dt in _INTERVALS if dt * top <= 0.25), 1e-6)
    diagonal = math.dist(earth.grid.origin, earth.grid.end)
    duration = options.duration or 1.2 * diagonal / slowest + max(length, 0)
    return Sampling(dt, round(duration / dt) + 1, min(top, 0.5 / dt))


def model_traces(
    dataset: Dataset, earth: Earth, cluster: Cluster, sampling: Sampling
) -> Iterator[Real]:
    """Return each shot's traces (n, samples) on rank 0. All solves are done before this returns.

    Damping the frequencies keeps late arrivals from wrapping around. Frequencies too high for
    the job's grid are modelled on a finer one.
    """
    options, survey = dataset.synthetic, dataset.survey
    assert earth.true is not None
    times = sampling.dt * np.arange(sampling.samples)
    # The margin also holds what a wavelet emits before t = 0.
    period = 1.2 * times[-1] + 12 / sampling.top
    frequency = (np.arange(math.ceil(sampling.top * period)) + 0.5) / period
    damping = np.full(len(frequency), np.log(_WRAP) / period)
    parts = []
    chunk = max(8, cluster.world.size)
    if not (earth.point_sources or earth.elastic):
        mesh = replace(earth.full_mesh(options.refine), margin=np.inf)
        chunk = cluster.frequencies_at_once(
            mesh, survey.with_fewest_sources(), len(frequency), chunk
        )
    for rows in (slice(i, i + chunk) for i in range(0, len(frequency), chunk)):
        mesh = _of_truth(earth).full_mesh(options.refine, frequency[rows].max())
        if isinstance(mesh, Mesh):
            nodes = matched_nodes(earth.grid, earth.true.velocity.min(), frequency[rows].max())
            mesh = replace(mesh, inner=tuple(map(max, nodes, mesh.inner)))
        parts.append(_model(dataset, earth, cluster, mesh, frequency[rows], damping[rows]).values)
    edge = 0.5 if isinstance(dataset.true_wavelet, Impulse) else 0.1
    values = np.concatenate(parts) * ramp(1 - frequency / sampling.top, edge)[:, None]
    spectra = Spectra(survey, frequency, damping, values, cluster.world).whole_on_root()
    if spectra is None:
        return iter(())
    gathers, omega = spectra.gathers, spectra.omega

    def clean() -> Iterator[Real]:
        return (to_traces(gather.values, omega, times) for gather in gathers)

    if options.snr is None:
        return clean()
    of_receivers = replace(survey, balanced=True).scales(1)[:, None]
    scales = [of_receivers[survey.receivers_of(shot)] for shot in range(len(gathers))]
    total = sum(np.sum((shot * own) ** 2) for shot, own in zip(clean(), scales, strict=True))
    rms = math.sqrt(total / (survey.count * len(times)))
    random = np.random.default_rng(options.seed)
    sigma = rms * 10 ** (-options.snr / 20)
    pairs = zip(clean(), scales, strict=True)
    return (shot + random.normal(0, sigma, shot.shape) / own for shot, own in pairs)


def simulate_spectra(problem: Problem, world: Comm) -> Spectra:
    """Model the data at `synthetic.frequencies`, or else at those that the stages need."""
    options, earth, faults = problem.job.synthetic, problem.earth, Faults()
    assert earth.true is not None
    table, wanted = "stage", problem.pairs
    if options.frequencies:
        table, wanted = "synthetic", [(f, 0.0) for f in options.frequencies]
    with world.sharing_errors():
        with faults.at(f"{problem.name}: {table}.frequencies"):
            if not wanted:
                raise InputError("there are none: add a [[stage]], or `synthetic.frequencies`")
            if not earth.elastic:
                slowest = float(earth.true.velocity.min())
                require_points(earth.grid, slowest * options.refine, max(wanted)[0])
        faults.raise_any()
    with assemble(problem, world) as cluster:
        return model_spectra(problem.dataset, earth, cluster, wanted)


def as_list(dataset: Dataset) -> bool:
    """Return whether modelled spectra are stored as a list of traces rather than as a table."""
    survey = dataset.survey
    if dataset.synthetic.listed or survey.aside is not None:
        return True
    return not suits_a_table(survey.shape, survey.count)


def write_modelled(problem: Problem, world: Comm, path: Path, log: Log) -> None:
    dataset, earth = problem.dataset, problem.earth
    world.on_root(lambda: check_target(path, (".h5", ".hdf5", *SUFFIXES)))
    if traces := path.suffix.lower() in SUFFIXES:
        sampling, faults = trace_sampling(dataset, earth), Faults()
        with world.sharing_errors():
            with faults.at(f"{problem.name}: synthetic"):
                check_sampling(sampling.dt, sampling.samples, path)
            faults.raise_any()
        log(
            f"modelling {sampling.samples} samples at {sampling.dt:g} s, "
            f"up to {sampling.top:.3g} Hz"
        )
        with assemble(problem, world) as cluster:
            shots = model_traces(dataset, earth, cluster, sampling)
    else:
        spectra = simulate_spectra(problem, world).whole_on_root()

    def write() -> None:
        if traces:
            order = dataset.synthetic.byte_order
            moved = write_traces(path, problem.survey, sampling.dt, shots, earth.floor, order)
            if moved > 0.01 * min(earth.grid.spacing):
                log(f"warning: the headers round positions by up to {moved:.2g} m")
            for warning in sampling_warnings(sampling.dt, sampling.samples):
                log(f"warning: {warning}")
        else:
            assert spectra is not None
            write_data(path, spectra, stored(problem.job), as_list(dataset), earth.point_sources)

    world.on_root(write)
    log(f"wrote {problem.survey.count} traces to {path}")


def window_breaks(dataset: Dataset, earth: Earth, world: Comm) -> Real:
    """Return the times (s) that place the windows. They are the start's, and no pick's."""
    return Traveltimes(world, earth.ground, dataset.survey)(earth.start.velocity) + dataset.delays


def _read(
    dataset: Dataset, earth: Earth, wanted: list[tuple[float, float]], cluster: Cluster, log: Log
) -> Spectra:
    source, options = dataset.source, dataset.options
    if source is None:
        return model_spectra(dataset, earth, cluster, wanted)
    if not isinstance(source, Recording | Records):
        return read_stored(source, wanted, cluster.world)
    breaks, (frequency, damping) = None, np.array(wanted).T
    if options.window is not None:
        breaks = np.zeros(source.survey.count)
        breaks[dataset.survey.places_in(source.survey)] = window_breaks(
            dataset, earth, cluster.world
        )
    spectra, notes = read_spectra(source, frequency, damping, cluster.world, options, breaks)
    for note in notes:
        log(note)
    return spectra


def observe(
    dataset: Dataset, earth: Earth, wanted: list[tuple[float, float]], cluster: Cluster, log: Log
) -> Spectra:
    """Return the `wanted` spectra, without dead traces and dead stations. This is collective."""
    spectra, survey = _read(dataset, earth, wanted, cluster, log), dataset.survey
    live = survey.taken_from(spectra.survey, live_traces(spectra))
    read = survey.taken_from(spectra.survey, np.broadcast_to(True, spectra.survey.count))
    if dead := np.count_nonzero(read) - np.count_nonzero(live):
        log(f"{dead} zero or non-finite traces are masked")
    left = survey.where(live)
    for kind, side in (("receiver", 1), ("shot", 0)):
        gone = (survey.folds()[side] > 0) & (left.folds()[side] == 0)
        if gone.any() and live.any():
            names = name_stations(survey, kind, gone)
            log(f"warning: dead, and left out: {names}. If they did record, check the file.")
    balanced = any(own is not None for own in survey.components)
    spectra = spectra.onto(replace(left.trimmed(), balanced=balanced))
    if balanced:
        spectra.values[:] *= spectra.local.trace_scales
    heard = cluster.world.sum(spectra.values.any(axis=1).astype(int))
    largest = max(cluster.world.gather(float(np.abs(spectra.values).max(initial=0))))
    with cluster.world.sharing_errors():
        if largest and not 1 / _LARGEST < largest < _LARGEST:
            raise InputError(
                f"{dataset.name}: data: the spectra reach {largest:.3g}, and their squares are "
                "beyond the range of floating point. Check the sample format, or scale the data"
            )
        if silent := [f"{f:g}" for f in spectra.frequency[heard == 0]]:
            raise InputError(
                f"{dataset.name}: data: all traces are zero or not finite at {', '.join(silent)} Hz"
            )
        if not spectra.survey.complete and dataset.mixed:
            fault = "stage.sketch: shots with dead traces cannot be mixed"
            raise InputError(f"{dataset.name}: {fault}")
    return spectra
