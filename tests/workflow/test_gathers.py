"""Surveys in which each trace has a position of its own, in every layout and order."""

import re
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import carpet_job, cli, relative, small_job, towed_job, write_job
from records import DEPTHS, DT, RECEIVERS, SHOTS, pressure
from records import job as recorded_job

import parwri
from parwri import result as tables
from parwri import tuning
from parwri.timing import clock


def listed(job):
    return parwri.simulate(job | {"synthetic": {"listed": True}})


@pytest.fixture(scope="module")
def towed():
    job = towed_job(iterations=3)
    data = parwri.simulate(job)
    return job, data, parwri.invert(job, data)


def for_each_shot(data):
    values = [data.values[:, shot, live] for shot, live in enumerate(data.mask)]
    receivers = [data.receivers[live] for live in data.mask]
    return parwri.Data(values, data.frequency, data.sources, receivers)


def in_blocks(data):
    ragged = for_each_shot(data)
    return replace(ragged, values=np.stack(ragged.values, 1), receivers=np.array(ragged.receivers))


def in_any_order(data):
    shot, receiver = np.random.default_rng(0).permutation(np.argwhere(data.mask)).T
    ends = data.sources[shot], data.receivers[receiver]
    return parwri.Data(data.values[:, shot, receiver], data.frequency, *ends)


@pytest.mark.parametrize("layout", [for_each_shot, in_blocks, in_any_order])
def test_every_layout_of_spectra_gives_the_same_model(towed, layout):
    job, data, expected = towed
    assert np.array_equal(parwri.invert(job, layout(data)).velocity, expected.velocity)
    assert expected.batches[0]["misfit"] < 0.5 * expected.batches[0]["start_misfit"]


def test_every_layout_of_traces_gives_the_same_model():
    job, flat = recorded_job() | {"model": {"start": 1950.0}}, pressure()
    sources, receivers = (
        np.c_[0 * x + z, x] for x, z in zip((SHOTS, RECEIVERS), DEPTHS, strict=True)
    )
    table = flat.reshape(len(sources), len(receivers), -1)
    layouts = [
        (table, sources, receivers),
        (list(table), sources, [receivers] * len(sources)),
        (flat, sources.repeat(len(receivers), axis=0), np.tile(receivers, (len(sources), 1))),
    ]
    first, *others = (
        parwri.invert(job, parwri.Traces(samples, DT, *ends)).velocity for samples, *ends in layouts
    )
    assert np.ptp(first) > 10 and all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: replace(d, values=d.values[:-1]), "each shot needs"),
        (lambda d: replace(d, values=[v[:, 1:] for v in d.values]), "each shot needs"),
        (lambda d: replace(d, sources=d.sources[1:]), "do not match"),
        (lambda d: replace(d, receivers=[np.c_[r, r] for r in d.receivers]), "a row"),
    ],
)
def test_lists_that_do_not_match_are_refused(towed, change, message):
    with pytest.raises(parwri.InputError, match=message):
        parwri.invert(towed[0], change(for_each_shot(towed[1])))


def test_a_list_with_no_live_trace_is_refused(towed):
    job, data = towed[0], in_any_order(towed[1])
    job = job | {"grid": job["grid"] | {"free_surface": True}}
    with pytest.raises(parwri.InputError, match="no trace is left"):
        parwri.invert(job, replace(data, mask=np.zeros(360, bool)))


def test_a_data_file_may_list_its_traces(towed, tmp_path):
    job, _, expected = towed
    path = tmp_path / "data.h5"
    assert (
        cli("model", write_job(tmp_path, job | {"synthetic": {"listed": True}}), "--output", path)
        == 0
    )
    with h5py.File(path) as file:
        assert file["data"].shape == (2, 360) and file["source_x"].shape == (360,)
        assert np.array_equal(file["data"], listed(job).values)
    found = parwri.invert(job | {"data": {"path": path}})
    assert np.array_equal(found.velocity, expected.velocity)


def test_a_result_has_its_traces_as_a_list_and_as_tables(towed, tmp_path):
    job, data, _ = towed
    result = parwri.invert(job, data, output=tmp_path)
    with h5py.File(tmp_path / "result.h5") as file:
        stored = {name: file[name][()] for name in result.arrays}
    for arrays in (result.arrays, parwri.load_result(tmp_path).arrays, stored):
        pairs = arrays["traces/source"], arrays["traces/receiver"]
        assert np.array_equal(arrays["survey/used"], data.mask) and data.mask[pairs].all()
        table = arrays["fit/result_phase"]
        assert np.array_equal(table[:, *pairs], arrays["traces/result_phase"])
        assert np.array_equal(np.isfinite(table[0]), data.mask)


def test_a_survey_too_large_for_tables_has_the_lists_alone(monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "_MOST_STATIONS", 100)
    job = towed_job(shots=12, iterations=1) | {"run": {}}
    data = parwri.simulate(job)
    arrays = parwri.invert(job, data, output=tmp_path).arrays
    assert data.values.shape == arrays["traces/start_phase"].shape == (2, 720)
    assert "fit/start_phase" not in arrays and (tmp_path / "fit.png").exists()


@pytest.mark.parametrize("reciprocity", [False, True])
def test_shuffled_stations_give_the_same_model_and_keep_their_numbers(reciprocity):
    job = small_job(iterations=3) | {"solver": {"reciprocity": reciprocity}}
    job["survey"]["sources"]["z"] = {"first": 20.0, "step": 20.0, "count": 24}
    job["survey"]["receivers"]["z"] = {"first": 10.0, "step": 16.0, "count": 31}
    data, random = parwri.simulate(job), np.random.default_rng(0)
    data.values[:, :, 7] *= -1
    data.values[:, 2, 20] *= -2
    shots, stations = random.permutation(24), random.permutation(31)
    values = data.values[:, shots][:, :, stations]
    shuffled = parwri.Data(values, data.frequency, data.sources[shots], data.receivers[stations])
    first, second = (parwri.invert(job, each) for each in (data, shuffled))
    assert np.array_equal(first.velocity, second.velocity)
    assert np.array_equal(second.arrays["survey/receivers"], shuffled.receivers)
    assert np.array_equal(second.arrays["survey/receiver_factors"] < 0, stations == 7)
    assert np.array_equal(~second.arrays["survey/used"], np.outer(shots == 2, stations == 20))
    phases = first.arrays["fit/start_phase"][:, shots][:, :, stations]
    assert np.array_equal(second.arrays["fit/start_phase"], phases, equal_nan=True)
    assert any(f"receiver {np.argmax(stations == 7) + 1} " in text for text in second.warnings)


def test_a_bad_trace_is_found_on_a_cable_that_no_other_shot_shares(towed):
    job, data, _ = towed
    spoilt = in_blocks(data)
    spoilt.values[:, 3, 17] *= -1
    arrays = parwri.invert(job, spoilt).arrays
    (bad,) = np.flatnonzero(~arrays["traces/used"])
    assert arrays["survey/receivers"][arrays["traces/receiver"][bad]] == pytest.approx(
        spoilt.receivers[3, 17]
    )


@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_ten_times_the_receivers_take_the_same_solves(method):
    def solves(channels):
        job = towed_job(channels, method=method, iterations=2) | {"data": {"combine": False}}
        data, before = listed(job), clock.solves.copy()
        parwri.invert(job, data)
        made = clock.solves - before
        return made.total() - made["estimation"]  # which stops when the data say so

    assert solves(600) == pytest.approx(solves(60), rel=0.1)


def test_dense_traces_are_averaged_without_harm_to_the_model_or_the_verdict(capsys, monkeypatch):
    monkeypatch.setattr(tuning, "WINNING_ERRORS", 1e9)  # so that both runs take the same path
    job = towed_job(500, iterations=4) | {"synthetic": {"snr": 10.0}}
    combined = parwri.invert(job, verbose=True)
    apart = parwri.invert(job | {"data": {"combine": False}}, verbose=True)
    assert capsys.readouterr().out.count("3000 traces sample the waves") == 1
    assert combined.error == pytest.approx(apart.error, rel=0.05)
    assert combined.arrays["traces/result_phase"].shape == (2, 3000)
    noise = float(re.search(r"About (\S+)% is noise", combined.verdict)[1])
    assert noise == pytest.approx(100 / 11, rel=0.25) and not combined.warnings


def test_a_batch_under_way_keeps_its_averages_when_stages_are_added(tmp_path):
    job = towed_job(500, method="irwri", frequencies=[5.0], iterations=2)
    with pytest.raises(parwri.Stopped):
        parwri.invert(job | {"run": {"wall_time": 1e-3}}, output=tmp_path)
    job["stage"].append({"frequencies": [10.0], "iterations": 1})
    result = parwri.invert(job, output=tmp_path, resume=True)
    assert len(result.batches) == 2 and "coarser than the job now asks" in result.warnings[0]


def test_nothing_holds_all_shots_by_all_positions(tmp_path):
    job = towed_job(30, shots=400, frequencies=[4.0], method="fwi", iterations=1)
    data = listed(job)
    tracemalloc.start()
    parwri.invert(job, data, output=tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 400 * len(np.unique(data.receivers, axis=0))


@pytest.mark.parametrize("job", [towed_job, carpet_job])
def test_irwri_ends_near_the_papers_exact_iteration(job):
    quick, exact = (
        parwri.invert(job(method="irwri", iterations=3) | {"solver": {"form": form}}).velocity
        - 2000
        for form in ("auto", "data-space")
    )
    assert 1e-6 < relative(quick, exact) < 0.15


@pytest.mark.parametrize("job", [towed_job, carpet_job])
def test_a_resumed_irwri_gives_the_same_model(job, tmp_path):
    whole = job(method="irwri", iterations=3)
    with pytest.raises(parwri.Stopped):
        parwri.invert(whole | {"run": {"wall_time": 1e-3}}, output=tmp_path)
    resumed = parwri.invert(whole, output=tmp_path, resume=True)
    assert relative(resumed.velocity, parwri.invert(whole).velocity) < 1e-10
