"""A first stage of traveltime tomography, whose result is the start of the stages after it."""

import time
from dataclasses import replace

import numpy as np

from parwri import tuning
from parwri.arrays import Real
from parwri.errors import Faults, InputError
from parwri.inputs.checks import check_resolution
from parwri.inputs.problem import Problem
from parwri.inversion.ending.outcome import earth_arrays
from parwri.inversion.ledger import Observer
from parwri.methods.tomography.method import Tomogram, Tomography, rms
from parwri.parallel.comm import Comm
from parwri.result import Result, Row, model_error


def _verdict(first: Tomogram, last: Tomogram, times: Real) -> tuple[str, bool]:
    before, after = (1e3 * rms(each.residual) for each in (first, last))
    text = f"The tomogram misses the picks by {after:.3g} ms rms, and the start by {before:.3g} ms."
    if after / 1e3 > tuning.ALARMING * rms(times):
        return f"{text} Do not trust it: check the picks' unit and numbers, and the bounds.", True
    return text, False


def first_breaks(problem: Problem, world: Comm, observer: Observer) -> tuple[Problem, Result]:
    """The problem with its new start, and this stage's own result. A resumed run repeats it."""
    earth, stage, picks, began = (
        problem.earth,
        problem.job.stage[0],
        problem.picks,
        time.monotonic(),
    )
    assert picks is not None
    if stage.pick_error:
        picks = replace(picks, error=np.full(len(picks.time), stage.pick_error))
    method = Tomography(world, earth.grid, picks, earth.start.velocity, earth.limits, earth.surface)
    first, history, size = method.model(np.zeros(earth.grid.size)), list[Row](), rms(picks.time)

    def stepped(now: Tomogram) -> None:
        row: Row = {"stage": 1, "batch": 0, "iteration": len(history) + 1, "frequency": 0.0}
        row |= {"data_residual": rms(now.residual) / size, "wave_residual": 0.0}
        if earth.true is not None:
            row["model_error"] = model_error(now.velocity, earth.true.velocity, earth.air)
        history.append(row | {"solves": 0, "seconds": time.monotonic() - began})
        observer.log(f"  tomography {len(history)}: {1e3 * rms(now.residual):.4g} ms rms")

    last = method.run(first, stage.iterations, stepped)
    velocity, residual = world.broadcast((last.velocity, last.residual))
    verdict, alarming = _verdict(first, last, picks.time)
    observer.log("warning: " * alarming + verdict)
    arrays = earth_arrays(earth, problem.survey, earth.start) | {
        "tomography/velocity": velocity,
        "tomography/rays": last.rays.sum(axis=0).reshape(earth.grid.shape),
        "tomography/picks": np.stack(
            [picks.shot + 1, picks.receiver + 1, picks.time, picks.time - residual], axis=1
        ),
    }
    row = {
        "stage": 1,
        "batch": 0,
        "method": "tomography",
        "frequencies": "picks",
        "iterations": len(history),
    }
    row |= {
        "stop": "validated",
        "retried": False,
        "start_misfit": rms(first.residual) / size,
        "misfit": rms(residual) / size,
    }
    grid, start = earth.grid, replace(earth.start, m=velocity**-2)
    result = Result(
        velocity,
        start.alpha,
        grid.spacing,
        grid.origin,
        "finished",
        history,
        [row],
        arrays,
        verdict,
        [verdict] * alarming,
    )
    earth, faults, notes = replace(earth, start=start), Faults(), list[str]()
    with world.agreeing():
        check_resolution(problem.job, earth, problem.source is None, faults, notes)
        if faults.found:
            raise InputError(*(f"{problem.name}: after the tomography: {f}" for f in faults.found))
    for note in notes:
        observer.log(note)
    return replace(problem, earth=earth), result


def joined(first: Result, rest: Result) -> Result:
    """The whole run's result. Its start is the job's own."""
    own = {k: x for k, x in first.arrays.items() if k.startswith(("tomography/", "start/"))}
    rest.arrays.update(own)
    return replace(
        rest,
        history=first.history + rest.history,
        batches=first.batches + rest.batches,
    )
