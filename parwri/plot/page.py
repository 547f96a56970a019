"""Render report.html, a single file that needs no network. The template escapes all its input."""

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

# The advice for warnings that give none themselves, by a phrase that the warning contains.
_REMEDIES = {
    "and left out": "Look at these traces. If they are good, set `data.condition = false`.",
    "reversed, and turned over": "Check these stations' wiring in the observer's log.",
    "at another level": "Check these stations' coupling and gain. The fit allows for them.",
    "spikes are bridged": "Look at these traces, and list the bad ones in `data.exclude`.",
    "want of signal": "Find the usable band with `parwri info --output`, and begin there.",
    "points per wavelength": "Use five nodes per wavelength, or stop at a lower frequency.",
    "but the data prefer": "Check that key, or leave it out so that it is estimated.",
    "cannot act with": "Take those keys out of the job, or add what they need.",
    "run across the line": "If they are many, invert the survey in 3D.",
    "lie far off the line": "Leave those stations out, or invert the survey in 3D.",
    "rule gives the water": "State `model.sea_floor`.",
    "crossline particle motion": "Choose another component with `data.component`.",
    "gradient is exactly zero": "Check `model.start`, the fixed region and the positions.",
    "The batch is dropped": "Begin at a lower frequency, or from a better start.",
    "to try more carefully": "If the batch was not then kept, begin at a lower frequency.",
    "precision": 'Nothing. `solver.precision = "double"` would save the lost time.',
    "which the data lack": "Check the record numbers in that file.",
}
# The heading and the caption of each figure, in the order of the report.
_CAPTIONS = {
    "change": ("Change", "The result minus the baseline. Outside the reservoir it shows noise."),
    "section": (
        "Section",
        "The result where the data see it. Triangles are receivers, and stars shots.",
    ),
    "velocity": ("Velocity", "The starting and final models, with profiles through the update."),
    "vs": ("Shear velocity", "Vs in the starting and final models."),
    "vp_vs": ("Vp/Vs", "It is near 1.7 in hard rock, and far higher in wet, loose sediment."),
    "density": ("Density", "The density in the starting and final models."),
    "alpha": ("Attenuation", "1/Q in the starting and final models."),
    "wells": ("Wells", "Each log averaged over a grid cell, with each model's rms difference."),
    "gather": (
        "Recorded and predicted",
        "Both are filtered to the inverted band, and events should continue across the strips. "
        "This prediction uses coarse meshes; `parwri predict` gives the exact one.",
    ),
    "dispersion": ("Dispersion", "The predicted ridge should follow the recorded one."),
    "traveltimes": ("Time-distance curves", "Each colour is one shot."),
    "spectra": ("Recorded and predicted spectra", "The two curves should be in phase."),
    "fit": ("Fit", "Bands in the result's phase residuals mean cycle skipping."),
    "doubt": ("Model spread", "How much the result differs from models that fit about as well."),
    "coverage": ("Coverage", "Where sensitivity is low, the result stays near the starting model."),
    "batches": ("Batch by batch", "Detail should grow. A body that comes and goes is unreliable."),
    "picks": ("First breaks", "Picked and modelled traveltimes, and the ray coverage."),
    "convergence": ("Convergence", "Each batch fits different data, so the residual jumps."),
}
_COLUMNS = ("batch", "frequencies", "method", "iterations", "stop", "start_misfit", "misfit")


def _remedy(warning: str) -> str | None:
    return next((text for words, text in _REMEDIES.items() if words in warning), None)


def _value(value: Any) -> str:
    """Format a value as TOML."""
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
    """Return whether the warnings support the result. Older results have no verdict level."""
    distrusted = any("do not trust" in text.lower() for text in result.warnings)
    return result.status == "finished" and result.verdict not in result.warnings and not distrusted


def page(folder: Path, result: Result, job: dict[str, Any], figures: Mapping[str, bytes]) -> str:
    """Return the report's HTML. `figures` holds the PNG images, keyed by their file stems."""
    shown = [
        (name, *caption, base64.b64encode(figures[name]).decode())
        for name, caption in _CAPTIONS.items()
        if name in figures
    ]
    grid = Grid(result.velocity.shape, result.spacing, result.origin)
    wells = [
        (each.name, *(each.miss(grid, model) for model in each.models(result)))
        for each in well.restored(result.arrays)
    ]
    merits = []
    if {"tomography/picks", "dispersion/recorded"} & result.arrays.keys():
        from parwri.plot.land import figures_of_merit  # which loads matplotlib

        merits = figures_of_merit(result)
    text = files(__package__).joinpath("report.html").read_text("utf-8")
    return jinja2.Template(text, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        name=folder.resolve().name,
        result=result,
        supported=_supported(result),
        warnings=[(text, _remedy(text)) for text in result.warnings if text != result.verdict],
        batches=[[row.get(column, "") for column in _COLUMNS] for row in result.batches],
        wells=wells,
        merits=merits,
        figures=shown,
        job=_job_text(job),
        version=VERSION,
    )
