"""test_collectives.py under a real mpirun."""

from pathlib import Path

from helpers import launch, strict


def test_the_pytest_mpi_tests_on_three_ranks():
    tests = Path(__file__).with_name("test_collectives.py")
    done = launch(
        3, tests, "--with-mpi", "-x", "-q", "-p", "no:cacheprovider", module="pytest", timeout=280
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "passed" in done.stdout and not (strict() and "skipped" in done.stdout)
