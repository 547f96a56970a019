"""Which stations the rows of a table mean: by the field's numbers, by position, or by the log's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.inputs.traces.geometry import Recording
from parwri.io.text.places import PLACES, SIDES, depths, of_side, on_map
from parwri.io.text.tables import Columns
from parwri.survey.geometry import Survey

NAMES = (
    *("shot", "receiver", "record", "channel", "station", "line"),
    *(f"{side}_{word}" for side in SIDES for word in ("station", "line", *PLACES)),
)
_NEAR = 0.02  # of the survey's size, within which a position may mean a station
_CLEAR = 3.0  # times as far must the next station be
_MOST = 0.9  # of a table's rows


def _looked_up(keys: Real, values: Index, wanted: Real) -> Index:
    """The `values` of rows (n, k) of `keys`: −1 for one that is not there, −2 for several."""
    _, which = np.unique(np.vstack([keys, wanted]), axis=0, return_inverse=True)
    own, asked = np.split(which.ravel(), [len(keys)])
    least, most = np.full(which.max() + 1, np.iinfo(int).max), np.full(which.max() + 1, -1)
    np.minimum.at(least, own, values)
    np.maximum.at(most, own, values)
    return np.where(least < most, -2, most)[asked]


def _nearest(stations: Real, points: Real, reach: float) -> Index:
    """−1 for a point that is near none, and −2 for one that is as near another."""
    distance, rows = KDTree(stations).query(points, 2)
    clear = _CLEAR * distance[:, 0] < distance[:, 1]
    return np.where(distance[:, 0] > reach, -1, np.where(clear, rows[:, 0], -2))


@dataclass(frozen=True, eq=False)
class Naming:
    """For a `survey` with all its stations, and the shot records that it comes from, if any.

    Rows of stations count from 0, and −1 stands for one that the data lack. Warnings go to `notes`.
    """

    survey: Survey
    recording: Recording | None
    notes: list[str]

    @cached_property
    def _files(self) -> tuple[Index, Index, Index]:
        """The record, the channel and the survey's trace, for each live trace in the files."""
        if (source := self.recording) is None:
            raise InputError("only shot records have numbers for records and channels")
        live = source.trace >= 0
        return source.numbers[source.record[live]], source.channel[live], source.trace[live]

    def _by_number(self, table: Columns, name: str) -> Index:
        numbers, count = table[name], self.survey.shape[name == "receiver"]
        if (wrong := (numbers % 1 != 0) | (numbers < 1) | (numbers > count)).any():
            row, (ns, nr) = np.argmax(wrong), self.survey.shape
            raise table.fault(
                row,
                f"it names {name} {numbers[row]:g}, but there are {ns} shots and {nr} receivers. "
                "If these are the field's numbers, head them `record` and `channel`",
            )
        return numbers.astype(int) - 1

    def by_record(self, numbers: Real) -> Index:
        """−2 for a number that several shots have."""
        record, _, trace = self._files
        count = len(self.survey.sources)
        pairs = np.unique(record.astype(np.int64) * count + self.survey.shot[trace])
        record, shot = np.divmod(pairs, count)
        return _looked_up(record[:, None], shot, numbers[:, None])

    def _by_channel(self, shots: Index, numbers: Real) -> Index:
        _, channel, trace = self._files
        keys = np.column_stack([self.survey.shot[trace], channel])
        return _looked_up(keys, self.survey.receiver[trace], np.column_stack([shots, numbers]))

    def _by_station(self, table: Columns, side: str) -> Index:
        field, own = self.survey.field, of_side(table, side).values
        if side == "receiver":
            own = {name: table[name] for name in ("station", "line") if name in table} | own
        keys = None if field is None else (field.sources, field.receivers)[side == "receiver"]
        if keys is None or not keys[:, 2].any():
            raise InputError(
                f"the data have no numbers for the {side}s' stations. `data.headers.{side}_station`"
                " or `data.navigation` gives them"
            )
        wanted = (
            [own["line"], own["station"]]
            if "line" in own and keys[:, 1].any()
            else [own["station"]]
        )
        return _looked_up(keys[:, -len(wanted) :], np.arange(len(keys)), np.column_stack(wanted))

    def _readings(self, places: Columns) -> list[tuple[list[int], Real]]:
        """Ways to take the positions, each as axes of the grid and values on them.

        The map comes before the grid. A table's heights may have another datum, so they count last.
        """
        (x, y), z, ndim = on_map(places), depths(places), self.survey.sources.shape[1]
        flat = [x[:, None]]
        if ndim == 3:
            if y is None:
                raise InputError(f"{places.path} has positions without a y, for a 3D grid")
            flat = [np.column_stack([y, x])]
        if y is not None and self.recording is not None:
            turned = self.recording.frame.to_grid(np.column_stack([x, y]))
            flat.insert(0, turned[:, : ndim - 1][:, ::-1])
        found = [(list(range(1, ndim)), points) for points in flat]
        if z is not None:
            found += [(list(range(ndim)), np.column_stack([z, points])) for points in flat]
        return found

    def _by_position(self, places: Columns, shots: Index | None, side: str) -> Index:
        """A receiver is looked for among those of its shot, where the `shots` are known."""
        survey, best = self.survey, None
        stations = survey.sources if side == "source" else survey.receivers
        reach = _NEAR * survey.longest
        for axes, points in self._readings(places):
            if shots is None:
                rows = _nearest(stations[:, axes], points, reach)
            else:
                rows, order = np.full(len(points), -1), np.argsort(shots)
                for some in np.split(order, 1 + np.flatnonzero(np.diff(shots[order]))):
                    if shots[some[0]] >= 0 and len(own := survey.receivers_of(shots[some[0]])):
                        near = _nearest(stations[own][:, axes], points[some], reach)
                        rows[some] = np.where(near < 0, near, own[near.clip(0)])
            if best is None or np.sum(rows >= 0) > np.sum(best >= 0):
                best = rows
        assert best is not None
        return np.where(best == -2, -1, best)

    def _first_that_serves(
        self, table: Columns, what: str, ways: dict[str, Callable[[], Index]]
    ) -> Index:
        """Of the `ways` that the table has columns for. It must place most rows, each on one."""
        errors = []
        for name, way in ways.items():
            try:
                rows = way()
                if (rows == -2).any():
                    raise table.fault(np.argmax(rows == -2), f"several {what}s have this {name}")
                if 2 * np.sum(rows >= 0) < len(rows):
                    raise table.fault(
                        np.argmax(rows < 0), f"no {what} has this {name}, nor that of most rows"
                    )
            except InputError as error:
                errors.append(error)
            else:
                self.notes.extend(f"warning: {error}. So its {name}s count" for error in errors)
                return rows
        if not errors:
            raise InputError(
                f"{table.path} has no column that names the {what}s. Head them shot and receiver, "
                "record and channel, source_station and receiver_station, or source_x and "
                "receiver_x"
            )
        raise errors[0]

    def _beside_channels(self, table: Columns) -> Index:
        """There, "shot" may as well be the field's word for a record."""
        try:
            records = self.by_record(table["shot"])
        except InputError:
            return self._by_number(table, "shot")
        own = table["shot"] - 1
        if (records == -1).all() or np.array_equal(records, own):
            return self._by_number(table, "shot")
        if own.max() >= len(self.survey.sources):
            return records
        raise InputError(
            f"{table.path}: its shots may be records or the log's numbers, which differ. Head them "
            "`record`, or give their positions"
        )

    def shots(self, table: Columns) -> Index:
        places, ways = of_side(table, "source"), dict[str, Callable[[], Index]]()
        if "record" in table:
            ways["record"] = lambda: self.by_record(table["record"])
        if "station" in places:
            ways["station"] = lambda: self._by_station(table, "source")
        if "x" in places or "easting" in places:
            ways["position"] = lambda: self._by_position(places, None, "source")
        if "shot" in table and "channel" in table and "receiver" not in table:
            ways["number"] = lambda: self._beside_channels(table)
        elif "shot" in table:
            ways["number"] = lambda: self._by_number(table, "shot")
        rows = self._first_that_serves(table, "shot", ways)
        if self.recording is not None and list(ways) == ["number"] and "channel" not in table:
            self._doubt(table, "shot", rows, self.by_record(table["shot"]))
        return rows

    def receivers(self, table: Columns, shots: Index | None) -> Index:
        """A channel is a receiver only together with its shot."""
        places, ways = of_side(table, "receiver"), dict[str, Callable[[], Index]]()
        if "channel" in table and shots is not None:
            ways["channel"] = lambda: self._by_channel(shots, table["channel"])
        if "station" in places or "station" in table:
            ways["station"] = lambda: self._by_station(table, "receiver")
        if "x" in places or "easting" in places:
            ways["position"] = lambda: self._by_position(places, shots, "receiver")
        if "receiver" in table:
            ways["number"] = lambda: self._by_number(table, "receiver")
        rows = self._first_that_serves(table, "receiver", ways)
        if self.recording is not None and list(ways) == ["number"]:
            fullest = np.full(len(table), np.argmax(self.survey.folds()[0]))
            others = self._by_channel(fullest if shots is None else shots, table["receiver"])
            self._doubt(table, "receiver", rows, others)
        return rows

    def _doubt(self, table: Columns, name: str, rows: Index, others: Index) -> None:
        """Warns if the log's numbers could be the field's, which would mean these `others`."""
        if np.mean(others >= 0) > _MOST and (rows != others)[others >= 0].any():
            word = "record" if name == "shot" else "channel"
            self.notes.append(
                f"warning: {table.path}: `{name}` is taken as the log's number, which rises with "
                f"x, and the field's {word}s run otherwise. If it is theirs, head it `{word}`"
            )

    def of_channels(self, numbers: Real) -> Index:
        """For each of the survey's traces, which of these distinct channels it is, or −1."""
        _, channel, trace = self._files
        if len(lacking := numbers[~np.isin(numbers, channel)]) == len(numbers):
            raise InputError(f"no live trace has the channel {lacking[0]:g}")
        found = np.full(self.survey.count, -1)
        found[trace] = _looked_up(numbers[:, None], np.arange(len(numbers)), channel[:, None])
        return found

    def traces(self, table: Columns) -> tuple[Index, Index]:
        """Each row's shot and receiver. Both are −1 where the data lack either."""
        shots = self.shots(table)
        receivers = self.receivers(table, shots)
        if (lacking := (shots < 0) | (receivers < 0)).any():
            self.notes.append(
                f"{table.path}: {lacking.sum()} rows name no live trace, and are left out. "
                f"The first is on line {table.lines[np.argmax(lacking)]}"
            )
        return np.where(lacking, -1, shots), np.where(lacking, -1, receivers)

    def field_numbers(self, part: Survey) -> dict[str, Index]:
        """The record and the channel of each trace of a `part` of the survey, as far as they name
        it, and differ from the log's numbers."""
        if self.recording is None:
            return {}
        record, channel, trace = self._files
        first = np.unique(trace, return_index=True)[1][part.places_in(self.survey)]
        shot, receiver = part.labels[0][part.shot] - 1, part.labels[1][part.receiver] - 1
        found = {}
        if np.array_equal(self.by_record(record[first]), shot):
            found["record"] = record[first]
        if np.array_equal(self._by_channel(shot, channel[first]), receiver):
            found["channel"] = channel[first]
        own = {"record": shot + 1, "channel": receiver + 1}
        return found if any((x != own[name]).any() for name, x in found.items()) else {}
