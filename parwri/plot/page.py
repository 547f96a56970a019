"""report.html: one file that needs no network. The template escapes all that is put in it.

What to do about the warnings that do not say so themselves.
"""

import base64
import json
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from parwri.earth import well
from parwri.earth.grid import Grid
from parwri.result import Result
from parwri.version import VERSION

# By words that the warning has.
_CURES = {
    "and left out": "Look at these traces. If they are sound, set `data.condition = false`.",
    "reversed, and turned over": "Check these stations' wiring in the observer's log.",
    "at another level": "Check these stations' coupling and gain. The fit allows for them.",
    "spikes are bridged": "Look at these traces, and list any that are spoilt in `data.exclude`.",
    "want of signal": "Read the band off the page of `parwri info`, and begin the stages there.",
    "points per wavelength": "Give a wavelength five nodes, or stop at a lower frequency.",
    "but the data prefer": "Check that key, or leave it out so that it is measured.",
    "cannot act with": "Take those keys out of the job, or add what they need.",
    "run across the line": "If they are many, invert the survey in 3D.",
    "lie far off the line": "Leave those stations out, or invert the survey in 3D.",
    "rule gives the water": "State `model.sea_floor`.",
    "crossline particle motion": "Choose another component with `data.component`.",
    "gradient is exactly zero": "Check `model.start`, the fixed region and the positions.",
    "The batch is dropped": "Begin at a lower frequency, or from a better start.",
    "to try more carefully": "Nothing, if the batch was then kept. Else begin lower.",
    "precision": 'Nothing. `solver.precision = "double"` would save the lost time.',
    "which the data lack": "Check the record numbers in that file.",
}


def cure(warning: str) -> str | None:
    return next((text for words, text in _CURES.items() if words in warning), None)


# The figures that a page may have, in its order: each one's heading, and how to read it.
_CAPTIONS = {
    "change": ("Change", "The result less the baseline. Away from a reservoir it shows the noise."),
    "velocity": ("Velocity", "The start and the result, with profiles through what has changed."),
    "alpha": ("Attenuation", "1/Q in the start and in the result."),
    "wells": ("Wells", "Each log as a mean over a cell, and the rms difference of each model."),
    "gather": (
        "Recorded and predicted",
        "Both are in the inverted band. Events should run on from strip to strip. These come from "
        "coarse meshes, and `parwri predict` gives exact ones.",
    ),
    "spectra": ("Recorded and predicted spectra", "The two curves should keep in step."),
    "fit": ("Fit", "Bands in the result's phase residuals mean cycle skipping."),
    "doubt": ("Doubt", "How far other models that fit about as well differ from the result."),
    "coverage": ("Coverage", "Where the data hardly answer, the result is the start."),
    "batches": ("Batch by batch", "Detail should grow. A body that comes and goes is in doubt."),
    "picks": ("First breaks", "Picked and modelled times, and where the rays run."),
    "convergence": ("Convergence", "Each batch has data of its own, so the residual jumps."),
}
_COLUMNS = ("batch", "frequencies", "method", "iterations", "stop", "start_misfit", "misfit")


def _value(value: Any) -> str:
    """As TOML writes it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _job_text(job: dict[str, Any]) -> str:
    lines = []
    for name, tables in job.items():
        for table in tables if isinstance(tables, list) else [tables]:
            lines.append(f"\n[[{name}]]" if isinstance(tables, list) else f"\n[{name}]")
            lines += [f"{key} = {_value(x)}" for key, x in table.items() if x not in ({}, [])]
    return "\n".join(lines).strip()


def _supported(result: Result) -> bool:
    """Go by the warnings, since a result of an earlier release has no level."""
    distrusted = any("do not trust" in text.lower() for text in result.warnings)
    return result.status == "finished" and result.verdict not in result.warnings and not distrusted


def page(folder: Path, result: Result, job: dict[str, Any], figures: Mapping[str, bytes]) -> str:
    """The `figures` are PNG pictures, by the names of their files."""
    shown = [
        (name, *caption, base64.b64encode(figures[name]).decode())
        for name, caption in _CAPTIONS.items()
        if name in figures
    ]
    grid = Grid(result.velocity.shape, result.spacing, result.origin)
    models = result.arrays["start/velocity"], result.velocity
    wells = [
        (each.name, *(each.miss(grid, model) for model in models))
        for each in well.restored(result.arrays)
    ]
    text = files(__package__).joinpath("report.html").read_text("utf-8")
    return jinja2.Template(text, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        name=folder.resolve().name,
        result=result,
        sound=_supported(result),
        warnings=[(text, cure(text)) for text in result.warnings if text != result.verdict],
        batches=[[row.get(column, "") for column in _COLUMNS] for row in result.batches],
        wells=wells,
        figures=shown,
        job=_job_text(job),
        version=VERSION,
    )
