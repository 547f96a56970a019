"""Gradients and inversions in anisotropic rock that is far from the starting model."""

import numpy as np
import pytest
from helpers import launch
from taylor import anisotropic_orders

import parwri
from parwri.parallel.comm import Comm

# At 9000 m/s, m is below the least that the anelliptic term divides by.
GRADIENTS = [
    (name, *case)
    for name in ("m", "alpha")
    for case in ((4200.0, False), (1200.0, True), (9000.0, True), (4200.0, True, 0.004 - 0.004j))
]


@pytest.mark.parametrize("case", GRADIENTS, ids=str)
def test_the_gradient(case):
    assert anisotropic_orders(*case) == pytest.approx(2, abs=0.05)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("case", GRADIENTS, ids=str)
def test_the_gradient_in_a_solver_group(case):
    from mpi4py import MPI

    assert anisotropic_orders(*case, world=Comm(MPI.COMM_WORLD)) == pytest.approx(2, abs=0.05)


def test_a_group_of_more_ranks_than_shots():
    options = "--with-mpi", "-m", "mpi", "-x", "-q", "-p", "no:cacheprovider"
    done = launch(4, __file__, *options, module="pytest")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"{len(GRADIENTS)} passed" in done.stdout


def circle(radius, count):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.1
    return {"x": 600 + radius * np.cos(angle), "z": 600 + radius * np.sin(angle)}


@pytest.mark.parametrize(
    "stage",
    [{}, {"method": "irwri", "reuse": 1}, {"method": "irwri", "reuse": 6}],
    ids=str,
)
def test_a_body_twice_as_fast_as_the_start(stage):
    radius = np.hypot(*(40.0 * np.indices((31, 31)) - 600))
    true = np.where(radius < 260, 4000.0, 2000.0)
    model = {"start": 2000.0, "true": true, "bounds": [1800.0, 4500.0]}
    job = {
        "grid": {"dx": 40.0, "dz": 40.0, "pml": 6},
        "model": model | {"epsilon": 0.2, "delta": 0.05},
        "survey": {"sources": circle(560, 12), "receivers": circle(520, 48)},
        "stage": [{"frequencies": [2.0, 3.5, 6.0], "batch": 3, "iterations": 40, **stage}],
        "run": {"figures": False, "report": False},
    }
    assert parwri.invert(job).velocity[radius < 180].mean() == pytest.approx(4000, rel=0.03)
