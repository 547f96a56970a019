"""Pick first breaks on the ranks' shares of the gathers, and draw them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parwri.arrays import Index, Real, robust_deviation
from parwri.errors import InputError
from parwri.first_breaks.checks import FEWEST_PAIRS, on_slow_waves, pick_errors, reciprocity_errors
from parwri.first_breaks.curve import TimeCurve
from parwri.first_breaks.picker import Breaks, Picker
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.sections import LEAD, STEPS, RawGather, filtered_section
from parwri.inputs.traces.editing import name_stations
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import TraceIndex, despike
from parwri.parallel.comm import Comm, share
from parwri.survey.gathers import in_cells
from parwri.survey.geometry import Survey
from parwri.survey.records import Records
from parwri.timing import clock

# A smooth model gains nothing from more picks than the first number. The second bounds the memory.
_MOST_PICKS, _MOST_IN_GATHER, _FEWEST_GATHERS = 300_000, 1500, 200
_MOST_WILD = 0.2  # of the picks
_TRAINING = 6  # the picker learns from so many gathers
_DRAWN, _DRAWN_TRACES = 360, 400  # the most gathers that are drawn, and traces of each


@dataclass(frozen=True, eq=False)
class Picked:
    """This holds the automatic `picks` on so many traces as were `tried`.

    period: the dominant period (s) of the first arrivals.
    reciprocity: the median difference (s) between reciprocal picks, if there are any.
    dropped: the picks that were in doubt.
    """

    picks: Picks
    tried: int
    period: float
    reciprocity: float | None
    dropped: Picks

    def __str__(self) -> str:
        assert self.picks.error is not None
        text = (
            f"first breaks of about {1 / self.period:.3g} Hz are picked on {len(self.picks.time)} "
            f"of {self.tried} traces, with a median error of "
            f"{1e3 * np.median(self.picks.error):.2g} ms"
        )
        if count := len(self.dropped.time):
            text += f". Another {count} disagree with the rest, and are dropped"
        if self.reciprocity is None:
            return text
        return f"{text}. Reciprocal ones differ by {1e3 * self.reciprocity:.2g} ms"

    @property
    def warnings(self) -> list[str]:
        """These name the shots that have lost most of their picks."""
        kept, dropped = (each.survey.folds()[0] for each in (self.picks, self.dropped))
        if not (lost := dropped > kept).any():
            return []
        return [
            "warning: most picks are dropped as ground roll, noise or a later wave in "
            f"{name_stations(self.picks.survey, 'shot', lost)}. The tomogram is less certain "
            "there, so look at those shots in the figure of the picks."
        ]

    def checked(self, residual: Real, whole: Survey) -> "Picked":
        """Drop the picks with a wild `residual` (s) in a tomogram, and fit the errors to the rest.

        If many are wild, the tomogram is as likely to be wrong. They then stay, for its verdict.
        """
        picks, usual = self.picks, self.picks.with_error(robust_deviation(residual) + 1e-100)
        skipped = usual.wild(residual) & (np.abs(residual) > self.period / 3)  # whatever its error
        wild = skipped | (picks.wild(residual) & (np.abs(residual) > self.period / 4))
        wild &= wild.mean() <= _MOST_WILD
        kept = replace(picks, error=picks.deviations(residual)).where(~wild)
        return replace(self, picks=kept, dropped=self.dropped.joined(picks.where(wild), whole))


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
    with world.sharing_errors():
        return _checked(gathers, Breaks(*table), picker.period, survey)


def _require_enough(found: int, tried: int) -> None:
    if found < max(3, tried // 20):
        raise InputError(
            f"only {found} of {tried} traces have a first break that stands out of the noise. "
            "Check the traces' time zero and positions, or give `picks`"
        )


def _checked(gathers: Survey, breaks: Breaks, period: float, survey: Survey) -> Picked:
    """Return the `breaks` of the `gathers` that agree with each other, at the `survey`'s traces."""

    def paths(rows: Index) -> tuple[Index, Real, Real, Breaks, float]:
        some = gathers.where(rows)
        return (
            some.shot,
            some.sources[some.shot],
            some.receivers[some.receiver],
            Breaks(*np.array(breaks)[:, rows]),
            period,
        )

    def picks(rows: Index, error: Real | None) -> Picks:
        places = gathers.where(rows).places_in(survey)
        order = np.argsort(places)
        own = None if error is None else error[order]
        return Picks(survey.where(places[order]), breaks.time[rows[order]], own)

    found = np.flatnonzero(np.isfinite(breaks.time) & (gathers.distances > 0))
    _require_enough(len(found), gathers.count)
    kept = found[~on_slow_waves(*paths(found))]
    kept = kept[
        ~(reciprocity_errors(*paths(kept)) > period / 2)
    ]  # The later one has missed a lobe.
    _require_enough(len(kept), gathers.count)
    misses = reciprocity_errors(*paths(kept))
    errors, paired = pick_errors(paths(kept)[3], misses, period), np.isfinite(misses)
    usual = float(np.median(np.abs(misses[paired]))) if paired.sum() >= FEWEST_PAIRS else None
    dropped = picks(np.setdiff1d(found, kept), None)
    return Picked(picks(kept, errors), gathers.count, period, usual, dropped)


def picture_suffixes(survey: Survey) -> list[str]:
    """Return the kinds of file that show all picked gathers. One page holds only a few."""
    from parwri.plot.picks import MOST_ON_A_PAGE

    return [".png"] if min(survey.trimmed().shape) <= MOST_ON_A_PAGE else [".png", ".pdf"]


def draw_picks(picked: Picked, source: Recording | Records, path: Path) -> None:
    """Draw the gathers with their picks, in the band that was picked.

    A PNG file has all of them if they fit on a page, and else a few from all over the survey.
    """
    from parwri.plot.picks import MOST_ON_A_PAGE, PickedGather, write_gathers

    picks, index, curve, panels = picked.picks, TraceIndex(source), TimeCurve.fit(picked.picks), []
    assert picks.error is not None
    gathers = _gathers(source.survey)
    places, count = gathers.places_in(source.survey), len(gathers.sources)
    marks = [
        np.append(values, np.nan)[gathers.places_in(own.survey)]
        for own, values in (
            (picks, picks.time),
            (picks, picks.error),
            (picked.dropped, picked.dropped.time),
        )
    ]
    most = _DRAWN if path.suffix == ".pdf" else count if count <= MOST_ON_A_PAGE else 9
    for shot in np.unique(np.linspace(0, count - 1, most).round().astype(int)):
        traces = np.arange(*gathers.starts[shot : shot + 2])
        if gathers.sources.shape[1] == 3:  # on a map, traces have no other order
            traces = traces[np.argsort(gathers.where(traces).distances, kind="stable")]
        traces = traces[:: -(-len(traces) // _DRAWN_TRACES)]
        origin, receivers = gathers.sources[shot], gathers.receivers[gathers.receiver[traces]]
        sets = [s._replace(samples=np.nan_to_num(s.samples)) for s in index.read(places[traces])]
        samples = filtered_section(RawGather(origin, receivers, sets), picked.period).samples
        usual = curve.time(np.linalg.norm(receivers - origin, axis=1))
        times = (np.arange(samples.shape[1]) - LEAD) * picked.period / STEPS
        early = times < np.nanmax([usual, marks[0][traces]]) + 4 * picked.period
        kind = "receiver" if gathers.reciprocal else "shot"
        title = f"{kind} {gathers.labels[0][shot]}, at x = {origin[-1]:.6g} m"
        gather = PickedGather(title, samples[:, early], times[early], *(x[traces] for x in marks))
        panels.append((gather, usual))
    write_gathers(panels, picked.period, path)
