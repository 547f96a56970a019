"""Exact shot records of a uniform medium, and files of them built byte by byte."""

import struct

import numpy as np
from scipy.special import hankel1

from parwri.io.traces.blocks import locate_field

SPEED, DT, SAMPLES = 2000.0, 0.004, 400
SHOTS, RECEIVERS = np.arange(60.0, 1200, 120), np.arange(20.0, 1200, 40)
SX, GX = np.repeat(SHOTS, len(RECEIVERS)), np.tile(RECEIVERS, len(SHOTS))
DEPTHS = 50.0, 250.0


def pressure(dt=DT, samples=SAMPLES, distance=None):
    """For a Ricker wavelet of 8 Hz that peaks at 1 after 0.2 s, a row for each trace."""
    distance = np.hypot(GX - SX, np.ptp(DEPTHS)) if distance is None else distance
    f = np.fft.rfftfreq(4 * samples, dt)[1:]
    ricker = 2 * f**2 / np.sqrt(np.pi) / 8**3 * np.exp(2j * np.pi * f * 0.2 - (f / 8) ** 2)
    spectra = ricker * 0.25j * hankel1(0, np.outer(distance, 2 * np.pi * f / SPEED))
    return np.fft.irfft(np.insert(spectra.conj(), 0, 0, axis=1))[:, :samples] / dt


def segy(path, traces, code=5, kind=">f4", revision=1, extension=None, **fields):
    """`traces` may differ in length. `fields` are by their SU names, and `extension` by byte."""
    known = {"trid": 1, "scalco": -10, "scalel": -10, "sx": 10 * SX, "gx": 10 * GX, "dt": 1e6 * DT}
    known |= {"sdepth": 10 * DEPTHS[0], "gelev": -10 * DEPTHS[1], "ns": [len(t) for t in traces]}
    columns = {name: np.resize(np.rint(x), len(traces)) for name, x in (known | fields).items()}
    head = bytearray(3600)
    struct.pack_into(">hhhhh", head, 3216, round(1e6 * DT), 0, len(traces[0]), 0, code)
    struct.pack_into(">BBhhH", head, 3500, revision, 0, 0, 0, bool(extension))
    with path.open("wb") as file:
        file.write(head)
        for i, trace in enumerate(traces):
            header = bytearray(480 if extension else 240)
            for name, column in columns.items():
                byte, width = locate_field(name)
                struct.pack_into(">h" if width == 2 else ">i", header, byte - 1, int(column[i]))
            for byte, column in (extension or {}).items():
                struct.pack_into(">d", header, 239 + byte, column[i])
                header[472:] = b"SEG00001"
            file.write(header + np.asarray(trace).astype(kind).tobytes())
    return path


def seg2(path, traces, **keys):
    """`keys` are the traces' strings: one value, or one for each trace."""
    blocks = []
    for i, trace in enumerate(traces):
        own = {"SAMPLE_INTERVAL": DT, "CHANNEL_NUMBER": i + 1} | keys
        lines = [f"{k} {x[i] if np.ndim(x) else x}".encode() + b"\0" for k, x in own.items()]
        text = b"".join(struct.pack("<H", len(line) + 2) + line for line in lines) + b"\0\0"
        size = 32 + -(-len(text) // 4) * 4
        start = struct.pack("<HHIIB", 0x4422, size, 4 * len(trace), len(trace), 4).ljust(32, b"\0")
        blocks.append((start + text).ljust(size, b"\0") + trace.astype("<f4").tobytes())
    head = struct.pack("<HHHH6B", 0x3A55, 1, 4 * len(blocks), len(blocks), 1, 0, 0, 1, 10, 0)
    places = 36 + 4 * len(blocks) + np.cumsum([0, *map(len, blocks[:-1])])
    path.write_bytes(
        head.ljust(32, b"\0") + places.astype("<u4").tobytes() + bytes(4) + b"".join(blocks)
    )
    return path


def job(path=None, **data):
    """It starts from the true model."""
    return {
        "grid": {"dx": 25.0, "dz": 25.0, "nx": 49, "nz": 15, "pml": 8},
        "model": {"start": SPEED, "bounds": [1500.0, 3000.0]},
        "data": data | ({"path": str(path)} if path else {}),
        "stage": [{"frequencies": [5.0, 7.0], "iterations": 3}],
        "run": {"figures": False},
    }
