"""The scaling study, and the communicator whose ranks take turns."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, small_job, write_job

from parwri.parallel import comm

SCRIPTS = Path(__file__).parents[2] / "scripts"


def study(folder, *options):
    """Return the text of a whole-run study, and its tables as lists of rows."""
    line = [sys.executable, SCRIPTS / "scaling.py", "--whole-run", "--output", folder, *options]
    done = subprocess.run(
        list(map(str, line)), env=ENVIRONMENT, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    text, tables = (folder / "scaling.md").read_text(), []
    for part in text.split("\n\n"):
        if part.startswith("|"):
            names, _, *rows = (line.strip("| ").split(" | ") for line in part.splitlines())
            tables.append([dict(zip(names, row, strict=True)) for row in rows])
    return text, tables


def test_the_turns_have_every_call_that_parwri_makes():
    calls = set(re.findall(r"\bmpi\.(\w+)\(", inspect.getsource(comm)))
    source = (SCRIPTS / "benchmarks/turns.py").read_text()
    assert "Isend" in calls
    assert not {call for call in calls if not re.search(rf"(def |self\.){call}\b", source)}


def test_a_whole_run_by_turns_gives_the_one_rank_model(tmp_path):
    job = write_job(tmp_path, small_job(iterations=2) | {"solver": {"teams": 1, "group": 3}})
    text, (times, tasks, figures, traffic) = study(tmp_path, "--turns", "--job", job, "--counts", 3)
    assert "without MUMPS" in text and (tmp_path / "scaling.png").exists()
    assert [row["ranks"] for row in times] == ["1", "3"] and times[0]["speed-up"] == "1"
    assert {"reading", "planning", "steps", "report"} <= {row["task"] for row in tasks}
    assert sum(float(row["on 1"]) for row in tasks) == pytest.approx(float(times[0]["run"]), 0.05)
    assert float(figures[1]["difference"]) < 1e-6 and float(figures[1]["model error"]) < 0.1
    assert "Irecv" in {row["collective"] for row in traffic}


def test_a_weak_study_of_whole_runs_is_profiled_without_turns(tmp_path):
    jobs = [write_job(tmp_path / str(n), small_job(iterations=n)) for n in (1, 2)]
    _, (times, _, figures) = study(tmp_path, "--job", *jobs, "--counts", 1, 2, "--profile", 1)
    assert [row["study"] for row in times] == ["weak", "weak"]
    assert int(figures[0]["iterations"]) < int(figures[1]["iterations"])
    assert int(figures[1]["collectives"]) > 10
    assert "factorize" in (tmp_path / "profile-2.txt").read_text()
