"""Killed runs, many ranks and a network must all give the model of one undisturbed process."""

import os
import random
import re
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import bench
import h5py
import numpy as np

import parwri
from parwri.result import model_error

JOB = """
grid = { dx = 25.0, dz = 25.0, nx = 40, nz = 24 }
run = { figures = false, report = false, checkpoint_interval = 0.0 }
stage = [{ frequencies = [5.0, 7.0, 9.0], batch = 2, overlap = 1, iterations = 10 }]
[model]
start = 2000.0
true = { profile = [[100.0, 2000.0], [300.0, 2300.0], [400.0, 2050.0]] }
bounds = [1800.0, 2600.0]
[survey]
sources = { x = 30.0, z = { first = 40.0, step = 70.0, count = 8 } }
receivers = { x = 950.0, z = { first = 25.0, step = 25.0, count = 20 } }
wavelet = "estimate"
"""


def prepare(name: str, *settings: str) -> tuple[Path, list[str]]:
    """A folder with the reference result, and the command that lacks only its output folder."""
    folder = bench.fresh(name)
    (folder / "job.toml").write_text(JOB)
    line = [sys.executable, "-m", "parwri", "run", str(folder / "job.toml"), *settings, "--output"]
    run([*line, folder / "reference"])
    return folder, line


def run(line: list) -> str:
    return subprocess.run(
        line, env=bench.ENVIRONMENT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def difference(folder: Path, name: str) -> float:
    return model_error(*(parwri.load_result(folder / n).velocity for n in (name, "reference")))


def writing(output: Path) -> bool:
    return any(output.glob(".partial-checkpoint*"))


def kills() -> list[dict]:
    """Every other kill waits until a checkpoint is being written."""
    (folder, line), draw, errors, torn = prepare("kills"), random.Random(0), [], 0
    for trial in range(20):
        output, (before, after) = folder / str(trial), draw.sample([1, 2, 3], 2)
        with subprocess.Popen(
            [*bench.mpirun(before), *line, output, *shared(before) * (trial % 4 < 2)],
            env=bench.ENVIRONMENT,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            lines = (text for text in process.stdout if text.startswith("  iteration"))
            for _ in range(draw.randint(1, 15)):
                next(lines)
            ranks = [
                int(pid)
                for path in Path(f"/proc/{process.pid}/task").glob("*/children")
                for pid in path.read_text().split()
            ]
            time.sleep(draw.uniform(0, 0.05))
            while trial % 2 and not writing(output) and process.poll() is None:
                time.sleep(1e-4)
            for pid in (*ranks, process.pid):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        assert not (output / "result.h5").exists(), "the kill came too late"
        torn += writing(output)
        run([*bench.mpirun(after), *line, output, "--resume"])
        errors.append(difference(folder, str(trial)))
    good = sum(error <= 1e-6 for error in errors)
    return [
        {
            "kills": len(errors),
            "during a checkpoint": torn,
            "within 1e-6": good,
            "worst": max(errors),
        }
    ]


def shared(ranks: int) -> list[str]:
    keys = ("teams=1", f"group={ranks}", "name=fronts")
    return [word for key in keys for word in ("--set", f"solver.{key}")]


def layouts() -> list[dict]:
    folder, line = prepare("layouts", "--set", "stage.iterations=2")
    variants = {
        "64 ranks": (bench.mpirun(64), []),
        "8 ranks in MUMPS groups of 4": (bench.mpirun(8), ["--set", "solver.group=4"]),
        "7 ranks on one set of fronts": (bench.mpirun(7), shared(7)),
        "6 ranks, decomposed model step": (
            bench.mpirun(6),
            ["--set", "solver.model_step=decomposed"],
        ),
        "SuperLU": ([], ["--set", "solver.name=superlu"]),
        "2 hosts over TCP": (
            [Path(__file__).with_name("two-hosts")],
            shared(2),
        ),
    }
    rows = []
    for index, (name, (launcher, settings)) in enumerate(variants.items()):
        run([*launcher, *line, folder / str(index), *settings])
        rows.append({"run": name, "difference from one process": difference(folder, str(index))})
    return rows


def large() -> list[dict]:
    """A data file of 2.3 GB on two ranks, with the peak that `check` predicts."""
    folder, count, frequency = bench.fresh("large"), 1000, 4 + 0.01 * np.arange(144)
    job = bench.surface_job([20, 1002], count, count, [4.0, 5.0], 2)
    data = parwri.simulate(job)
    with h5py.File(folder / "data.h5", "w") as file:
        file.update(frequency=frequency, source_z=data.sources[:, 0], source_x=data.sources[:, 1])
        file.update(receiver_z=data.receivers[:, 0], receiver_x=data.receivers[:, 1])
        values = file.create_dataset("data", (len(frequency), count, count), complex)
        for index, f in enumerate(frequency):
            values[index] = data.values[int(f > 4.5)]
    np.save(folder / "start.npy", job["model"]["start"])
    (folder / "job.toml").write_text(
        'grid = { dx = 25.0, dz = 25.0 }\nmodel.start = "start.npy"\ndata.path = "data.h5"\n'
        "stage = [{ frequencies = [4.0, 5.0], iterations = 2 }]\n"
    )
    program, path = [sys.executable, "-m", "parwri"], folder / "job.toml"
    predicted = re.search(r"rank: ([\d.]+)", run([*program, "check", path, "--ranks", "2"]))[1]
    run([*bench.mpirun(2), *program, "run", path, "--output", folder / "output"])
    size, peak = (folder / "data.h5").stat().st_size, resource.getrusage(resource.RUSAGE_CHILDREN)
    (folder / "data.h5").unlink()
    return [
        {"file (GB)": size / 1e9, "predicted (GB)": predicted, "peak": peak.ru_maxrss * 1.024e-6}
    ]


if __name__ == "__main__":
    bench.main(__doc__, {"kills": kills, "layouts": layouts, "large": large})
