import csv
import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import blob, cli, present, relative, small_job, write_job

import parwri
from parwri.examples.catalogue import EXAMPLES

JOBS = Path(__file__).parents[2] / "jobs"


def test_model_run_info_plot_and_convert(tmp_path, capsys):
    job, out = write_job(tmp_path, small_job() | {"run": {}}), tmp_path / "out"
    assert cli("model", job, "--output", tmp_path / "data.h5") == 0
    with h5py.File(tmp_path / "data.h5") as file:
        assert (
            file["data"].shape == (2, 5, 12)
            and file["source_x"][0] == 30
            and file["receiver_z"][1] == 67
        )
        assert (
            json.loads(file.attrs["job"])["grid"]["dx"] == 25 and file.attrs["format_version"] == 1
        )
    assert (
        cli(
            "run",
            job,
            "--output",
            out,
            "--set",
            "data.path=data.h5",
            "--set",
            "stage.0.iterations=3",
        )
        == 0
    )
    assert "left]" in capsys.readouterr().out
    expected = parwri.invert(small_job(iterations=3))
    assert relative(parwri.load_result(out).velocity, expected.velocity) < 1e-12
    rows = list(csv.DictReader((out / "history.csv").read_text().splitlines()))
    assert [float(row["model_error"]) for row in rows] == pytest.approx(
        [row["model_error"] for row in expected.history]
    )
    assert {"velocity.png", "convergence.png", "fit.png", "run.log", "result.xdmf"} <= {
        p.name for p in out.iterdir()
    }

    for path, key, value in (
        (out / "result.h5", "shape", [21, 31]),
        (tmp_path / "data.h5", "traces", 60),
        (tmp_path / "true.npy", "max", 2300),
    ):
        capsys.readouterr()
        assert cli("info", path, "--json") == 0
        assert json.loads(capsys.readouterr().out)[key] == value
    assert cli("plot", out, "--output", tmp_path / "figures") == 0
    assert (tmp_path / "figures/velocity.png").read_bytes() == (out / "velocity.png").read_bytes()
    assert cli("convert", out / "result.h5", tmp_path / "v.npy") == 0
    assert np.load(tmp_path / "v.npy") == pytest.approx(expected.velocity)

    for again in (
        ["run", job, "--output", out],
        ["model", job, "--output", tmp_path / "data.h5"],
        ["convert", out / "result.h5", tmp_path / "v.npy"],
    ):
        assert cli(*again) == 2


def with_value(value):
    model = blob()
    model[3, 4] = value
    return model


FAULTS = [
    ("stage", {"iteration": 3}, ["stage[0].iteration", "did you mean `iterations`"]),
    ("grid", {"dx": "25"}, ["grid.dx", "'25'"]),
    ("model", {"bounds": [2600.0, 1800.0]}, ["model.bounds", "lower"]),
    ("model", {"bounds": [1.8, 2.6]}, ["model.bounds", "km/s"]),
    ("model", {"start": blob() / 1000}, ["model.start", "km/s"]),
    ("model", {"start": with_value(np.nan)}, ["model.start", "start.npy", "nan"]),
    ("model", {"true": with_value(0)}, ["model.true", "positive"]),
    ("model", {"start": "nowhere.npy"}, ["model.start", "nowhere.npy"]),
    ("model", {"start": blob((31, 21))}, ["model.true", "shape"]),
    (
        "survey",
        {"sources": {"x": 900.0, "z": 30.0}},
        ["survey.sources", "x 900 to 900 m", "x 0 to 750 m"],
    ),
    ("survey", {"sources": {"x": [1.0, 2.0], "z": [1.0, 2.0, 3.0]}}, ["survey.sources", "pair up"]),
    (
        "survey",
        {"sources": {"x": {"first": 1.0, "stpe": 2.0, "count": 2}, "z": 9.0}},
        ["survey.sources.x.stpe", "`step`"],
    ),
    ("survey", {"offsets": [5e3, 6e3]}, ["no trace"]),
    ("stage", {"frequencies": [6.0, 30.0]}, ["stage[0].frequencies", "points per wavelength"]),
    ("stage", {"frequencies": [0.0]}, ["stage[0].frequencies", "greater than 0"]),
    ("solver", {"out_of_core": "nowhere"}, ["solver.out_of_core", "not a folder"]),
    ("solver", {"machine": "true.npy"}, ["true.npy"]),
    (
        "survey",
        {
            end: {"x": {"first": 1.0, "last": 9.0, "count": 50000}, "z": 9.0}
            for end in ("sources", "receivers")
        },
        ["too many"],
    ),
    ("stage", {"batch": 2, "overlap": 2}, ["overlap"]),
    ("stage", {"method": "fwi", "penalty": 0.1}, ["no use for `penalty`"]),
    (
        "stage",
        {"constraints": [{"kind": "slope", "axis": "z", "min": 5.0}]},
        ["stage[0].constraints", "empty"],
    ),
    ("stage", {"constraints": [{"kind": "slope", "axis": "y", "min": 0.0}]}, ["no axis y"]),
    ("stage", {"constraints": [{"kind": "slop"}]}, ["'slope'"]),
    ("data", {"path": "nowhere.sgy"}, ["data.path", "nowhere.sgy"]),
    ("solver", {"memory": 0.01}, ["solver.memory", "does not fit"]),
    ("solver", {"name": "superlu", "group": 2}, ["need MUMPS"]),
]


@pytest.mark.parametrize("command", ["check", "run"])
@pytest.mark.parametrize(("table", "change", "words"), FAULTS, ids=[" ".join(f[2]) for f in FAULTS])
def test_bad_input_gets_a_message_and_leaves_nothing(
    tmp_path, monkeypatch, capsys, command, table, change, words
):
    job = small_job()
    (job["stage"][0] if table == "stage" else job.setdefault(table, {})).update(change)
    monkeypatch.chdir(tmp_path)
    assert cli(command, write_job(tmp_path, job)) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in ["job.toml", *words]), message
    assert not (tmp_path / "job-output").exists()


def test_all_faults_come_together(tmp_path, capsys):
    job = small_job(iteratons=3, frequencies=[40.0])
    job["grid"]["free_surface"] = True
    job["survey"]["sources"]["z"] = 0.0
    job["model"]["bounds"] = [2600.0, 1800.0]
    assert cli("check", write_job(tmp_path, job)) == 2
    message = capsys.readouterr().err
    assert all(
        word in message
        for word in ("iteratons", "free surface", "model.bounds", "points per wavelength")
    )


def test_paths_expand_and_a_job_may_be_saved_by_windows(tmp_path, monkeypatch, capsys):
    path = write_job(tmp_path / "a b", small_job())
    monkeypatch.setenv("MODELS", str(path.parent))
    monkeypatch.setenv("HOME", str(path.parent))
    for prefix, encoding in (("$MODELS/", "utf-16"), ("~/", "utf-8-sig")):
        text = path.read_text().replace('"true.npy"', f'"{prefix}true.npy"').replace("\n", "\r\n")
        (tmp_path / "JOB.TOML").write_bytes(text.encode(encoding))
        assert cli("check", tmp_path / "JOB.TOML", "--ranks", 64) == 0
        assert "layout on 64 rank" in capsys.readouterr().out


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_are_valid_and_never_overwrite(tmp_path, name):
    assert cli("example", name, "--output", tmp_path) == 0
    assert all(
        cli("check", job, "--set", "solver.memory=1000") == 0 for job in tmp_path.glob("*.toml")
    )
    assert cli("example", name, "--output", tmp_path) == 2


@pytest.mark.parametrize(
    "path", sorted(set(JOBS.glob("*.toml")) - {JOBS / "plan-nodes.toml"}), ids=lambda p: p.name
)
def test_jobs_read_the_public_files(public_data, path):
    for name in re.findall(r'\$PARWRI_DATA/([^"*]+)', path.read_text(encoding="utf-8")):
        present(public_data / name)
    assert cli("check", path, "--ranks", 512 if path.stem == "plan-3d" else 4) == 0


def test_a_sites_own_figures_reach_the_planner(tmp_path, capsys):
    job, times = write_job(tmp_path, small_job(iterations=10**5)), []
    for figures in ({}, {"factor_node": 1e-3}):
        (tmp_path / "machine.json").write_text(json.dumps(figures))
        assert cli("check", job, "--set", "solver.machine=machine.json") == 0
        times.append(float(capsys.readouterr().out.partition("time: about ")[2].split()[0]))
    assert times[1] > 10 * times[0]
