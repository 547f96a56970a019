"""A result with the data and the physics that it was found in.

The band and the span of time of a result's products.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Index, Mask, Real
from parwri.earth.medium import Medium
from parwri.errors import InputError
from parwri.inputs.finished import open_finished
from parwri.inputs.problem import Problem, prepare
from parwri.inputs.schedule import Batch
from parwri.inputs.stages import require_points
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import in_files
from parwri.misfits.wavelet import WaveletEstimation
from parwri.modelling.synthetic import observe, trace_sampling
from parwri.parallel.comm import Sharing
from parwri.planning.cluster import Cluster
from parwri.result import Log, Result
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.survey.records import Records
from parwri.survey.wavelet import Passband

_SAME_PLACE = 1e-3  # m


@dataclass(frozen=True, eq=False)
class Observation:
    """Spectra as the inversion has had them. At this rank's traces, `gain` has been put on them,
    and those that are `used` are the ones that it has fitted."""

    spectra: Spectra
    gain: Real
    used: Mask


@dataclass(frozen=True, eq=False)
class Finished:
    """The `problem` is in the setting of the `result`, which has fitted these `frequencies`."""

    problem: Problem
    result: Result
    frequencies: tuple[float, ...]

    @property
    def medium(self) -> Medium:
        result, arrays = self.result, self.result.arrays
        medium = Medium.of(result.velocity**-2, result.alpha, self.problem.earth.start.law)
        return medium.having(density=arrays["density"] if "start/density" in arrays else None)

    @property
    def _by_receiver(self) -> bool:
        return "wavelet/receiver_values" in self.result.arrays

    @property
    def signature(self) -> WaveletEstimation:
        """What the run has come to estimate."""
        found = self.result.arrays.get("wavelet/values")
        if found is None:
            return self.problem.signature
        differing = self._by_receiver or not np.allclose(found, found[:, :1], atol=0)
        return WaveletEstimation("each" if differing else "shared")

    def _rows(self, survey: Survey, side: int) -> Index:
        """Of the real sources (side 0) or receivers in the result, and −1 for one that it lacks."""
        points = (survey.sources, survey.receivers)[side != survey.reciprocal]
        known = self.result.arrays[("survey/sources", "survey/receivers")[side]]
        distance, rows = KDTree(known).query(points)
        return np.where(distance < _SAME_PLACE, rows, -1)

    def fitted_shots(self, survey: Survey) -> Index:
        """Those of the `survey`'s sources that the result has."""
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
        self, cluster: Cluster, schedule: list[Batch], survey: Survey, log: Log
    ) -> Observation:
        """At the traces of a `survey` that is part of the problem's. Collective."""
        spectra = observe(replace(self.problem, survey=survey, schedule=schedule), cluster, log)
        survey = spectra.survey.by_position()
        if self._by_receiver:
            survey = survey.swapped()
        elif not self.signature.per_shot:
            survey = survey.with_fewest_sources()
        spectra = spectra.onto(survey)
        gain, used = self._edits(spectra.local)
        spectra.values[:] *= gain
        return Observation(spectra, gain, used)


def frequencies_of(problem: Problem) -> tuple[float, ...]:
    return tuple(sorted({frequency for frequency, _ in problem.pairs}))


def undamped(frequencies: Real) -> list[Batch]:
    """A schedule for `Finished.observe`."""
    return [Batch(0, tuple(frequencies.tolist()), 0.0, 0)]


def reopen(path: Path, settings: Sequence[str], sharing: Sharing) -> Finished:
    """From result.h5 or its folder. The `settings` override keys of its job, such as a path."""
    result, tree, frequencies = open_finished(path)
    problem = prepare(tree, inverting=True, settings=settings, sharing=sharing, name=str(path))
    earth, arrays = problem.earth, result.arrays
    if "tomography/velocity" in arrays:  # whose first breaks have placed any windows
        earth = replace(earth, start=earth.start.having(m=arrays["tomography/velocity"] ** -2))
    delay = float(arrays.get("tomography/delay", 0.0))
    finished = Finished(problem, result, frequencies)
    problem = replace(problem, earth=earth.following(finished.medium), pick_delay=delay)
    return replace(finished, problem=problem)


def passband(finished: Finished, stated: tuple[float, float] | None = None) -> Passband:
    """The inverted one, unless another is `stated`."""
    if stated is None:
        band = Passband(min(finished.frequencies), max(finished.frequencies))
    elif stated[0] > stated[1]:
        raise InputError("--band is LOW HIGH, in that order")
    else:
        band = Passband(*stated)
        earth = finished.problem.earth
        require_points(earth.grid, earth.start.velocity.min(), band.high)
    if (records := finished.problem.records) is not None:
        nyquist = 0.5 / records.interval
        if band.top >= nyquist:
            raise InputError(
                f"the band's edge, {band.top:g} Hz, is not below the traces' Nyquist frequency, "
                f"{nyquist:g} Hz: state a lower --band"
            )
    return band


def record_times(problem: Problem) -> tuple[float, float]:
    """From before the shot or at it, to the last sample (s). Modelled data last as `model`'s."""
    source = problem.source
    if isinstance(source, Records):
        return min(source.delay, 0), source.delay + source.dt * source.samples.shape[1]
    if not isinstance(source, Recording):
        sampling = trace_sampling(problem)
        return 0.0, sampling.dt * sampling.samples
    first, last = 0.0, 0.0
    for trace in np.unique(source.record, return_index=True)[1]:  # the first of each record
        for _, samples, delay, dt in in_files(source, int(trace), np.zeros(1, int)):
            first, last = min(first, delay[0]), max(last, delay[0] + dt * samples.shape[1])
    return float(first), float(last)
