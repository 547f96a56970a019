"""Surface waves on land: the method's gradient, and a line from its files to its report."""

import tomllib

import numpy as np
import pytest
from helpers import cli, elastic_job, interrupted, launch, relative, write_job

import parwri
from parwri.dispersion import search
from parwri.dispersion.layers import Layers, SurfaceWaves
from parwri.io.traces.write import write_traces
from parwri.methods.surface_waves import SurfaceWaveInversion
from parwri.plot.land import figures_of_merit, mean_vs
from parwri.priors.layered import LayeredChange
from parwri.survey.geometry import Survey
from parwri.survey.records import to_traces


def test_the_change_has_its_transpose_and_follows_the_surface():
    cover = np.arange(30.0)[:, None] - 3 * (np.arange(50) > 25)
    change, random = LayeredChange(cover, 1.0, 4.0), np.random.default_rng(0)
    x, field = random.standard_normal(change.shape), random.standard_normal(cover.shape)
    assert np.vdot(change(x), field) == pytest.approx(np.vdot(x, change.transposed(field)))
    level = change(x * (np.arange(50) == 0))
    assert level[:-3, 10] == pytest.approx(level[3:, 40])
    ripples = np.abs(np.diff(change(x)[:, :25], 2)).mean(axis=1)
    assert ripples[25] < ripples[1] / 10


@pytest.mark.parametrize("invert", [["velocity", "vs", "attenuation"], ["vs"], ["velocity"]])
def test_the_gradient_is_that_of_the_objective(invert, monkeypatch):
    job, evaluate, checked = (
        elastic_job(method="surface-waves", iterations=1, invert=invert, max_offset=200.0),
        SurfaceWaveInversion.evaluate,
        [],
    )
    job["model"] |= {"start_alpha": 0.03, "true_alpha": 0.05}
    job["survey"]["wavelet"], job["run"]["report"] = {"estimate": "each"}, False
    data = parwri.simulate(job | {"survey": job["survey"] | {"wavelet": "impulse"}})

    def checking(self, x, **rest):
        if not checked:
            here, step = 0.1 * np.random.default_rng(0).standard_normal((2, *x.shape))
            gradient = evaluate(self, here, **rest)[1]
            step = 0.02 * (step + gradient / np.abs(gradient).max())
            above, below = (evaluate(self, here + s * step, **rest)[0] for s in (1, -1))
            checked.append(np.vdot(gradient, step) / (above - below) * 2)
        return evaluate(self, x, **rest)

    monkeypatch.setattr(SurfaceWaveInversion, "evaluate", checking)
    parwri.invert(job, data=data)
    assert checked == pytest.approx([1], abs=0.02)


def test_resuming_and_other_ranks_give_the_same_model(tmp_path, monkeypatch):
    job = elastic_job(method="surface-waves", iterations=3, max_offset=250.0)
    whole = parwri.invert(job).vs - 1000
    done = launch(3, "run", write_job(tmp_path, job), "--output", tmp_path / "three")
    assert done.returncode == 0, done.stderr
    assert relative(parwri.load_result(tmp_path / "three").vs - 1000, whole) < 1e-2
    resumed, stops = interrupted(job, tmp_path / "out", monkeypatch)
    assert stops > 0 and relative(resumed.vs - 1000, whole) < 1e-6


def test_the_method_is_refused_at_sea():
    with pytest.raises(parwri.InputError, match="no sea"):
        parwri.invert(elastic_job(sea=True, method="surface-waves"))


def test_a_line_goes_from_its_records_to_its_mean_vs(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_TOPS", (0.7,))
    monkeypatch.setattr(search, "_FREQUENCIES", 6)
    true = Layers(*np.array([[0, 4.0], [500, 1200], [200, 330]]), 0.03)
    ends = (np.column_stack([0 * x, x]) for x in (np.array([-6.0, 51.0]), np.arange(0, 46.0, 3)))
    survey, omega = Survey.of_mask(*ends), 2 * np.pi * np.arange(0.5, 60) + 5j
    wavelet = (-1j * omega) ** 2 / (1 - 1j * omega / 170) ** 12
    spectra = SurfaceWaves(omega, survey.offsets, 150.0)(true) * wavelet[:, None]
    traces = to_traces(spectra, omega, 0.002 * np.arange(250))
    traces += 0.01 * traces.std() * np.random.default_rng(0).standard_normal(traces.shape)
    write_traces(tmp_path / "shots.sgy", survey, 0.002, np.split(traces, 2))
    path = tmp_path / "job.toml"
    assert (
        cli(
            "init",
            tmp_path / "shots.sgy",
            "--elastic",
            "--output",
            path,
            "--set=survey.component=vertical",
        )
        == 0
    )
    stages = [s for s in tomllib.loads(path.read_text())["stage"] if s["method"] == "surface-waves"]
    assert stages[0]["max_offset"] < stages[1]["max_offset"] and "max_offset" not in stages[-1]
    assert max(stages[0]["frequencies"]) < max(stages[-1]["frequencies"])
    assert cli("run", path, "--output", tmp_path / "out", "--set", "stage.iterations=1") == 0
    result = parwri.load_result(tmp_path / "out")
    assert mean_vs(result, 8.0) == pytest.approx(8 / (4 / 200 + 4 / 330), rel=0.08)
    merits = dict(figures_of_merit(result))
    assert float(merits["Median miss of the recorded phase velocities"].rstrip("%")) < 4
    assert "Time-averaged Vs to that depth" in (tmp_path / "out/report.html").read_text()
    for name in ("job-dispersion.png", "out/dispersion.png", "out/section.png"):
        assert (tmp_path / name).exists()
