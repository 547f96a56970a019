"""The clock's sums, on a stated time."""

from types import SimpleNamespace

import pytest

from parwri import timing


def test_each_moment_goes_to_the_innermost_task_whatever_its_phase(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    clock = timing.Clock()
    now[0] += 1
    with clock.task("steps"):
        now[0] += 2
        with clock.phase("solve"), clock.task("validation"):
            now[0] += 4
        now[0] += 8
    assert clock.task_seconds == pytest.approx({"other": 1, "steps": 10, "validation": 4})
    assert clock.read()["solve"] == pytest.approx(4)
