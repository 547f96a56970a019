"""Data that parwri did not model: another code's shot records, and measurements."""

import time
from functools import partial

import bench
import numpy as np
from scipy.ndimage import map_coordinates

import parwri
from parwri.inputs.problem import prepare
from parwri.plot.figures import write_figures
from parwri.result import model_error

RECORDS = ("constant", "density", "surface", "streamer", "elastic", "hard-floor", "spoilt", "salt")


def pick_scatter(result: parwri.Result, velocity: np.ndarray) -> float:
    """The standard deviation (ns) of straight-ray times less the radar panel's picks."""
    picks, along = (
        np.load(bench.field_folder("radar") / "picks.npz"),
        np.linspace(0, 1, 60)[:, None],
    )
    z = picks["zs"] + along * (picks["zr"] - picks["zs"])
    path = np.broadcast_arrays(z, along * picks["apart"])
    nodes = [(x - x0) / h for x, x0, h in zip(path, result.origin, result.spacing, strict=True)]
    length = np.hypot(picks["apart"], picks["zr"] - picks["zs"])
    times = length * map_coordinates(1 / velocity, nodes, order=1).mean(axis=0)
    return 1e9 * float(np.std(times - picks["picks"]))


def study(name: str, density: bool = True) -> list[dict]:
    job = bench.load_job(bench.field_folder(name) / "job.toml")
    if isinstance(table := job["model"].get("true"), dict):
        table["path"] = str(bench.field_folder(name) / table["path"])
    true = prepare(job, inverting=True).earth.true
    for key in ("true", *["density"] * (not density)):
        job["model"].pop(key, None)
    if true is not None:
        job["grid"] |= dict(zip(("nz", "nx"), true.m.shape, strict=True))
    name += "-no-density" * (not density)
    folder, began = bench.fresh(name), time.perf_counter()
    result = parwri.invert(job | {"run": {"figures": False}}, output=folder)
    seconds, models = (
        time.perf_counter() - began,
        (result.arrays["start/velocity"], result.velocity),
    )
    if true is None:
        before, after = (pick_scatter(result, v) for v in models)
    else:
        before, after = (model_error(v, true.velocity) for v in models)
        result.arrays["true/velocity"] = true.velocity
    write_figures(result, folder)
    return [
        {
            "case": name,
            "start": before,
            "result": after,
            "ratio": after / before,
            "explained": f"{1 - np.mean(result.arrays['fit/result_misfit'] ** 2):.1%}",
            "verdict warns": "yes" * (result.verdict in result.warnings),
            "warnings": len(result.warnings),
            "seconds": round(seconds),
        }
    ]


if __name__ == "__main__":
    studies = {name: partial(study, name) for name in (*RECORDS, "foam", "rods", "ring", "radar")}
    studies |= {f"{name}-no-density": partial(study, name, False) for name in RECORDS[1:]}
    bench.main(__doc__, studies)
