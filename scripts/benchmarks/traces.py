"""From SEG-Y to a model, and how reading scales."""

import json
import sys
import time
from pathlib import Path

import bench
import h5py
import numpy as np
import segyio

import parwri
from parwri.inputs.traces.geometry import scan
from parwri.inputs.traces.spectra import read_spectra
from parwri.job.data import DataTable
from parwri.parallel.comm import Comm
from parwri.result import model_error


def write_segy(path: Path, sources: np.ndarray, receivers: np.ndarray, samples: np.ndarray) -> None:
    """By segyio, shuffled. Positions are rows (z, x), and `samples` (ns, nr, nt) are 1 ms apart."""
    spec, su = segyio.spec(), segyio.su
    spec.format, spec.samples = 1, np.arange(samples.shape[2])
    spec.tracecount = len(sources) * len(receivers)
    with segyio.create(path, spec) as file:
        for i, pair in enumerate(np.random.default_rng(0).permutation(spec.tracecount)):
            s, r = divmod(pair, len(receivers))
            (sz, sx), (rz, rx) = sources[s].tolist(), receivers[r].tolist()
            file.header[i] = {su.sx: sx, su.sdepth: sz, su.gx: rx, su.gelev: -rz, su.dt: 1000}
            file.trace[i] = samples[s, r].astype(np.float32)


def crosswell() -> list[dict]:
    """Another program's time-domain traces, from a constant start and with no wavelet."""
    folder = bench.fresh("crosswell")
    with h5py.File(bench.public_data() / "gathers/zzar43/example1_data.jld2") as file:
        positions = [10 * (file[f"{side}_position"][()].T - 1) for side in ("source", "receiver")]
        write_segy(folder / "shots.sgy", *positions, file["received_data"][()])
        true = 1e3 * file["c_true"][()].T
    job = {
        "grid": {"dx": 10.0, "dz": 10.0, "nx": 101, "nz": 101},
        "model": {"start": 1000.0, "true": true},
        "data": {"path": folder / "shots.sgy"},
        "stage": [{"frequencies": band} for band in ([2.0, 3.0], [3.0, 4.0, 5.0], [6.0, 7.0, 8.0])],
    }
    rows = []
    for name, bounds in (("tight", [1000.0, 1200.0]), ("wide", [900.0, 1400.0])):
        job["model"]["bounds"] = bounds
        error = parwri.invert(job, output=folder / name).error
        rows.append({"bounds": bounds, "start": model_error(0 * true + 1000, true), "error": error})
    return rows


def read(path: str) -> dict:
    before, began = bench.peak_bytes(), time.perf_counter()
    recording = scan(DataTable(path=path), 2)
    spectra = read_spectra(recording, np.arange(3.0, 13), np.zeros(10), Comm())[0]
    return {
        "traces": spectra.survey.count,
        "file (MB)": Path(path).stat().st_size / 1e6,
        "seconds": time.perf_counter() - began,
        "memory added (MB)": (bench.peak_bytes() - before) / 1e6,
        "spectra (MB)": spectra.values.nbytes / 1e6,
    }


def reading() -> list[dict]:
    path, rows = bench.fresh("reading") / "shots.sgy", []
    for shots in (20, 200):
        sources, receivers = (np.c_[np.full(n, 10), 10 * np.arange(n)] for n in (shots, 500))
        trace = np.sin(np.arange(2000) / 20)
        write_segy(path, sources, receivers, np.broadcast_to(trace, (shots, 500, len(trace))))
        rows.append(bench.in_process(__file__, "--worker", path))
        path.unlink()
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(read(sys.argv[2])))
    else:
        bench.main(__doc__, {"crosswell": crosswell, "reading": reading})
