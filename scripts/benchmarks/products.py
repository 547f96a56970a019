"""Predicted traces against the reported misfit, and the flatness of migrated gathers."""

import contextlib
import io
import shutil
import time
from pathlib import Path

import bench
import h5py
import numpy as np
import records
import segyio

import parwri
from parwri.cli.main import main
from parwri.io.native.hdf5 import stored_job


def _command(*arguments: object) -> int:
    """Its seconds."""
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(list(map(str, arguments))) == 0
    return round(time.perf_counter() - began)


def _inverted(name: str) -> Path:
    folder = bench.OUTPUT / "runs" / f"products-{name}"
    if not (folder / "result.h5").exists():
        parwri.invert(records.job(name), output=bench.fresh(folder.name))
    return folder


def _traces(path: Path | str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples, their times (s), and each trace's distance from its source (m)."""
    with segyio.open(path, ignore_geometry=True) as file:
        sx, sy, gx, gy, scalar, sz, gz, height = (
            file.attributes(byte)[:].astype(float) for byte in (73, 77, 81, 85, 71, 49, 41, 69)
        )
        distance = np.hypot(np.hypot(gx - sx, gy - sy) / -scalar, (sz + gz) / -height)
        return file.trace.raw[:], file.samples / 1e3, distance


def agreement(run: Path) -> dict:
    """Misfits are rms over frequency, of the traces beyond the near field, as the report's."""
    result, folder = parwri.load_result(run), bench.fresh("predicted")
    seconds = _command("predict", run, "--output", folder / "predicted.sgy")
    recorded, times, distance = _traces(stored_job(run / "result.h5")["data"]["path"])
    residual = recorded - _traces(folder / "predicted.sgy")[0]
    far = distance > (5 if result.arrays["setting/point_sources"] else 2) * max(result.spacing)

    def misfit(frequency: np.ndarray) -> float:
        waves = np.exp(2j * np.pi * np.outer(times, frequency))
        left, whole = (np.linalg.norm(x[far] @ waves, axis=0) for x in (residual, recorded))
        return float(np.sqrt(np.mean((left / whole) ** 2)))

    inverted = result.arrays["fit/frequency"]
    return {
        "case": run.name,
        "reported": float(np.sqrt(np.mean(result.arrays["fit/result_misfit"] ** 2))),
        "across the band": misfit(np.arange(inverted[0], inverted[-1], 1 / times[-1])),
        "at the inverted frequencies": misfit(inverted),
        "seconds": seconds,
    }


def flatness(run: Path) -> dict:
    """Each model takes the start's place in a copy of the result."""
    result, row = parwri.load_result(run), {"case": run.name}
    start = result.arrays["start/velocity"]
    models = {
        "1D start": np.broadcast_to(1 / np.mean(1 / start, axis=1, keepdims=True), start.shape),
        "start": start,
        "result": result.velocity,
        "true": result.arrays["true/velocity"],
    }
    for name, model in models.items():
        folder = bench.fresh(f"image-{run.name}-{name}")
        with h5py.File(shutil.copy(run / "result.h5", folder), "r+") as file:
            file["start/velocity"][:] = model
        files = {"output": "image.sgy", "gathers": "gathers.h5", "figure": "image.png"}
        options = [f"--{option}={folder / file}" for option, file in files.items()]
        seconds = _command("image", folder, "--model", "start", *options)
        with h5py.File(folder / "gathers.h5") as file:
            row[name] = float(file.attrs["flatness"])
    return row | {"seconds": seconds}


if __name__ == "__main__":
    cases = "surface", "point"
    bench.main(
        __doc__,
        {
            "predict": lambda: [agreement(_inverted(name)) for name in cases],
            "image": lambda: [flatness(_inverted(name)) for name in cases],
        },
    )
