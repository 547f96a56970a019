"""Public near-surface lines, by `init` and `run` with no edits, on one core."""

import time
from functools import partial
from pathlib import Path

import bench
import numpy as np

import parwri
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.plot.land import figures_of_merit, mean_vs

TOPS = np.array([0, 2, 6, 14.0])  # m
KNOWN_VS = {"layers-1": [80, 120, 180, 360], "layers-2": [180, 120, 180, 360]}


def from_files(name: str, traces: str, *options: str) -> tuple[dict, Path]:
    folder, began = bench.fresh(name), time.perf_counter()
    job = folder / "job.toml"
    bench.command(bench.ROOT, "init", bench.public_data() / traces, "--output", job, *options)
    bench.command(bench.ROOT, "run", job, "--output", folder)
    result = parwri.load_result(folder)
    row = {"seconds": round(time.perf_counter() - began), "verdict": result.verdict_level}
    return row | dict(figures_of_merit(result)), folder


def miss_of_people(folder: Path, picks: str) -> dict:
    """The rms (ms) by which the result misses the picks that came with the line."""
    job, velocity = bench.load_job(folder / "job.toml"), parwri.load_result(folder).velocity
    job["stage"] = [{"method": "tomography", "picks": str(bench.public_data() / picks)}]
    problem = prepare(job, inverting=True)
    times = Traveltimes(Comm(), problem.earth.ground, problem.picks.survey)(velocity)
    return {"people's picks (ms)": 1e3 * np.sqrt(np.mean((problem.picks.time - times) ** 2))}


def rolled() -> list[dict]:
    row, folder = from_files("rolled", "recorded/rolled/*.dat")
    return [row | miss_of_people(folder, "recorded/rolled/picks.sgt")]


def hammer() -> list[dict]:
    """Its files hold no positions, so `init` is given the tables of jobs/line.toml."""
    data = bench.case("line")["data"]
    keys = [f"--set=data.{key}={data[key]}" for key in ("sources", "receivers", "delay", "shifts")]
    row, folder = from_files("hammer", "recorded/land/*.seg2", "--elastic", *keys)
    return [row | miss_of_people(folder, "recorded/land/picks.dat")]


def wghs() -> list[dict]:
    return [from_files("wghs", "recorded/masw/wghs/*.dat", "--elastic")[0]]


def layers(name: str) -> list[dict]:
    row, folder = from_files(name, f"recorded/masw/{name}/*.su", "--elastic")
    for depth in (3, 6, 10, 15):
        crossed = np.diff(np.minimum(np.append(TOPS, np.inf), depth))
        true = depth / np.sum(crossed / KNOWN_VS[name])
        row[f"error to {depth} m"] = mean_vs(parwri.load_result(folder), depth) / true - 1
    return [row]


if __name__ == "__main__":
    studies = {"rolled": rolled, "hammer": hammer, "wghs": wghs}
    bench.main(__doc__, studies | {name: partial(layers, name) for name in KNOWN_VS})
