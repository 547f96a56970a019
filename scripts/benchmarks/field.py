"""Data that parwri did not model: shot records from time stepping, and measurements."""

import re
import time
from functools import partial

import bench
import measured
import numpy as np
import records
from scipy.ndimage import map_coordinates

import parwri
from parwri.cli.main import main
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.inputs.picks import pick_first_breaks
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.plot.figures import write_figures
from parwri.result import model_error


def row(name: str, result: parwri.Result, true: np.ndarray | None, seconds: float) -> list[dict]:
    models = result.arrays["start/velocity"], result.velocity
    if true is None:
        before, after = (measured.pick_scatter(result, v) for v in models)
    else:
        before, after = (model_error(v, true, result.arrays.get("air")) for v in models)
        result.arrays["true/velocity"] = true
    write_figures(result, bench.OUTPUT / "runs" / name)
    return [
        {
            "case": name,
            "start": before,
            "result": after,
            "ratio": after / before,
            "explained": re.findall(r"explains (\S+%)", result.verdict)[0],
            "verdict": result.verdict_level,
            "warnings": len(result.warnings),
            "seconds": round(seconds),
        }
    ]


def invert(name: str, job: dict, data: parwri.Data | None = None) -> list[dict]:
    true, began = job["model"].pop("true", None), time.perf_counter()
    result = parwri.invert(job | {"run": {"figures": False}}, data, output=bench.fresh(name))
    return row(name, result, true, time.perf_counter() - began)


def recorded(name: str, case: str, *without: str) -> list[dict]:
    job = records.job(case)
    job["model"] = {key: x for key, x in job["model"].items() if key not in without}
    return invert(name, job)


def from_nothing(case: str) -> list[dict]:
    """`parwri init` and `parwri run`. The error counts where the grid and the truth overlap."""
    job, folder, began = records.job(case), bench.fresh(f"{case}-init"), time.perf_counter()
    assert main(["init", str(job["data"]["path"]), "--output", str(folder / "job.toml")]) == 0
    result = parwri.invert(folder / "job.toml", output=folder)
    axes = zip(result.origin, result.spacing, np.indices(result.velocity.shape), strict=True)
    nodes = [(x0 + h * i) / job["grid"]["dx"] for x0, h, i in axes]
    true = map_coordinates(job["model"]["true"], nodes, order=1, cval=np.nan)
    result.arrays["air"] = np.isnan(true)  # which is neither counted nor drawn
    true = np.where(np.isnan(true), result.velocity, true)
    found = row(folder.name, result, true, time.perf_counter() - began)[0]
    if "tomography/velocity" in result.arrays:
        tomogram = result.arrays["tomography/velocity"]
        found["tomogram"] = model_error(tomogram, true, result.arrays["air"])
    return [found]


def first_breaks() -> list[dict]:
    """Automatic picks against the true model's first arrivals, less the nearest picks' delay."""
    rows = []
    for case in ("salt", "point", "spoilt"):
        problem = prepare(records.job(case), inverting=True)
        picked = pick_first_breaks(problem.source, problem.survey, Comm())
        picks, earth = picked.picks, problem.earth
        late = picks.time - Traveltimes(Comm(), earth.ground, picks.survey)(earth.true.velocity)
        late -= np.median(late[picks.distances <= np.quantile(picks.distances, 0.05)])
        quarter = picked.period / 4
        rows.append(
            {"case": case, "late": np.mean(late > quarter), "early": np.mean(late < -quarter)}
        )
    return rows


STUDIES = {
    **{name: partial(recorded, name, name) for name in (*records.MARMOUSI, "salt")},
    "no-density": partial(recorded, "no-density", "surface", "density"),
    "no-vti": partial(recorded, "no-vti", "vti", "epsilon", "delta"),
    **{f"{name}-init": partial(from_nothing, name) for name in ("surface", "spoilt", "salt")},
    "first-breaks": first_breaks,
    "foam": lambda: invert("foam", *measured.fresnel("foam")),
    "rods": lambda: invert("rods", *measured.fresnel("rods")),
    "ring": lambda: invert("ring", *measured.ring()),
    "radar": lambda: invert("radar", *measured.radar()),
}

if __name__ == "__main__":
    bench.main(__doc__, STUDIES)
