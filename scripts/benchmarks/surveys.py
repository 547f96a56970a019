"""What a survey costs as its receivers and shots grow, against what `parwri check` projects."""

import json
import re
import sys
import time
from functools import partial

import bench
import numpy as np
import records
from scipy.interpolate import CubicSpline

import parwri
from parwri.inputs.problem import prepare
from parwri.io.traces.write import write_traces
from parwri.parallel.comm import Comm
from parwri.parallel.launch import world
from parwri.planning.cluster import assemble
from parwri.survey.geometry import Survey
from parwri.timing import TASKS, clock
from parwri.workflow.summary import summarize

DT = 0.008


def projected(job: dict, ranks: int) -> dict:
    problem = prepare(job, inverting=True)
    with assemble(problem, Comm(), ranks, min(ranks, 2)) as cluster:
        text = "\n".join(summarize(problem, cluster).lines)
    return {
        "check (s)": round(60 * float(re.search(r"about ([\d.]+) min", text)[1])),
        "check, a rank (GB)": float(re.search(r"per rank: ([\d.]+)", text)[1]),
        "check, solves": int(re.search(r"projected solves: (\d+)", text)[1]),
    }


def cable_job(step: float | None) -> dict:
    """The recorded streamer of `records`, with channels `step` m apart at places of their own."""
    job = records.job("streamer")
    if step is None:
        return job
    path = bench.OUTPUT / "records" / f"cable-{step:g}.sgy"
    if not path.exists():
        fixed = prepare(job, inverting=True).survey
        towed = np.split(np.load(bench.OUTPUT / "records/surface.npy"), 2, axis=1)[1]
        x, random = fixed.receivers[:, 1], np.random.default_rng(0)
        shots, cables = [], []
        for source, traces in zip(fixed.sources, towed[-len(fixed.sources) :], strict=True):
            cable = source[1] - np.arange(200.0, 6000.0, step)[::-1] - random.uniform(0, step)
            cables.append(records.line(20.0, cable[cable >= x[0]].round(3)))
            shots.append(CubicSpline(x, traces[: len(x)])(cables[-1][:, 1]))
        sources = np.repeat(fixed.sources, [len(cable) for cable in cables], axis=0)
        write_traces(path, Survey.of_positions(sources, np.vstack(cables))[0], DT, shots)
    return job | {"data": job["data"] | {"path": path}}


def layered(shape: tuple[int, ...], cell: float) -> dict:
    """Undulating beds with lenses under 400 m of water, and their 1D trend as the start."""
    z, *across = cell * np.indices(shape)
    start = np.where(z < 400, 1500.0, 1700 + 0.6 * (z - 400))
    waves = np.prod([np.sin(x / 450) for x in across], axis=0)
    true = start * (1 + (z > 400) * (0.04 * np.sin(z / 70 + 2 * waves) + 0.03 * waves))
    bounds = [1400.0, 5000.0]
    return {
        "start": start,
        "true": true,
        "bounds": bounds,
        "sea_floor": 390.0,
        "density": "gardner",
    }


def field_job(shots: int, last: bool = False) -> dict:
    """25 km of line, 400 channels, and the first batch of 3 and 4 Hz.

    That is the job's `last`, which runs on the whole grid, or one more step on that grid follows.
    The traces hold parwri's own spectra, with noise.
    """
    x = np.linspace(5200, 24800, shots) + np.random.default_rng(0).normal(0, 2, shots)
    cable = {"x": -150 - 12.5 * np.arange(400), "z": 10.0}
    stages = [{"frequencies": [3.0, 4.0], "iterations": 10}]
    job = {
        "grid": {"dx": 25.0, "dz": 25.0, "free_surface": True},
        "model": layered((161, 1001), 25.0),
        "stage": stages if last else [*stages, {"frequencies": [4.0], "iterations": 1}],
    }
    path = bench.OUTPUT / "records" / f"field-{shots}.sgy"
    if not path.exists():
        survey = {"sources": {"x": x.round(3), "z": 7.0}, "receivers": cable, "streamer": True}
        data = parwri.simulate(job | {"survey": survey, "synthetic": {"listed": True, "snr": 20.0}})
        t = DT * np.arange(500)
        tones = np.exp(-2j * np.pi * np.outer(data.frequency, t)) * np.sin(np.pi * t / 4) ** 2
        traces = ((shot.T @ tones).real for shot in np.split(data.values, shots, axis=1))
        path.parent.mkdir(parents=True, exist_ok=True)
        write_traces(path, Survey.of_positions(data.sources, data.receivers)[0], DT, traces)
    return job | {"data": {"path": path}}


def carpet_job(form: str) -> dict:
    """16 nodes under 900 shots, in 3D. `form` is IR-WRI's."""
    nodes, shots = np.linspace(300, 1700, 4), np.linspace(40, 1960, 30)
    return {
        "grid": {"dx": 80.0, "dy": 80.0, "dz": 80.0, "free_surface": True},
        "model": layered((14, 26, 26), 80.0),
        "survey": {
            "sources": {"x": shots, "y": shots, "z": 10.0, "carpet": True},
            "receivers": {"x": nodes, "y": nodes, "z": 380.0, "carpet": True},
        },
        "solver": {"form": form},
        "stage": [{"frequencies": [3.5], "iterations": 12, "method": "irwri"}],
    }


JOBS = {
    "shared positions": partial(cable_job, None),
    "channels 25 m apart": partial(cable_job, 25.0),
    "channels 2.5 m apart": partial(cable_job, 2.5),
    "100 shots": partial(field_job, 100),
    "1,000 shots": partial(field_job, 1000),
    "1,000 shots, last batch": partial(field_job, 1000, True),
    "iterations": partial(carpet_job, "auto"),
    "exact": partial(carpet_job, "data-space"),
}


def work(name: str) -> None:
    comm = world()
    job, folder = JOBS[name](), comm.on_root(lambda: bench.fresh(re.sub(r"\W+", "-", name)))
    began = time.perf_counter()
    result = parwri.invert(job, output=folder, comm=comm.mpi)
    seconds, peaks = time.perf_counter() - began, comm.gather(bench.peak_bytes())
    solves = dict(zip(TASKS, comm.sum(np.array([clock.solves[t] for t in TASKS])), strict=True))
    row = {
        "case": name,
        "traces": len(result.arrays["traces/source"]),
        "positions": len(result.arrays["survey/receivers"]),
        "error": result.error,
        "seconds": round(seconds),
        "of them on files": round(clock.read()["io"]),
        "a rank (GB)": max(peaks) / 1e9,
        "all ranks (GB)": sum(peaks) / 1e9,
        "solves": int(sum(solves.values())),
        "of them steps": int(solves["steps"]),
    }
    if comm.rank == 0:
        print(json.dumps(row))


def measured(ranks: int, *names: str) -> list[dict]:
    rows = []
    for name in names:
        projection = projected(JOBS[name](), ranks)  # which also records the survey, once
        rows.append(bench.in_process(__file__, "--worker", name, ranks=ranks) | projection)
        print(rows[-1], flush=True)
    return rows


def long_line() -> list[dict]:
    """130 km, 1,000 shots and 3 to 12 Hz: a projection."""
    job = {
        "grid": {"dx": 25.0, "dz": 25.0, "nx": 5200, "nz": 160},
        "model": {"start": 2000.0, "true": 2100.0},
        "survey": {
            "sources": {"x": 100 + 125.0 * np.arange(1000), "z": 25.0},
            "receivers": {"x": 100 + 12.5 * np.arange(400), "z": 25.0},
            "streamer": True,
        },
        "stage": [{"frequencies": np.arange(3.0, 13.0), "batch": 2}],
        "solver": {"memory": 200.0},
    }
    return [{"ranks": ranks} | projected(job, ranks) for ranks in (64, 512)]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        work(sys.argv[2])
    else:
        names = list(JOBS)
        studies = {
            "receivers": partial(measured, 1, *names[:3]),
            "shots": partial(measured, 2, *names[3:5]),
            "last-batch": partial(measured, 2, names[5]),
            "carpet": partial(measured, 1, *names[6:]),
        }
        bench.main(__doc__, studies | {"long-line": long_line})
