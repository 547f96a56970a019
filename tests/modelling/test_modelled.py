"""Modelled traces against analytic ones and against other programs'."""

import numpy as np
import pytest
import segyio
from helpers import cli, relative, small_job, write_job
from scipy.special import hankel1

import parwri


def model(folder, job):
    assert cli("model", write_job(folder, job), "--output", folder / "shots.sgy") == 0
    with segyio.open(folder / "shots.sgy", ignore_geometry=True) as file:
        return file.trace.raw[:].astype(float)


def homogeneous(speed, h, source, receivers, wavelet, dt, samples, nodes):
    return {
        "grid": {"dx": h, "dz": h, "nz": nodes[0], "nx": nodes[1]},
        "model": {"true": speed},
        "survey": {"sources": source, "receivers": receivers, "wavelet": wavelet},
        "synthetic": {"dt": dt, "duration": dt * (samples - 1)},
    }


def scaled_error(ours, theirs):
    return relative(ours * np.vdot(ours, theirs) / np.vdot(ours, ours), theirs)


def test_a_trace_is_the_wavelet_convolved_with_the_greens_function(tmp_path):
    job = homogeneous(
        2000.0,
        20.0,
        {"x": 10.0, "z": 50.0},
        {"x": 510.0, "z": 50.0},
        {"ricker": 12.0, "delay": 0.12},
        0.002,
        300,
        (6, 28),
    )
    a = (np.pi * 12 * (0.002 * np.arange(8192) - 0.12)) ** 2
    omega = 2 * np.pi * np.fft.rfftfreq(8192, 0.002)[1:]
    green = np.r_[0, 0.25j * hankel1(0, omega / 2000 * 500)].conj()  # NumPy's sign is the opposite
    assert (
        relative(
            model(tmp_path, job)[0],
            np.fft.irfft(np.fft.rfft((1 - 2 * a) * np.exp(-a)) * green)[:300],
        )
        < 0.01
    )


@pytest.fixture(scope="module")
def shots(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shots")
    return folder, model(folder, small_job() | {"synthetic": {"duration": 1.0, "dt": 0.004}})


def test_inverting_traces_equals_inverting_spectra(shots):
    folder, samples = shots
    expected, data = parwri.invert(small_job()).velocity - 2000, parwri.simulate(small_job())
    job = small_job() | {"survey": {"wavelet": {"ricker": 10.0}}}
    from_file = parwri.invert(job | {"data": {"path": folder / "shots.sgy"}})
    from_array = parwri.invert(
        job, parwri.Traces(samples.reshape(5, 12, -1), 0.004, data.sources, data.receivers)
    )
    assert relative(from_file.velocity - 2000, expected) < 0.05
    assert relative(from_array.velocity, from_file.velocity) < 1e-10


def test_noise_has_the_stated_level_and_follows_its_seed(tmp_path, shots):
    noisy = model(
        tmp_path, small_job() | {"synthetic": {"duration": 1.0, "dt": 0.004, "snr": 20.0}}
    )
    assert relative(noisy, shots[1]) == pytest.approx(0.1, rel=0.03)
    clean, first, again, other = (
        parwri.simulate(small_job() | {"synthetic": s}).values
        for s in ({}, {"snr": 20.0}, {"snr": 20.0}, {"snr": 20.0, "seed": 1})
    )
    assert relative(first, clean) == pytest.approx(0.1)
    assert np.array_equal(first, again) and relative(first, other) > 0.1


def test_judi_shot(tmp_path, public_data):
    with segyio.open(
        public_data / "gathers/judi/shot_record_250.0_0.0_20.0.segy", ignore_geometry=True
    ) as file:
        theirs = file.trace.raw[:]
    receivers = {"x": {"first": 10.0, "step": 10.0, "count": 99}, "z": 50.0}
    job = homogeneous(
        1500.0, 10.0, {"x": 250.0, "z": 20.0}, receivers, {"ricker": 15.0}, 0.00075, 667, (101, 101)
    )
    job["model"]["true"] = np.where(np.indices((101, 101))[0] >= 50, 3500.0, 1500.0)
    print(error := scaled_error(model(tmp_path, job), theirs))
    assert error < 0.05


def test_specfem2d_trace(tmp_path, public_data):
    times, theirs = np.loadtxt(public_data / "gathers/specfem2d/lossless_800m.semp").T
    wavelet = {"ricker": 50.0, "delay": -times[0]}
    job = homogeneous(
        2000.0,
        2.5,
        {"x": 20.0, "z": 20.0},
        {"x": 820.0, "z": 20.0},
        wavelet,
        0.00013,
        len(times),
        (17, 337),
    )
    print(error := scaled_error(model(tmp_path, job)[0], theirs))
    assert error < 0.03
