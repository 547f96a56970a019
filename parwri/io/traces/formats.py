"""Open SEG-Y, SU and SEG-2 files. ObsPy reads SEG-2, whose headers are given SEG-Y's names."""

import io
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Array, Real
from parwri.errors import InputError
from parwri.io.traces.blocks import (
    INTERVAL,
    TRACE_HEADER,
    FileLayout,
    TraceBlock,
    TraceFile,
    find_layout,
    is_seg2,
    locate_field,
)
from parwri.units import METRES

_UNITS = {"FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}
_KINDS = {"DEAD": 2, "TEST_DATA": 3, "UPHOLE": 5}  # as trace identification codes
_SENSORS = {"HYDROPHONE": 11, "VERTICAL_GEOPHONE": 12, "SH_HORIZONTAL_GEOPHONE": 13}
_SENSORS |= {"SV_HORIZONTAL_GEOPHONE": 14, "ACCELEROMETER": 12}
_SOURCES = {"VIBRATOR": 1, "HAMMER": 4, "WEIGHT_DROP": 4}  # as orientations: vertical forces
_LABELS = {
    "receiver_station": -1,
    "source_line": -2,
    "receiver_line": -2,
}  # SEG-Y has no such bytes


class Seg2Block(TraceBlock):
    def __init__(self, fields: list[dict[int, float]], samples: Real, layout: FileLayout) -> None:
        super().__init__(np.zeros((len(fields), 0), np.uint8), layout)
        self._fields, self._samples = fields, samples

    def field(self, field: int | str, signed: bool = True) -> Array:
        """Return a header field, whose values need not be integers in SEG-2."""
        return np.array([each.get(locate_field(field)[0], 0) for each in self._fields])

    def own_label(self, key: str) -> Array:
        return np.array([each.get(_LABELS.get(key, 0), 0) for each in self._fields])

    def samples(self) -> Real:
        return self._samples.copy()


def _numbers(header: Mapping[str, Any], key: str, default: float = 0.0) -> list[float]:
    return [float(x) for x in str(header.get(key, "")).replace(",", ".").split()] or [default]


def _word(header: Mapping[str, Any], key: str) -> str:
    return str(header.get(key, "")).upper().partition(" ")[0]


def _label(header: Mapping[str, Any], key: str) -> float:
    """Return a station or line number, or zero where the recorder has written a name instead."""
    word = _word(header, key)
    return float(word) if re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", word) else 0.0


def _fields(header: Mapping[str, Any], record: int, channel: int) -> dict[int, float]:
    """Return SEG-Y fields by first byte, in mm for lengths. `record` and `channel` fill gaps."""
    numbers, word = partial(_numbers, header), partial(_word, header)
    named: dict[str | int, float] = {
        "trid": _KINDS.get(word("TRACE_TYPE"), _SENSORS.get(word("RECEIVER"), 1)),
        "fldr": int(numbers("SHOT_SEQUENCE_NUMBER", record)[0]),
        "tracf": int(numbers("CHANNEL_NUMBER", channel)[0]),
        "ep": _label(header, "SOURCE_STATION_NUMBER"),
        "nvs": int(numbers("STACK")[0]),
        "dt": 1e6 * numbers("SAMPLE_INTERVAL")[0],
        "delrt": 1e3 * numbers("DELAY")[0],
        "scalco": -1000,
        "scalel": -1000,
        217: _SOURCES.get(word("SOURCE"), 0),
    }
    for key, names in (("SOURCE", ("sx", "sy", "selev")), ("RECEIVER", ("gx", "gy", "gelev"))):
        place = np.array([*numbers(f"{key}_LOCATION"), 0, 0][:3])
        place[2] += numbers("DATUM")[0]
        millimetres = 1000 * _UNITS.get(word("UNITS"), 1) * place
        named |= dict(zip(names, millimetres.tolist(), strict=True))
    labels = {-1: _label(header, "RECEIVER_STATION_NUMBER"), -2: _label(header, "LINE_ID")}
    return {locate_field(name)[0]: value for name, value in named.items()} | labels


def _with_terminators(path: Path) -> io.BytesIO:
    """Return a SEG-2 file's bytes, with the usual ends of strings and lines where it names none."""
    content = bytearray(path.read_bytes())
    for start, usual in ((8, b"\1\0\0"), (11, b"\1\n\0")):
        if content[start] == 0:
            content[start : start + 3] = usual
    return io.BytesIO(content)


def _parsed(path: Path) -> Any:
    """Read a SEG-2 file as an ObsPy stream."""
    try:
        from obspy.io.seg2.seg2 import SEG2
    except ImportError as error:
        if error.name == "obspy":
            raise InputError(f"{path} is SEG-2, which needs `pip install obspy`") from None
        raise InputError(
            f"{path} is SEG-2, and ObsPy fails to load ({error}). Try `pip install -U obspy`"
        ) from None

    class Undated(SEG2):  # type: ignore[misc]
        """This reader drops the unused date, since ObsPy refuses any in a nonstandard form."""

        def parse_free_form(self, text: bytes, keys: Any) -> None:
            super().parse_free_form(text, keys)
            keys.pop("ACQUISITION_DATE", None)

    try:
        return Undated().read_file(_with_terminators(path))
    except Exception as error:  # ObsPy lets through whatever a damaged file causes
        raise InputError(f"{path} is SEG-2, but is damaged: {error}") from None


class Seg2File(TraceFile):
    """This is one SEG-2 record, which is read whole at every access."""

    def __init__(self, path: Path, dt: float | None) -> None:
        self.path = path
        headers, fields, samples = self._read()
        layout = FileLayout("SEG-2", "little", 5, 0, TRACE_HEADER, samples.shape[1], len(samples))
        super().__init__(path, layout, dt)
        self.dt = dt or fields[0][locate_field("dt")[0]] / 1e6
        if not self.dt > 0:
            raise InputError(f"{path} has no valid SAMPLE_INTERVAL. State `dt` in seconds")
        self._unit = _UNITS.get(_word(headers[0], "UNITS"), 1)
        if any(_word(header, "RECEIVER") == "ACCELEROMETER" for header in headers):
            self.remarks.append(
                "accelerometers are taken as vertical geophones. An estimated wavelet absorbs the "
                "difference, and a stated one does not"
            )

    def metres(self, stated: str | None) -> float:
        """Return 1 unless the job states another unit, since the fields are already in metres."""
        return 1.0 if stated is None else METRES[stated] / self._unit

    def _read(self) -> tuple[list[Mapping[str, Any]], list[dict[int, float]], Real]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ObsPy warns about headers that are read here instead
            stream = _parsed(self.path)
        record = int(["0", *re.findall(r"[0-9]+", self.path.stem)][-1][-9:])
        try:
            headers = [trace.stats.seg2 for trace in stream]
            fields = [_fields(header, record, i) for i, header in enumerate(headers, 1)]
            signs = [-1 if _numbers(header, "POLARITY")[0] < 0 else 1 for header in headers]
            samples = np.zeros((len(stream), max(len(trace) for trace in stream)))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{self.path} is SEG-2, but is damaged: {error}") from None
        for row, trace, own, sign in zip(samples, stream, fields, signs, strict=True):
            row[: len(trace)] = trace.data * (sign * trace.stats.calib)
            own[locate_field("ns")[0]] = len(trace)
        return headers, fields, samples

    def traces(self, start: int, stop: int) -> TraceBlock:
        _, fields, samples = self._read()
        return Seg2Block(fields[start:stop], samples[start:stop], self.layout)


def open_traces(
    path: Path,
    *,
    dt: float | None = None,
    byte_order: str | None = None,
    need_interval: bool = True,
    floats: str | None = None,
) -> TraceFile:
    """Open a trace file. `dt` (s), `byte_order` and `floats` ("ibm", "ieee") override headers."""
    if is_seg2(path):
        return Seg2File(path, dt)
    layout = find_layout(path, byte_order)
    if floats:
        if layout.code not in (1, 5):
            raise InputError(f"{path} has sample format {layout.code}, which is not a 4-byte float")
        layout = replace(layout, code=1 if floats == "ibm" else 5)
    file = TraceFile(path, layout, dt)
    if dt is None:
        first = file.traces(0, 1)
        own = int(first.field("dt", signed=layout.kind != "SU")[0])
        precise = first.extension(INTERVAL)[0]
        valid = [interval for interval in (layout.interval, own) if 1e-9 < interval < 1e12]
        if 1e-9 < precise < 1e12:
            valid = [float(precise)]
        # rev 2 may hold a fraction of a microsecond that the trace header cannot.
        if valid and max(valid) - min(valid) < 1:
            file.dt = valid[0] / 1e6
        elif need_interval:
            raise InputError(
                f"{path} has no valid sample interval: the file header says {layout.interval:g} µs "
                f"and the first trace {own} µs. State `dt` in seconds."
            )
    return file


def looks_like_traces(path: Path) -> bool:
    try:
        find_layout(path, None)
    except InputError:
        return is_seg2(path)
    return True
