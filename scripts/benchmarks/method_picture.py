"""Draws docs/images/method.png: the default method's steps on the time-stepped salt."""

from unittest import mock

import bench
import gallery
import records

import parwri
from parwri.workflow.loop import Inversion


def first_batch(job: dict) -> tuple[dict, parwri.Result]:
    """The velocity of each of its attempts, and the whole run's result."""
    attempt, models = Inversion._run_method, {}

    def noted(self: Inversion, run: object, made: object, span: range) -> object:
        trial = attempt(self, run, made, span)
        if run.plan.number == 0:
            models[made.name] = trial.medium.velocity
        return trial

    with mock.patch.object(Inversion, "_run_method", noted):
        return models, parwri.invert(job)


def draw() -> list[dict]:
    models, result = first_batch(records.job("salt"))
    first, last = result.batches[0], result.batches[-1]
    path = first["path"].split(", ")
    flood, irwri = "flooded 1", "after irwri 1"

    def fate(name: str) -> str:
        return "kept" if name in path else "not kept"

    panels = {
        "The start": result.arrays["start/velocity"],
        f"Quasi-Newton steps at {first['frequencies']}": models["reduced"],
        f"Flooding: {fate(flood)}": models[flood],
        f"IR-WRI: {fate(irwri)}": models[irwri],
        f"{len(result.batches) - 1} batches later, at {last['frequencies']}": result.velocity,
        "The true model": result.arrays["true/velocity"],
    }
    gallery.draw_six(panels, result.spacing, 4800, bench.ROOT / "docs/images/method.png")
    return [{"kept": first["path"], "error": result.error}]


if __name__ == "__main__":
    bench.main(__doc__, {"salt": draw})
