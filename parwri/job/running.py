"""Define the job's [solver] and [run] tables, which a resumed run may change."""

from typing import Annotated, Literal

from pydantic import Field

from parwri.job.base import Count, FilePath, Flag, NonNegative, Number, Positive, Table


class SolverTable(Table):
    """parwri chooses all of these, and few jobs need to state any. See docs/theory/solvers.md."""

    name: Literal["auto", "fronts", "mumps", "cholmod", "superlu", "time"] = "auto"
    """The solver is `"fronts"` (the embedded one), `"mumps"`, `"superlu"`, or `"time"` for time
    stepping. `"auto"` takes the quickest, and `"cholmod"` is another name for MUMPS.
    """
    form: Literal["auto", "normal", "data-space"] = "auto"
    """`"data-space"` and `"normal"` both make IR-WRI's wavefield step exact, at two solves for each
    receiver. `"auto"` does so only for fixed 2D spreads on MUMPS or SuperLU.
    """
    coarsen: Flag = True
    """Whether each batch is solved on a mesh that matches its frequencies."""
    windows: Flag = True
    """Whether neighbouring shots of a long survey are solved in their own part of the model."""
    reuse_factors: Flag = True
    """Whether L-BFGS may take several steps on one factorization."""
    reciprocity: Flag | None = None
    """Whether sources and receivers are swapped.

    Default: true if there are fewer receivers.
    """
    machine: FilePath | None = None
    """The `machine.json` that `scripts/scaling.py` has fitted to your cluster."""
    threads: Count | None = None
    """The count of threads on each rank.

    Default: `OMP_NUM_THREADS`, or 1.
    """
    memory: Positive | None = None
    """The memory of each rank (GB).

    Default: the node's, shared among its ranks.
    """
    teams: Count | None = None
    """The count of teams among which the frequencies are split.

    Default: chosen.
    """
    group: Count | None = None
    """The count of ranks that share one factorization.

    Default: chosen.
    """
    model_step: Literal["root", "decomposed"] = "root"
    """IR-WRI's model step runs on rank 0 with `"root"`, and on all ranks with `"decomposed"`, which
    needs PETSc.
    """
    low_rank: Annotated[Positive, Field(lt=1)] | None = None
    """The tolerance of MUMPS's block low-rank compression.

    Default: measured on large 3D grids, and off elsewhere.
    """
    precision: Literal["auto", "double", "single"] = "auto"
    """The factors are in `"single"` or `"double"` precision. `"auto"` takes single in windows, and
    on all but small 3D grids.
    """
    sparse_rhs: Flag = True
    """Whether point sources go to MUMPS as sparse right-hand sides."""
    out_of_core: FilePath | None = None
    """A folder in which MUMPS keeps its factors."""
    options: dict[str, Flag | int | Number | str] = Field(default_factory=dict)
    """PETSc options, such as `{ mat_mumps_icntl_14 = 60 }`. Those of the decomposed model step
    begin with `model_`. `PETSC_OPTIONS` overrules them.
    """


class Run(Table):
    """These keys control a run, and do not describe its problem."""

    output: FilePath | None = None
    """The output folder. A result in it is never overwritten."""
    checkpoint_interval: NonNegative = 900.0
    """The time (s) between checkpoints within a batch."""
    wall_time: Positive | None = None
    """The run saves a checkpoint and stops before this time (s) is over."""
    stop_file: FilePath | None = None
    """The run saves a checkpoint and stops once this file exists."""
    guard: Flag = True
    """Whether IR-WRI is watched for cycle skipping and divergence."""
    report: Flag = True
    """Whether the start and the result are modelled at every frequency. Otherwise the verdict rests
    on the last batch.
    """
    figures: Flag = True
    """Whether figures are drawn."""
