"""Whole jobs on the engine that steps in time, and the choice between the two engines."""

import sys

import numpy as np
import pytest
from helpers import (
    blob,
    carpet_job,
    cli,
    elastic_job,
    land_job,
    long_job,
    relative,
    small_job,
    small_job_3d,
    write_job,
)

import parwri
from parwri.inputs.problem import prepare
from parwri.io.traces.formats import open_traces
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.timing import clock
from parwri.workflow.summary import summarize

TIME = {"solver": {"name": "time"}}


def change(result):
    return result.velocity - result.arrays["start/velocity"]


@pytest.mark.parametrize(
    "job",
    [
        small_job(),
        small_job(method="fwi", sketch=3),
        small_job(method="irwri", reuse=1),
        small_job(method="wri", reuse=1, iterations=2),
        carpet_job(time_damping=2.0, iterations=1),
        long_job(method="fwi", iterations=1),
    ],
    ids=["default", "mixed fwi", "irwri", "wri", "carpet", "windows"],
)
def test_each_method_finds_what_it_does_by_factorization(job):
    job = with_keys(job, "run", report=False)
    direct, before = parwri.invert(job), clock.counts.copy()
    stepped = parwri.invert(job | TIME)
    assert "factorizations" not in clock.counts - before
    assert relative(change(stepped), change(direct)) < 0.5
    assert stepped.error == pytest.approx(direct.error, rel=0.1)


def test_attenuation_is_found():
    job = small_job(invert=["attenuation"], iterations=6)
    job["model"] |= {"start": blob(), "start_alpha": 0.01, "true_alpha": blob((21, 31), 0.01, 0.04)}
    result, true = parwri.invert(job | TIME, parwri.simulate(job)), job["model"]["true_alpha"]
    assert relative(result.alpha - 0.01, true - 0.01) < 0.6


class Killed(Exception):
    pass


def killed_after_two(job, folder, data=None):
    def kill(row, velocity):
        if row["iteration"] == 3:
            raise Killed

    with pytest.raises(Killed):
        parwri.invert(
            with_keys(job, "run", checkpoint_interval=0), data, output=folder, callback=kill
        )


@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_a_resumed_run_ends_as_a_whole_one(method, tmp_path):
    job = small_job(method=method, frequencies=[7.0], time_damping=3.0)
    whole = parwri.invert(job | TIME)
    killed_after_two(job | TIME, tmp_path / "same")
    resumed = parwri.invert(job | TIME, output=tmp_path / "same", resume=True)
    assert len(resumed.history) == 4 and relative(change(resumed), change(whole)) < 0.02


def test_irwri_goes_on_with_the_other_engine(tmp_path):
    job = small_job(method="irwri", frequencies=[7.0], time_damping=3.0)
    job["data"], data = {"measure": False, "condition": False}, parwri.simulate(job)
    killed_after_two(job, tmp_path, data)
    resumed = parwri.invert(job | TIME, data, output=tmp_path, resume=True)
    assert len(resumed.history) == 4 and resumed.error < resumed.history[1]["model_error"]


def test_shot_records_go_through_all_products_as_they_do_by_factorization(tmp_path):
    job, found = small_job(frequencies=[6.0, 9.0], iterations=2), {}
    job["synthetic"] = {"duration": 1.0, "dt": 0.008}
    job["survey"]["wavelet"] = {"ricker": 6.0}
    recorded = {key: job[key] for key in ("grid", "model", "stage", "run")}
    recorded["data"] = {"path": "shots.sgy", "measure": False}
    for name in ("fronts", "time"):
        folder, solver = tmp_path / name, f"--set=solver.name={name}"
        assert cli("model", write_job(folder, job), "--output", folder / "shots.sgy", solver) == 0
        if name == "fronts":
            assert cli("run", write_job(folder, recorded), "--output", tmp_path / "out") == 0
        for command, file in (("predict", "predicted.sgy"), ("image", "image.npy")):
            assert cli(command, tmp_path / "out", "--output", folder / file, solver) == 0
        traces = (open_traces(folder / file) for file in ("shots.sgy", "predicted.sgy"))
        found[name] = [
            *(each.read(0, each.count) for each in traces),
            np.load(folder / "image.npy"),
        ]
    errors = list(map(relative, found["time"], found["fronts"]))
    assert min(errors) > 0 and max(errors[:2]) < 0.02 and errors[2] < 0.1


def test_point_sources_on_a_line_are_summed_by_the_direct_solver():
    job = small_job(frequencies=[7.0], time_damping=2.0)
    job["survey"]["point_sources"] = True
    assert relative(parwri.simulate(job | TIME).values, parwri.simulate(job).values) < 1e-6


def with_keys(job, table, **keys):
    return job | {table: job.get(table, {}) | keys}


@pytest.mark.parametrize(
    ("job", "named"),
    [
        (elastic_job(sea=True), "model.start_vs: time stepping has no shear waves"),
        (land_job(), "grid.surface: time stepping has no topography"),
        (with_keys(small_job(), "model", epsilon=0.05, delta=0.1), "model.delta: .* δ exceeds ε"),
        (with_keys(small_job(invert=["density"]), "model", density=2e3), 'inversion for "density"'),
        (small_job(invert=["complex"]), 'inversion for "complex"'),
        (with_keys(small_job(), "solver", group=2), "solver.group: time stepping has no use"),
        (with_keys(small_job(), "solver", form="normal"), "solver.form: time stepping has no use"),
    ],
)
def test_what_it_lacks_is_refused_by_name_before_any_solve(job, named):
    before = clock.counts["solves"]
    with pytest.raises(parwri.InputError, match=named):
        parwri.invert(with_keys(job, "solver", name="time"))
    assert clock.counts["solves"] == before


def test_without_devito_or_a_compiler_the_message_says_what_to_install(
    tmp_path, monkeypatch, capsys
):
    path = write_job(tmp_path, small_job_3d())
    for advice in ("install gcc", "pip install devito"):
        if "gcc" in advice:
            monkeypatch.setenv("CC", "no-such-compiler")
        else:
            monkeypatch.setitem(sys.modules, "devito", None)
        assert cli("check", path, "--set=solver.name=time") == 2
        assert advice in capsys.readouterr().err
        assert cli("check", path) == 0
        assert advice in capsys.readouterr().out


def stepped_batches(job, ranks=1):
    problem = prepare(job, inverting=True)
    with assemble(problem, Comm(), ranks, 1) as cluster:
        lines = summarize(problem, cluster).lines
    assert sum(line.startswith(("by factorization", "by time stepping")) for line in lines) == 2
    return next(line for line in lines if "stepped in time: " in line).split(": ")[1]


def cube(cells, sources, **stage):
    end, job = 50.0 * (cells - 1), small_job_3d(**{"time_damping": 1.0, "iterations": 10} | stage)
    job["grid"] |= dict.fromkeys(("nx", "ny", "nz"), cells)
    job["model"]["true"] = 2100.0
    places = {"x": np.linspace(0, end, sources).tolist(), "y": end / 2}
    job["survey"] |= {"sources": places | {"z": 20.0}, "receivers": places | {"z": end}}
    return job | {"solver": {"memory": 100.0}}


def test_a_resumed_run_keeps_the_engine_that_it_began_with(tmp_path):
    job, machine = small_job_3d(iterations=4), tmp_path / "machine.json"
    machine.write_text('{"flops": 1e3}')
    killed_after_two(job, tmp_path)
    parwri.invert(job | {"solver": {"machine": str(machine)}}, output=tmp_path, resume=True)
    assert "stepped in time: none" in (tmp_path / "run.log").read_text().split("parwri 0")[-1]
    assert stepped_batches(job | {"solver": {"machine": str(machine)}}) == "1"


def test_auto_steps_large_meshes_with_few_sources_and_factorizes_the_others():
    assert stepped_batches(cube(12, 4)) == "none"
    assert stepped_batches(cube(60, 4)) == "1"
    assert stepped_batches(cube(40, 400)) == "none"
    assert stepped_batches(cube(100, 40, frequencies=[1.0, 7.0], batch=1)) == "2"


@pytest.mark.parametrize("ringing", [False, True])
def test_auto_factorizes_undamped_spectra_whose_waves_ring_on(ringing, tmp_path):
    job = small_job_3d(frequencies=[6.0])
    job["grid"] |= {"free_surface": True, "pml": 8}
    job["model"] = {"true": np.full((6, 6, 8), 6000.0 if ringing else 1500.0)}
    job["model"]["true"][:4, 1:-1, 1:-1] = 1500.0
    job["model"]["density"] = job["model"]["true"] / 1.5
    machine = tmp_path / "machine.json"
    machine.write_text('{"flops": 1e3}')
    before = clock.counts.copy()
    found = parwri.simulate(job | {"solver": {"machine": str(machine)}}).values
    assert ("factorizations" in clock.counts - before) == ringing
    assert relative(found, parwri.simulate(job).values) < 0.03
    if ringing:
        with pytest.raises(parwri.InputError, match="still ring"):
            parwri.simulate(job | TIME)
