"""First-break picks, from a table beside the traces."""

import numpy as np

from parwri.errors import InputError
from parwri.io.text.tables import read_columns
from parwri.job.data import ColumnFile
from parwri.methods.tomography.method import Picks
from parwri.physics.survey import Survey

_NAMES = ("shot", "receiver", "time")


def read_picks(file: ColumnFile, survey: Survey, notes: list[str]) -> Picks:
    """Rows of shot, receiver and time (s), and perhaps an `error`, or `earliest` and `latest`.

    Shots and receivers count from 1. The picks of excluded traces are left out.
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
    kept = (survey.find(shot, receiver) >= 0) & apart & (table["time"] > 0)
    if kept.sum() < 3:
        raise InputError(f"{file.path} has fewer than three positive times on the job's traces")
    notes.append(f"picks: {kept.sum()} of {len(kept)} have a trace, an offset and a positive time")
    errors = None if error is None else error[kept]
    return Picks(
        survey.sources, survey.receivers, shot[kept], receiver[kept], table["time"][kept], errors
    )
