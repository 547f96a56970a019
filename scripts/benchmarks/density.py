"""Density and the sea floor: their accuracy, and what they cost."""

import sys
from pathlib import Path

import bench
import numpy as np

sys.path[:0] = [str(Path(__file__).parents[2] / part) for part in ("tests", "tests/physics")]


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


if __name__ == "__main__":
    bench.main(__doc__, {"exact": exact, "cost": cost})
