"""Land data: the Foothills model under geophones, and two recorded lines."""

import time
from pathlib import Path

import bench
import numpy as np
from scipy.ndimage import gaussian_filter

import parwri
from parwri.earth.interfaces import filled
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.inputs.picks import pick_first_breaks
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.plot.figures import write_figures
from parwri.result import model_error


def foothills() -> list[dict]:
    """Vertical forces and geophones on the surface. The data come from a grid twice as fine."""
    model = np.load(bench.public_data() / "models/foothills/foothills_vp_25m.npy")[:200]
    # The file's air has 1500 m/s, and blends into the rock over a cell or two.
    air = np.logical_and.accumulate(model < 3400, axis=0)
    surface = gaussian_filter(25.0 * (air.sum(axis=0) - 0.5), 1, mode="nearest").clip(0)
    true = filled(model.astype(float), air)
    start = gaussian_filter(1 / true, 16, mode="nearest") ** -1

    def job(step: int, **models: np.ndarray) -> dict:
        return {
            "grid": {"dx": 25.0 * step, "dz": 25.0 * step, "surface": surface[::step]},
            "model": {name: x[::step, ::step] for name, x in models.items()},
            "survey": {
                "sources": {"x": {"first": 200.0, "step": 400.0, "count": 50}, "depth": 0.0},
                "receivers": {"x": {"first": 100.0, "step": 100.0, "count": 199}, "depth": 0.0},
                "component": "vertical",
            },
            "stage": [
                {"frequencies": [2.5, 3.5, 5.0, 6.5, 8.0, 10.0], "batch": 2, "iterations": 15}
            ],
        }

    data, folder, coarse = (
        parwri.simulate(job(1, true=true)),
        bench.fresh("foothills"),
        job(2, start=start),
    )
    coarse["model"]["bounds"] = [3000.0, 7000.0]
    result = parwri.invert(coarse, data, output=folder)
    result.arrays["true/velocity"] = true = true[::2, ::2]
    write_figures(result, folder)
    first = model_error(result.arrays["start/velocity"], true, result.arrays["air"])
    return [{"start": first, "result": result.error, "verdict": result.verdict}]


def hammer() -> list[dict]:
    """Automatic picks against the authors', and the tomograms of both."""
    job = bench.case("line")
    problem = prepare(job, inverting=True)
    theirs, ours = problem.picks, pick_first_breaks(problem.source, problem.survey, Comm()).picks
    late = np.append(ours.time, np.inf)[theirs.survey.places_in(ours.survey)] - theirs.time
    by_authors = parwri.invert(job, output=bench.fresh("line-tomography"))
    automatic = job | {"stage": [{"method": "tomography"}]}
    by_picker = parwri.invert(automatic, output=bench.fresh("line-automatic"))
    seen = by_authors.arrays["tomography/rays"] > 0
    return [
        {
            "within 2 ms": float(np.mean(np.abs(late) <= 2e-3)),
            "median lateness (ms)": 1e3 * float(np.median(late)),
            "tomograms differ by": model_error(by_picker.velocity, by_authors.velocity, ~seen),
            "verdict": by_authors.verdict,
        }
    ]


def _left_out(job: dict, models: dict[str, np.ndarray]) -> list[dict]:
    """How the `models` predict the shots that the `job` keeps."""
    problem, rows = prepare(job, inverting=True), []
    picks = pick_first_breaks(problem.source, problem.unpicked, Comm()).picks
    times = Traveltimes(Comm(), problem.earth.ground, picks.survey)
    for name, velocity in models.items():
        # A run's report begins with its start's phases.
        tables = {"model": job["model"] | {"start": velocity}}
        tables["stage"] = [job["stage"][1] | {"iterations": 1}]
        phases = parwri.invert(job | tables).arrays["traces/start_phase"]
        miss = 1e3 * float(np.median(np.abs(picks.time - times(velocity))))
        rows.append(
            {"model": name, "miss (ms)": miss, "coherence": float(np.nanmean(np.cos(phases)))}
        )
    return rows


def forge() -> list[dict]:
    """`init` and `run` on four shots in five, judged on the fifth."""
    files, folder = bench.public_data() / "recorded/forge/shots", bench.fresh("forge")
    paths = sorted(files.glob("*.sgy"), key=_easting)
    (folder / "shots").mkdir()
    for number, path in enumerate(paths):
        if number % 5 != 2:
            (folder / "shots" / path.name).symlink_to(path)
    began = time.perf_counter()
    traces, path = folder / "shots/*.sgy", folder / "job.toml"
    bench.command(bench.ROOT, "init", traces, "--output", path, ranks=2)
    bench.command(bench.ROOT, "run", path, "--output", folder, ranks=2)
    seconds, result = time.perf_counter() - began, parwri.load_result(folder)
    job = bench.load_job(path)
    fitted = [number + 1 for number in range(len(paths)) if number % 5 != 2]
    job["data"] |= {"path": str(files / "*.sgy"), "exclude": {"shots": fitted}, "condition": False}
    del job["stage"][0]["picks"]
    models = {name: result.arrays[f"{name}/velocity"] for name in ("start", "tomography")}
    rows = _left_out(job, models | {"early arrivals": result.velocity})
    return [row | {"seconds": round(seconds)} for row in rows]


def _easting(path: Path) -> int:
    with path.open("rb") as file:
        return int.from_bytes(file.read(3676)[3672:], "little")


if __name__ == "__main__":
    bench.main(__doc__, {"foothills": foothills, "hammer": hammer, "forge": forge})
