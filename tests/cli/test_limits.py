"""Full disks, absurd numbers and unusual names each end in one message, or do no harm."""

import json
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import records
from helpers import ENVIRONMENT, cli, relative, small_job, write_job

import parwri

# The limit on a file's size comes after the first command, which loads and caches all it needs.
LIMITED = """
import json, resource, sys
import matplotlib.font_manager
from parwri.cli.main import main
first, *others = json.loads(sys.argv[1])
assert main(first) == 0
for limit, command in others:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    print("exit", main(command), file=sys.stderr)
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with shot records, their job.toml and its output, under an awkward name."""
    folder = tmp_path_factory.mktemp("limits") / os.fsdecode(b"Donn\xe9es $HOME")
    folder.mkdir()
    records.segy(folder / "shots.sgy", records.pressure())
    job = records.job("shots*.sgy", measure=False) | {"run": {"figures": False}}
    assert cli("run", write_job(folder, job), "--output", folder / "out") == 0
    return folder


def test_a_full_disk_ends_in_one_message_and_costs_no_checkpoint(tmp_path):
    job = small_job()
    write_job(tmp_path, job)
    job["stage"].append({"frequencies": [11.0], "iterations": 2})
    write_job(tmp_path / "more", job)
    records.segy(tmp_path / "shots.sgy", records.pressure())
    resume = ["run", "more/job.toml", "--output", "out", "--resume"]
    limited = [(size, resume) for size in (2000, 8000, 24000)]
    for suffix in ("h5", "npy", "sgy", "nc", "rsf", "xyz", "bin"):
        limited.append((2000, ["convert", "out", f"new.{suffix}"]))
    limited += [(size, ["convert", "out", "new.sgy"]) for size in (5000, 13500)]
    limited += [(4000, ["model", "job.toml", "--output", "new.h5"])]
    limited += [(5000, ["convert", "shots.sgy", "new.su"])]
    limited += [(5000, ["plot", "shots.sgy", "--output", "new.png"])]
    commands = json.dumps([["run", "job.toml", "--output", "out"], *limited])
    # Python would leave truncated bytecode behind, so -B keeps it from writing any.
    line = [sys.executable, "-B", "-c", LIMITED, commands]
    done = subprocess.run(line, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True)
    said = done.stderr.splitlines()
    assert said[1::2] == ["exit 1"] * len(limited), done.stderr
    assert all(text.startswith("parwri: cannot write") for text in said[::2])
    assert not [*tmp_path.rglob("*new*"), *tmp_path.rglob(".partial*")]
    assert [path.name for path in tmp_path.glob("out/checkpoint*")] == ["checkpoint-000001"]
    before = parwri.load_result(tmp_path / "out")
    resumed = parwri.invert(job, output=tmp_path / "out", resume=True)
    assert len(resumed.batches) == 2 and resumed.error < before.error


@pytest.mark.parametrize(
    "command",
    [
        "run job.toml --output /proc/self",
        "predict out --output /proc/self/p.sgy",
        "image out --output /proc/self/i.npy",
        "convert out /proc/self/v.h5",
        "plot out --output /proc/self",
        "info job.toml --output /proc/self/i.png",
        "init shots.sgy --output /proc/self/job.toml",
    ],
)
def test_a_folder_that_takes_no_file_is_refused_before_any_work(
    finished, monkeypatch, capsys, command
):
    monkeypatch.chdir(finished)
    assert cli(*command.split()) == 2
    out, error = capsys.readouterr()
    assert "cannot write to /proc/self" in error and not out


def test_every_command_takes_a_name_in_latin_1_with_a_dollar(finished):
    assert cli("convert", finished / "out", finished / "v.sgy") == 0
    assert cli("convert", finished / "v.sgy", finished / "v.h5") == 0
    assert cli("predict", finished / "out", "--output", finished / "p.sgy", "--shots", 1) == 0
    assert cli("check", finished / "out/result.h5") == 0
    assert cli("info", finished / "job.toml", "--output", finished / "survey.png") == 0
    (finished / os.fsdecode(b"\xe9.sgy")).symlink_to("shots.sgy")
    assert cli("plot", finished / os.fsdecode(b"\xe9.sgy"), "--output", finished / "g.png") == 0
    assert cli("run", finished / "job.toml", "--output", finished / "out", "--resume") == 0


CARPET = (
    "{x={first=0.0,last=700.0,count=1000000},z={first=0.0,last=500.0,count=1000000},carpet=true}"
)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ("stage.passes=100000000", "`passes`"),
        ("stage.frequencies={first=1.0,last=9.0,count=6000} stage.batch=1", "6000 batches"),
        ("stage.frequencies={first=1.0,last=9.0,count=600000}", "`frequencies`"),
        ("stage.frequencies=[1e-6]", "stage[0].frequencies: 1e-06 Hz has a wavelength"),
        (f"survey.receivers={CARPET}", "survey.receivers: a carpet"),
        ("grid.nx=46000 grid.nz=46000 model.true=2000.0", "grid: "),
        ("grid.pml=100000000", "grid.pml"),
        ("synthetic.refine=100000", "synthetic.refine"),
    ],
)
def test_an_absurd_number_is_refused_by_its_key(tmp_path, capsys, monkeypatch, settings, named):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "8000")
    flags = [f"--set={each}" for each in settings.split()]
    assert cli("check", write_job(tmp_path, small_job()), *flags) == 2
    assert named in capsys.readouterr().err


def test_absurd_flags_are_refused(finished, capsys):
    assert cli("image", finished / "out", "--output", finished / "i.npy", "--band", 1e-6, 8) == 2
    assert cli("convert", finished / "out", finished / "fine.npy", "--spacing", 0.001) == 2
    error = capsys.readouterr().err
    assert "--band" in error and "does not fit in memory" in error


def test_frequencies_in_khz_get_a_warning(tmp_path, capsys):
    assert cli("check", write_job(tmp_path, small_job(frequencies=[0.006, 0.009]))) == 0
    assert "Are the frequencies in kHz?" in capsys.readouterr().out


def test_data_of_any_scale_invert_alike_or_are_refused(tmp_path):
    data, job = parwri.simulate(small_job()), small_job(iterations=2)
    del job["survey"]

    def inverted(scale):
        with h5py.File(tmp_path / "d.h5", "w") as file:
            file.update(frequency=data.frequency, data=scale * data.values)
            for name, points in (("source", data.sources), ("receiver", data.receivers)):
                file.update({f"{name}_z": points[:, 0], f"{name}_x": points[:, 1]})
        return parwri.invert(job | {"data": {"path": str(tmp_path / "d.h5")}}).velocity

    plain = inverted(1.0)
    for scale in (1e-50, 1e50):
        assert relative(inverted(scale) - 2000, plain - 2000) < 0.1
    for scale in (1e-170, 1e170):
        with pytest.raises(parwri.InputError, match="scale the data"):
            inverted(scale)


def test_a_finished_run_with_no_checkpoint_resumes_as_finished(tmp_path, capsys):
    job = small_job()
    pairs = [(s, r) for s in range(1, 6) for r in range(1, 13)]
    rows = [f"{s},{r},{np.hypot(690, 105 * s - 37 * r - 58) / 2050}" for s, r in pairs]
    (tmp_path / "p.csv").write_text("\n".join(["shot,receiver,time", *rows]))
    job["stage"] = [{"method": "tomography", "picks": "p.csv", "iterations": 2}]
    run = "run", write_job(tmp_path, job), "--output", tmp_path / "out", "--resume"
    assert cli(*run) == 0
    before = (tmp_path / "out/result.h5").read_bytes()
    assert cli(*run) == 0
    assert cli(*run, "--set", "model.start=2100.0") == 2
    (tmp_path / "p.csv").write_text("\n".join(["shot,receiver,time", *rows[1:]]))
    assert cli(*run) == 2
    error = capsys.readouterr().err
    assert "These differ: model." in error and "These differ: the picks." in error
    assert (tmp_path / "out/result.h5").read_bytes() == before


def test_a_resumed_run_knows_a_changed_constraint_and_changed_picks(tmp_path):
    np.save(tmp_path / "top.npy", np.full((21, 31), 2400.0))
    rows = [
        f"{s},{r},{np.hypot(690, 105 * s - 37 * r - 58) / 2050}" for s in (1, 3) for r in (2, 9)
    ]
    (tmp_path / "p.csv").write_text("\n".join(["shot,receiver,time", *rows]))
    job = small_job(
        iterations=1, constraints=[{"kind": "bounds", "max": str(tmp_path / "top.npy")}]
    )
    job["stage"].insert(0, {"method": "tomography", "picks": str(tmp_path / "p.csv")})
    parwri.invert(job, output=tmp_path / "out")
    np.save(tmp_path / "top.npy", np.full((21, 31), 2300.0))
    with pytest.raises(parwri.InputError, match=r"the models that stage\[1\] names"):
        parwri.invert(job, output=tmp_path / "out", resume=True)
    (tmp_path / "p.csv").write_text("\n".join(["shot,receiver,time", *rows[1:]]))
    with pytest.raises(parwri.InputError, match=r"the picks .* have changed"):
        parwri.invert(job, output=tmp_path / "out", resume=True)
