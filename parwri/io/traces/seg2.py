"""SEG-2 shot records through ObsPy, with their headers under SEG-Y's names."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Array, Real
from parwri.errors import InputError
from parwri.io.traces.layout import TRACE_HEADER, FileLayout
from parwri.io.traces.segy import TraceBlock, TraceFile, locate_field

_UNITS = {"FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}
_KINDS = {"DEAD": 2, "TEST_DATA": 3, "UPHOLE": 5}  # as trace identification codes
_SENSORS = {"HYDROPHONE": 11, "VERTICAL_GEOPHONE": 12, "SH_HORIZONTAL_GEOPHONE": 13}
_SENSORS["SV_HORIZONTAL_GEOPHONE"] = 14


class Seg2Block(TraceBlock):
    def __init__(self, fields: list[dict[int, float]], samples: Real, layout: FileLayout) -> None:
        super().__init__(np.zeros((len(fields), 0), np.uint8), layout)
        self._fields, self._samples = fields, samples

    def field(self, field: int | str, signed: bool = True) -> Array:
        """Not rounded to whole numbers."""
        return np.array([each.get(locate_field(field)[0], 0) for each in self._fields])

    def samples(self) -> Real:
        return self._samples.copy()


def _fields(header: Mapping[str, Any], channel: int) -> dict[int, float]:
    def numbers(key: str, default: float = 0.0) -> list[float]:
        return [float(x) for x in str(header.get(key, "")).replace(",", ".").split()] or [default]

    def word(key: str) -> str:
        return str(header.get(key, "")).upper().partition(" ")[0]

    named = {
        "trid": _KINDS.get(word("TRACE_TYPE"), _SENSORS.get(word("RECEIVER"), 1)),
        "fldr": int(numbers("SHOT_SEQUENCE_NUMBER")[0]),
        "tracf": int(numbers("CHANNEL_NUMBER", channel)[0]),
        "nvs": int(numbers("STACK")[0]),
        "dt": 1e6 * numbers("SAMPLE_INTERVAL")[0],
        "delrt": 1e3 * numbers("DELAY")[0],
        "scalco": -1000,
        "scalel": -1000,
    }
    for key, names in (("SOURCE", ("sx", "sy", "selev")), ("RECEIVER", ("gx", "gy", "gelev"))):
        place = 1000 * _UNITS.get(word("UNITS"), 1) * np.array(numbers(f"{key}_LOCATION"))
        named |= dict(zip(names, place.tolist(), strict=False))
    return {locate_field(name)[0]: value for name, value in named.items()}


class Seg2File(TraceFile):
    """One record, which is read whole whenever it is asked for."""

    def __init__(self, path: Path, dt: float | None) -> None:
        self.path = path
        fields, samples = self._read()
        layout = FileLayout("SEG-2", "little", 5, 0, TRACE_HEADER, samples.shape[1], len(samples))
        super().__init__(path, layout, dt)
        self.dt = dt or fields[0][locate_field("dt")[0]] / 1e6

    def _read(self) -> tuple[list[dict[int, float]], Real]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the headers that it leaves to us
            try:
                from obspy.io.seg2.seg2 import SEG2
            except ImportError:
                raise InputError(f"{self.path} is SEG-2, which needs `pip install obspy`") from None
            try:
                stream = SEG2().read_file(str(self.path))
                fields = [_fields(trace.stats.seg2, i + 1) for i, trace in enumerate(stream)]
                samples = np.zeros((len(stream), max(len(trace) for trace in stream)))
            except Exception as error:  # ObsPy lets through whatever a damaged file causes
                raise InputError(f"{self.path} is SEG-2, but is damaged: {error}") from None
        for row, trace, own in zip(samples, stream, fields, strict=True):
            row[: len(trace)] = trace.data * trace.stats.calib
            own[locate_field("ns")[0]] = len(trace)
        return fields, samples

    def traces(self, start: int, stop: int) -> TraceBlock:
        fields, samples = self._read()
        return Seg2Block(fields[start:stop], samples[start:stop], self.layout)
