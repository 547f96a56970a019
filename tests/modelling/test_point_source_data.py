"""Point sources and each shot's own wavelet, from `parwri model` through its files and back."""

import numpy as np
import pytest
import segyio
from helpers import cli, relative, small_job, towed_job, write_job

import parwri


def feathered(**stage):
    job = towed_job(20, **stage)
    job["survey"]["receivers"]["y"] = np.linspace(70, 5, 20).tolist()
    job["survey"]["point_sources"] = True
    return job


def test_traces_are_the_wavelet_over_the_distance(tmp_path):
    x, y = np.array([300.0, 500.0, 700.0]), np.array([0.0, 60.0, -120.0])
    (tmp_path / "cable.csv").write_text(
        "x,y,z\n" + "".join(f"{a},{b},100\n" for a, b in zip(x, y, strict=True))
    )
    job = {
        "grid": {"dx": 25.0, "dz": 25.0, "nx": 31, "nz": 9},
        "model": {"true": 2000.0},
        "survey": {
            "sources": {"x": 50.0, "z": 100.0},
            "receivers": "cable.csv",
            "wavelet": {"ricker": 5.0, "delay": 0.3},
            "point_sources": True,
        },
        "synthetic": {"duration": 1.0},
    }
    assert cli("model", write_job(tmp_path, job), "--output", tmp_path / "a.sgy") == 0
    with segyio.open(tmp_path / "a.sgy", ignore_geometry=True) as file:
        traces, t = file.trace.raw[:], file.samples / 1e3
        assert file.attributes(segyio.su.gy)[:] / 1000 == pytest.approx(y)
    r = np.hypot(x - 50, y)[:, None]
    a = (np.pi * 5 * (t - 0.3 - r / 2000)) ** 2
    assert relative(traces, (1 - 2 * a) * np.exp(-a) / (4 * np.pi * r)) < 0.02


def test_a_data_file_keeps_its_sources_and_their_distances_from_the_line(tmp_path):
    job = feathered(iterations=3)
    assert cli("model", write_job(tmp_path, job), "--output", tmp_path / "data.h5") == 0
    recorded = {"data": {"path": tmp_path / "data.h5", "condition": False, "measure": False}}
    from_file = parwri.invert(job | recorded | {"survey": {"wavelet": "impulse"}})
    assert relative(from_file.velocity, parwri.invert(job).velocity) < 1e-6
    assert from_file.batches[0]["misfit"] < 0.4 * from_file.batches[0]["start_misfit"]


def test_3d_positions_in_memory_need_the_key():
    job = feathered(iterations=1)
    data = parwri.simulate(job)
    assert data.receivers.shape == (120, 3) and data.receivers[:, 1].max() == 70
    job["model"]["start"] = job["model"]["true"]
    result = parwri.invert(job | {"survey": {"point_sources": True}}, data)
    assert result.batches[0]["start_misfit"] < 2e-3
    with pytest.raises(parwri.InputError, match="point_sources = true"):
        parwri.invert(job | {"survey": {}}, data)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"data": {"path": "a.sgy", "spreading": 1500.0}}, "leave out either"),
        ({"survey": feathered()["survey"] | {"point_sources": False}}, "`y` needs a 3D grid"),
    ],
)
def test_contradictions(tables, message):
    with pytest.raises(parwri.InputError, match=message):
        parwri.invert(feathered() | tables)


def wavelets(folder, name, shots=5):
    t = np.arange(0, 0.6, 0.004)[:, None]
    a = (np.pi * np.linspace(7, 12, shots) * (t - np.linspace(0.15, 0.3, shots))) ** 2
    table = np.hstack([t, np.arange(1, shots + 1) * (1 - 2 * a) * np.exp(-a)])
    if name.endswith(".npy"):
        np.save(folder / name, table)
    else:
        header = "time (ms)," + ",".join(f"shot {n + 1}" for n in range(shots))
        np.savetxt(
            folder / name,
            table * np.r_[1000, [1] * shots],
            "%.12g",
            ",",
            header=header,
            comments="",
        )
    return {"path": str(folder / name), "each": True}


@pytest.mark.parametrize("name", ["wavelets.csv", "wavelets.npy"])
def test_each_shot_has_its_column(tmp_path, name):
    job = small_job()
    job["survey"]["sources"]["z"] = [250.0, 40.0, 460.0, 145.0, 355.0]
    impulses = parwri.simulate(job | {"survey": job["survey"] | {"wavelet": "impulse"}})
    job["survey"]["wavelet"] = wavelets(tmp_path, name)
    f = impulses.frequency[:, None]
    peak, delay = np.linspace(7, 12, 5), np.linspace(0.15, 0.3, 5)
    ricker = (
        2 * f**2 / (np.sqrt(np.pi) * peak**3) * np.exp(2j * np.pi * f * delay - (f / peak) ** 2)
    )
    expected = impulses.values * (np.arange(1, 6) * ricker)[..., None]
    assert relative(parwri.simulate(job).values, expected) < 1e-3


@pytest.mark.parametrize("gain", [1.0, 300.0])
@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_an_inversion_uses_them_up_to_a_common_gain(tmp_path, method, gain):
    job = small_job(method=method, iterations=6)
    job["survey"]["sources"]["z"] = [250.0, 40.0, 460.0, 145.0, 355.0]
    job["survey"]["wavelet"] = wavelets(tmp_path, "wavelets.npy")
    data = parwri.simulate(job)
    data.values[:] *= gain
    result = parwri.invert(job, data)
    assert result.batches[0]["misfit"] < 0.3 * result.batches[0]["start_misfit"]
    assert not result.warnings and (result.arrays["survey/source_factors"] == 1).all()


def test_wavelets_that_do_not_suit_are_refused(tmp_path):
    def refused(message, wavelet, **tables):
        job = small_job() | tables
        job["survey"]["wavelet"] = wavelet
        with pytest.raises(parwri.InputError, match=message):
            parwri.invert(job)

    five = wavelets(tmp_path, "five.csv")
    refused("4 wavelets, and the survey 5 shots", wavelets(tmp_path, "four.csv", 4))
    refused("state `each = true`", five["path"])
    refused("cannot become receivers", five, solver={"reciprocity": True})
