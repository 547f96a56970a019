"""Small jobs, and ways to run them, that many tests share."""

import functools
import json
import math
import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp

import parwri
from parwri.cli.main import main
from parwri.earth.grid import Grid
from parwri.earth.medium import KolskyFutterman, Medium
from parwri.earth.mesh import Mesh
from parwri.io.native.checkpoint import checkpoints
from parwri.methods.irwri.reconstruction import Reconstruction
from parwri.misfits.least_squares import Misfit, Weighting
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.comm import Comm
from parwri.parallel.cores import Cores
from parwri.parallel.layout import CommunicatorCache, Layout
from parwri.physics.acoustic import stations
from parwri.physics.acoustic.physics import AcousticEquation
from parwri.simulation.direct.covariance import measure_modes
from parwri.simulation.direct.engine import EnginePool, SolvePlan
from parwri.simulation.direct.simulation import DirectSimulation
from parwri.simulation.stepping.simulation import SteppedSimulation
from parwri.simulation.windows import cut_windows
from parwri.solvers.choice import choose_backend
from parwri.survey import pairs
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.workflow.stopping import Stopper

LAW = KolskyFutterman(2 * np.pi * 10)
SPEEDS = (1800.0, 2600.0)


def strict():
    """Whether a missing PETSc or SLURM is a failure, as .ci/run asks."""
    return bool(os.environ.get("PARWRI_STRICT"))


def present(path):
    if not path.exists():
        pytest.skip(f"PARWRI_DATA lacks {path.name}")
    return path


def on_petsc(*values):
    return pytest.param(*values, marks=pytest.mark.petsc)


def relative(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def blob(shape=(21, 31), background=2000.0, peak=300.0):
    position = np.indices(shape) / np.reshape(np.array(shape) - 1, (-1, *[1] * len(shape)))
    return background + peak * np.exp(-np.sum((position - 0.5) ** 2, axis=0) / 0.04)


def small_job(**stage):
    """A blob between two wells, 500 × 750 m."""
    return {
        "grid": {"dx": 25.0, "dz": 25.0, "pml": 5},
        "model": {"start": 2000.0, "true": blob(), "bounds": list(SPEEDS)},
        "survey": {
            "sources": {"x": 30.0, "z": {"first": 40.0, "step": 105.0, "count": 5}},
            "receivers": {"x": 720.0, "z": {"first": 30.0, "step": 37.0, "count": 12}},
            "wavelet": {"ricker": 10.0},
        },
        "stage": [{"frequencies": [6.0, 9.0], "iterations": 4, **stage}],
        "run": {"figures": False},
    }


def salt_job(**stage):
    """A salt pillow under a surface survey, 800 × 2000 m."""
    z, x = 40.0 * np.indices((21, 51))
    start = 1600 + z
    true = np.where(np.hypot((x - 1000) / 450, (z - 360) / 130) < 1, 4200.0, start)
    return {
        "grid": {"dx": 40.0, "dz": 40.0, "pml": 6},
        "model": {"start": start, "true": true, "bounds": [1600.0, 4200.0]},
        "survey": {
            "sources": {"x": {"first": 40.0, "step": 240.0, "count": 9}, "z": 40.0},
            "receivers": {"x": {"first": 0.0, "step": 40.0, "count": 51}, "z": 40.0},
        },
        "stage": [{"frequencies": [3.0, 5.0, 7.0], "batch": 1, "iterations": 20, **stage}],
        "run": {"figures": False},
    }


def land_job(**stage):
    """A blob under a hill with geophones, in rock with density, loss and anisotropy."""
    job, true = small_job(**stage), blob((17, 31))
    job["grid"]["surface"] = 50 + 30 * np.cos(np.arange(31) / 5)
    job["model"] |= {"true": true, "density": blob((17, 31), peak=100.0), "delta": 0.05}
    job["model"] |= {"epsilon": blob((17, 31), 0.1, 0.1), "start_alpha": 0.02, "true_alpha": 0.02}
    job["survey"] = {
        "sources": {"x": {"first": 60.0, "step": 105.0, "count": 7}, "depth": 0.0},
        "receivers": {"x": {"first": 30.0, "step": 30.0, "count": 24}, "depth": 0.0},
        "component": "vertical",
    }
    return job


def small_job_3d(**stage):
    job = small_job(**{"frequencies": [7.0], "iterations": 2, **stage})
    job["grid"] = {"dx": 50.0, "dy": 50.0, "dz": 50.0, "pml": 4}
    job["model"]["true"] = blob((6, 6, 8))
    side = {"y": [40.0, 210.0], "z": [60.0, 190.0], "carpet": True}
    job["survey"] |= {"sources": {"x": 20.0, **side}, "receivers": {"x": [200.0, 330.0], **side}}
    return job


def simulate(grid, model, sources, receivers, frequency=10.0, kinds=None, **tables):
    """Data (ns, nr) at one frequency, for positions that are rows with the depth first."""
    names = "zx" if sources.shape[1] == 2 else "zyx"
    survey = {
        "sources": dict(zip(names, sources.T, strict=True)),
        "receivers": dict(zip(names, receivers.T, strict=True)),
        **dict(zip(("source", "component"), kinds or (), strict=False)),
    }
    job = {"grid": grid, "model": model, "survey": survey, "stage": [{"frequencies": frequency}]}
    return parwri.simulate(job | tables).values[0]


def write_job(folder, job):
    """As job.toml, with its arrays in files beside it."""
    folder.mkdir(parents=True, exist_ok=True)

    def toml(value, name):
        if isinstance(value, np.ndarray):
            np.save(folder / f"{name}.npy", value)
            value = f"{name}.npy"
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{k} = {toml(v, k)}" for k, v in value.items()) + " }"
        if isinstance(value, list):
            return "[" + ", ".join(toml(v, f"{name}{i}") for i, v in enumerate(value)) + "]"
        return json.dumps(value)

    path = folder / "job.toml"
    path.write_text("".join(f"{key} = {toml(value, key)}\n" for key, value in job.items()))
    return path


def interrupted(job, folder, monkeypatch, data=None):
    """Stop and resume after every second iteration."""
    calls = []
    monkeypatch.setattr(
        Stopper, "reason", lambda *_: calls.append(0) or ("a test" if len(calls) % 2 == 0 else None)
    )
    for stops in range(50):
        try:
            return parwri.invert(job, data, output=folder, resume=True), stops
        except parwri.Stopped:
            assert len(checkpoints(folder)) == 1
    raise AssertionError("the run never finishes")


def cli(*arguments):
    return main([str(argument) for argument in arguments])


# This process may have started MPI, and a launcher refuses to run inside another's environment.
ENVIRONMENT = {
    k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "ORTE_"))
} | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # Likewise, or MPICH's idle ranks starve the others.
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
}


@functools.cache
def mpirun():
    """Open MPI must be asked for more ranks than cores, and MPICH does not know that flag."""
    version = subprocess.check_output(["mpirun", "--version"], env=ENVIRONMENT, text=True)
    return ["mpirun", "--bind-to", "none"] + ["--oversubscribe"] * ("HYDRA" not in version)


def command(ranks, *arguments, module="parwri"):
    launcher = [*mpirun(), "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", module, *map(str, arguments)]


def launch(ranks, *arguments, module="parwri", timeout=200, **environment):
    """Under mpirun, or with 0 ranks as a plain process."""
    line = command(ranks, *arguments, module=module)
    with subprocess.Popen(
        line,
        env=ENVIRONMENT | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # mpirun then ends its ranks
            raise
    return subprocess.CompletedProcess(line, process.returncode, out, err)


@contextmanager
def simulation_of(where, spectra, store=True, layout=None, terms=None, **ways):
    """On a mesh with plain acoustics, or of a wave equation."""
    equation = AcousticEquation(where, SPEEDS) if isinstance(where, Mesh) else where
    world = spectra.ranks
    windows = cut_windows(spectra.survey, equation.mesh)
    plan = SolvePlan(layout or Layout(world.size, 1, 1, len(windows)), 2, store, **ways)
    shape = equation.shape if windows.whole else windows.of_mesh(equation.mesh)[0].shape
    engines = EnginePool(world, choose_backend("fronts", {}))
    with engines.start(shape, plan, len(spectra.frequency)) as engine:
        yield DirectSimulation(engine, equation, spectra, lambda: 0.0, True, terms)
    engines.close()


def stepped_simulation(equation, spectra, store=True, threads=1):
    place = CommunicatorCache(Comm()).take(Layout(1, 1, 1), len(spectra.frequency))
    return SteppedSimulation(place, equation, spectra, lambda: 0.0, store, Cores(threads, threads))


def observed_in(mesh, survey, true, frequencies, unknown="nothing", world=None):
    """Data of the `true` medium. An `unknown` wavelet is 2 − i."""
    frequencies = np.array(frequencies)
    spectra = Spectra.zeros(survey, frequencies, 0 * frequencies, world or Comm())
    with simulation_of(mesh, spectra) as simulation:
        spectra.values[:] = simulation.predict(true) * (1 if unknown == "nothing" else 2 - 1j)
    return Observed(spectra, WaveletEstimation(unknown))


def crosswell(
    free_surface=False, wavelet="nothing", alpha=None, frequencies=(7.0,), missing=(), world=None
):
    """The mesh, the true medium and the observed data of a blob between two wells.

    The second of the three shots has no trace at the `missing` receivers.
    """
    grid = Grid((15, 19), (25.0, 30.0), (0.0, 0.0))
    mesh = Mesh(grid, grid.shape, 5, free_surface)
    sources = np.array([[60.0, 33.0], [170.0, 41.0], [300.0, 30.0]])
    receivers = np.stack([np.linspace(40, 330, 7), np.full(7, 505.0)], axis=1)
    mask = np.ones((3, 7), bool)
    mask[1, list(missing)] = False
    true = Medium.of(blob(grid.shape) ** -2, alpha, LAW)
    survey = Survey.of_mask(sources, receivers, mask)
    return mesh, true, observed_in(mesh, survey, true, frequencies, wavelet, world)


def reconstruction_of(freq, acquisition, medium, penalty):
    """Factorized in the `medium`, for a `penalty` λ that is not a fraction of ξ."""
    green = acquisition.green(medium)
    modes = measure_modes([green], focusing=True)
    found = Reconstruction(freq, [acquisition], modes, green.unit_data(), penalty / modes.xi)
    found.use([acquisition.operator.assemble(medium)], changed=False)
    return found


def misfit_of(simulation, observed, start, names=("m",), weighted=False, free=None, born=False):
    """The plain misfit, or the one that is `weighted` by the covariance in the `start`."""
    free = np.ones(start.m.shape, bool) if free is None else free
    return Misfit([(simulation, observed)], start, names, free, Weighting(weighted), born)


def stencil(shape, seed=0):
    """Random entries between all neighbours."""
    pattern = sp.csr_array([[1.0]])
    for n in shape:
        pattern = sp.kron(pattern, np.abs(np.subtract.outer(*[np.arange(n)] * 2)) <= 1, "csr")
    pattern.eliminate_zeros()
    matrix = sp.csr_array(pattern, dtype=complex)
    matrix.data = np.random.default_rng(seed).standard_normal(2 * matrix.nnz).view(complex)
    return sp.csr_array(matrix + 3 * sp.eye(math.prod(shape)))


def towed_job(channels=60, shots=6, **stage):
    """A streamer over a blob, 400 × 1500 m. No two traces share a receiver position."""
    job = small_job(**{"frequencies": [5.0, 8.0], **stage})
    job["model"]["true"] = blob((17, 61))
    first = 800 + 2.2 * np.random.default_rng(0).random(shots)
    job["survey"] = {
        "sources": {"x": (first + np.linspace(0, 600, shots)).tolist(), "z": 30.0},
        "receivers": {"x": np.linspace(-760, -60, channels).tolist(), "z": 40.0},
        "streamer": True,
    }
    return job


def long_job(**stage):
    """A streamer of 500 m along a line of 6 km, whose damped waves let it be cut into windows."""
    job = small_job(**{"frequencies": [9.0, 11.0], "time_damping": 4.0, **stage})
    z, x = np.indices((13, 241))
    job["model"]["true"] = 2000 + 120 * np.sin(x / 12) ** 2 * np.exp(-(((z - 3) / 3) ** 2))
    job["survey"] = {
        "sources": {"x": {"first": 550.0, "step": 175.0, "count": 31}, "z": 30.0},
        "receivers": {"x": {"first": -500.0, "step": 35.0, "count": 13}, "z": 40.0},
        "streamer": True,
    }
    return job


def as_if_huge(monkeypatch):
    """Small surveys are held as huge ones are, and nothing may list all their traces."""

    def refuse(self):
        raise AssertionError("all traces are listed")

    monkeypatch.setattr(pairs, "_MOST_LISTED", 0)
    monkeypatch.setattr(pairs, "_SLAB", 300)
    monkeypatch.setattr(pairs.PairBits, "whole", refuse)
    monkeypatch.setattr(stations, "_MOST_SPARSE", 0)


def faulty_carpet(job):
    """Its data, with a dead trace, a loud one and a reversed shot."""
    data = parwri.simulate(job)
    data.values[:, 7, 1] = 0
    data.values[:, 100, 2] *= 300
    data.values[:, 50] *= -1
    return data


def carpet_job(**stage):
    """Four nodes under a carpet of shots that is too wide for a lattice."""
    job = small_job(**{"frequencies": [8.0], "iterations": 2, **stage})
    job["grid"] = {"dx": 50.0, "dy": 50.0, "dz": 50.0, "pml": 4, "free_surface": True}
    job["model"]["true"] = blob((5, 15, 15))
    nodes, shots = [210.0, 490.0], np.linspace(20, 680, 16).tolist()
    job["survey"] = {
        "sources": {"x": shots, "y": shots, "z": 30.0, "carpet": True},
        "receivers": {"x": nodes, "y": nodes, "z": 160.0, "carpet": True},
    }
    return job | {"run": {"figures": False, "report": False}}


def lapse_jobs(folder):
    """Beds under water, 600 × 1000 m, and a monitor for the baseline that is to lie in `folder`.

    Its shots have moved, and a lens is 5% slower. Both have 20 dB of noise.
    """
    z, x = 25.0 * np.indices((25, 41))
    start = np.where(z < 90, 1500.0, 1800 + 0.8 * z)
    true = start * (1 + 0.05 * (z > 90) * np.sin(z / 45 + x / 300))
    lens = np.hypot((x - 500) / 130, (z - 300) / 45) < 1

    def job(velocity, first, seed, **models):
        return {
            "grid": {"dx": 25.0, "dz": 25.0, "pml": 6},
            "model": {"start": start, "true": velocity, "sea_floor": 90.0, **models},
            "survey": {
                "sources": {"x": {"first": first, "step": 75.0, "count": 12}, "z": 25.0},
                "receivers": {"x": {"first": 12.0, "step": 25.0, "count": 40}, "z": 50.0},
            },
            "synthetic": {"snr": 20.0, "seed": seed},
            "stage": [{"frequencies": [6.0, 9.0, 12.0], "iterations": 12}],
            "run": {"figures": False, "report": False},
        }

    return job(true, 60.0, 1), job(true * (1 - 0.05 * lens), 95.0, 2, baseline=str(folder))


def elastic_job(sea=False, **stage):
    """A slow lens under a hill, or under a dipping sea floor with several components."""
    z, x = 10.0 * np.indices((15, 31))
    lens = np.exp(-(((x - 150) / 50) ** 2) - ((z - 65) / 25) ** 2)
    vp, vs = np.full(z.shape, 1900.0), np.full(z.shape, 1000.0)
    model = {"start": vp, "start_vs": vs, "true": vp - 120 * lens, "true_vs": vs - 110 * lens}
    job = {
        "grid": {"dx": 10.0, "dz": 10.0, "pml": 4},
        "model": model | {"density": 2000.0},
        "survey": {"sources": {"x": {"first": 20.0, "step": 52.0, "count": 6}, "depth": 0.0}},
        "stage": [{"frequencies": [9.0, 13.0], "iterations": 4} | stage],
        "run": {"figures": False},
    }
    line = {"x": {"first": 5.0, "step": 17.0, "count": 18}}
    if not sea:
        job["grid"]["surface"] = 22 - 20 * np.exp(-(((x[0] - 170) / 70) ** 2))
        job["survey"] |= {"receivers": line | {"depth": 0.0}, "component": "vertical"}
        return job
    job["grid"]["free_surface"] = True
    job["model"] |= {"sea_floor": 25 + x[0] / 20, "water_velocity": 1500.0}
    job["survey"]["sources"]["depth"] = 12.0
    floor = (25 + (5 + 17 * np.arange(18)) / 20).tolist()
    components = ["pressure", "vertical", "inline"]
    job["survey"] |= {"receivers": line | {"z": floor}, "component": components}
    return job
