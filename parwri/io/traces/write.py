"""Writing shot records as SEG-Y or SU."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from parwri.arrays import Array, Real
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.traces.layout import TRACE_HEADER
from parwri.io.traces.segy import TraceFile, locate_field
from parwri.physics.sea_floor import SeaFloor
from parwri.physics.survey import Survey
from parwri.version import VERSION


def check_sampling(dt: float, samples: int) -> None:
    if abs(dt * 1e6 - round(dt * 1e6)) > 1e-6 or not 1 <= round(dt * 1e6) <= 32767:
        raise InputError(f"dt = {dt:g} s: SEG-Y holds whole microseconds, from 1 to 32767")
    if samples > 65535:
        raise InputError(f"{samples} samples a trace: SEG-Y holds at most 65535")


def _file_header(dt: float, samples: int, feet: bool) -> bytes:
    lines = [
        f"WRITTEN BY PARWRI {VERSION}",
        "IEEE SAMPLES. Z = SDEPTH - SELEV AT SOURCES, -GELEV AT RECEIVERS",
    ]
    lines += [""] * 36 + ["SEG Y REV1", "END TEXTUAL HEADER"]
    text = "".join(f"C{i + 1:2d} {line}".ljust(80) for i, line in enumerate(lines))
    binary = np.zeros(200, ">u2")
    fields = {3217: round(dt * 1e6), 3221: samples, 3225: 5, 3255: 1 + feet, 3501: 0x0100, 3503: 1}
    for byte, value in fields.items():
        binary[(byte - 3201) // 2] = value
    return text.encode("cp037") + binary.tobytes()


def _records(fields: dict[int | str, Array | float], samples: Real, order: str) -> bytes:
    headers = np.zeros((len(samples), TRACE_HEADER), np.uint8)
    for field, value in fields.items():
        byte, width = locate_field(field)
        column = np.broadcast_to(np.rint(value).astype(np.int64), len(samples)).astype(
            f"{order}i{width}"
        )
        headers[:, byte - 1 : byte - 1 + width] = column[:, None].view(np.uint8)
    return np.hstack([headers, samples.astype(order + "f4", order="C").view(np.uint8)]).tobytes()


def _order(path: Path) -> str:
    """SU files are in the byte order of the machine that reads them, today little-endian."""
    return "<" if path.suffix.lower() == ".su" else ">"


def write_traces(
    path: Path, survey: Survey, dt: float, shots: Iterable[Real], floor: SeaFloor | None = None
) -> None:
    """`shots` gives (nr, nt) for each source. Only the traces of the survey's mask are written."""
    reach = max(np.abs(survey.sources).max(), np.abs(survey.receivers).max(), 1)
    reach = reach if floor is None else max(reach, floor.depth.max())
    scale = next((s for s in (1000, 100, 10) if reach * s < 2**31), 1)
    written = 0
    with replacing(path) as partial, partial.open("wb") as file:
        for number, (source, live, shot) in enumerate(
            zip(survey.sources, survey.mask, shots, strict=True)
        ):
            if number == 0 and _order(path) == ">":
                file.write(_file_header(dt, shot.shape[1], feet=False))
            receivers = survey.receivers[live]
            apart = receivers[:, 1:] - source[1:]
            fields: dict[int | str, Array | float] = {
                "tracl": written + np.arange(1, len(receivers) + 1),
                **{"fldr": number + 1, "tracf": np.flatnonzero(live) + 1, "trid": 1, "counit": 1},
                "offset": np.copysign(np.linalg.norm(apart, axis=1), apart[:, -1]),
                **{
                    "scalel": -scale,
                    "sdepth": source[0] * scale,
                    "gelev": -receivers[:, 0] * scale,
                },
                **{"scalco": -scale, "sx": source[-1] * scale, "gx": receivers[:, -1] * scale},
                **{"ns": shot.shape[1], "dt": dt * 1e6},
            }
            if floor is not None:
                fields["swdep"] = floor.under(floor.depth, source[None]) * scale
                fields["gwdep"] = floor.under(floor.depth, receivers) * scale
            if len(source) == 3:
                fields |= {"sy": source[1] * scale, "gy": receivers[:, 1] * scale}
            file.write(_records(fields, shot[live], _order(path)))
            written += len(receivers)


def convert_traces(source: TraceFile, target: Path) -> None:
    """Rewrite as IEEE floats, with the header fields that SEG-Y and SU share."""
    assert source.dt is not None
    check_sampling(source.dt, source.samples)
    if source.layout.feet and _order(target) == "<":
        raise InputError(f"{source.path} is in feet, which an SU file cannot record")
    shared, byte = [], 1
    while byte <= (240 if source.layout.kind == "SEG-Y" and _order(target) == ">" else 180):
        shared.append(byte)
        byte += locate_field(byte)[1]
    with replacing(target) as partial, partial.open("wb") as file:
        if _order(target) == ">":
            file.write(_file_header(source.dt, source.samples, source.layout.feet))
        for _, traces in source.blocks():
            fields: dict[int | str, Array | float] = {byte: traces.field(byte) for byte in shared}
            fields |= {"ns": source.samples, "dt": source.dt * 1e6}
            if 215 not in shared and source.layout.kind == "SEG-Y":
                fields["delrt"] = traces.scaled("delrt", "sctrh")
            file.write(_records(fields, traces.samples(), _order(target)))
