"""Automatic picks on records whose arrivals are known."""

import numpy as np
import pytest
from arrivals import DT, PERIOD, diving, hammer, klauder, land_traces, surface_line, write
from helpers import present

import parwri
from parwri.inputs.picks import pick_first_breaks
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.survey.geometry import Survey
from parwri.survey.records import Records


def picked(survey, traces, order=slice(None)):
    records = Records(survey, np.arange(survey.count)[order], traces[order], DT, 0.0)
    return pick_first_breaks(records, survey, Comm())


def misses(found):
    return found.picks.time - diving(found.picks.survey.distances)


def carpet():
    north, east = 30.0 * np.indices((9, 15)).reshape(2, -1)
    sources = np.array([[0, 10.0, 15.0], [0, 130.0, 200.0], [0, 220.0, 410.0]])
    return Survey.of_mask(sources, np.column_stack([0 * east, north, east]))


@pytest.mark.parametrize("survey", [surface_line(), carpet()], ids=["line", "carpet"])
def test_a_hammer_is_picked_at_its_break_and_not_on_the_ground_roll(survey):
    found = picked(survey, land_traces(survey))
    assert len(found.picks.time) > 0.95 * survey.count
    assert np.mean(np.abs(misses(found)) < PERIOD / 10) > 0.9
    assert found.period == pytest.approx(PERIOD, rel=0.4)


def test_a_correlated_wavelet_is_picked_at_one_phase():
    survey = surface_line()
    late = misses(picked(survey, land_traces(survey, klauder)))
    assert np.mean(np.abs(late - np.median(late)) < PERIOD / 10) > 0.85


def test_errors_grow_where_reciprocal_picks_differ_and_dead_traces_get_none():
    x = np.column_stack([np.zeros(33), np.linspace(0, 800, 33)])
    survey = Survey.of_mask(x[::2], x)
    traces, late = land_traces(survey), (survey.shot == 8) & (survey.receiver > 24)
    traces[late] = np.roll(traces[late], 5, axis=1)
    traces[survey.receiver == 5], traces[survey.receiver == 7] = 0, np.nan
    picks = picked(survey, traces).picks
    shot, receiver = picks.survey.shot, picks.survey.receiver
    assert not np.isin(receiver, [5, 7]).any()
    assert np.median(
        picks.error[(shot == 8) & (receiver % 2 == 0) & (receiver > 24)]
    ) > 3 * np.median(picks.error)


def test_the_order_of_traces_and_stations_changes_nothing():
    survey, random = surface_line(5), np.random.default_rng(0)
    traces, shuffled = (
        land_traces(survey),
        survey.with_stations(*map(random.permutation, survey.shape)),
    )
    first = picked(survey, traces).picks
    second = picked(
        shuffled, traces[shuffled.places_in(survey)], random.permutation(survey.count)
    ).picks
    assert second.time == pytest.approx(first.time[second.survey.places_in(first.survey)])


def test_noise_has_no_first_breaks():
    survey = surface_line(4)
    with pytest.raises(parwri.InputError, match="first break"):
        picked(survey, np.random.default_rng(0).standard_normal((survey.count, 500)))


def test_tomography_needs_no_picks_and_writes_them_for_editing(tmp_path):
    survey = surface_line()
    job = {
        "grid": {"dx": 10.0, "dz": 10.0, "nx": 81, "nz": 31, "free_surface": True},
        "model": {"start": {"value": 1300.0, "gradient": 1.0}, "bounds": [600.0, 3000.0]},
        "survey": {"component": "vertical"},
        "data": {"path": write(tmp_path / "shots.sgy", survey, land_traces(survey, hammer))},
        "stage": [{"method": "tomography"}],
    }
    result = parwri.invert(job, output=tmp_path / "out")
    assert result.velocity[[3, 8, 13], 40] == pytest.approx([1120, 1320, 1520], rel=0.05)
    assert (tmp_path / "out/first-breaks.png").exists() and not result.warnings
    job["stage"][0]["picks"] = tmp_path / "out/picks.csv"
    table, automatic = prepare(job, inverting=True).picks, result.arrays["tomography/picks"]
    assert table.time == pytest.approx(automatic[automatic[:, 2] > 0, 2], rel=1e-5)
    del job["data"], job["stage"][0]["picks"]
    with pytest.raises(parwri.InputError, match="no shot records to pick"):
        parwri.invert(job)


def test_the_recorded_hammer_line_is_picked_as_its_authors_did(public_data, request):
    present(public_data / "recorded/land")
    job = request.config.rootpath / "jobs/line.toml"
    theirs = prepare(job, inverting=True)
    ours = pick_first_breaks(theirs.source, theirs.survey, Comm()).picks
    times = np.append(ours.time, np.inf)[theirs.picks.survey.places_in(ours.survey)]
    assert np.mean(np.abs(times - theirs.picks.time) <= 2e-3) > 0.8
