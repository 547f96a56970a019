"""A survey of mixed components, against separate surveys of one component each."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import splu

from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor
from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.survey.geometry import Survey
from parwri.survey.sensors import COMPONENTS, Fibre, StationArray

SOURCES = np.array([[60.0, 510.0], [60.0, 130.0], [60.0, 130.0], [90.0, 320.0]])
EMITTED = np.array(["pressure", "vertical", "pressure", "inline"])
# Three lie at the sea floor, where vertical geophones have rows of their own.
PLACES = np.array([[255.0, 90.0], [262.0, 300.0], [270.0, 560.0], [110.0, 420.0], [410.0, 200.0]])
ORDER = np.random.default_rng(0).permutation(15)
RECEIVERS = np.tile(PLACES, (3, 1))[ORDER]
RECORDED = np.repeat(["pressure", "vertical", "inline"], 5)[ORDER]
ARRAY = StationArray(np.array([[0.0, -20.0], [0.0, 30.0]]), np.ones(2), np.array([0.0, 0.01]))
VIEWS = {
    "as given": lambda survey: survey,
    "sorted": Survey.by_position,
    "reciprocal": lambda survey: survey.swapped().by_position(),
    "part": lambda survey: survey.swapped().part(slice(3, 11)),
    "thinned": lambda survey: survey.thinned(9).trimmed().swapped().by_position().as_recorded(),
}


@pytest.fixture(scope="module")
def earth():
    grid = Grid((21, 27), (25.0, 25.0), (0.0, 0.0))
    sea = SeaFloor(grid, np.full(27, 262.0))
    density = np.where(sea.water, 1000.0, 2000.0)
    acoustics = Acoustics(Mesh(grid, grid.shape, 10, False), (1500.0, 2200.0), density, sea)
    operator = Helmholtz(acoustics, 2 * np.pi * 8 + 0j)
    m = operator.extend(np.where(sea.water, 1500.0, 2200.0) ** -2)
    return operator, splu(operator.matrix(m).sparse().tocsc())


def modelled(earth, survey):
    operator, factors = earth
    emit, record = operator.stations(survey)
    table = record @ (operator.mass.sparse() @ factors.solve(emit.toarray().T + 0j))
    return table[survey.receiver, survey.shot]


def mixed(recorded=RECORDED, sensor=None):
    survey = Survey.of_mask(SOURCES, RECEIVERS).with_components(0, EMITTED)
    return replace(survey.with_components(1, recorded), sensors=(None, sensor))


@pytest.mark.parametrize(
    ("recorded", "sensor"),
    [
        (RECORDED, None),
        (RECORDED, ARRAY),
        (np.where(RECORDED == "inline", "strain", RECORDED), Fibre(20.0, PLACES)),
    ],
    ids=["points", "arrays", "beside a fibre"],
)
def test_each_station_has_the_row_of_its_own_component(earth, recorded, sensor):
    emit, record = earth[0].stations(mixed(recorded, sensor))
    for source, kind in zip(np.unique(EMITTED), np.unique(recorded), strict=True):
        shots, stations = source == EMITTED, recorded == kind
        alone = Survey.of_mask(SOURCES[shots], RECEIVERS[stations], kinds=(source, kind))
        if sensor is ARRAY or kind == "strain":
            alone = replace(alone, sensors=(None, sensor))
        sources, receivers = earth[0].stations(alone)
        np.testing.assert_allclose(emit.toarray()[shots], sources.toarray(), rtol=1e-12)
        np.testing.assert_allclose(record.toarray()[stations], receivers.toarray(), rtol=1e-12)


@pytest.mark.parametrize("view", VIEWS)
def test_the_data_are_those_of_the_separate_surveys(earth, view):
    table = np.zeros((len(SOURCES), len(RECEIVERS)), complex)
    for source in set(EMITTED):
        for kind in set(RECORDED):
            shots, stations = source == EMITTED, kind == RECORDED
            alone = Survey.of_mask(SOURCES[shots], RECEIVERS[stations], kinds=(source, kind))
            table[np.ix_(shots, stations)] = modelled(earth, alone).reshape(alone.shape)
    whole = mixed()
    survey = VIEWS[view](whole)
    places = survey.places_in(whole)
    np.testing.assert_allclose(modelled(earth, survey), table.ravel()[places], rtol=1e-8)
    names = np.array(COMPONENTS)[survey.trace_components()]
    assert np.array_equal(names, np.tile(RECORDED, len(SOURCES))[places])
