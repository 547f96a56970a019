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

# The heading and the caption of each figure, in the order of the report.
_CAPTIONS = {
    "change": (
        "Change",
        "This is the result minus the baseline. Outside the reservoir it shows the noise.",
    ),
    "section": (
        "Section",
        "This is the result where the data see it. Triangles are receivers, and stars are shots.",
    ),
    "velocity": (
        "Velocity",
        "Look for geology. Stripes, or blobs around the stations, are artefacts.",
    ),
    "vs": ("Shear velocity", "Vs is resolved only as deep as the shear waves go."),
    "vp_vs": ("Vp/Vs", "It is near 1.7 in hard rock, and far higher in wet, loose sediment."),
    "density": ("Density", "The edges of the density are more reliable than its trend."),
    "alpha": ("Attenuation", "This is 1/Q. It is less well resolved than the velocity."),
    "wells": ("Wells", "Each log is averaged over a grid cell. The result should follow it."),
    "gather": (
        "Recorded and predicted",
        "Both are filtered to the inverted band, and events should continue across the strips. "
        "This prediction uses coarse meshes; `parwri predict` gives the exact one.",
    ),
    "dispersion": ("Dispersion", "The predicted ridge should follow the recorded one."),
    "traveltimes": (
        "Time-distance curves",
        "Each colour is one shot. The lines should follow the dots.",
    ),
    "spectra": ("Recorded and predicted spectra", "The two curves should be in phase."),
    "fit": ("Fit", "Bands in the result's phase residuals mean cycle skipping."),
    "doubt": (
        "Model spread",
        "Where other models that fit about as well differ much, the result is uncertain.",
    ),
    "coverage": ("Coverage", "Where sensitivity is low, the result stays near the starting model."),
    "batches": ("Batch by batch", "Detail should grow. A body that comes and goes is unreliable."),
    "picks": (
        "First breaks",
        "The residuals should scatter about zero. Where no rays go, the model is a guess.",
    ),
    "convergence": ("Convergence", "Each batch fits different data, so the residual jumps."),
}
_COLUMNS = ("batch", "frequencies", "method", "iterations", "stop", "start_misfit", "misfit")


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
        warnings=[text for text in result.warnings if text != result.verdict],
        batches=[[row.get(column, "") for column in _COLUMNS] for row in result.batches],
        wells=wells,
        merits=merits,
        figures=shown,
        job=_job_text(job),
        version=VERSION,
    )
