"""First-break picks as a table beside the traces, and as a picture on them."""

from pathlib import Path

import numpy as np

from parwri.errors import InputError
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.picking import Picked
from parwri.inputs.traces.reading import TraceIndex
from parwri.io.atomic import replacing
from parwri.io.text.tables import read_columns
from parwri.job.data import ColumnFile
from parwri.methods.picking.sections import LEAD, STEPS, RawGather, section
from parwri.methods.tomography.picks import Picks
from parwri.physics.records import Records
from parwri.physics.survey import Survey

_NAMES = ("shot", "receiver", "time")
_DRAWN, _DRAWN_TRACES = 6, 400  # gathers, and of each


def read_picks(file: ColumnFile, survey: Survey, notes: list[str]) -> Picks:
    """Rows of shot, receiver and time (s), and perhaps an `error`, or `earliest` and `latest`.

    Shots and receivers count from 1. The picks of excluded traces are left out, and those of one
    trace are averaged.
    """
    table = read_columns(file.path, file.columns, _NAMES, ("error",), ("earliest", "latest"))
    if lacking := [name for name in _NAMES if name not in table]:
        raise InputError(f"{file.path} has no column {', '.join(lacking)}; name its `columns`")
    numbers, (ns, nr) = np.array([table["shot"], table["receiver"]]), survey.shape
    if (wrong := ((numbers % 1 != 0) | (numbers < 1) | (numbers > [[ns], [nr]])).any(axis=0)).any():
        shot, receiver = numbers[:, np.argmax(wrong)]
        raise InputError(
            f"{file.path} names shot {shot:g}, receiver {receiver:g}, "
            f"but there are {ns} shots and {nr} receivers"
        )
    shot, receiver = numbers.astype(int) - 1
    error = table.get("error")
    if error is None and {"earliest", "latest"} <= set(table):
        error = (table["latest"] - table["earliest"]) / 2
    if error is not None and error.min() <= 0:
        raise InputError(f"{file.path}: the errors of the picks must be positive")
    apart = (survey.sources[shot] != survey.receivers[receiver]).any(axis=1)
    found = survey.find(shot, receiver)
    kept = (found >= 0) & apart & (table["time"] > 0)
    traces, which, counts = np.unique(found[kept], return_inverse=True, return_counts=True)
    if len(traces) < 3:
        raise InputError(f"{file.path} has fewer than three positive times on the job's traces")
    notes.append(f"picks: {kept.sum()} of {len(kept)} have a trace, an offset and a positive time")
    return Picks(
        survey.where(traces),
        np.bincount(which, table["time"][kept]) / counts,
        None if error is None else np.bincount(which, error[kept]) / counts,
    )


def write_picks(picks: Picks, path: Path) -> None:
    """As `read_picks` takes them."""
    survey = picks.survey
    assert picks.error is not None
    rows = np.c_[survey.shot + 1, survey.receiver + 1, picks.time, picks.error]
    title = "# Automatic first breaks, in s. Change or delete any row, and name this as `picks`."
    with replacing(path) as partial:
        header = f"{title}\nshot,receiver,time,error"
        np.savetxt(partial, rows, "%d,%d,%.6g,%.3g", header=header, comments="")


def draw_picks(picked: Picked, source: Recording | Records, path: Path) -> None:
    """On some gathers from all over the survey, in the band in which they were picked."""
    from parwri.plot.gathers import GatherPanel, first_break_figure

    picks, step, index, panels = picked.picks, picked.period / STEPS, TraceIndex(source), []
    assert picks.error is not None
    gathers = source.survey.with_stations(*map(np.flatnonzero, picks.survey.folds()))
    gathers = gathers.with_fewest_sources()
    places, own = gathers.places_in(source.survey), gathers.places_in(picks.survey)
    marks = np.append([picks.time, picks.error], np.full((2, 1), np.nan), axis=1)
    for shot in np.unique(np.linspace(0, len(gathers.sources) - 1, _DRAWN).astype(int)):
        traces = np.arange(*gathers.starts[shot : shot + 2])
        if gathers.sources.shape[1] == 3:  # on a map, traces have no other order
            traces = traces[np.argsort(gathers.where(traces).distances, kind="stable")]
        traces = traces[:: -(-len(traces) // _DRAWN_TRACES)]
        receivers = gathers.receivers[gathers.receiver[traces]]
        sets = [s._replace(samples=np.nan_to_num(s.samples)) for s in index.read(places[traces])]
        samples = section(RawGather(gathers.sources[shot], receivers, sets), picked.period).samples
        title = f"{'receiver' if gathers.reciprocal else 'shot'} {gathers.labels[0][shot]}"
        panels.append((GatherPanel(title, samples, step, -LEAD * step), marks[:, own[traces]]))
    first_break_figure(panels, picked.period).savefig(path, dpi=100)
