"""Density and the sea floor: their accuracy, what they cost, and the inversion for density."""

import sys
import time
from pathlib import Path

import bench
import numpy as np

sys.path += [str(Path(__file__).parents[2] / part) for part in ("tests", "tests/physics")]


def exact() -> list[dict]:
    """The worst line of receivers, over 8 places of the floor within a cell and two rocks."""
    from test_density import line_errors

    heights = {
        "two cells or more from the floor": ((210, -190), (300, 60, -70, -310)),
        "sources in the water, receivers within 10 m of the floor": ((400, 100), (10, 0, -10)),
        "sources on or under the floor, receivers within 10 m": ((0, -190), (10, 0, -10)),
    }
    cases = [(500 + 25 * i / 8, rock) for i in range(8) for rock in (1500.0, 2200.0)]
    return [
        {"stations": name, "error": max(line_errors(*case, *pair).max() for case in cases)}
        for name, pair in heights.items()
    ]


def cost() -> list[dict]:
    rows = []
    for name, depth in (("at the surface", 25.0), ("on the floor", 430.0)):
        job = bench.surface_job([100, 300], 32, 150, [7.0], 7)
        job["survey"]["receivers"]["z"] = depth
        marine = job | {"model": job["model"] | {"sea_floor": 430.0, "density": "gardner"}}
        times = [[sum(bench.timed_iterations(j).values()) for j in (job, marine)] for _ in range(3)]
        plain, dense = np.min(times, axis=0)
        rows.append(
            {"receivers": name, "constant": plain, "density": dense, "ratio": dense / plain}
        )
    return rows


def lenses() -> tuple[dict, np.ndarray, np.ndarray]:
    """A job with its true velocity and density: three lenses in layers, under 250 m of water.

    The left lens is fast and has Gardner's density. The middle one is light, as gas makes a sand,
    and has no contrast in velocity. The right one is fast and light, as salt is.
    """
    import timedomain
    from records import RATE, halved, line

    from parwri.io.traces.write import write_traces
    from parwri.survey.geometry import Survey

    z, x = 12.5 * np.indices((113, 321))
    water = z < 245
    start = np.where(water, 1500.0, 1750 + 0.7 * (z - 250))
    left, middle, right = (np.hypot((x - x0) / 350, (z - 700) / 90) < 1 for x0 in (900, 2000, 3100))
    layers = 1 + 0.04 * np.tanh(3 * np.sin((z + 0.03 * x) / 45)) * ~water
    velocity = start * layers * (1 + 0.15 * (left | right))
    density = np.where(water, 1000.0, 310 * velocity**0.25 * (1 - 0.15 * (middle | right)))
    sources, receivers = (line(25.0, np.arange(a, 3950.0, b)) for a, b in ((100, 125), (25, 25)))
    if not (path := bench.OUTPUT / "records" / "lenses.sgy").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        earth = timedomain.Earth(12.5, velocity, density, free_surface=True)
        traces = timedomain.record(earth, sources, receivers, 6.0, 7.0)
        noise = np.random.default_rng(0).standard_normal(traces.shape)
        traces += 0.03 * np.median(traces.std(axis=2)) * noise
        write_traces(path, Survey.of_mask(sources, receivers), 1 / RATE, traces)
    model = {"start": start[::2, ::2], "bounds": [1400.0, 3500.0], "sea_floor": 243.75}
    job = {
        "grid": {"dx": 25.0, "dz": 25.0, "free_surface": True},
        "model": model | {"density": "gardner"},
        "data": {"path": path, "taper": 1.0},
        "stage": [{"frequencies": [3.0, 3.7, 4.5, 5.5, 6.7, 8.0, 9.5, 11.0], "batch": 2}],
    }
    # The nodes beside the floor hold the material at their own place.
    near = (z < 275)[::2, ::2]
    true_velocity = np.where(near, velocity[::2, ::2], halved(velocity**-2) ** -0.5)
    return job, true_velocity, np.where(near, density[::2, ::2], halved(density))


def inversion() -> list[dict]:
    """The errors with and without density among the unknowns, on data from time stepping."""
    import parwri
    from parwri.plot.figures import write_figures
    from parwri.result import model_error

    (job, velocity, density), rows = lenses(), []
    for method in ("auto", "fwi"):
        for invert in (["velocity"], ["velocity", "density"]):
            began = time.perf_counter()
            result = parwri.invert(bench.staged(job, method=method, invert=invert))
            arrays, seconds = result.arrays, time.perf_counter() - began
            arrays.update({"true/velocity": velocity, "true/density": density})
            write_figures(result, bench.fresh(f"lenses-{method}-{invert[-1]}"))
            row = {"method": method, "invert": ", ".join(invert), "velocity": result.error}
            row["density"] = model_error(arrays["density"], density)
            rows.append(row | {"verdict": result.verdict_level, "seconds": round(seconds)})
    errors = {"velocity": model_error(arrays["start/velocity"], velocity)}
    return [
        {"method": "start"} | errors | {"density": model_error(arrays["start/density"], density)},
        *rows,
    ]


if __name__ == "__main__":
    bench.main(__doc__, {"exact": exact, "cost": cost, "inversion": inversion})
