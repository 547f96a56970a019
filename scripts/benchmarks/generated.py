"""Seeded random jobs: the default against its start, and against its own parts.

Seeds 0 to 23 have data from a finer grid, and 24 to 47 from time stepping. Even seeds
("development") served to design the default. Odd seeds ("reported") did not.
"""

from functools import partial

import bench
import numpy as np
import random_records
from random_earths import CELL, POINTS, SLOWEST, earth
from scipy.ndimage import gaussian_filter

from parwri.result import model_error

GEOLOGIES = ("layers", "faults", "salt", "lenses")
GEOMETRIES = ("surface", "streamer", "nodes", "crosswell", "VSP")
LACKING = ("nothing", "density", "attenuation")


def survey(kind: str, shape: tuple[int, int], random: np.random.Generator) -> dict:
    depth, width = (CELL * (n - 1) for n in shape)
    shots, step = (
        int(random.integers(12, 25) * max(1, shape[1] / 300)),
        CELL * random.choice([1.5, 2.5]),
    )
    across, down = (np.linspace(CELL, end - CELL, shots) for end in (width, depth))
    line, well = (np.arange(CELL, end, step) for end in (width, depth))
    return {
        "surface": {"sources": {"x": across, "z": CELL}, "receivers": {"x": line, "z": CELL}},
        "streamer": {
            "sources": {"x": across[across < 0.85 * width], "z": CELL},
            "receivers": {"x": np.arange(5 * CELL, 0.6 * width, step), "z": CELL},
            "streamer": True,
        },
        "nodes": {"sources": {"x": line, "z": CELL}, "receivers": {"x": across, "z": 5 * CELL}},
        "crosswell": {
            "sources": {"x": CELL, "z": down},
            "receivers": {"x": width - CELL, "z": well},
        },
        "VSP": {"sources": {"x": across, "z": CELL}, "receivers": {"x": width / 2, "z": well}},
    }[kind]


def generate(seed: int) -> tuple[dict, dict, dict]:
    """The job that makes the data, the keys that the inversion lacks, and a description."""
    random, turn = np.random.default_rng(seed), seed // 2
    geology, geometry = GEOLOGIES[(turn + seed % 2) % 4], GEOMETRIES[turn % 5]
    lacking, top = LACKING[(turn + seed % 2) % 3], SLOWEST / POINTS / CELL
    shape = {"crosswell": (90, 60), "VSP": (70, 110)}.get(
        geometry, (55, int(random.integers(110, 220)))
    )
    shape = (60, 551) if turn == 10 else shape
    true = earth(geology, shape, random)
    background = gaussian_filter(1 / np.where(true == 4400, np.median(true, 1)[:, None], true), 10)
    start = 1 / (
        background.mean(1, keepdims=True) + 0 * true if random.random() < 0.4 else background
    )
    margin, count = random.choice([0.0, 0.1, 0.4]), int(random.choice([3, 5, 8]))
    frequencies = np.geomspace(top / random.uniform(2.5, 5), top, count).round(2)
    stations = survey(geometry, shape, random)
    if geometry == "streamer":  # onto common positions, as binning would
        step = np.diff(stations["receivers"]["x"])[0]
        stations["sources"]["x"] = CELL + step * np.unique(stations["sources"]["x"] // step)
    job = {
        "grid": {"dx": CELL, "dz": CELL},
        "model": {
            "start": start,
            "true": true,
            "bounds": [min(true.min(), start.min()) / (1 + margin), true.max() * (1 + margin)],
        },
        "survey": stations | {"wavelet": "estimate"},
        "stage": [{"frequencies": frequencies, "batch": 1 + (count > 5), "iterations": 15}],
        "synthetic": {"refine": 2, "wavelet": {"ricker": top / 2}},
    }
    if snr := random.choice([0, 25, 10]):
        job["synthetic"] |= {"snr": float(snr), "seed": seed}
    hidden = {"density": {"density": "gardner"}, "attenuation": {"true_alpha": 0.015}}
    described = {
        "seed": seed,
        "geology": geology,
        "survey": geometry,
        "wavelengths": round(shape[1] / POINTS),
        "Hz": f"{count} from {frequencies[0]:.1f}",
        "bounds": f"+{margin:.0%}",
        "dB": snr or "",
        "lacks": lacking * (lacking != "nothing"),
    }
    return job, hidden.get(lacking, {}), described


def _case(seed: int) -> tuple[dict, object, dict]:
    """A job with its true model, any data in memory, and a description."""
    import parwri

    if seed >= random_records.FIRST_SEED:
        job, row = random_records.generate(seed, bench.OUTPUT / "records/generated")
        return job, None, row
    job, hidden, row = generate(seed)
    return job, parwri.simulate(job | {"model": job["model"] | hidden}), row


def doubt_ratio(result: object, true: np.ndarray) -> float:
    """The rms error in the most doubtful fifth of the free nodes, over that in the least."""
    free = ~result.arrays.get("fixed", np.zeros(true.shape, bool))
    errors = (result.velocity - true)[free][np.argsort(result.arrays["doubt"][free])]
    least, *_, most = (np.sqrt(np.mean(fifth**2)) for fifth in np.array_split(errors, 5))
    return float(most / least)


def study(seeds: range) -> list[dict]:
    import parwri
    from parwri.plot.figures import write_figures

    rows = []
    for seed in seeds:
        job, data, row = _case(seed)
        true = job["model"].pop("true")
        row["start"] = model_error(job["model"]["start"], true)
        ways = {
            "default": job,
            "irwri": bench.staged(job, method="irwri"),
            "fwi": bench.staged(job, method="fwi"),
            "unconditioned": job | {"data": job.get("data", {}) | {"condition": False}},
        }
        for name, way in ways.items():
            result = parwri.invert(way, data)
            result.arrays["true/velocity"] = true
            row[name] = f"{result.error:.4f}"
            if name == "default":
                write_figures(result, bench.fresh(f"generated-{seed}"))
                row["warned"] = "yes" * (result.verdict in result.warnings)
                row["doubt"] = doubt_ratio(result, true) if "doubt" in result.arrays else ""
        rows.append(row)
        print(bench.table([row]).splitlines()[-1], flush=True)
    return rows


STUDIES = {
    "development": range(24, 48, 2),
    "reported": range(25, 48, 2),
    "finer-development": range(0, 24, 2),
    "finer-reported": range(1, 24, 2),
}

if __name__ == "__main__":
    bench.main(__doc__, {name: partial(study, seeds) for name, seeds in STUDIES.items()})
