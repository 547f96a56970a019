"""Feed parwri's own parsers damaged files, under a cap on memory and on time.

Each must give its values or an InputError. A case that does neither is kept, with its traceback.
"""

import argparse
import random
import resource
import shutil
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parwri import InputError
from parwri.earth.grid import Grid
from parwri.inputs.depths import read_depths
from parwri.inputs.models.load import open_file
from parwri.inputs.models.placing import placed
from parwri.inputs.naming import StationLookup
from parwri.inputs.pick_tables import read_picks
from parwri.inputs.traces.geometry import Recording, scan
from parwri.inputs.traces.spectra import blocks
from parwri.inputs.weights import trace_weights
from parwri.io.models.logs import is_log, read_log
from parwri.io.text.places import read_positions
from parwri.io.traces.write import copy_traces
from parwri.io.wavelets import read_wavelet
from parwri.job.data import ColumnFile, DataTable
from parwri.job.model import ModelTable
from parwri.parallel.comm import Comm

SECONDS_A_CASE = 5
WORDS = [
    b"",
    *(bytes([mark]) for mark in b' \n\t,;#"()-.=\0\xff'),
    *(b"0", b"-1", b"1e308", b"1e-320", b"nan", b"inf", b"9" * 30, b"2147483648", b"0.5", b"1,5"),
    *(b"x", b"z", b"time", b"(ms)", b"shot", b"record", b"channel", b"station", b"elevation"),
    *("²".encode(), "٣".encode(), b"S", b"R", b"X", b"H2000", b"n3=", b"in=", b"sep=;"),
]
FIELDS = [
    bytes(8),
    b"\xff" * 8,
    b"\x7f\xff" * 4,
    b"\x80\0" * 4,
    b"\0\1" * 4,
    b"\x7f\xf0" + bytes(6),
]


def segy(revision: int = 1, su: bool = False) -> bytes:
    """Two records of four channels."""
    head = bytearray(b"\x40" * 3200 + bytes(400))
    struct.pack_into(">hhhhh", head, 3216, 4000, 0, 6, 0, 5)
    struct.pack_into(">BBhhH", head, 3500, revision, 0, 0, 0, revision == 2)
    traces = []
    for record, channel in np.ndindex(2, 4):
        header = bytearray(480 if revision == 2 else 240)
        struct.pack_into(">iii", header, 8, record + 1, channel + 1, 900 + record)
        struct.pack_into(">hiiii", header, 70, -10, 1000 * record, 0, 2000 + 500 * channel, 0)
        struct.pack_into(">hh", header, 114, 6, 4000)
        struct.pack_into(">i", header, 180, 250 * (4 * record + channel))
        if revision == 2:
            header[472:] = b"SEG00001"
        traces.append(header + np.arange(1500, 1506, dtype=">f4").tobytes())
    return (b"" if su else bytes(head)) + b"".join(traces)


def sps() -> str:
    lines = [f"{'H00 SPS format version num.':<32}SPS 2.1;", f"{'H201Factor to metre':<32}1.0;"]
    for kind, count in (("S", 2), ("R", 4)):
        for n in range(count):
            place = f"{5e5 + 50 * n + 20 * count:9.1f}{6e6:10.1f}  12.0"
            lines.append(f"{kind}{1:10.2f}{n + 1:10.2f}  1G1   0 2.0   0 0   0.0{place}")
    spread = f"    1    41{1:10.2f}{1:10.2f}{4:10.2f}1"
    return "\n".join([*lines, *(f"XTAPE01{n:8d}11{1:10.2f}{n:10.2f}1{spread}" for n in (1, 2))])


def p190() -> str:
    lines = [f"{'H2000GRID UNITS':<32}1{'METRES':<24}{1:15.12f}"]
    groups = [f"{n:4d}{5e5 + 50 * n:9.1f}{6e6:9.1f} 8.0" for n in range(1, 5)]
    for n in (900, 901):
        lines.append(f"S{'L':<15}11 {n:6d}450000.00N0030000.00E{499e3 + n:9.1f}{6e6:9.1f} 400.0")
        lines += ["R" + "".join(groups[:3]), "R" + groups[3]]
    return "\n".join(lines)


Target = tuple[str, str | bytes, Callable[[Path], object]]


def targets(folder: Path) -> list[Target]:
    """A file's name, a sound content, and what reads it."""
    (shots := folder / "sound.sgy").write_bytes(segy())
    sound, grid = scan(DataTable(path=str(shots)), 2), Grid((5, 4), (25.0, 100.0), (0.0, 0.0))

    def beside(key: str) -> Callable[[Path], Recording]:
        return lambda path: scan(DataTable(path=str(shots), **{key: str(path)}), 2, 25.0)

    def picks(path: Path) -> object:
        naming, start = StationLookup(sound.survey, sound, []), np.full(grid.shape, 2000.0)
        return read_picks(ColumnFile(path=str(path)), naming, sound.survey, 9.0, start)

    def weights(path: Path) -> object:
        return trace_weights(ColumnFile(path=str(path)), StationLookup(sound.survey, sound, []))

    def traces(path: Path) -> None:
        recording = scan(DataTable(path=str(path)), 2, 25.0)
        list(blocks(recording, Comm()))
        copy_traces(recording.files, folder / "copy.su")

    def model(path: Path) -> object:
        spec = ModelTable(path=str(path))
        if path.suffix == ".sgy":
            spec = placed(spec.model_copy(update={"spacing": (25.0,)}), None, None, [])
        return np.array(open_file(spec).read())

    def depths(path: Path) -> object:
        return read_depths(ModelTable(path=str(path)), grid, None, [])

    rsf = b"n1=3 d1=25 o1=0 unit1=m n2=2 d2=25 data_format=native_float in=stdin\n\x0c\x0c\x04"
    return [
        (
            "a.csv",
            "Line 1\n,x,z,note\n,km,m,\n0,0.1,20,a\n1,0.2,30,b\n",
            lambda p: read_positions(p, "source", 2, []),
        ),
        ("a.txt", "# x elevation\n0 10\n150 1,5\n300 20\n", depths),
        (
            "a.csv",
            "record;channel;time (ms);err\n1;1;100;0,01\n1;2;125;0,01\n2;4;125;0,02\n",
            picks,
        ),
        ("a.csv", "sx,gx,sz,t\n0,200,0,0.1\n0,250,0,0.125\n100,350,0,0.125\n", picks),
        (
            "a.sgt",
            "4\n#x y\n0 0\n200 0\n250 0\n300 0\n3\n#s g t\n1 2 .1\n1 3 .12\n1 4 .15\n",
            picks,
        ),
        ("a.csv", "shot,receiver,weight\n1,0,0.5\n0,2,0.1\n2,3,0\n", weights),
        ("a.csv", "record,shift (ms)\n1,2\n2,-4\n", beside("shifts")),
        ("a.geo", "1 0.0 0 3\n2 10.5 0 4\n3 20 0 4\n4 30 0 5\n", beside("receivers")),
        ("a.csv", "time (ms),amplitude\n0,0\n4,1\n8,-0.5\n", read_wavelet),
        (
            "a.csv",
            "depth,vp\nft,km/s\n0,1.5\n10,\n20,2\n",
            lambda p: is_log(p) and read_log(p, "velocity", None),
        ),
        ("a.txt", "x z v\n0 0 1\n0 5 2\n9 0 3\n9 5 4\n", model),
        ("a.sgy", segy(), traces),
        ("a.sgy", segy(2), traces),
        ("a.su", segy(su=True), traces),
        ("a.sgy", segy(), model),
        ("a.rsf", rsf + np.arange(6, dtype="<f4").tobytes(), model),
        ("a.sps", sps(), beside("navigation")),
        ("a.p190", p190(), beside("navigation")),
    ]


def damaged(content: bytes, binary: bool, draw: random.Random) -> bytes:
    data = bytearray(content)
    for _ in range(draw.choice((1, 1, 2, 4))):
        first = 3200 if binary and len(data) > 3600 else 0  # a text header has nothing to parse
        at = draw.randint(first, len(data))
        length, way = draw.choice((1, 2, 4, 8, 30)), draw.random()
        if binary and way < 0.8:
            at -= at % 2
            data[at : at + length] = draw.choice([*FIELDS, draw.randbytes(8)])[:length].ljust(
                length
            )
        elif way < 0.3:  # in place, as fixed columns need it
            word = draw.choice(WORDS)
            data[at : at + len(word)] = word
        elif way < 0.8:
            data[at : at + draw.choice((0, length))] = draw.choice(WORDS)
        elif way < 0.9:
            data[at:at] = data[draw.randint(0, at) : at] * draw.choice((1, 50))
        else:
            del data[at:]
    return bytes(data)


def _hung(*_: object) -> None:
    raise TimeoutError(f"no end after {SECONDS_A_CASE} s")


def cap_memory(gigabytes: float) -> None:
    """On top of what the libraries have mapped."""
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + int(1e9 * gigabytes),) * 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", type=float, default=0.5, help="GB beyond the program's own")
    parser.add_argument("--output", type=Path, default=Path("fuzz-failures"))
    options, outcomes, places = parser.parse_args(), Counter[str](), set()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _hung)
    with tempfile.TemporaryDirectory() as scratch:
        cases = [
            (Path(scratch, name), text if isinstance(text, bytes) else text.encode(), read)
            for name, text, read in targets(Path(scratch))
        ]
        for path, content, read in cases:  # all must be sound before the damage
            path.write_bytes(content)
            read(path)
        cap_memory(options.memory)
        end, number = time.monotonic() + options.seconds, 0
        while time.monotonic() < end:
            (path, content, read), number = cases[number % len(cases)], number + 1
            draw = random.Random(f"{options.seed} {number}")
            path.write_bytes(damaged(content, path.suffix in (".sgy", ".su"), draw))
            signal.alarm(SECONDS_A_CASE)
            try:
                read(path)
                outcomes["read"] += 1
            except InputError:
                outcomes["refused"] += 1
            except Exception as error:
                outcomes["failed"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                place = next(
                    frame[:2]
                    for frame in reversed(frames)
                    if "parwri" in frame[0] or frame is frames[0]
                )
                if place not in places:
                    places.add(place)
                    options.output.mkdir(exist_ok=True)
                    print(shutil.copy(path, options.output / f"{number}-{path.name}"))
                    traceback.print_exc(limit=-4, file=sys.stdout)
            signal.alarm(0)
    print(", ".join(f"{outcomes[name]} {name}" for name in ("read", "refused", "failed")))
    return int(outcomes["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
