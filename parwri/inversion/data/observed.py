"""The spectra that an inversion fits, from whichever source the job has."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parwri.errors import InputError
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import needed
from parwri.inputs.traces.editing import name_stations
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import read_spectra
from parwri.modelling.synthetic import model_spectra
from parwri.physics.survey import Records, Spectra, Survey
from parwri.planning.cluster import Cluster


def reciprocal(problem: Problem, survey: Survey) -> bool:
    """Whether to swap sources and receivers. Each source costs solves and memory."""
    stated = problem.job.solver.reciprocity
    return (
        len(survey.receivers) < len(survey.sources) and problem.wavelet != "each"
        if stated is None
        else stated
    )


def _read(problem: Problem, cluster: Cluster, log: Callable[[str], None]) -> Spectra:
    source, wanted = problem.source, needed(problem.schedule)
    frequency, damping = np.array(wanted).T
    if source is None:
        return model_spectra(problem, cluster, wanted)
    if isinstance(source, Recording | Records):
        spectra, notes = read_spectra(source, frequency, damping, cluster.world, problem.job.data)
        for note in notes:
            log(note)
        return spectra
    return replace(
        source.select([source.find(*pair) or 0 for pair in wanted]),
        frequency=frequency,
        damping=damping,
    )


def observe(problem: Problem, cluster: Cluster, log: Callable[[str], None]) -> Spectra:
    """Without dead traces, or sources and receivers that have only those. Collective."""
    spectra = _read(problem, cluster, log)
    listed = spectra.survey.mask & problem.survey.mask
    live = listed & np.isfinite(spectra.values).all(axis=0) & spectra.values.any(axis=0)
    if dead := np.sum(listed & ~live):
        log(f"{dead} zero or non-finite traces are masked")
    for axis, kind in enumerate(("receiver", "shot")):
        if (
            gone := np.asarray(problem.survey.mask.any(axis) & ~live.any(axis))
        ).any() and live.any():
            log(f"warning: dead, and left out: {name_stations(problem.survey, kind, gone)}")
    survey, shots, stations = replace(problem.survey, mask=live).trimmed()
    values = np.where(survey.mask, spectra.values[:, shots][:, :, stations], 0)
    with cluster.world.agreeing():
        if silent := [
            f"{f:g}" for f, d in zip(spectra.frequency, values, strict=True) if not d.any()
        ]:
            raise InputError(
                f"{problem.name}: data: all traces are zero or not finite at {', '.join(silent)} Hz"
            )
        if not survey.mask.all() and any(stage.sketch for stage in problem.job.stage):
            raise InputError(
                f"{problem.name}: stage.sketch: shots with dead traces cannot be mixed"
            )
    return replace(spectra, survey=survey, values=values)
