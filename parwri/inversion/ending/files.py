"""What a run leaves in its folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from parwri.errors import RunError
from parwri.io.atomic import replacing
from parwri.io.models.xdmf import write_xdmf
from parwri.io.native.result import write_history, write_result
from parwri.job.schema import Job
from parwri.job.stored import stored
from parwri.parallel.comm import Comm
from parwri.physics.grid import Grid
from parwri.plot.page import page
from parwri.result import Result

_MOST_FIGURES = 10  # further ranks need not load matplotlib


@contextmanager
def _writing(folder: Path, world: Comm) -> Iterator[None]:
    with world.agreeing():
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write to {folder} ({error}). Free some space and run again with --resume."
            ) from None


def _figures(job: Job, result: Result, folder: Path, some: slice) -> list[Path]:
    if not job.run.figures:
        return []
    from parwri.plot.figures import write_figures

    return write_figures(result, folder, some)


def write_page(
    folder: Path, result: Result, job: dict[str, Any], pictures: dict[str, bytes]
) -> Path:
    with replacing(path := folder / "report.html") as partial:
        partial.write_text(page(folder, result, job, pictures), "utf-8", "replace")
    return path


def write_outputs(job: Job, result: Result, folder: Path, world: Comm) -> None:
    """The figures go round from rank 1, while rank 0 writes the result. Collective."""
    turn, drawn = (world.rank - 1) % world.size, []
    with _writing(folder, world):
        if world.rank == 0:
            write_result(folder / "result.h5", result, stored(job))
            write_history(folder / "history.csv", result.history)
            names = ["velocity"] if result.alpha is None else ["velocity", "alpha"]
            grid = Grid(result.velocity.shape, result.spacing, result.origin)
            write_xdmf(folder / "result.h5", grid, names)
        if turn < _MOST_FIGURES:
            some = slice(turn, None, min(world.size, _MOST_FIGURES))
            drawn = _figures(job, result, folder, some)
    # Rank 0 may not yet see the files that other nodes have written.
    pictures = world.deal([{p.stem: p.read_bytes() for p in drawn}, *[{}] * (world.size - 1)])
    with _writing(folder, world):
        if world.rank == 0:
            every = {name: picture for part in pictures for name, picture in part.items()}
            write_page(folder, result, json.loads(stored(job)), every)


def write_interim_page(job: Job, result: Result, folder: Path) -> None:
    """For a run that has stopped, which leaves no other figures."""
    with TemporaryDirectory() as scratch:
        drawn = _figures(job, result, Path(scratch), slice(None))
        pictures = {path.stem: path.read_bytes() for path in drawn}
    write_page(folder, result, json.loads(stored(job)), pictures)
