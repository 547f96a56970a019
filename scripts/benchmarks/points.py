"""Point sources on a 2D grid: their accuracy, and how often an inversion must sum them."""

import time
from contextlib import nullcontext
from unittest import mock

import bench
import exact_sum
import numpy as np
import pointsource
import records
from scipy.special import erf

import parwri
from parwri import tuning


def layered() -> list[dict]:
    """Three layers under a sea, against time stepping. The cable is feathered by 3°."""
    z = 20.0 * np.indices((61, 161))[0]
    tops = [(1 + erf((z - depth) / 25)) / 2 for depth in (230, 560, 880)]
    velocity = 1500 + np.tensordot([400, 500, 600], tops, 1)
    density = 1000 + np.tensordot([900, 200, 150], tops, 1)
    x = np.arange(400.0, 3000, 100)
    source, receivers = np.array([[27.0, 100.0]]), np.column_stack([np.full(len(x), 33.0), x])
    aside = 0.05 * (x - 100)
    earth = pointsource.Earth(20.0, velocity, density)
    traces = pointsource.record(earth, source, receivers, 7.0, 6.0, crossline=aside)[0]
    job = {
        "grid": {"dx": 20.0, "dz": 20.0, "free_surface": True},
        "model": {"true": velocity, "density": density},
        "survey": {
            "sources": {"x": 100.0, "z": 27.0},
            "receivers": {"x": x, "y": aside, "z": 33.0},
            "wavelet": {"ricker": 6.0, "delay": 0.25},
            "point_sources": True,
        },
        "stage": [{"frequencies": [3.0, 5.0, 7.0, 9.0]}],
    }
    data, times = parwri.simulate(job), pointsource.INTERVAL * np.arange(traces.shape[1])
    stepped = pointsource.INTERVAL * np.exp(2j * np.pi * np.outer(data.frequency, times)) @ traces.T
    errors = np.linalg.norm(data.values - stepped, axis=1) / np.linalg.norm(stepped, axis=1)
    return [{"Hz": f, "error": error} for f, error in zip(data.frequency, errors, strict=True)]


def summing() -> list[dict]:
    """The quasi-Newton method alone on the case `point`, with its sources and a Q stated."""
    job = records.job("point")
    job["model"]["start_alpha"] = 0.02 * (job["model"]["start"] > 1501)
    job["data"] |= {"measure": False, "condition": False}
    job |= {"survey": {"point_sources": True}, "run": {"report": False}}
    ways = {
        "in each batch's first model": mock.patch.object(tuning, "STALE", np.inf),
        "and anew where it is stale": nullcontext(),
        "at every step": exact_sum.at_every_step(),
    }
    rows = []
    for name, way in ways.items():
        with way, bench.without_strategies():
            began, result = time.perf_counter(), parwri.invert(job)
        rows.append({"summed": name, "error": f"{result.error:.4f}"})
        rows[-1]["seconds"] = round(time.perf_counter() - began)
    return rows


if __name__ == "__main__":
    bench.main(__doc__, {"layered": layered, "summing": summing})
