"""The Python API runs the same jobs as the command line, with arrays in place of files."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from parwri.data import Data, Traces, data_of
from parwri.display import Display
from parwri.errors import InputError
from parwri.fitting import LeastSquares
from parwri.inputs.problem import Problem, prepare, with_keys
from parwri.io.native.result import read_result, result_file
from parwri.modelling.synthetic import as_list, simulate_spectra
from parwri.parallel.comm import Comm, Sharing, led_by_root
from parwri.result import Callback, Result
from parwri.workflow import run
from parwri.workflow.stopping import Stopper

__all__ = ["Data", "Result", "Traces", "invert", "least_squares", "load_result", "simulate"]

Job = Mapping[str, Any] | str | PathLike[str]


def _job(job: Job) -> Path | Mapping[str, Any]:
    return job if isinstance(job, Mapping) else Path(job)


def _problem(job: Job, data: Data | Traces | None, world: Comm) -> Problem:
    def read(sharing: Sharing) -> Problem:
        if not isinstance(data, Data | Traces | None):
            raise InputError("`data` must be a `parwri.Data` or a `parwri.Traces`")
        source = data._source() if data else None
        return prepare(_job(job), inverting=True, source=source, sharing=sharing)

    return led_by_root(world, read)


def simulate(job: Job, *, comm: Any = None) -> Data:
    """Model data in `model.true`, at the stages' frequencies or at `synthetic.frequencies`.

    `job` is a job file, or its tables as a dict. There a model may be an array or a `Result`, and
    positions and wavelets may be arrays of rows. `comm` is an mpi4py communicator, all of whose
    ranks make the call and get the result.
    """
    world = Comm(comm)
    problem = world.on_root(lambda: prepare(_job(job), inverting=False))
    return data_of(simulate_spectra(problem, world), as_list(problem.dataset))


def invert(
    job: Job,
    data: Data | Traces | None = None,
    *,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    verbose: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Run the job's stages on `data`, or else on the job's own data.

    Files and checkpoints are written only where `output` or `run.output` names a folder.
    Data that are passed here count as recorded, so their wavelet is estimated unless the job states
    one. `callback(row, velocity)` is called on all ranks after each iteration, also in strategies
    that are not kept, with a row as in `Result.history`.
    """
    world = Comm(comm)
    if callback is not None and not callable(callback):
        raise InputError("`callback` must be a function of a row and a velocity")
    problem = _problem(job, data, world)
    folder = output or problem.job.run.output
    if resume and folder is None:
        raise InputError("`resume` needs an output folder")
    path = None if folder is None else Path(folder)
    with closing(Display(verbose and world.rank == 0)) as display:
        return run.invert(problem, world, display, Stopper(), path, resume, callback)


def least_squares(job: Job, data: Data | Traces | None = None, *, comm: Any = None) -> LeastSquares:
    """Return the misfit function of `data`, or of the job's data, at all stages' frequencies.

    It has the physics that the job states, on the job's grid, with no screening, weights or TV.
    Shot records have the time damping of a run, and only the least damped stages count. Point
    sources are corrected for in the start alone. An elastic job holds Vs fixed.
    """
    world = Comm(comm)
    problem = _problem(job, data, world)
    if problem.job.solver.name != "time":  # which has single precision alone
        problem = replace(problem, job=with_keys(problem.job, "solver", precision="double"))
    if not problem.schedule:
        raise InputError(f"{problem.name}: stage: none has frequencies")
    return LeastSquares(problem, world)


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result from result.h5, or from the output folder that holds it."""
    return read_result(result_file(Path(path)))
