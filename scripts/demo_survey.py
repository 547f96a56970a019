"""Record the demo's shots by time stepping, and write them into a folder with their job."""

import os
import sys
from pathlib import Path

import numpy as np
from benchmarks import pointsource

from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor
from parwri.examples.catalogue import salt
from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey

JOB = """\
[grid]
dx = 25.0
dz = 25.0
free_surface = true

[model]
start = "start.npy"
true = "true.npy"  # only to draw, and to report the error
bounds = [1450.0, 4800.0]
sea_floor = "headers"
density = "gardner"

[data]
path = "shots.sgy"
taper = 0.5

[[stage]]
frequencies = [3.0, 3.5]
iterations = 40

[[stage]]
frequencies = { first = 4.0, last = 9.0, step = 1.0 }
batch = 2
iterations = 15
"""


def main(folder: Path) -> None:
    print("Recording 20 point sources, with density, absorption, a free surface and noise")
    folder.mkdir(parents=True, exist_ok=True)
    true = (models := salt())["true.npy"]
    floor = SeaFloor(Grid(true.shape, (25.0, 25.0), (0.0, 0.0)), np.full(true.shape[1], 112.5))
    # Salt is lighter than Gardner's rule, which the inversion will assume.
    density = np.select([floor.water, true == true.max()], [1000.0, 2150.0], 310 * true**0.25)
    sources, receivers = (
        np.column_stack([np.full(len(x), 25.0), x])
        for x in (np.arange(100.0, 4400.0, 225.0), np.arange(25.0, 4500.0, 50.0))
    )
    # Q rises with the velocity, from 34 at the floor to 380 in the salt.
    q = np.where(floor.water, np.inf, 14 * (true / 1000) ** 2.2)
    earth = pointsource.Earth(25.0, true, density, q, reference=10.0)
    cores = len(os.sched_getaffinity(0))
    traces = pointsource.record(earth, sources, receivers, 5.0, 6.0, threads=cores)
    noise = np.random.default_rng(0).standard_normal(traces.shape)
    traces += 0.3 * np.median(traces.std(axis=2)) * noise
    # The pressure is infinite at a point source, and the grid resolves it from three cells on.
    live = np.abs(sources[:, 1:] - receivers[:, 1]) >= 75
    survey = Survey.of_mask(sources, receivers, live)
    shots = [shot[kept] for shot, kept in zip(traces, live, strict=True)]
    write_traces(folder / "shots.sgy", survey, pointsource.INTERVAL, shots, floor)
    for name, model in models.items():
        np.save(folder / name, model)
    (folder / "job.toml").write_text(JOB)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
