"""One elastic gradient by parwri, and by time stepping in Deepwave, each on one core.

Deepwave is no dependency of parwri: install it anywhere, and name that Python in DEEPWAVE_PYTHON.
Both are first compared with exact data at the highest frequency, for a uniform solid that has the
earth's slowest Vs. parwri runs on its defaults. Deepwave gets the coarsest grid on which it is
as accurate or within 2%, single precision and a flat surface.
Two of its shots are timed for all.
"""

import itertools
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    """Vs grows linearly from the top of the rock to the bottom. Lengths are in m."""

    depth: float
    width: float
    cell: float
    floor: float  # 0 on land
    vs: tuple[float, float]
    ratio: float
    shots: int
    receivers: int
    frequencies: tuple[float, float]
    duration: float
    offsets: tuple[float, float]  # over which the accuracy is measured

    @property
    def omega(self) -> complex:
        return 2 * np.pi * self.frequencies[-1] + 3j / self.duration

    def models(self, z: np.ndarray, uniform: bool) -> tuple[np.ndarray, ...]:
        vs = np.interp(z, (self.floor, self.depth), (self.vs[0], self.vs[not uniform]))
        rock = z >= self.floor
        return np.where(rock, self.ratio * vs, 1500), vs * rock, np.where(rock, 2000.0, 1000)


CASES = {
    "hammer line": Case(28, 96, 0.5, 0, (170, 500), 2.0, 30, 95, (27, 33), 0.9, (5, 60)),
    "hard floor": Case(3440, 9960, 40, 430, (1020, 2700), 1.75, 31, 247, (6, 7), 8, (200, 6000)),
}
SOURCE, RECEIVER = 20.0, 400.0  # m, their depths in the sea
LAYER = 12  # Deepwave's absorbing cells


def miss(case: Case, found: np.ndarray, offsets: np.ndarray, depths: tuple[float, float]) -> float:
    """Relative, after a fit of the wavelet."""
    sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
    from solids import lamb, under_water

    rock = case.omega, case.ratio * case.vs[0], case.vs[0], 2000
    if case.floor:
        exact = under_water(offsets, *depths, case.floor, *rock, True)[0]
    else:
        exact = lamb(offsets, *rock)[:, 0, 0]
    fitted = found * np.vdot(found, exact) / np.vdot(found, found)
    return float(np.linalg.norm(fitted - exact) / np.linalg.norm(exact))


def stepped(case: Case, h: float, order: int, surface: str, gradient: bool) -> dict:
    """Deepwave's spectra in the uniform solid, or its seconds for a gradient in the other."""
    import deepwave
    import torch

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # of coarse grids, whose errors are measured here
    z, columns = h * (np.arange(round(case.depth / h) + 2) - 1.5), round(case.width / h)
    models = [np.tile((x * (z > 0))[:, None], columns) for x in case.models(z, not gradient)]
    vp, vs, density = (torch.tensor(x, dtype=torch.float32) for x in models)
    peak, dt = 0.7 * case.frequencies[-1], 0.97 * 0.6 * h / 2**0.5 / float(vp.max())
    every = int(1 / (5 * peak * dt))  # steps, of which the gradient keeps one
    wavelet = deepwave.wavelets.ricker(
        peak, every * round(case.duration / dt / every), dt, 1.2 / peak
    )
    rows = [1 + (surface == "pm")] * 2  # Two rows of vacuum lie on top.
    if case.floor:
        rows = [max(round(depth / h + 1.5), 2) for depth in (SOURCE, RECEIVER)]
    first, shots = round(0.1 * columns), 1 + gradient
    apart = np.unique(np.rint(np.linspace(*case.offsets, 60) / h).astype(int))
    places = [[[rows[0], first]]], [[[rows[1], first + x] for x in apart]]
    source, receivers = (torch.tensor(each * shots) for each in places)
    began = time.process_time()
    found = deepwave.elastic(
        *deepwave.vpvsrho_to_lambmubuoyancy(
            vp.requires_grad_(gradient), vs.requires_grad_(gradient), density
        ),
        h,
        dt,
        sources={"pressure_rate" if case.floor else "y": (wavelet.repeat(shots, 1, 1), source)},
        receivers={(channel := "p" if case.floor else "y"): receivers},
        accuracy=order,
        pml_width=[0, LAYER, LAYER, LAYER],
        pml_freq=peak,
        surface_method=surface,
        model_gradient_sampling_interval=every,
    ).receivers[channel]
    if gradient:
        found.square().sum().backward()
        return {"seconds": (time.process_time() - began) * case.shots / shots}
    values = found[0].numpy() @ np.exp(1j * case.omega * dt * np.arange(found.shape[-1]))
    return {
        "values": values.view(float).tolist(),
        "offsets": (h * apart).tolist(),
        "depths": z[rows].tolist(),
    }


def in_deepwave(name: str, *settings: object) -> dict:
    line = [os.environ["DEEPWAVE_PYTHON"], __file__, json.dumps([name, *settings])]
    return json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)


def by_deepwave(name: str, allowed: float) -> list[dict]:
    """The coarsest grid on which any order and surface is accurate enough, or else the finest."""
    case = CASES[name]
    for points in (4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40):
        h = case.vs[0] / case.frequencies[-1] / points
        h = case.floor / round(case.floor / h) if case.floor else h
        errors = {}
        for way in itertools.product((2, 4), ("ivm",) if case.floor else ("ivm", "pm")):
            found = in_deepwave(name, h, *way, False)
            values = np.array(found["values"]).view(complex)
            errors[way] = miss(case, values, np.array(found["offsets"]), found["depths"])
        print(points, errors, flush=True)
        if min(errors.values()) < allowed:
            break
    way = min(errors, key=lambda way: max(errors[way], allowed))
    row = {"program": "Deepwave, order {}, {}".format(*way), "points": points, "error": errors[way]}
    return [row | in_deepwave(name, h, *way, True)]


def by_parwri(case: Case) -> list[dict]:
    """A gradient with new factors, and one on Born data, for a batch of two frequencies."""
    from parwri.inputs.problem import prepare
    from parwri.misfits.least_squares import Misfit, Weighting
    from parwri.misfits.slices import Observed
    from parwri.misfits.wavelet import WaveletEstimation
    from parwri.parallel.comm import Comm
    from parwri.planning.cluster import assemble
    from parwri.survey.gathers import Spectra
    from parwri.workflow.preparation import batch_planner

    def posed(sources: np.ndarray, receivers: np.ndarray, uniform: bool) -> tuple:
        z, columns = np.arange(0, case.depth + 1e-6, case.cell), round(case.width / case.cell) + 1
        vp, vs, density = (np.tile(x[:, None], columns) for x in case.models(z, uniform))
        model = {"start": vp, "true": vp, "start_vs": vs, "true_vs": vs, "density": density}
        depths = (SOURCE, RECEIVER) if case.floor else (0.0, 0.0)
        places = zip(("sources", "receivers"), depths, (sources, receivers), strict=True)
        job = {
            "grid": {"dx": case.cell, "dz": case.cell, "free_surface": True},
            "model": model | ({"sea_floor": case.floor} if case.floor else {}),
            "survey": {key: {"z": depth, "x": x} for key, depth, x in places}
            | ({} if case.floor else {"component": "vertical"}),
            "stage": [{"frequencies": list(case.frequencies), "time_damping": case.omega.imag}],
        }
        problem = prepare(job, inverting=True)
        load = batch_planner(problem, problem.survey).batch(0).reduced.workload
        spectra = Spectra.zeros(problem.survey, *np.array(problem.pairs).T, Comm())
        return problem, load, problem.earth.equation(load.mesh, problem.earth.start), spectra

    offsets = np.linspace(*case.offsets, 60)
    problem, _, equation, spectra = posed(0.1 * case.width, 0.1 * case.width + offsets, True)
    with assemble(problem, Comm()) as cluster:
        found = cluster.predict(equation, spectra, problem.earth.start)[-1]
    error = miss(case, found, offsets, (SOURCE, RECEIVER))

    stations = (case.width * np.linspace(0.02, 0.98, n) for n in (case.shots, case.receivers))
    problem, load, equation, spectra = posed(*stations, False)
    start, free, rows = problem.earth.start, problem.earth.limits.free, []
    spectra.values[:] = 1
    with (
        assemble(problem, Comm()) as cluster,
        cluster.simulation(load, equation, spectra) as solver,
    ):
        bands = [(solver, Observed(spectra, WaveletEstimation("shared")))]
        misfit, medium = Misfit(bands, start, ["m", "vs"], free, Weighting(), True), start
        for name in ("", "", "new factors", "Born data"):  # The first two lay out the solver.
            background = medium if name == "Born data" else None
            medium, began = medium.having(vs=1.001 * medium["vs"]), time.process_time()
            misfit(medium, background)
            seconds = time.process_time() - began
            rows.append({"program": f"parwri, {name}", "error": error, "seconds": seconds})
    return rows[2:]


def compared(name: str) -> list[dict]:
    rows = by_parwri(CASES[name])
    return rows + by_deepwave(name, max(rows[0]["error"], 0.02))


if __name__ == "__main__":
    if len(sys.argv) == 2 and sys.argv[1].startswith("["):
        name, *settings = json.loads(sys.argv[1])
        print(json.dumps(stepped(CASES[name], *settings)))
    else:
        import bench

        studies = {name.replace(" ", "-"): lambda name=name: compared(name) for name in CASES}
        bench.main(__doc__, studies)
