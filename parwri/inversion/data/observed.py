"""The spectra that an inversion fits, from whichever source the job has."""

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.problem import Problem
from parwri.inputs.traces.editing import heard_traces, name_stations
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import read_spectra, read_stored
from parwri.methods.tomography.traveltimes import Traveltimes
from parwri.modelling.synthetic import model_spectra
from parwri.physics.gathers import Spectra
from parwri.physics.records import Records
from parwri.physics.survey import Survey
from parwri.planning.cluster import Cluster
from parwri.result import Log


def reciprocal(problem: Problem, survey: Survey) -> bool:
    """Whether to swap sources and receivers. Each source costs solves and memory."""
    stated = problem.job.solver.reciprocity
    if stated is not None:
        return stated
    return len(survey.receivers) < len(survey.sources) and not problem.signature.per_shot


def _first_breaks(problem: Problem, source: Recording | Records, cluster: Cluster) -> Real:
    """The start's (s), for each of the source's traces. No wild pick can move such a window."""
    earth, survey, breaks = problem.earth, problem.survey, np.zeros(source.survey.count)
    times = Traveltimes(cluster.world, earth.ground, survey)(earth.start.velocity)
    breaks[survey.places_in(source.survey)] = times + problem.pick_delay
    return breaks


def _read(problem: Problem, cluster: Cluster, log: Log) -> Spectra:
    source, wanted = problem.source, problem.pairs
    if source is None:
        return model_spectra(problem, cluster, wanted)
    if not isinstance(source, Recording | Records):
        return read_stored(source, wanted, cluster.world)
    frequency, damping = np.array(wanted).T
    breaks = None if problem.job.data.window is None else _first_breaks(problem, source, cluster)
    options = problem.job.data
    spectra, notes = read_spectra(source, frequency, damping, cluster.world, options, breaks)
    for note in notes:
        log(note)
    return spectra


def observe(problem: Problem, cluster: Cluster, log: Log) -> Spectra:
    """Without dead traces, or sources and receivers that have only those. Collective."""
    spectra, survey = _read(problem, cluster, log), problem.survey
    live = survey.taken_from(spectra.survey, heard_traces(spectra))
    read = survey.taken_from(spectra.survey, np.broadcast_to(True, spectra.survey.count))
    if dead := np.count_nonzero(read) - np.count_nonzero(live):
        log(f"{dead} zero or non-finite traces are masked")
    left = survey.where(live)
    for kind, side in (("receiver", 1), ("shot", 0)):
        gone = (survey.folds()[side] > 0) & (left.folds()[side] == 0)
        if gone.any() and live.any():
            log(f"warning: dead, and left out: {name_stations(survey, kind, gone)}")
    spectra = spectra.onto(left.trimmed())
    heard = cluster.world.sum(spectra.values.any(axis=1).astype(int))
    with cluster.world.agreeing():
        if silent := [f"{f:g}" for f in spectra.frequency[heard == 0]]:
            raise InputError(
                f"{problem.name}: data: all traces are zero or not finite at {', '.join(silent)} Hz"
            )
        if not spectra.survey.complete and any(stage.sketch for stage in problem.job.stage):
            fault = "stage.sketch: shots with dead traces cannot be mixed"
            raise InputError(f"{problem.name}: {fault}")
    return spectra
