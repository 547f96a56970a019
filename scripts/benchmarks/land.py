"""Land data: the Foothills model under geophones, and a recorded refraction line."""

import bench
import numpy as np
from scipy.ndimage import gaussian_filter

import parwri
from parwri.physics.surface import filled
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


def line() -> list[dict]:
    """Tomography on all picks, and then the early arrivals of three shots in four."""
    job, held = bench.case("line"), list(range(3, 32, 4))
    data = job["data"]
    tomogram = parwri.invert(job, output=bench.fresh("line-tomography"))
    data |= {"mute_before": {"time": 0.012, "velocity": 4000.0, "taper": 0.005}}
    early = {"time": 0.05, "velocity": 4000.0, "taper": 0.015}
    job["survey"] |= {"offsets": [8.0, 70.0], "wavelet": {"estimate": "each"}}
    stage = {"frequencies": [30.0, 40.0, 50.0, 60.0], "time_damping": 80.0, "misfit": "phase"}

    def invert(name: str, start: np.ndarray, shots: list[int], **keys: object) -> parwri.Result:
        left_out = [shot for shot in range(1, 32) if shot not in shots]
        tables = {
            "model": job["model"] | {"start": start},
            "data": data
            | {"mute_after": early, "exclude": {"shots": left_out}, "condition": False},
            "stage": [stage | keys],
        }
        return parwri.invert(job | tables, output=bench.fresh(name))

    fitted = [shot for shot in range(1, 32) if shot not in held]
    waves = invert("line-waves", tomogram.velocity, fitted, batch=2, iterations=15)
    rows = []
    for name, result in (("tomography", tomogram), ("early arrivals", waves)):
        # A run's report begins with its start's misfit.
        judged = invert(
            f"line-judged-{len(rows)}", result.velocity, held, method="fwi", iterations=1
        )
        misfits = judged.arrays["fit/start_misfit"]
        row = {"after": name, "held-out misfit": float(np.sqrt(np.mean(misfits**2)))}
        rows.append(row | {"by frequency": misfits.round(2), "verdict": result.verdict})
    return rows


if __name__ == "__main__":
    bench.main(__doc__, {"foothills": foothills, "line": line})
