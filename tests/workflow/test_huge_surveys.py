"""Surveys of more traces than a rank can list."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import as_if_huge, carpet_job, cli, faulty_carpet, relative, salt_job, small_job

import parwri
from parwri.planning import planner
from parwri.workflow.ending import outcome


@pytest.mark.parametrize(
    "stage", [{}, {"method": "irwri", "offset_start": 300, "offset_growth": 90}]
)
def test_their_forms_change_no_result(stage, monkeypatch):
    job = carpet_job(**stage) | {"run": {"figures": False}, "data": {"exclude": {"shots": [3]}}}
    job["survey"]["offsets"] = [0.0, 520.0]
    data = faulty_carpet(job)
    plain = parwri.invert(job, data)
    as_if_huge(monkeypatch)
    huge = parwri.invert(job, data)
    assert relative(huge.velocity, plain.velocity) < 1e-8
    assert huge.warnings == plain.warnings and not plain.arrays["traces/used"].all()
    for name in ("traces/source", "traces/used", "traces/result_phase"):
        np.testing.assert_allclose(huge.arrays[name], plain.arrays[name], atol=1e-4)


def test_a_result_lists_a_sample_of_too_many_traces(monkeypatch, tmp_path):
    job = small_job(method="fwi", iterations=1)
    whole = parwri.invert(job).arrays
    monkeypatch.setattr(outcome, "MOST_LISTED", 20)
    parwri.invert(job | {"run": {"figures": True}}, output=tmp_path)
    some = parwri.load_result(tmp_path).arrays
    assert some["traces/total"] == 60 and len(some["traces/source"]) == 20
    assert "fit/result_phase" not in some
    expected = whole["fit/result_phase"][:, some["traces/source"], some["traces/receiver"]]
    assert some["traces/result_phase"] == pytest.approx(expected)


def test_a_strategy_that_does_not_fit_in_memory_is_left_out(monkeypatch, capsys):
    monkeypatch.setattr(planner, "wavefield_bytes", lambda share: 1e15 * share.load.stored_fields)
    result = parwri.invert(salt_job(iterations=8), verbose=True)
    log = capsys.readouterr().out
    assert "IR-WRI does not fit in memory" in log and "IR-WRI is not run" in log
    assert result.error < 0.7 * relative(
        result.arrays["start/velocity"], salt_job()["model"]["true"]
    )
    with pytest.raises(parwri.InputError, match="does not fit in memory"):
        parwri.invert(small_job(method="irwri"))


def test_260_million_traces_are_planned_within_3_gb(capsys):
    job = Path(__file__).parents[2] / "jobs/plan-nodes.toml"
    assert cli("check", job, "--ranks", 512, "--ranks-per-node", 2) == 0
    log = capsys.readouterr().out
    assert "traces: 260000000" in log
    assert float(re.search(r"memory per rank: (\S+) GB", log)[1]) <= 3
    assert "stepped in time: 1, 2" in log
