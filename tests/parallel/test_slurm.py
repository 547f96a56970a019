"""The templates under a real SLURM, which scripts/slurm-local starts."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, relative, small_job, strict, write_job

import parwri

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _local_cluster():
    configuration = os.environ.get("SLURM_CONF")
    # Never submit to a cluster that is somebody's real one.
    if not (configuration and "ClusterName=local\n" in Path(configuration).read_text()):
        (pytest.fail if strict() else pytest.skip)("run under scripts/slurm-local")


def slurm(*line):
    environment = ENVIRONMENT | {"PARWRI_PYTHON": sys.executable}
    return subprocess.run(
        [*map(str, line)], env=environment, cwd=ROOT, check=True, capture_output=True, text=True
    ).stdout


def submit(log, template, *arguments, options=("--ntasks=2",)):
    return slurm(
        "sbatch", "--parsable", f"--output={log}", *options, f"jobs/slurm/{template}", *arguments
    ).strip()


def wait_for(condition, log):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.1)


def wait_until_done(log):
    wait_for(lambda: not slurm("squeue", "--noheader"), log)


@pytest.mark.parametrize(
    ("template", "options"),
    [
        ("run.sbatch", ["--ntasks=2"]),
        ("run-3d.sbatch", ["--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=1"]),
    ],
)
def test_a_signalled_job_requeues_itself_and_finishes(tmp_path, template, options):
    job, folder, log = (
        small_job(method="irwri", iterations=50, tolerance={"data": 0.0}),
        tmp_path / "a b; c",
        tmp_path / "log",
    )
    number = submit(
        log,
        template,
        write_job(folder, job),
        folder / "out",
        "--set",
        "run.checkpoint_interval=0",
        options=options,
    )
    wait_for(lambda: log.exists() and "iteration 1:" in log.read_text(), log)
    slurm("scancel", "--batch", "--signal=USR1", number)
    wait_until_done(log)
    text = log.read_text()
    assert all(words in text for words in ("stopped by SIGUSR1", "requeueing", "resuming from")), (
        text
    )
    assert relative(parwri.load_result(folder / "out").velocity, parwri.invert(job).velocity) < 1e-6


def test_on_two_nodes_each_rank_has_a_cpu_and_its_share_of_the_memory(tmp_path):
    """Python is wrapped in a script that says what its rank was given."""
    wrapper, log, job = tmp_path / "python", tmp_path / "log", small_job()
    budget = "from parwri.parallel.resources import node_memory as m; print(int(m()) >> 20)"
    wrapper.write_text(
        f'#!/bin/sh\necho "rank on $SLURMD_NODENAME $(taskset -cp $$ | cut -d: -f2)" '
        f'$({sys.executable} -c "{budget}")\nexec {sys.executable} "$@"\n'
    )
    wrapper.chmod(0o755)
    # Open MPI names its shared memory after the host, which these two nodes have in common.
    network = "OMPI_MCA_btl=^vader,OMPI_MCA_btl_tcp_if_include=lo,PMIX_MCA_gds=hash"
    options = [
        "--nodes=2",
        "--ntasks=4",
        "--mem-per-cpu=1500M",
        f"--export=ALL,PARWRI_PYTHON={wrapper},{network}",
    ]
    submit(log, "run.sbatch", write_job(tmp_path, job), tmp_path / "out", options=options)
    wait_until_done(log)
    text = log.read_text()
    ranks = [line.split()[2:] for line in text.splitlines() if line.startswith("rank on")]
    for node in ("first", "second"):
        cpus = [cpus for name, cpus, _ in ranks if name == node]
        assert len(cpus) == 2, text
        assert len(set(re.findall(r"\d+", " ".join(cpus)))) >= 2, text
    assert {memory for *_, memory in ranks} == {"3000"}, text
    assert "GB of 1.57 GB" in text
    assert (
        relative(parwri.load_result(tmp_path / "out").velocity, parwri.invert(job).velocity) < 1e-8
    )


def test_commands_in_a_shell_that_srun_started_are_one_process(tmp_path):
    job, program = write_job(tmp_path, small_job()), f"{sys.executable} -m parwri"
    script = f'[ "$SLURM_PROCID" = 1 ] || {{ {program} --version; {program} check "$0"; true; }}'
    out = slurm("srun", "--ntasks=2", "bash", "-c", script, job)
    assert parwri.__version__ in out and "layout on 1 rank" in out


def test_a_sweep_runs_each_value(tmp_path):
    log, job = tmp_path / "log", write_job(tmp_path, small_job())
    submit(
        log,
        "sweep.sbatch",
        job,
        tmp_path,
        "stage.iterations",
        1,
        3,
        options=["--ntasks=1", "--array=0-1"],
    )
    wait_until_done(log)
    assert [len(parwri.load_result(tmp_path / task).history) for task in "01"] == [1, 3]


def test_a_scaling_study_writes_its_table_and_plot(tmp_path):
    log = tmp_path / "log"
    submit(log, "scaling.sbatch", tmp_path, "--shape", 20, 30, "--sources", 4, "--iterations", 1)
    wait_until_done(log)
    assert (tmp_path / "scaling.png").exists(), log.read_text()
    assert "| strong | 2 |" in (tmp_path / "scaling.md").read_text()
