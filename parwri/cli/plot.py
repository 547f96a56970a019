"""`parwri plot`: a result's figures, or shot gathers."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from parwri.cli.survey import draw_shot, is_job
from parwri.errors import InputError
from parwri.io.models.formats import holds_traces
from parwri.io.native.hdf5 import stored_job
from parwri.io.native.result import read_result
from parwri.io.traces.formats import open_traces
from parwri.modelling.synthetic import check_target
from parwri.workflow.ending.outcome import write_page


def draw_gathers(paths: list[Path], shot: int, dt: float | None, target: Path) -> None:
    """Shots are counted from 1, in the order of their positions and then their field records."""
    from parwri.plot.survey import GatherPanel, gather_figure

    gathers = []
    for path in paths:
        file = open_traces(path, dt=dt)
        keys = np.concatenate(
            [
                np.stack(
                    [
                        *(t.scaled(n, "scalco") for n in ("sx", "sy")),
                        t.field("fldr"),
                        *(t.scaled(n, "scalco") for n in ("gx", "gy")),
                        -t.scaled("gelev", "scalel"),
                    ],
                    1,
                )
                for _, t in file.blocks()
            ]
        )
        shots, which = np.unique(keys[:, :3], axis=0, return_inverse=True)
        if not 1 <= shot <= len(shots):
            raise InputError(f"--shot {shot}: {path} has shots 1 to {len(shots)}")
        chosen = np.flatnonzero(which.ravel() == shot - 1)
        chosen = chosen[np.lexsort(keys[chosen, 3:].T[::-1])]
        traces = np.concatenate([file.read(i, i + 1) for i in chosen.tolist()])
        assert file.dt is not None
        gathers.append(
            GatherPanel(
                f"{path.name}, shot {shot}",
                traces,
                file.dt,
                float(file.delays(file.traces(chosen[0], chosen[0] + 1))[0]),
            )
        )
    gather_figure(gathers).savefig(target, dpi=100)


def command(arguments: Namespace) -> None:
    from parwri.plot.figures import write_figures

    paths = [path / "result.h5" if path.is_dir() else path for path in arguments.files]
    job = len(paths) == 1 and is_job(paths[0])
    if arguments.picks and not job:
        raise InputError("--picks needs a job, which numbers the shots and the receivers")
    if job or all(holds_traces(path) for path in paths):
        target = arguments.output or Path("gathers.png")
        check_target(target, (".png",))
        if job:
            draw_shot(paths[0], arguments.shot, arguments.picks, target)
        else:
            draw_gathers(paths, arguments.shot, arguments.dt, target)
        written = [target]
    elif len(paths) == 1:
        result, folder = read_result(paths[0]), arguments.output or paths[0].parent
        folder.mkdir(parents=True, exist_ok=True)
        written = write_figures(result, folder)
        pictures = {path.stem: path.read_bytes() for path in written}
        written.append(write_page(folder, result, stored_job(paths[0]), pictures))
    else:
        raise InputError("plot takes one result, one job, or trace files alone")
    print("wrote", ", ".join(map(str, written)))
