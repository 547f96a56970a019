"""The Python API: the same jobs as on the command line, with arrays in place of files."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parwri.arrays import Array
from parwri.display import Display
from parwri.errors import InputError
from parwri.inputs.problem import prepare
from parwri.inversion import run
from parwri.inversion.restart.stopping import Stopper
from parwri.io.native.result import read_result
from parwri.modelling.simulate import simulate_spectra
from parwri.parallel.comm import Comm
from parwri.physics.survey import Records, Spectra, Survey
from parwri.result import Result

Job = Mapping[str, Any] | str | PathLike[str]


def _survey(
    sources: ArrayLike, receivers: ArrayLike, mask: ArrayLike | None, shape: tuple[int, ...]
) -> Survey:
    sources, receivers = np.array(sources, float, ndmin=2), np.array(receivers, float, ndmin=2)
    pairs = len(sources), len(receivers)
    if (
        sources.ndim != 2
        or sources.shape[1:] != receivers.shape[1:]
        or sources.shape[1] not in (2, 3)
    ):
        raise InputError(
            "sources and receivers are arrays with a row (z, x), or (z, y, x), for each"
        )
    live = np.ones(pairs, bool) if mask is None else np.array(mask, bool)
    if shape != pairs or live.shape != pairs:
        raise InputError(
            f"{pairs[0]} sources and {pairs[1]} receivers do not match the data {shape} or the "
            f"mask {live.shape}"
        )
    return Survey(sources, receivers, live)


@dataclass(frozen=True, eq=False)
class Data:
    """Spectra D = Σ d(t) exp(+iωt) dt.

    values: complex, (nf, ns, nr). frequency: Hz, (nf,).
    sources, receivers: a row (z, x) or (z, y, x) for each, in m.
    mask: (ns, nr), true where a trace exists.
    damping: γ (1/s) of a factor exp(−γt) on the traces, (nf,).
    """

    values: Array
    frequency: Array
    sources: Array
    receivers: Array
    mask: Array | None = None
    damping: Array | None = None

    def _source(self) -> Spectra:
        values, frequency = (
            np.asarray(self.values, complex),
            np.array(self.frequency, float, ndmin=1),
        )
        damping = (
            np.zeros_like(frequency)
            if self.damping is None
            else np.array(self.damping, float, ndmin=1)
        )
        if not values.shape[:1] == frequency.shape == damping.shape:
            raise InputError(
                f"the values are {values.shape}, "
                f"and need a first axis of {len(frequency)} frequencies"
            )
        return Spectra(
            _survey(self.sources, self.receivers, self.mask, values.shape[1:]),
            frequency,
            damping,
            values,
        )


@dataclass(frozen=True, eq=False)
class Traces:
    """Shot records: samples (ns, nr, nt), `dt` seconds apart, the first at `delay` seconds."""

    samples: Array
    dt: float
    sources: Array
    receivers: Array
    mask: Array | None = None
    delay: float = 0.0

    def _source(self) -> Records:
        samples = np.asarray(self.samples)
        if samples.dtype.kind not in "iuf" or not 0 < self.dt < np.inf:
            raise InputError("traces need real samples and a positive dt")
        return Records(
            _survey(self.sources, self.receivers, self.mask, samples.shape[:-1]),
            samples,
            self.dt,
            self.delay,
        )


def _job(job: Job) -> Path | Mapping[str, Any]:
    return job if isinstance(job, Mapping) else Path(job)


def simulate(job: Job, *, comm: Any = None) -> Data:
    """Model data in `model.true`, at the stages' frequencies or at `synthetic.frequencies`.

    `job` is a job file, or its tables as a dict in which any model may be an array.
    `comm` is an mpi4py communicator, all of whose ranks make the call.
    """
    world = Comm(comm)
    spectra = simulate_spectra(world.on_root(lambda: prepare(_job(job), inverting=False)), world)
    survey = spectra.survey
    return Data(
        spectra.values,
        spectra.frequency,
        survey.sources,
        survey.receivers,
        survey.mask,
        spectra.damping,
    )


def invert(
    job: Job,
    data: Data | Traces | None = None,
    *,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Run the job's stages on `data`, or else on the job's own data.

    Files and checkpoints are written only where `output` or `run.output` names a folder.
    Raises InputError for a bad job, and Stopped where `run.wall_time` ends the run early.
    """
    world = Comm(comm)
    problem = world.on_root(
        lambda: prepare(_job(job), inverting=True, source=data._source() if data else None)
    )
    folder = output or problem.job.run.output
    if resume and folder is None:
        raise InputError("`resume` needs an output folder")
    display = Display(verbose and world.rank == 0)
    try:
        return run.invert(
            problem, world, display, Stopper(), None if folder is None else Path(folder), resume
        )
    finally:
        display.close()


def load_result(path: str | PathLike[str]) -> Result:
    """From result.h5, or the output folder that holds it."""
    path = Path(path)
    return read_result(path / "result.h5" if path.is_dir() else path)
