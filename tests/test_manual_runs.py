"""Every command and job in the manual runs, for one iteration and on a small grid."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, launch, present, small_job, write_job
from test_manual import PAGES, ROOT, name_of

import parwri
from parwri.cli.arguments import parser
from parwri.job.model import ModelTable
from parwri.job.schema import Job

MARINE = ROOT / "docs/tutorials/marine.md"
# scripts/benchmarks/tutorials.py runs these, which take minutes.
LONG = [ROOT / "docs/tutorials/land.md", ROOT / "docs/tutorials/salt.md"]
RUN_HERE = [page for page in PAGES if page.stem != "install" and page not in LONG]
BLOCK = re.compile(r"(?s)(?:as `([\w.]+)`:\n\n)?```(sh|toml|csv)\n(.*?)```")
SHORT = ["stage.iterations=1", "run.figures=false"]
COARSE = [f"grid.d{axis}=250" for axis in "xyz"] + ["stage.frequencies=1.0"]
COARSE += [f'model.{key}={{path="{key}.npy",spacing=50.0}}' for key in ("start", "true")]
SMALLER = {ROOT / "docs/how-to/3d.md": COARSE, MARINE: ["stage.frequencies=3.0"]}


def blocks(page):
    return BLOCK.findall(page.read_text("utf-8"))


def execute(line, page):
    words = shlex.split(os.path.expandvars(line), comments=True)
    if not words or words[0] in ("source", "scripts/demo", "scripts/test"):
        return  # this run is the last, and the tutorial's is the demo's
    if words[0] == "sbatch":  # tests/parallel/test_slurm.py submits the templates
        assert Path(words[2]).exists() and Path(words[3]).exists()
        return
    if words[0] == "cd":
        return os.chdir(words[1])
    if words[0] == "python":
        return subprocess.run([sys.executable, *words[1:]], check=True)
    arguments = words[words.index("parwri") + 1 :]
    if arguments[0] == "init" and page == MARINE:  # on the small survey, for speed
        arguments[1] = "../shots.sgy"
    if arguments[0] == "run":
        arguments += [f"--set={x}" for x in SHORT + SMALLER.get(page, [])]
    if words[0] == "mpirun" and page == MARINE:  # starting ranks is slow, so once
        done = launch(2, *arguments)
        assert done.returncode == 0, done.stderr
    else:
        assert cli(*arguments) == 0, line
    if arguments[0] == "run":
        newest = max(Path().glob("*/result.h5"), key=lambda path: path.stat().st_mtime)
        assert_fits_better(parwri.load_result(newest))


def assert_fits_better(result):
    """Even one iteration must move the model towards its data."""
    assert result.status == "finished"
    shares = [batch["misfit"] / batch["start_misfit"] for batch in result.batches]
    assert min(shares) < 0.998
    assert not np.array_equal(result.velocity, result.arrays["start/velocity"])


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A folder with the files that the manual's jobs name."""
    folder, job = tmp_path_factory.mktemp("survey"), small_job(frequencies=[4.0], iterations=1)
    z, x = 25.0 * np.indices((25, 41))
    start = np.where(z < 430, 1500.0, 1400 + z)
    job["model"] = {"start": start, "true": start + 100 * (z > 500), "sea_floor": 430.0}
    job["survey"] = {
        "sources": {"x": {"first": 50.0, "step": 150.0, "count": 7}, "z": 25.0},
        "receivers": {"x": {"first": 25.0, "step": 25.0, "count": 39}, "z": 50.0},
        "wavelet": {"ricker": 5.0},
    }
    path = write_job(folder, job | {"synthetic": {"duration": 1.6}})
    assert cli("model", path, "--output", folder / "shots.sgy") == 0
    later = job["model"] | {"true": job["model"]["true"] - 150 * (z > 450) * (abs(x - 500) < 200)}
    path = write_job(folder, job | {"model": later, "synthetic": {"duration": 1.6}})
    assert cli("model", path, "--output", folder / "monitor.sgy") == 0
    del job["survey"]
    write_job(folder, job | {"data": {"path": "shots.sgy"}})
    return folder


def some_shots(public, copy):
    """An eighth of the recorded line's shots, which go through the same steps as all."""
    forge, shots = Path("recorded/forge"), Path("recorded/forge/shots")
    present(public / forge)
    (copy / shots).mkdir(parents=True)
    others = [path for path in (public / forge).iterdir() if path != public / shots]
    for path in others + sorted((public / shots).iterdir())[::8]:
        (copy / path.relative_to(public)).symlink_to(path)


@pytest.mark.parametrize("page", [p for p in RUN_HERE if blocks(p)], ids=name_of)
def test_a_page_runs_from_top_to_bottom(page, survey, tmp_path, monkeypatch, request):
    if page.stem == "land":
        some_shots(request.getfixturevalue("public_data"), tmp_path / "public")
        monkeypatch.setenv("PARWRI_DATA", str(tmp_path / "public"))
    monkeypatch.chdir(shutil.copytree(survey, tmp_path / "work"))
    for name in ("jobs", "scripts"):
        Path(name).symlink_to(ROOT / name)
    base, listed = tomllib.loads(Path("job.toml").read_text()), blocks(page)
    for name, language, text in listed:
        if language == "sh":
            if "shots.sgy" in text and "parwri init" in text:
                Path("job.toml").unlink(missing_ok=True)
            for line in text.replace("\\\n", "").splitlines():
                execute(line, page)
        elif name:
            Path(name).write_text(text)
        elif text.startswith("start ="):  # alternatives, which tests/inputs/models reads
            for line in text.splitlines():
                assert Job.model_validate(base | {"model": tomllib.loads(line)}).model
        else:
            run_excerpt(base, tomllib.loads(text))


@pytest.mark.parametrize("page", LONG, ids=name_of)
def test_the_commands_of_a_long_tutorial_are_well_formed(page):
    lines = "".join(text for _, _, text in blocks(page)).replace("\\\n", "").splitlines()
    public = tomllib.loads((ROOT / "scripts/public.toml").read_text("utf-8"))["source"]
    for words in map(shlex.split, lines):
        if "parwri" in words:
            assert parser().parse_args(words[words.index("parwri") + 1 :]).command
        elif "scripts/fetch.py" in words:
            assert words[-1] in {source["folder"] for source in public}


def run_excerpt(base, tables):
    """With the keys that it leaves out from the survey's job."""
    if "bregman" in tables:
        tables = {"stage": [base["stage"][0] | tables | {"method": "fwi"}]}
    job = base | {k: base.get(k, {}) | x if isinstance(x, dict) else x for k, x in tables.items()}
    files = [job["data"]["path"], ModelTable.model_validate(as_table(job["model"]["true"])).path]
    if not all(Path(file).exists() for file in files):  # the reader's own
        assert Job.model_validate(job).grid.dx == 25
        return
    keys = {"iterations": 1}
    if "gauge_length" in tables.get("survey", {}):
        # The records are of pressure, so the fit of a strain gains little, and none if damped.
        keys["time_damping"] = 0.0
    result = parwri.invert(job | {"stage": [stage | keys for stage in job["stage"]]})
    assert_fits_better(result)


def as_table(model):
    return model if isinstance(model, dict) else {"path": model}
