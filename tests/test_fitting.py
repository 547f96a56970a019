"""The API for researchers: the least-squares object, the callback, and arrays in place of files."""

import numpy as np
import pytest
import records
from helpers import land_job, relative, small_job, small_job_3d, towed_job

import parwri


def point_job():
    job = towed_job(8, 3)
    job["survey"] |= {"point_sources": True, "wavelet": "estimate"}
    job["model"] |= {"sea_floor": 60.0, "density": "gardner"}
    return job


def swapped_job():
    job = small_job()
    job["survey"] |= {"sources": job["survey"]["receivers"], "receivers": job["survey"]["sources"]}
    return job


@pytest.mark.parametrize("job", [small_job, swapped_job, land_job, point_job, small_job_3d])
def test_the_jacobian_is_the_residuals_derivative_and_passes_the_dot_product_test(job):
    random = np.random.default_rng(0)
    with parwri.least_squares(job()) as problem:
        v = problem.start + 20 * random.random(problem.start.shape)
        jacobian, residual = problem.jacobian(v), problem.residual(v)
        x, y = (random.standard_normal(n) for n in jacobian.shape[::-1])
        assert y @ (jacobian @ x) == pytest.approx(x @ (jacobian.T @ y), rel=1e-6)
        ahead, behind = (problem.residual(v.ravel() + side * 0.01 * x) for side in (1, -1))
        assert relative(jacobian @ x, (ahead - behind) / 0.02) < 1e-5
        assert problem.misfit(v) == pytest.approx(residual @ residual / 2)
        assert relative(problem.gradient(v).ravel(), jacobian.T @ residual) < 1e-10


@pytest.mark.parametrize("job", [small_job, swapped_job])
def test_the_residual_is_that_of_simulated_data_at_the_traces_that_it_names(job):
    job = job()
    observed = parwri.simulate(job)
    predicted = parwri.simulate(job | {"model": {"true": 2000 + 0 * job["model"]["true"]}})
    with parwri.least_squares(job, observed) as problem:
        real, imaginary = problem.residual(problem.start).reshape(2, 2, -1)
        shot, receiver = (
            np.linalg.norm(ends[:, None] - stations, axis=-1).argmin(axis=1)
            for ends, stations in (
                (problem.sources, observed.sources),
                (problem.receivers, observed.receivers),
            )
        )
        assert problem.misfit(job["model"]["true"]) < 1e-4 * problem.misfit(problem.start)
    sizes = np.linalg.norm(observed.values, axis=(1, 2))[:, None]
    expected = (predicted.values - observed.values)[:, shot, receiver] / sizes
    assert relative(real + 1j * imaginary, expected) < 0.01
    with pytest.raises(parwri.InputError, match="closed"):
        problem.misfit(problem.start)


def test_models_that_make_no_sense_are_refused():
    with parwri.least_squares(small_job()) as problem:
        with pytest.raises(parwri.InputError, match=r"\(31, 21\), and the grid \(21, 31\)"):
            problem.misfit(problem.start.T)
        with pytest.raises(parwri.InputError, match="positive"):
            problem.gradient(-problem.start)


@pytest.mark.parametrize("method", ["fwi", "irwri"])
def test_a_callback_sees_each_iteration_and_cannot_change_the_run(method):
    seen, job = [], small_job(method=method, iterations=3)

    def callback(row, velocity):
        seen.append((dict(row), velocity.copy()))
        row.clear()
        velocity[:] = 0

    result = parwri.invert(job, callback=callback)
    assert [row for row, _ in seen] == result.history
    assert seen[-1][1] == pytest.approx(result.velocity)
    assert np.array_equal(result.velocity, parwri.invert(job).velocity)


def test_arrays_serve_as_positions_and_as_a_wavelet():
    job, times = small_job(), 0.002 * np.arange(200)
    expected, phase = parwri.simulate(job), (np.pi * 10 * (times - 0.2)) ** 2
    wavelet = np.column_stack([times - 0.1, (1 - 2 * phase) * np.exp(-phase)])
    survey = {"sources": expected.sources, "receivers": expected.receivers, "wavelet": wavelet}
    assert relative(parwri.simulate(job | {"survey": survey}).values, expected.values) < 1e-6


def test_a_result_is_a_start_on_another_grid():
    job = small_job(iterations=1, method="fwi")
    data = parwri.simulate(job)
    first = parwri.invert(job, data)
    job |= {"grid": {"dx": 12.5, "dz": 12.5}, "model": {"start": first}}
    start = parwri.invert(job, data).arrays["start/velocity"]
    assert start[::2, ::2] == pytest.approx(first.velocity)


def test_traces_in_memory_take_the_keys_of_those_in_files(tmp_path):
    samples, keys = records.pressure().astype("f4"), {"spreading": 2000.0, "taper": 0.3}
    ends = zip(records.DEPTHS, (records.SX, records.GX), strict=True)
    traces = parwri.Traces(samples, records.DT, *(np.column_stack([0 * x + z, x]) for z, x in ends))
    path = records.segy(tmp_path / "shots.sgy", samples)
    misfits = []
    for job, data in ((records.job(**keys), traces), (records.job(path, **keys), None)):
        with parwri.least_squares(job, data) as problem:
            misfits.append(problem.misfit(problem.start))
    assert misfits[0] == pytest.approx(misfits[1])
    assert misfits[0] > 1e-3


@pytest.mark.parametrize(
    ("table", "key", "value", "words"),
    [
        ("survey", "wavelet", np.ones(5), "a row for each sample"),
        ("survey", "wavelet", 3.0, "should be a table, not 3.0"),
        ("survey", "sources", np.ones((4, 5)), r"a row \(z, x\)"),
        ("survey", "offsets", {"a": 1}, "should be a list, not a table"),
        ("grid", "dx", np.ones(3), "should be a number, not an array"),
        ("model", "start", object(), "start"),
        ("model", "bounds", [1.0, 2.0, 3.0], "should have at most 2"),
    ],
)
def test_errors_are_in_plain_words(table, key, value, words):
    job = small_job()
    job[table][key] = value
    with pytest.raises(parwri.InputError, match=words) as caught:
        parwri.invert(job)
    assert not {"instance", "Input", "validation", "dictionary"} & set(str(caught.value).split())
