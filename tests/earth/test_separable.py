"""Separable rows, against the sparse ones that the Green's functions test."""

import numpy as np
import pytest

from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor
from parwri.earth.mesh import Mesh, Separable
from parwri.physics.acoustic import stations
from parwri.physics.acoustic.equation import Acoustics
from parwri.simulation.sampling import SparseRows
from parwri.survey.geometry import Survey


@pytest.mark.parametrize("reciprocal", [False, True])
def test_they_read_and_inject_alike(reciprocal, monkeypatch):
    random, grid = np.random.default_rng(0), Grid((9, 10, 11), (20.0, 25.0, 30.0), (0, 0, 0))
    points = random.random((40, 3)) * grid.end
    points[:5] = np.round(points[:5] / grid.spacing) * grid.spacing  # on nodes, and on edges
    points[:, 0] = np.maximum(points[:, 0], 3)
    survey = Survey.of_mask(points[:3], points)
    if reciprocal:
        survey = Survey.of_mask(points, points[:3]).swapped()
    density, floor = 1000 + 900 * random.random(grid.shape), SeaFloor(grid, np.full((10, 11), 73.0))

    def sampling():
        acoustics = Acoustics(Mesh(grid, grid.shape, 2, True), (1500, 3000), density, floor)
        return acoustics.stations(survey, 30.0, 0)[1]

    sparse = SparseRows(sampling())
    monkeypatch.setattr(stations, "_MOST_SPARSE", 0)
    separable = sampling()
    assert isinstance(separable, Separable)
    assert separable[:].toarray() == pytest.approx(sparse[:].toarray(), abs=1e-14)

    rows, shots = (random.integers(count, size=30).astype(np.uint32) for count in (40, 3))
    near = separable.touched(rows)
    assert np.array_equal(near, sparse.touched(rows))
    fields = random.standard_normal((3, 2 * len(near))).view(complex)
    values = sparse.read(rows, shots, near, fields)
    assert separable.read(rows, shots, near, fields) == pytest.approx(values)
    injected = np.zeros((2, *fields.shape), complex)
    for form, total in zip((sparse, separable), injected, strict=True):
        form.inject(rows, shots, near, total, values)
    assert injected[1] == pytest.approx(injected[0])
