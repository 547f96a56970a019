"""`parwri plot` draws the figures of a result, or shot gathers."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.cli.info import is_job, open_survey
from parwri.errors import InputError
from parwri.inputs.naming import StationLookup
from parwri.inputs.pick_tables import pick_table
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import blocks
from parwri.io.atomic import check_folder, check_target, replacing
from parwri.io.models.formats import holds_traces
from parwri.io.native.hdf5 import stored_job
from parwri.io.native.result import read_result, result_file
from parwri.io.traces.blocks import TraceBlock
from parwri.io.traces.formats import open_traces
from parwri.job.data import ColumnFile
from parwri.parallel.comm import Comm
from parwri.plot.figures import write_figures
from parwri.plot.survey import GatherPanel, gather_figure, wiggle_figure
from parwri.workflow.ending.outcome import write_page


def _sort_keys(traces: TraceBlock) -> Real:
    """Return each trace's source x and y, field record, and receiver x, y and depth."""
    sx, sy, gx, gy = (traces.scaled(name, "scalco") for name in ("sx", "sy", "gx", "gy"))
    depth = -traces.scaled("gelev", "scalel")
    return np.column_stack([sx, sy, traces.field("fldr"), gx, gy, depth])


def _read_gather(path: Path, shot: int, dt: float | None) -> GatherPanel:
    """Read one gather. Shots count from 1, in order of position and then of field record."""
    file = open_traces(path, dt=dt)
    keys = np.concatenate([_sort_keys(traces) for _, traces in file.blocks()])
    shots, which = np.unique(keys[:, :3], axis=0, return_inverse=True)
    if not 1 <= shot <= len(shots):
        raise InputError(f"--shot {shot}: {path} has shots 1 to {len(shots)}")
    chosen = np.flatnonzero(which.ravel() == shot - 1)
    chosen = chosen[np.lexsort(keys[chosen, 3:].T[::-1])]
    traces = np.concatenate([file.read(i, i + 1) for i in chosen.tolist()])
    delay = float(file.delays(file.traces(chosen[0], chosen[0] + 1))[0])
    assert file.dt is not None
    return GatherPanel(f"{path.name}, shot {shot}", traces, file.dt, delay)


def draw_shot(path: Path, shot: int, picks: Path | None, target: Path) -> None:
    """Draw a job's gather with its delays and static shifts, and any table of `picks` on it."""
    source = open_survey(path, [], None).source
    if not isinstance(source, Recording):
        raise InputError(f"{path}: its data are spectra, which have no gathers")
    survey, ns = source.survey, len(source.survey.sources)
    if shot > ns:
        raise InputError(f"--shot {shot}: {path} has shots 1 to {ns}")
    traces = [
        (int(survey.receiver[trace]) + 1, delay + block.dt * np.arange(len(samples)), samples)
        for block in blocks(source, Comm())
        for trace, samples, delay in zip(*block[:3], strict=True)
        if survey.shot[trace] == shot - 1
    ]
    marks = np.zeros((2, 0))
    if picks is not None:
        table = pick_table(ColumnFile(path=str(picks.absolute())), survey.sources.shape[1])
        shots, receivers = StationLookup(survey, source, table.warnings).traces(table)
        marks = np.array([receivers + 1, table["time"]])[:, shots == shot - 1]
        for line in table.warnings:
            print(line)
    with replacing(target) as partial:
        wiggle_figure(f"{path.name}, shot {shot}", traces, marks).savefig(partial, dpi=100)


def command(arguments: Namespace) -> None:
    paths = [result_file(path) for path in arguments.files]
    job = len(paths) == 1 and is_job(paths[0])
    if arguments.picks and not job:
        raise InputError("--picks needs a job, which numbers the shots and the receivers")
    if job or all(holds_traces(path) for path in paths):
        target = arguments.output or Path("gathers.png")
        check_target(target, (".png",))
        if job:
            draw_shot(paths[0], arguments.shot, arguments.picks, target)
        else:
            gathers = [_read_gather(path, arguments.shot, arguments.dt) for path in paths]
            with replacing(target) as partial:
                gather_figure(gathers).savefig(partial, dpi=100)
        written = [target]
    elif len(paths) == 1:
        result, folder = read_result(paths[0]), arguments.output or paths[0].parent
        check_folder(folder)
        written = write_figures(result, folder)
        pictures = {path.stem: path.read_bytes() for path in written}
        written.append(write_page(folder, result, stored_job(paths[0]), pictures))
    else:
        raise InputError("plot takes one result, one job, or trace files alone")
    print("wrote", ", ".join(map(str, written)))
