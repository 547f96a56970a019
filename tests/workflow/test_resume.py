import errno
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import blob, interrupted, relative, salt_job, small_job

import parwri
from parwri import tuning
from parwri.io import atomic
from parwri.io.native import checkpoint
from parwri.io.native.checkpoint import checkpoints


@pytest.mark.parametrize(
    "stage",
    [
        {
            "tv": {"smoothing": 100.0, "start_weight": 2.0, "halve_every": 2},
            "reuse": 3,
            "sketch": 3,
        },
        {
            "method": "wri",
            "invert": ["velocity", "attenuation"],
            "constraints": [{"kind": "tv", "radius": 60.0}],
        },
        {"invert": ["complex"], "prior": "tv-magnitude-phase"},
        {"method": "fwi", "prior": "tv"},
        {"method": "fwi", "bregman": {"inner": 2}},
        {"method": "fwi", "constraints": [{"kind": "slope", "axis": "z", "min": 0.0}]},
    ],
    ids=str,
)
def test_a_resumed_run_is_the_uninterrupted_one(tmp_path, monkeypatch, stage):
    job = small_job(frequencies=[5.0, 6.0, 8.0], batch=2, iterations=3, **stage)
    job["survey"]["wavelet"] = "estimate"
    job["model"]["true_alpha"] = 0.02
    whole = parwri.invert(job)
    result, stops = interrupted(job, tmp_path, monkeypatch)
    assert stops == 2 and len(result.history) == len(whole.history)
    assert relative(result.velocity, whole.velocity) < 1e-10


def test_the_wall_time_stops_a_run(tmp_path):
    with pytest.raises(parwri.Stopped, match="wall time"):
        parwri.invert(small_job() | {"run": {"wall_time": 1e-3}}, output=tmp_path)
    assert checkpoints(tmp_path) and not (tmp_path / "result.h5").exists()


def test_stages_can_be_added(tmp_path):
    job = small_job() | {"solver": {"coarsen": False}}
    parwri.invert(job, output=tmp_path)
    job["stage"].append({"method": "fwi", "frequencies": [9.0, 11.0], "iterations": 2})
    result = parwri.invert(job, output=tmp_path, resume=True)
    assert relative(result.velocity, parwri.invert(job).velocity) < 1e-10
    assert np.array_equal(
        parwri.load_result(tmp_path).arrays["snapshots/velocity"],
        result.arrays["snapshots/velocity"],
    )


@pytest.mark.parametrize(
    ("table", "change", "named"),
    [
        ("model", {"true": blob(peak=301.0)}, "data at 6 Hz"),
        ("model", {"start": 2010.0}, "starting model"),
        ("grid", {"dx": 26.0}, "grid"),
        ("survey", {"offsets": [0.0, 1e4], "sources": {"x": 31.0, "z": 200.0}}, "survey"),
        ("model", {"start_alpha": 0.01}, "starting α"),
        ("stage", {"leak": 0.5}, r"stage\[0\]"),
    ],
)
def test_another_job_cannot_resume(tmp_path, table, change, named):
    job = small_job(iterations=1)
    job["model"]["start_alpha"] = 0.02
    parwri.invert(job, output=tmp_path)
    before = (tmp_path / "result.h5").read_bytes()
    (job["stage"][0] if table == "stage" else job[table]).update(change)
    with pytest.raises(parwri.InputError, match=named):
        parwri.invert(job, output=tmp_path, resume=True)
    assert (tmp_path / "result.h5").read_bytes() == before


def test_a_full_disk_does_not_cost_the_last_checkpoint(tmp_path, monkeypatch):
    job = small_job() | {"run": {"checkpoint_interval": 0.0, "figures": False}}
    sync = atomic.sync

    def failing(path):
        if [p.name for p in checkpoints(tmp_path)] == [
            "checkpoint-000002"
        ] and "state" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(path)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "sync", failing)
        with pytest.raises(parwri.RunError, match="No space"):
            parwri.invert(job, output=tmp_path)
    assert [p.name for p in tmp_path.glob("*checkpoint*")] == ["checkpoint-000002"]
    assert (
        relative(
            parwri.invert(job, output=tmp_path, resume=True).velocity, parwri.invert(job).velocity
        )
        < 1e-10
    )


@pytest.mark.parametrize("second", [[9.0], None])
def test_the_default_resumes_within_each_of_its_attempts(tmp_path, monkeypatch, second):
    job = small_job(frequencies=[6.0], iterations=8)
    job["survey"]["sources"]["z"] = {"first": 30.0, "step": 18.0, "count": 24}
    job["survey"]["receivers"]["z"] = {"first": 10.0, "step": 16.0, "count": 31}
    job["synthetic"] = {"snr": 15.0}
    job["stage"] += [{"frequencies": second, "iterations": 4}] if second else []
    whole = parwri.invert(job)
    result, stops = interrupted(job, tmp_path, monkeypatch)
    assert stops >= 3 and len(result.history) == len(whole.history)
    assert relative(result.velocity, whole.velocity) < 1e-10


@pytest.mark.parametrize("batch", [2, 3])
def test_the_default_resumes_within_its_strategies(tmp_path, monkeypatch, batch):
    monkeypatch.setattr(tuning, "FAST_BODY", 1.1)  # so that a few iterations find the salt
    job = salt_job(frequencies=[5.0, 6.0, 7.0], batch=batch, iterations=6)
    whole = parwri.invert(job, output=tmp_path / "whole")
    assert all(name in (tmp_path / "whole/run.log").read_text() for name in ("irwri", "flooded"))
    result, _ = interrupted(job, tmp_path / "parts", monkeypatch)
    assert [row["path"] for row in result.batches] == [row["path"] for row in whole.batches]
    for name in ("doubt", "snapshots/velocity"):
        assert relative(result.arrays[name], whole.arrays[name]) < 1e-10


def test_another_noise_level_cannot_take_over_a_batch(tmp_path):
    stopped(small_job(), tmp_path)
    with pytest.raises(parwri.InputError, match=r"data\.noise"):
        parwri.invert(small_job() | {"data": {"noise": 0.01}}, output=tmp_path, resume=True)


def stopped(job, folder):
    with pytest.raises(parwri.Stopped):
        parwri.invert(job | {"run": {"wall_time": 1e-3}}, output=folder)


@pytest.mark.parametrize(
    "change", [{"bounds": [1000.0, 2050.0]}, {"fixed_above": 250.0}, {"start_alpha": 0.05}], ids=str
)
def test_limits_may_change_between_stages_but_not_within_one(tmp_path, change):
    job = small_job(iterations=2)
    other = job | {"model": job["model"] | change}
    stopped(job, tmp_path)
    with pytest.raises(parwri.InputError, match="another job"):
        parwri.invert(other, output=tmp_path, resume=True)
    parwri.invert(job, output=tmp_path, resume=True)
    other["stage"] = job["stage"] * 2
    assert len(parwri.invert(other, output=tmp_path, resume=True).batches) == 2


def test_a_resumed_run_keeps_its_choice_of_reciprocity(tmp_path):
    stopped(job := small_job(method="irwri"), tmp_path)
    result = parwri.invert(job | {"solver": {"reciprocity": True}}, output=tmp_path, resume=True)
    assert relative(result.velocity, parwri.invert(job).velocity) < 1e-10


def test_a_checkpoint_survives_a_rank_that_remembers_where_a_name_led(tmp_path, monkeypatch):
    """As a client of NFS does, even after another has renamed the folder."""
    remembered, creating = {}, checkpoint.creating

    def stale(path, *arguments):
        if path.name.startswith("rank"):
            folder = remembered.setdefault(path.parent, os.open(path.parent, os.O_RDONLY))
            path = Path(f"/proc/self/fd/{folder}") / path.name
        return creating(path, *arguments)

    monkeypatch.setattr(checkpoint, "creating", stale)
    job = small_job(method="irwri", iterations=5) | {
        "run": {"checkpoint_interval": 0.0, "figures": False}
    }
    whole = parwri.invert(job)
    result, stops = interrupted(job, tmp_path, monkeypatch)
    assert stops == 2 and relative(result.velocity, whole.velocity) < 1e-10


def test_a_result_opens_while_h5py_holds_it(tmp_path):
    result = parwri.invert(small_job(iterations=1), output=tmp_path)
    with h5py.File(tmp_path / "result.h5"):
        assert parwri.load_result(tmp_path).verdict == result.verdict
