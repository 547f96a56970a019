"""What differs from site to site: the MPI, the CPU, and the state of numba's cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import cli, small_job, write_job

from parwri.parallel import launch
from parwri.solvers.fronts.elimination import require_32_bits

PROGRAM = """
from parwri.compiled import kernel

@kernel("f8(f8)")
def twice(x):
    return 2 * x

print(twice(4.0))
"""


def test_check_names_the_mpi_and_finds_its_own_launcher(tmp_path, capsys):
    from mpi4py import MPI

    assert cli("check", write_job(tmp_path, small_job())) == 0
    out = capsys.readouterr().out
    assert f"MPI: {MPI.Get_library_version()[:8]}" in out
    assert "/libmpi" in out
    assert "another MPI's launcher" not in out


@pytest.mark.parametrize(
    ("version", "foreign"),
    [("HYDRA build details:", 1), ("mpirun (Open MPI) 5.0.3", 1), ("mpirun (Open MPI) 4.0.1", 0)],
)
def test_another_mpis_launcher_and_a_hidden_module_get_warnings(
    tmp_path, monkeypatch, version, foreign
):
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{version}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("LOADEDMODULES", "compiler/13:openmpi/4.1.6")
    assert len(launch.mismatches("Open MPI v4.1.4", Path("/usr/lib/libmpi.so"))) == foreign
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv"))
    found = launch.mismatches("Open MPI v4.1.4", tmp_path / "venv/lib/libmpi.so")
    assert "hides the site's (the module openmpi/4.1.6)" in found[foreign]


def test_two_kinds_of_cpu_share_no_file_and_an_empty_index_is_mended(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(**environment):
        line = [sys.executable, tmp_path / "program.py"]
        assert subprocess.check_output(line, env=os.environ | environment) == b"8.0\n"
        return set(tmp_path.rglob("*.nbi"))

    (index,) = run()
    index.write_bytes(b"")
    assert len(run(NUMBA_CPU_NAME="generic")) == 2
    run()
    assert index.stat().st_size > 0


def test_a_blas_of_wide_integers_is_refused():
    with pytest.raises(ImportError, match="32-bit"):
        require_32_bits("void (char *, int64_t *, double *)")
