"""The `model` command: data for a job's true model, in memory or in a file."""

from collections.abc import Callable
from pathlib import Path

from parwri.errors import Faults, InputError, RunError
from parwri.inputs.checks import require_points
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import needed
from parwri.io.native.data import write_data
from parwri.io.traces.blocks import SUFFIXES
from parwri.io.traces.write import check_sampling, write_traces
from parwri.modelling.synthetic import model_spectra, model_traces, trace_sampling
from parwri.parallel.comm import Comm
from parwri.physics.gathers import Spectra
from parwri.planning.cluster import assemble
from parwri.tables import suits_a_table


def simulate_spectra(problem: Problem, world: Comm) -> Spectra:
    """At `synthetic.frequencies`, or else at those that the stages need."""
    options, true, faults = problem.job.synthetic, problem.earth.true, Faults()
    assert true is not None
    wanted = (
        [(f, 0.0) for f in options.frequencies] if options.frequencies else needed(problem.schedule)
    )
    with world.agreeing():
        with faults.at(
            f"{problem.name}: {'synthetic' if options.frequencies else 'stage'}.frequencies"
        ):
            if not wanted:
                raise InputError("there are none: add a [[stage]], or `synthetic.frequencies`")
            require_points(
                problem.earth.grid, float(true.velocity.min()) * options.refine, max(wanted)[0]
            )
        faults.raise_any()
    with assemble(problem, world) as cluster:
        return model_spectra(problem, cluster, wanted)


def as_list(problem: Problem) -> bool:
    """Whether modelled spectra list their traces."""
    survey = problem.survey
    if problem.job.synthetic.listed or survey.aside is not None:
        return True
    return not suits_a_table(survey.shape, survey.count)


def check_target(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {', '.join(suffixes)}")
    if path.exists():
        raise InputError(f"{path} exists, and is not overwritten")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_modelled(problem: Problem, world: Comm, path: Path, log: Callable[[str], None]) -> None:
    world.on_root(lambda: check_target(path, (".h5", ".hdf5", *SUFFIXES)))
    if traces := path.suffix.lower() in SUFFIXES:
        sampling, faults = trace_sampling(problem), Faults()
        with world.agreeing():
            with faults.at(f"{problem.name}: synthetic"):
                check_sampling(sampling.dt, sampling.samples)
            faults.raise_any()
        log(
            f"modelling {sampling.samples} samples at {sampling.dt:g} s, "
            f"up to {sampling.top:.3g} Hz"
        )
        with assemble(problem, world) as cluster:
            shots = model_traces(problem, cluster, sampling)
    else:
        spectra = simulate_spectra(problem, world).whole_on_root()

    def write() -> None:
        try:
            if traces:
                earth, order = problem.earth, problem.job.synthetic.byte_order
                moved = write_traces(path, problem.survey, sampling.dt, shots, earth.floor, order)
                if moved > 0.01 * min(earth.grid.spacing):
                    log(f"warning: the headers round positions by up to {moved:.2g} m")
            else:
                assert spectra is not None
                point_sources = problem.earth.point_sources
                write_data(path, spectra, problem.resolved, as_list(problem), point_sources)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error}") from None

    world.on_root(write)
    log(f"wrote {problem.survey.count} traces to {path}")
