"""Read and write tables of first-break picks."""

from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import axis_names
from parwri.errors import InputError
from parwri.first_breaks.picks import Picks
from parwri.inputs.naming import NAMES, StationLookup
from parwri.inputs.traces.geometry import Recording
from parwri.io.atomic import replacing
from parwri.io.text.places import SIDES, as_points, is_sgt, of_side, read_sgt
from parwri.io.text.tables import Columns, Form, read_table
from parwri.job.data import ColumnFile
from parwri.job.schema import Job
from parwri.job.survey import Positions
from parwri.survey.geometry import Survey, distinct
from parwri.survey.records import Records

_IMPLAUSIBLE = 30.0  # this factor is half way to a wrong unit, on a logarithmic scale
_MOST_LATE = 0.1  # this fraction of the picks may lie after the records' end
_USUAL, _ERRORS = ("shot", "receiver", "time"), ("error", "earliest", "latest")
_PICKS = Form(
    (*_USUAL, *NAMES, *_ERRORS, "valid"),
    [_USUAL, (*_USUAL, "error"), (*_USUAL, "earliest", "latest")],
    gaps=("time", *_ERRORS),
)


def pick_table(file: ColumnFile, ndim: int) -> Columns:
    """Read the rows of a pick table that have a time, with any `error` (s)."""
    path = Path(file.path)
    if file.columns is None and is_sgt(path):
        table = read_sgt(path, ndim)
    else:
        table = read_table(path, _PICKS, file.columns)
    table.require("time")
    picked = np.isfinite(table["time"]) & (table.values.get("valid", 1) != 0)
    if not picked.any():
        raise InputError(f"{path} has no times")
    table = table.where(np.flatnonzero(picked))
    if "error" not in table and "earliest" in table and "latest" in table:
        table.values["error"] = (table["latest"] - table["earliest"]) / 2
    return table


def pick_positions(table: Columns) -> list[Real]:
    """Return the source and the receiver of each pick, as rows (z, [y,] x) in m."""
    sides = [of_side(table, side) for side in SIDES]
    return [as_points(side, 3 if "y" in side else 2, None) for side in sides]


def with_stations_of_picks(job: Job) -> Job:
    """Give a tomography with neither data nor stations those of its .sgt file."""
    stated = job.data.path or job.survey.sources or job.survey.receivers
    if stated or not job.has_tomography or (file := job.stage[0].picks) is None:
        return job
    if not is_sgt(Path(file.path)):
        return job
    ends = pick_positions(pick_table(file, 2 if job.grid.dy is None else 3))
    keys: dict[str, object] = {}
    if job.grid.reflecting:  # Stations of pressure could not lie on the surface.
        keys = {key: getattr(job.survey, key) or "vertical" for key in ("source", "component")}
    for side, points in zip(SIDES, ends, strict=True):
        columns = distinct(points)[0].T.tolist()
        keys[f"{side}s"] = Positions.model_validate(
            dict(zip(axis_names(len(columns)), columns, strict=True))
        )
    return job.model_copy(update={"survey": job.survey.model_copy(update=keys)})


def _check_times(picks: Picks, path: str, end: float | None, speeds: tuple[float, float]) -> None:
    """Check the picks against the `end` (s) of any records and the model's `speeds` (m/s)."""
    hint = 'If they are in ms, head them "{} (ms)"'
    if end is not None and np.mean(picks.time > end) > _MOST_LATE:
        raise InputError(
            f"{path}: the picks reach {picks.time.max():g} s, and the records end at {end:g} s. "
            + hint.format("time")
        )
    speed = float(np.median(picks.distances / picks.time))
    if not speeds[0] / _IMPLAUSIBLE < speed < speeds[1] * _IMPLAUSIBLE:
        raise InputError(
            f"{path}: the picks have a velocity of {speed:.3g} m/s, and the starting model has "
            f"{speeds[0]:.4g} to {speeds[1]:.4g}. " + hint.format("time")
        )
    if picks.error is not None and np.median(picks.error) > np.median(picks.time):
        raise InputError(f"{path}: the errors are larger than the times. " + hint.format("error"))


def read_picks(
    file: ColumnFile, naming: StationLookup, survey: Survey, end: float | None, start: Real
) -> Picks:
    """Read the picks of the `survey`'s traces alone, and average those of one trace.

    They are checked against the records' `end` (s) and the starting model (m/s).
    """
    table = pick_table(file, start.ndim)
    if "error" in table and not (sure := table["error"] > 0).all():
        raise table.fault(np.argmin(sure), "the errors of the picks must be positive")
    naming.notes.extend(table.warnings)
    shot, receiver = naming.traces(table)
    apart = (survey.sources[shot] != survey.receivers[receiver]).any(axis=1)
    found = survey.find(shot, receiver)
    kept = (found >= 0) & apart & (table["time"] > 0)
    traces, which, counts = np.unique(found[kept], return_inverse=True, return_counts=True)
    if len(traces) < 3:
        raise InputError(f"{file.path} has fewer than three positive times on the job's traces")
    naming.notes.append(
        f"picks: {kept.sum()} of {len(kept)} have a trace, an offset and a positive time"
    )
    picks = Picks(
        survey.where(traces),
        np.bincount(which, table["time"][kept]) / counts,
        np.bincount(which, table["error"][kept]) / counts if "error" in table else None,
    )
    _check_times(picks, file.path, end, (float(start.min()), float(start.max())))
    if end is not None and (late := np.sum(picks.time > end)):
        naming.notes.append(
            f"warning: {file.path}: {late} picks lie after the records' end. Check their unit, "
            "and the records' delay."
        )
    return picks


def write_picks(picks: Picks, source: Recording | Records, path: Path) -> None:
    """Write a table that `read_picks` can read."""
    survey, recording = picks.survey, source if isinstance(source, Recording) else None
    assert picks.error is not None
    field = StationLookup(source.survey, recording, []).field_numbers(survey)
    columns = [survey.shot + 1, survey.receiver + 1, picks.time, picks.error, *field.values()]
    title = "# Automatic first breaks, in s. Change or delete any row, and name this as `picks`."
    header = f"{title}\n{','.join(['shot', 'receiver', 'time', 'error', *field])}"
    formats = "%d,%d,%.6g,%.3g" + ",%d" * len(field)
    with replacing(path) as partial:
        np.savetxt(partial, np.column_stack(columns), formats, header=header, comments="")
