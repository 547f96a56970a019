"""This module joins a result with the data and the physics in which it was found."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Index, Mask, Real
from parwri.earth.medium import Medium
from parwri.errors import InputError
from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.stages import require_points
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import in_files
from parwri.misfits.wavelet import WaveletEstimation
from parwri.modelling.synthetic import observe, trace_sampling
from parwri.parallel.comm import Comm
from parwri.planning.cluster import Cluster
from parwri.result import Log, Result
from parwri.simulation.windows import in_tiles
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.survey.records import Records
from parwri.survey.wavelet import Passband

_SAME_PLACE = 1e-3  # m
_WIDEST = 1000  # the greatest ratio of a band's ends. It needs about as many frequencies.


@dataclass(frozen=True, eq=False)
class Observation:
    """The inversion put the `gain` on this rank's traces, and fitted those that are `used`."""

    spectra: Spectra
    gain: Real
    used: Mask

    @property
    def fitted(self) -> Spectra:
        return self.spectra.where(self.spectra.joined(self.used))


@dataclass(frozen=True, eq=False)
class Finished:
    """This `result` has fitted these `frequencies` (Hz). The `earth` has its estimated physics."""

    dataset: Dataset
    earth: Earth
    result: Result
    frequencies: tuple[float, ...]

    @property
    def medium(self) -> Medium:
        result, arrays = self.result, self.result.arrays
        medium = Medium.of(result.velocity**-2, result.alpha, self.earth.start.law)
        for name, parameter in self.earth.physics.parameters.items():
            if parameter.dataset in arrays and f"start/{parameter.dataset}" in arrays:
                medium = medium.having(**{name: parameter.loaded(arrays[parameter.dataset])})
        return medium

    @property
    def damping(self) -> float:
        """This is the time damping (1/s) that the records need, unless the run has used less."""
        used = self.result.arrays.get("time_damping", np.zeros(1))  # Earlier results lack it.
        return min(self.dataset.damping, float(used.min()))

    def earth_at(self, damping: float) -> Earth:
        """Return the earth for waves with this positive time `damping` (1/s).

        Where that is less than the run's, the waves come back from further, and the windows widen.
        """
        if np.isinf(self.earth.margin):
            return self.earth
        factor = max(float(self.result.arrays["time_damping"].min()) / damping, 1.0)
        return replace(self.earth, margin=factor * self.earth.margin)

    @property
    def by_surface_waves(self) -> bool:
        return any(row["method"] == "surface-waves" for row in self.result.batches[-1:])

    @property
    def _by_receiver(self) -> bool:
        return "wavelet/receiver_values" in self.result.arrays

    @property
    def signature(self) -> WaveletEstimation:
        """This says how much of the wavelet the run has come to estimate."""
        found = self.result.arrays.get("wavelet/values")
        if found is None:
            return self.dataset.signature
        differing = self._by_receiver or not np.allclose(found, found[:, :1], atol=0)
        return WaveletEstimation("each" if differing else "shared")

    def _rows(self, survey: Survey, side: int) -> Index:
        """Return the result's row of each real source (side 0) or receiver, or else −1."""
        points = (survey.sources, survey.receivers)[side != survey.reciprocal]
        known = self.result.arrays[("survey/sources", "survey/receivers")[side]]
        if (
            side
            and (components := self.result.arrays.get("survey/receiver_components")) is not None
        ):
            known = np.column_stack([known, components])
            points = np.column_stack(
                [points, survey.station_components(int(not survey.reciprocal))]
            )
        distance, rows = KDTree(known).query(points)
        return np.where(distance < _SAME_PLACE, rows, -1)

    def fitted_shots(self, survey: Survey) -> Index:
        """Return those of the `survey`'s sources that the result has."""
        return np.flatnonzero(self._rows(survey, 0) >= 0)

    def _edits(self, survey: Survey) -> tuple[Real, Mask]:
        arrays, gain = self.result.arrays, np.ones(survey.count)
        ends = [survey.shot, survey.receiver]
        if survey.reciprocal:
            ends.reverse()
        shot, receiver = (self._rows(survey, side)[end] for side, end in enumerate(ends))
        for name, rows in (("source", shot), ("receiver", receiver)):
            if (factors := arrays.get(f"survey/{name}_factors")) is not None:
                gain *= np.append(factors, 1)[rows]
        if "traces/used" not in arrays:
            return gain, np.ones(survey.count, bool)
        bad, width = ~arrays["traces/used"], np.array([len(arrays["survey/receivers"]) + 1])
        left_out = arrays["traces/source"][bad] * width + arrays["traces/receiver"][bad]
        return gain, ~np.isin(shot * width + receiver, left_out)

    def observe(
        self, cluster: Cluster, pairs: list[tuple[float, float]], survey: Survey, log: Log
    ) -> Observation:
        """Return the data at a `survey` that is part of the dataset's. This is collective."""
        spectra = observe(replace(self.dataset, survey=survey), self.earth, pairs, cluster, log)
        survey = spectra.survey.by_position()
        if self._by_receiver:
            survey = survey.swapped()
        elif not self.signature.per_shot:
            survey = survey.with_fewest_sources()
        spectra = spectra.onto(in_tiles(survey) if np.isfinite(self.earth.margin) else survey)
        gain, used = self._edits(spectra.local)
        spectra.values[:] *= gain
        return Observation(spectra, gain * spectra.local.trace_scales, used)


def as_pairs(frequencies: Real, damping: float = 0.0) -> list[tuple[float, float]]:
    return [(frequency, damping) for frequency in frequencies.tolist()]


def reopen(dataset: Dataset, earth: Earth, result: Result, fitted: tuple[float, ...]) -> Finished:
    """Join a `result` with the inputs of its stored job, and with any tomogram that it found."""
    arrays = result.arrays
    if "tomography/velocity" in arrays:  # whose first breaks have placed any windows
        earth = replace(earth, start=earth.start.having(m=arrays["tomography/velocity"] ** -2))
    earth = replace(earth, margin=float(arrays.get("window_margin", np.inf)))
    dataset = replace(dataset, pick_delay=float(arrays.get("tomography/delay", 0.0)))
    dataset = replace(dataset, triggers=arrays.get("tomography/triggers"))
    finished = Finished(dataset, replace(earth, highest=max(fitted)), result, fitted)
    return replace(finished, earth=finished.earth.following(finished.medium))


def passband(finished: Finished, stated: tuple[float, float] | None = None) -> Passband:
    """Return the band that was inverted, unless another is `stated`."""
    if stated is None:
        band = Passband(min(finished.frequencies), max(finished.frequencies))
    elif stated[0] > stated[1]:
        raise InputError("--band is LOW HIGH, in that order")
    else:
        band = Passband(*stated)
        if band.high > _WIDEST * band.low:
            raise InputError(
                f"--band {band.low:g} {band.high:g}: so low a frequency needs too many others. "
                f"LOW must be at least {band.high / _WIDEST:.3g} Hz"
            )
        if not finished.earth.elastic:
            require_points(finished.earth.grid, finished.earth.start.velocity.min(), band.high)
    if (records := finished.dataset.records) is not None:
        nyquist = 0.5 / records.interval
        if band.top >= nyquist:
            raise InputError(
                f"the band's edge, {band.top:g} Hz, is not below the traces' Nyquist frequency, "
                f"{nyquist:g} Hz: state a lower --band"
            )
    return band


def record_times(finished: Finished, world: Comm) -> tuple[float, float]:
    """Return the records' first and last time (s). The first is at most 0. This is collective."""
    source = finished.dataset.source
    if isinstance(source, Records):
        return min(source.delay, 0), source.delay + source.dt * source.samples.shape[1]
    if not isinstance(source, Recording):
        sampling = trace_sampling(finished.dataset, finished.earth)
        return 0.0, sampling.dt * sampling.samples
    first, last = 0.0, 0.0
    leading = np.unique(source.record, return_index=True)[1]  # the first trace of each record
    for trace in leading[world.rank :: world.size]:
        for _, samples, delay, dt in in_files(source, int(trace), np.zeros(1, int)):
            first, last = min(first, delay[0]), max(last, delay[0] + dt * samples.shape[1])
    firsts, lasts = zip(*world.gather((first, last)), strict=True)
    return float(min(firsts)), float(max(lasts))
