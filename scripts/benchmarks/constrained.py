"""The experiments of the two papers on constrained FWI, and FWI beside WRI."""

import bench
import numpy as np

from parwri.result import model_error


def compass() -> list[dict]:
    """Peters, Smithyman and Herrmann (2019), figures 7 and 8, up to 10 Hz."""
    job = bench.case("compass")
    job["synthetic"] = {"refine": 2, "wavelet": job["survey"]["wavelet"]}
    job["survey"]["wavelet"] = "estimate"
    first = {"method": "fwi", "optimizer": "spg", "frequencies": [3.0, 3.5, 4.0], "iterations": 30}
    second = {"method": "fwi", "batch": 2, "overlap": 1, "iterations": 10}
    second["frequencies"] = {"first": 3.0, "last": 10.0, "step": 1.0}
    slopes = [
        {"kind": "slope", "axis": "z", "min": 0.0},
        {"kind": "slope", "axis": "x", "min": -1.0, "max": 1.0},
    ]
    return [
        bench.blind_run(f"compass-{name}", job | {"stage": [first | keys, second]})[0]
        for name, keys in (("bounds", {}), ("slopes", {"constraints": slopes}))
    ]


def bregman() -> list[dict]:
    """Maharramov and Biondi (2015) at 7 dB, with a quarter of their shots and up to 10.8 Hz."""
    job = bench.case("marmousi") | {"synthetic": {"snr": 7.0}}
    job["model"]["start"] = job["model"]["true"] | {"smoothing": 20 * 24 / 6**0.5}
    job["survey"]["receivers"] = {"x": {"first": 24.0, "step": 24.0, "count": 381}, "z": 24.0}
    frequencies = [3.0, 3.6, 4.3, 5.1, 6.2, 7.5, 9.0, 10.8]
    stage = {"method": "fwi", "optimizer": "cg", "frequencies": frequencies, "batch": 1}
    deep = {"inner": 5, "map": {"profile": [[2000.0, 0.0], [2100.0, 1.0]]}}
    rows = []
    for name, keys in (("plain", {}), ("bregman", {"bregman": deep})):
        stages = [stage | {"iterations": 10} | keys]
        row, result = bench.blind_run(f"marmousi-7dB-{name}", job | {"stage": stages})
        below = 24 * np.arange(len(result.velocity)) > 2000
        for key, v in (("start", result.arrays["start/velocity"]), ("error", result.velocity)):
            row[f"{key} below 2 km"] = (
                f"{model_error(v[below], result.arrays['true/velocity'][below]):.4f}"
            )
        rows.append(row)
    return rows


def methods() -> list[dict]:
    """An FWI gradient takes two solves a source, so FWI gets half of the iterations."""
    job = bench.case("bp-central")
    halved = [s | {"method": "fwi", "iterations": s["iterations"] // 2 + 1} for s in job["stage"]]
    variants = {"fwi": job | {"stage": halved}, "wri": bench.staged(job, method="wri")}
    return [bench.blind_run(f"bp-central-{name}", job)[0] for name, job in variants.items()]


if __name__ == "__main__":
    bench.main(__doc__, {"compass": compass, "bregman": bregman, "methods": methods})
