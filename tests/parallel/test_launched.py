"""The program under a real mpirun."""

import signal
import subprocess

import numpy as np
import pytest
import records
import segyio
from helpers import ENVIRONMENT, cli, command, launch, relative, small_job, write_job
from records import GX, SX, pressure, segy

import parwri


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    job = small_job(frequencies=[5.0, 7.0, 9.0], batch=2, overlap=1, iterations=12)
    return write_job(tmp_path_factory.mktemp("job"), job), parwri.invert(job).velocity


def velocity(folder):
    return parwri.load_result(folder).velocity


def test_more_ranks_than_sources_give_the_one_rank_model(tmp_path):
    job = small_job(frequencies=[7.0], iterations=3)
    job["survey"]["sources"]["z"] = [40.0, 250.0, 460.0]
    done = launch(4, "run", write_job(tmp_path, job), "--output", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("solver: ") == 1
    assert relative(velocity(tmp_path / "out"), parwri.invert(job).velocity) < 1e-8


@pytest.mark.parametrize("extra", [["--set", "stage.iteration=3"], ["--no-such-flag"]])
def test_bad_input_is_reported_once(tmp_path, reference, extra):
    done = launch(3, "run", reference[0], "--output", tmp_path, *extra, timeout=60)
    assert done.returncode == 2
    assert done.stderr.count("parwri: ") == 1 and "Traceback" not in done.stderr


def test_init_and_info_say_the_same_on_any_ranks(tmp_path, capsys):
    traces, jobs = segy(tmp_path / "shots.sgy", pressure()), [tmp_path / f"{n}.toml" for n in "ab"]
    assert cli("init", traces, "--output", jobs[0]) == 0
    assert launch(2, "init", traces, "--output", jobs[1]).stdout.count("wrote") == 1
    assert jobs[0].read_text() == jobs[1].read_text()
    capsys.readouterr()
    assert cli("info", jobs[0], "--json") == 0
    assert launch(2, "info", jobs[0], "--json").stdout == capsys.readouterr().out


def test_ranks_predict_and_migrate_as_one_does(tmp_path):
    traces = pressure() + 0.1 * pressure(distance=np.hypot(GX - SX, 350))
    job = records.job(segy(tmp_path / "shots.sgy", traces), measure=False)
    job["stage"][0] |= {"iterations": 1, "method": "fwi"}
    parwri.invert(job, output=tmp_path)
    for name in ("predict", "image"):
        one, two = (tmp_path / f"{name}{ranks}.sgy" for ranks in (1, 2))
        assert cli(name, tmp_path, "--output", one) == 0
        done = launch(2, name, tmp_path, "--output", two)
        assert done.returncode == 0, done.stderr
        with (
            segyio.open(one, ignore_geometry=True) as a,
            segyio.open(two, ignore_geometry=True) as b,
        ):
            assert relative(a.trace.raw[:], b.trace.raw[:]) < 1e-5


def test_an_error_on_one_rank_ends_all(tmp_path, reference):
    (tmp_path / "faulty.py").write_text(
        "import sys\nfrom parwri.cli.main import main\n"
        "from parwri.methods.descent import Descent\n"
        "step = Descent.step\n"
        "Descent.step = lambda self, k: "
        "1 / 0 if self._problem._misfit.world.rank == 1 and k == 1 else step(self, k)\n"
        "sys.exit(main())\n"
    )
    done = launch(
        3,
        "run",
        reference[0],
        "--output",
        tmp_path / "out",
        module="faulty",
        timeout=60,
        PYTHONPATH=str(tmp_path),
    )
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr


def test_processes_of_a_foreign_launcher_are_refused(tmp_path, reference):
    done = launch(0, "run", reference[0], "--output", tmp_path / "out", PMI_SIZE="4", PMI_RANK="0")
    assert done.returncode == 2 and "each is alone" in done.stderr
    assert not (tmp_path / "out").exists()


def start(ranks, job, folder):
    """Returns once the run has made three iterations."""
    line = command(ranks, "run", job, "--output", folder, "--set", "run.checkpoint_interval=0")
    process = subprocess.Popen(line, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True)
    assert any("iteration 3" in line for line in process.stdout)
    return process


@pytest.mark.parametrize(
    ("ranks", "number"), [(2, signal.SIGUSR1), (0, signal.SIGTERM), (0, signal.SIGINT)]
)
def test_a_signal_stops_the_run_resumably(tmp_path, reference, ranks, number):
    with start(ranks, reference[0], tmp_path) as process:
        process.send_signal(number)
        assert f"stopped by {number.name}" in process.stdout.read()
    assert process.returncode == 3
    assert cli("run", reference[0], "--output", tmp_path, "--resume") == 0
    assert relative(velocity(tmp_path), reference[1]) < 1e-8


def test_a_killed_run_resumes_on_more_ranks_and_is_locked_while_it_lives(
    tmp_path, reference, capsys
):
    with start(0, reference[0], tmp_path) as process:
        process.send_signal(signal.SIGSTOP)
        assert cli("run", reference[0], "--output", tmp_path, "--resume") == 2
        process.kill()
    assert "another run is writing" in capsys.readouterr().err
    done = launch(3, "run", reference[0], "--output", tmp_path, "--resume")
    assert done.returncode == 0 and "resuming" in done.stdout
    assert relative(velocity(tmp_path), reference[1]) < 1e-8
