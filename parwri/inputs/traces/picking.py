"""Automatic first breaks of a recording, with its gathers shared out among the ranks."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.cleaning import despike
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.reading import TraceIndex
from parwri.methods.picking.errors import pick_errors, reciprocal_misses
from parwri.methods.picking.picker import Breaks, Picker
from parwri.methods.picking.sections import RawGather
from parwri.methods.tomography.picks import Picks
from parwri.parallel.comm import Comm, share
from parwri.physics.neighbours import in_cells
from parwri.physics.records import Records
from parwri.physics.survey import Survey
from parwri.timing import clock

# A smooth model gains nothing from more picks than the first number. The second bounds the memory.
_MOST_PICKS, _MOST_IN_GATHER, _FEWEST_GATHERS = 300_000, 1500, 200
_TEACHERS = 6  # gathers, from which the picker learns


@dataclass(frozen=True, eq=False)
class Picked:
    """Of so many traces as were `tried`. period (s): the first arrivals' dominant one.

    reciprocity (s): the median difference between opposite paths, if there are any.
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
    """At most so many of the `points`, evenly over their area."""
    kept, size = np.arange(len(points)), np.ptp(points, axis=0).max() / most
    while len(kept) > most:
        kept = np.sort(np.unique(in_cells(points, size)[1], return_index=True)[1])
        size *= 1.2
    return kept


def _gathers(survey: Survey) -> Survey:
    """The traces to pick, in gathers that are as large as can be, and in the order of position."""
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
    """Whether the first trace's header tells of a sweep."""
    header = recording.files[0].traces(0, 1)
    return bool(header.field("corr")[0] == 2 or header.field("slen")[0] > 0)


class _Reader:
    """Of the `gathers`, which were made from the survey of the `source`."""

    def __init__(self, source: Recording | Records, gathers: Survey) -> None:
        self._index, self._places = TraceIndex(source), gathers.places_in(source.survey)
        self._gathers = gathers

    def __call__(self, shot: int) -> RawGather:
        gathers, span = self._gathers, self._gathers.span(slice(shot, shot + 1))
        with clock.phase("io"):
            sets = self._index.read(self._places[span])
        for each in sets:
            each.samples[~np.isfinite(each.samples).all(axis=1)] = 0
            despike(each.samples)
        sources, receivers = gathers.where(span).ends()
        return RawGather(sources[0], receivers, sets)


def pick_first_breaks(source: Recording | Records, survey: Survey, world: Comm) -> Picked:
    """On the traces of a `survey` that was made from the source's. Collective.

    Raises InputError if hardly any trace has a first break.
    """
    gathers = _gathers(survey)
    read, count = _Reader(source, gathers), len(gathers.sources)
    teachers = np.unique(((np.arange(_TEACHERS) + 0.5) * count / _TEACHERS).astype(int))
    correlated = isinstance(source, Recording) and _correlated(source)
    picker = world.on_root(lambda: Picker.learnt([read(shot) for shot in teachers], correlated))
    with world.agreeing():
        mine = [
            picker.pick(read(shot)) for shot in range(count)[share(count, world.size, world.rank)]
        ]
    table = np.hstack([np.array(breaks) for part in world.gather(mine) for breaks in part])
    found = np.isfinite(table[0]) & (gathers.distances > 0)
    with world.agreeing():
        if found.sum() < max(3, gathers.count // 20):
            raise InputError(
                f"only {found.sum()} of {gathers.count} traces have a first break that stands out "
                "of the noise. Check the traces' time zero and positions, or give `picks`"
            )
    picked, breaks = gathers.where(found), Breaks(*table[:, found])
    ends = picked.sources[picked.shot], picked.receivers[picked.receiver]
    misses = reciprocal_misses(*ends, breaks, picker.period)
    errors, paired = pick_errors(breaks, misses, picker.period), np.isfinite(misses)
    places = picked.places_in(survey)
    order = np.argsort(places)
    return Picked(
        Picks(survey.where(places[order]), breaks.time[order], errors[order]),
        gathers.count,
        picker.period,
        float(np.median(np.abs(misses[paired]))) if paired.sum() >= 10 else None,
    )
