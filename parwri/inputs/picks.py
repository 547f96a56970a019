"""Pick first breaks on the ranks' shares of the gathers, and read, write and draw picks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.first_breaks.picker import LEAD, STEPS, Breaks, Picker, RawGather, section
from parwri.first_breaks.picks import Picks, pick_errors, reciprocity_errors
from parwri.inputs.naming import NAMES, StationLookup
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import TraceIndex, despike
from parwri.io.atomic import replacing
from parwri.io.text.places import is_sgt, read_sgt
from parwri.io.text.tables import Columns, Form, read_table
from parwri.job.data import ColumnFile
from parwri.parallel.comm import Comm, share
from parwri.survey.gathers import in_cells
from parwri.survey.geometry import Survey
from parwri.survey.records import Records
from parwri.timing import clock

# A smooth model gains nothing from more picks than the first number. The second bounds the memory.
_MOST_PICKS, _MOST_IN_GATHER, _FEWEST_GATHERS = 300_000, 1500, 200
_TRAINING = 6  # the picker learns from so many gathers
_DRAWN, _DRAWN_TRACES = 6, 400  # a figure shows so many gathers, and so many traces of each
_IMPLAUSIBLE = 30.0  # this factor is half way to a wrong unit, on a logarithmic scale
_MOST_LATE = 0.1  # this fraction of the picks may lie after the records' end
_USUAL, _ERRORS = ("shot", "receiver", "time"), ("error", "earliest", "latest")
_PICKS = Form(
    (*_USUAL, *NAMES, *_ERRORS, "valid"),
    [_USUAL, (*_USUAL, "error"), (*_USUAL, "earliest", "latest")],
    gaps=("time", *_ERRORS),
)


@dataclass(frozen=True, eq=False)
class Picked:
    """This holds the automatic `picks` on so many traces as were `tried`.

    period: the dominant period (s) of the first arrivals.
    reciprocity: the median difference (s) between reciprocal picks, if there are any.
    """

    picks: Picks
    tried: int
    period: float
    reciprocity: float | None

    def __str__(self) -> str:
        assert self.picks.error is not None
        text = (
            f"first breaks of about {1 / self.period:.3g} Hz are picked on {len(self.picks.time)} "
            f"of {self.tried} traces, with a median error of "
            f"{1e3 * np.median(self.picks.error):.2g} ms"
        )
        if self.reciprocity is None:
            return text
        return f"{text}. Reciprocal ones differ by {1e3 * self.reciprocity:.2g} ms"


def _spread_out(points: Real, most: int) -> Index:
    """Choose at most so many of the `points`, evenly over their area."""
    kept, size = np.arange(len(points)), np.ptp(points, axis=0).max() / most
    while len(kept) > most:
        kept = np.sort(np.unique(in_cells(points, size)[1], return_index=True)[1])
        size *= 1.2
    return kept


def _gathers(survey: Survey) -> Survey:
    """Choose the traces to pick, in gathers that are as large as possible, sorted by position."""
    gathers = survey.trimmed().by_position().with_fewest_sources()
    sizes = np.minimum(np.diff(gathers.starts), _MOST_IN_GATHER)
    count = max(int(len(sizes) * _MOST_PICKS / sizes.sum()), _FEWEST_GATHERS)
    kept = [
        gathers.starts[shot]
        + _spread_out(gathers.receivers[gathers.receivers_of(shot)], _MOST_IN_GATHER)
        for shot in _spread_out(gathers.sources, count)
    ]
    return gathers.where(np.concatenate(kept)).trimmed()


def _correlated(recording: Recording) -> bool:
    """Say whether the first trace's header records a vibroseis sweep."""
    header = recording.files[0].traces(0, 1)
    return bool(header.field("corr")[0] == 2 or header.field("slen")[0] > 0)


def pick_first_breaks(source: Recording | Records, survey: Survey, world: Comm) -> Picked:
    """Pick the traces of a `survey` that was made from the source's. This is collective.

    Raise InputError if hardly any trace has a first break.
    """
    gathers = _gathers(survey)
    index, in_source = TraceIndex(source), gathers.places_in(source.survey)

    def read(shot: int) -> RawGather:
        span = gathers.span(slice(shot, shot + 1))
        with clock.phase("io"):
            sets = index.read(in_source[span])
        for each in sets:
            each.samples[~np.isfinite(each.samples).all(axis=1)] = 0
            despike(each.samples)
        sources, receivers = gathers.where(span).ends()
        return RawGather(sources[0], receivers, sets)

    count = len(gathers.sources)
    training = np.unique(((np.arange(_TRAINING) + 0.5) * count / _TRAINING).astype(int))
    correlated = isinstance(source, Recording) and _correlated(source)
    picker = world.on_root(
        lambda: Picker.from_gathers([read(shot) for shot in training], correlated)
    )
    with world.sharing_errors():
        own = range(count)[share(count, world.size, world.rank)]
        mine = [picker.pick(read(shot)) for shot in own]
    table = np.hstack([np.array(breaks) for part in world.gather(mine) for breaks in part])
    found = np.isfinite(table[0]) & (gathers.distances > 0)
    with world.sharing_errors():
        if found.sum() < max(3, gathers.count // 20):
            raise InputError(
                f"only {found.sum()} of {gathers.count} traces have a first break that stands out "
                "of the noise. Check the traces' time zero and positions, or give `picks`"
            )
    picked, breaks = gathers.where(found), Breaks(*table[:, found])
    ends = picked.sources[picked.shot], picked.receivers[picked.receiver]
    misses = reciprocity_errors(*ends, breaks, picker.period)
    errors, paired = pick_errors(breaks, misses, picker.period), np.isfinite(misses)
    places = picked.places_in(survey)
    order = np.argsort(places)
    return Picked(
        Picks(survey.where(places[order]), breaks.time[order], errors[order]),
        gathers.count,
        picker.period,
        float(np.median(np.abs(misses[paired]))) if paired.sum() >= 10 else None,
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
        naming.notes.append(f"warning: {file.path}: {late} picks lie after the records' end")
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


def draw_picks(picked: Picked, source: Recording | Records, path: Path) -> None:
    """Draw the picks on gathers from all over the survey, in the band that was picked."""
    from parwri.plot.survey import GatherPanel, first_break_figure

    picks, step, index, panels = picked.picks, picked.period / STEPS, TraceIndex(source), []
    assert picks.error is not None
    gathers = source.survey.with_stations(*map(np.flatnonzero, picks.survey.folds()))
    gathers = gathers.with_fewest_sources()
    places, own = gathers.places_in(source.survey), gathers.places_in(picks.survey)
    marks = np.append(np.array([picks.time, picks.error]), np.full((2, 1), np.nan), axis=1)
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
