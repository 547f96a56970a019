"""Predicted traces, against exact ones."""

import numpy as np
import pytest
import records
import segyio
from helpers import cli, land_job, relative, small_job, write_job
from records import DT, GX, SX

import parwri
from parwri.survey.wavelet import Passband

BAND = Passband(5.0, 7.0)
FAR = np.abs(GX - SX) > 100


def read(path):
    with segyio.open(path, ignore_geometry=True) as file:
        return file.trace.raw[:], [dict(header) for header in file.header]


def inverted(folder, traces, data=None, job=None, **fields):
    records.segy(folder / "shots.sgy", traces, **fields)
    job = records.job(folder / "shots.sgy", **{"measure": False} | (data or {})) | (job or {})
    job["stage"][0] |= {"iterations": 1, "method": "fwi"}
    return parwri.invert(job, output=folder / "run")


def predicted(folder, name, *options):
    assert cli("predict", folder / "run", "--output", folder / name, *options) == 0
    return read(folder / name)


@pytest.fixture(scope="module")
def shuffled(tmp_path_factory):
    """In no order, with a reversed channel and a dead trace, and begun before the shot."""
    folder, order = tmp_path_factory.mktemp("shuffled"), np.random.default_rng(0).permutation(300)
    traces = np.pad(records.pressure(), ((0, 0), (10, 0))) * np.where(GX == 620, -1, 1)[:, None]
    traces[17] = 0
    places = {"sx": 10 * SX[order], "gx": 10 * GX[order], "cdp": order}
    inverted(folder, traces[order], delrt=-40, **places)
    wavelet = "--wavelet", folder / "wavelet.csv"
    return folder, order, *predicted(folder, "all.sgy", *wavelet)


def test_the_true_model_predicts_the_recorded_traces_under_their_headers(shuffled):
    folder, order, traces, headers = shuffled
    recorded, expected = read(folder / "shots.sgy")
    assert headers == expected
    errors = [
        relative(*pair) for pair in zip(traces, BAND.filtered(recorded, DT) + 1e-30, strict=True)
    ]
    assert np.median(errors) < 0.02
    assert np.max(errors, where=FAR[order] & (order != 17), initial=0) < 0.06
    assert not traces[order == 17].any()


def test_the_wavelet_is_the_sources_in_the_band(shuffled):
    times, values = np.loadtxt(shuffled[0] / "wavelet.csv", delimiter=",", skiprows=1).T
    phase = (np.pi * 8 * (times - 0.2)) ** 2
    assert relative(values, BAND.filtered(((1 - 2 * phase) * np.exp(-phase))[None], DT)[0]) < 0.05


def test_obspy_reads_the_residuals_of_chosen_shots_as_su(shuffled):
    obspy = pytest.importorskip("obspy")
    folder, order, traces, _ = shuffled
    options = "--output", folder / "two.su", "--shots", 2, 9, "--residual"
    assert cli("predict", folder / "run", *options) == 0
    chosen = np.isin(SX[order], records.SHOTS[[1, 8]])
    expected = BAND.filtered(read(folder / "shots.sgy")[0], DT) - traces
    found = obspy.read(folder / "two.su", "SU")
    assert np.abs(np.array(found) - expected[chosen]).max() < 1e-4 * np.abs(traces).max()
    assert {trace.stats.delta for trace in found} == {DT}
    assert np.array_equal(obspy.read(folder / "all.sgy", "SEGY"), traces)


def test_the_residual_traces_have_the_misfit_that_the_run_reports(tmp_path):
    clean = records.pressure()
    echo = 0.2 * records.pressure(distance=np.hypot(GX - SX, 900))
    result = inverted(tmp_path, clean + echo, {"condition": False})
    residual = predicted(tmp_path, "left.sgy", "--residual")[0]
    omega = 2 * np.pi * result.arrays["fit/frequency"] + 1j * result.arrays["fit/damping"]
    waves = np.exp(1j * np.outer(DT * np.arange(400), omega))
    sizes = [np.linalg.norm(x @ waves, axis=0) for x in (residual, clean + echo)]
    assert result.arrays["fit/result_misfit"].min() > 0.05
    assert sizes[0] / sizes[1] == pytest.approx(result.arrays["fit/result_misfit"], rel=0.05)


@pytest.mark.parametrize("way", ["point sources", "spreading"])
def test_point_sources_and_each_shots_own_strength_are_predicted(tmp_path, way):
    distance = np.hypot(GX - SX, 200)[:, None]
    phase = (np.pi * 8 * (DT * np.arange(400) - 0.2 - distance / records.SPEED)) ** 2
    traces = (1 - 2 * phase) * np.exp(-phase) / distance * (1 + SX[:, None] / 500)
    survey = {"wavelet": {"estimate": "each"}, "point_sources": way == "point sources"}
    data = {"spreading": records.SPEED} if way == "spreading" else {}
    inverted(tmp_path, traces, data, {"survey": survey})
    found = predicted(tmp_path, "one.sgy", "--shots", 8)[0]
    expected = BAND.filtered(traces[records.SHOTS[7] == SX], DT)
    assert relative(found, expected) < (0.17 if data else 0.05)


def test_geophones_under_hills_are_predicted_from_the_results_own_arrays(tmp_path):
    job = land_job(iterations=1, method="fwi")
    job["survey"]["wavelet"], job["model"]["start"] = {"ricker": 8.0}, job["model"]["true"]
    job["synthetic"] = {"duration": 1.2, "dt": DT}
    assert cli("model", write_job(tmp_path, job), "--output", tmp_path / "shots.sgy") == 0
    job |= {"survey": {}, "data": {"path": tmp_path / "shots.sgy", "measure": False}}
    parwri.invert(job, output=tmp_path / "run")
    for path in tmp_path.glob("*.npy"):
        path.unlink()
    moved = (tmp_path / "shots.sgy").rename(tmp_path / "moved.sgy")
    found = predicted(tmp_path, "all.sgy", "--set", f'data.path="{moved}"')[0]
    assert relative(found, Passband(6.0, 9.0).filtered(read(moved)[0], DT)) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--shots", 11), "only 10 shots"),
        (("--band", 7, 5), "LOW HIGH"),
        (("--band", 5, 40), "points per wavelength"),
        (("--wavelet", "wavelet.csv"), "exists"),
        (("--output", "shots.sgy"), "exists"),
        (("--output", "new.npy"), ".sgy"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(
    shuffled, options, message, capsys, monkeypatch
):
    monkeypatch.chdir(shuffled[0])
    before = sorted(shuffled[0].iterdir())
    assert cli("predict", "run", "--output", "new.sgy", *options) == 2
    assert message in capsys.readouterr().err
    assert sorted(shuffled[0].iterdir()) == before


def test_a_result_without_shot_records_is_refused(tmp_path, capsys):
    job = small_job(iterations=1, method="fwi")
    parwri.invert(job, output=tmp_path / "modelled")
    assert cli("predict", tmp_path / "modelled", "--output", tmp_path / "p.sgy") == 2
    assert "no headers" in capsys.readouterr().err
