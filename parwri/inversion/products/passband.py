"""The band and the span of time of a result's products."""

import numpy as np

from parwri.errors import InputError
from parwri.inputs.checks import require_points
from parwri.inputs.problem import Problem
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.reading import in_files
from parwri.inversion.products.finished import Finished
from parwri.modelling.synthetic import trace_sampling
from parwri.physics.passband import Passband
from parwri.physics.records import Records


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
