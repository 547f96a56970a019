"""Lists of traces, against tables of all sources by all receivers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parwri.parallel.comm import Comm
from parwri.survey import gathers
from parwri.survey.combining import CELLS, combination
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


def value_of(survey):
    """A number for each trace that follows from its real source and receiver alone."""
    ends = survey.sources[survey.shot], survey.receivers[survey.receiver]
    source, receiver = ends[::-1] if survey.reciprocal else ends
    return source[:, 1] + 1j * receiver[:, 1]


@st.composite
def surveys(draw):
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    mask = random.random(random.integers(1, 7, 2)) < 0.6
    return Survey.of_mask(*(random.random((n, 2)) for n in mask.shape), mask), mask


@given(surveys())
def test_traces_keep_their_values_through_any_rearrangement(drawn):
    survey, mask = drawn
    spectra = Spectra(survey, np.ones(1), np.zeros(1), value_of(survey)[None], Comm())
    other = survey.where(np.arange(survey.count) % 3 > 0).trimmed().by_position().swapped()
    assert np.array_equal(spectra.onto(other).values[0], value_of(other))
    assert (np.diff(other.sources[:, 1]) > 0).all() and np.all(np.diff(other.starts) > 0)
    back = other.as_recorded()
    assert (np.diff(back.places_in(survey)) > 0).all() and not back.reciprocal
    pairs = np.indices(mask.shape).reshape(2, -1)
    assert np.array_equal(survey.find(*pairs) >= 0, mask.ravel())


@given(surveys())
def test_sums_and_medians_are_those_of_the_table(drawn):
    survey, mask = drawn
    spectra = Spectra.zeros(survey, np.ones(1), np.zeros(1), Comm())
    table = np.ma.array(np.random.default_rng(0).random(mask.shape), mask=~mask)
    values, every = table.data[mask], np.ones(survey.count, bool)
    assert spectra.sums(values) == pytest.approx(table.filled(0).sum(axis=1))
    for axis, medians in enumerate((spectra.receiver_medians, spectra.source_medians)):
        expected = np.ma.median(table, axis=axis).filled(np.nan)
        assert medians(values, every) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("shape", [(1, 30), (1, 6, 7)])
def test_second_differences_of_a_plane_wave_vanish_in_any_order(shape):
    points = np.random.default_rng(0).permutation(np.indices(shape).reshape(len(shape), -1).T * 1.0)
    before, middle, after = (points @ np.arange(1.0, len(shape) + 1))[gathers.triples(points)]
    assert len(middle) > len(points) / 2 and before - 2 * middle + after == pytest.approx(0)


def test_a_point_is_not_its_own_neighbour_where_several_coincide():
    found = gathers.nearest(np.zeros((6, 2)), 3)
    assert found.shape == (6, 3) and (found != np.arange(6)[:, None]).all()


@pytest.mark.parametrize("ndim", [2, 3])
def test_averages_keep_a_plane_waves_phase_and_nearly_its_size(ndim):
    random, wavelength = np.random.default_rng(0), 150.0
    receivers = np.c_[random.uniform(9, 11, 3000), random.uniform(0, 100, (3000, ndim - 1))]
    survey = Survey.of_mask(np.zeros((2, ndim)), receivers, random.random((2, 3000)) < 0.9)
    survey = replace(survey, weights=random.uniform(0.5, 1, survey.count))
    k = 2 * np.pi / wavelength * np.array([0.1, 0.6, 0.79] if ndim == 3 else [0.1, 0.99])

    def wave(stations):
        return np.exp(1j * stations.receivers[stations.receiver] @ k)[None]

    found = combination(survey, wavelength / CELLS)
    averages = found.apply(Spectra(survey, np.ones(1), np.zeros(1), wave(survey), Comm()))
    ratio = averages.values / wave(found.survey)
    assert found.survey.count == 2 * 10 ** (ndim - 1) and np.abs(np.angle(ratio)).max() < 1e-3
    assert np.abs(ratio).mean() == pytest.approx(0.993, abs=0.001)


def test_a_fixed_spread_stays_one_when_it_is_averaged_and_a_sparse_one_is_left_alone():
    survey = Survey.of_mask(np.zeros((3, 2)), np.c_[np.ones(100), np.arange(100.0)])
    found = combination(survey, 4.0)
    assert found.survey.shape == (3, 25) and found.survey.complete
    assert found.noise_left == pytest.approx(1 / 4) and combination(survey, 1.5) is None


def hydrophones_and_geophones(seed):
    """Return three shots into 100 shuffled pairs of a hydrophone and a geophone."""
    order = np.random.default_rng(seed).permutation(200)
    receivers = np.c_[np.ones(200), np.arange(200.0) // 2][order]
    kinds = np.tile(["pressure", "vertical"], 100)[order]
    return Survey.of_mask(np.zeros((3, 2)), receivers).with_components(1, kinds)


def test_stations_at_one_position_are_sorted_by_component():
    for survey in map(hydrophones_and_geophones, range(2)):
        assert survey.by_position().trace_components().tolist() == [0, 1] * 300
        assert survey.swapped().components_in_use(0) == {"pressure", "vertical"}
        assert survey.swapped().components_in_use(1) == {"pressure"}
        geophones = survey.receivers_alone(np.flatnonzero(survey.station_components(1)))
        assert geophones.components_in_use(1) == {"vertical"}


def test_components_are_averaged_apart():
    def values(survey):
        return (survey.receivers[survey.receiver, 1] + 1j * survey.trace_components())[None]

    survey = hydrophones_and_geophones(0)
    found = combination(survey, 4.0)
    averages = found.apply(Spectra(survey, np.ones(1), np.zeros(1), values(survey), Comm()))
    assert found.survey.shape == (3, 50) and averages.values == pytest.approx(values(found.survey))
    assert combination(survey, 0.5) is None


def test_a_traces_neighbours_have_its_component():
    spectra = Spectra.zeros(hydrophones_and_geophones(0), np.ones(1), np.zeros(1), Comm())
    gather = spectra.gathers[1]
    assert (gather.components[gather.neighbours] == gather.components[:, None]).all()
    triples = gather.triples(np.ones(200, bool))
    assert triples.shape == (3, 196) and not np.ptp(gather.components[triples], axis=0).any()
