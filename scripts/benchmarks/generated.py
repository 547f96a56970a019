"""Seeded random jobs: the default against its start and against `method = "fwi"`.

Even seeds ("development") served to design the default. Odd seeds ("reported") did not.
"""

from functools import partial

import bench
import numpy as np
from scipy.ndimage import gaussian_filter

from parwri.result import model_error

CELL, SLOWEST, POINTS = 20.0, 1500.0, 5.5
GEOLOGIES = ("layers", "faults", "salt", "lenses")
GEOMETRIES = ("surface", "streamer", "nodes", "crosswell", "VSP")
LACKING = ("nothing", "density", "attenuation")


def earth(kind: str, shape: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    def field(*scale: float) -> np.ndarray:
        values = gaussian_filter(random.standard_normal(shape), scale)
        return (values - values.mean()) / values.std()

    z, x = np.indices(shape) * 1.0
    age = z + 4 * field(40, 25) * np.minimum(z / 10, 1)
    for place in random.uniform(0.15, 0.85, 3 * (kind == "faults")) * shape[1]:
        age += random.uniform(-6, 6) * (x - place > random.uniform(-1, 1) * z) * (z > 6)
    beds = np.repeat(random.standard_normal(200), random.integers(2, 8, 200))
    velocity = 1700 + random.uniform(0.6, 1.1) * CELL * np.maximum(age, 0) * min(1, 70 / shape[0])
    velocity *= 1 + (0.06 if kind in ("layers", "faults") else 0.025) * beds[(age + 50).astype(int)]
    if kind == "lenses":
        velocity *= 1 + 0.09 * np.tanh(2 * field(4, 10))
    if kind == "salt":
        body = np.hypot((x / shape[1] - 0.5) / 0.2, (z / shape[0] - 0.45) / 0.14)
        velocity[body + 0.15 * field(6, 8) < 1] = 4400.0
    return np.maximum(velocity, SLOWEST)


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


def study(first: int) -> list[dict]:
    import parwri
    from parwri.plot.figures import write_figures

    rows = []
    for seed in range(first, 24, 2):
        job, hidden, row = generate(seed)
        data, true = (
            parwri.simulate(job | {"model": job["model"] | hidden}),
            job["model"].pop("true"),
        )
        row["start"] = model_error(job["model"]["start"], true)
        for method in ("auto", "fwi"):
            result = parwri.invert(bench.staged(job, method=method), data)
            result.arrays["true/velocity"] = true
            row[method] = result.error
            write_figures(result, bench.fresh(f"generated-{seed}-{method}"))
            if method == "auto":
                row["warned"] = "yes" * (result.verdict in result.warnings)
                row["batches by IR-WRI"] = sum(b["method"] == "irwri" for b in result.batches)
        rows.append(row)
        print(bench.table([row]).splitlines()[-1], flush=True)
    return rows


if __name__ == "__main__":
    bench.main(__doc__, {"development": partial(study, 0), "reported": partial(study, 1)})
