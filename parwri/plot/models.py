"""Sections and profiles of a result's models."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Real
from parwri.physics.grid import Grid
from parwri.result import Result, model_error

_LABELS = {"velocity": "velocity (m/s)", "alpha": "α = 1/Q"}
_COLOURS = {"velocity": "turbo", "alpha": "magma_r"}
_LINES = {"start": ("tab:blue", "--"), "result": ("tab:red", "-"), "true": ("black", "-")}


def _models(result: Result, name: str) -> dict[str, Real]:
    found = {
        "start": result.arrays.get(f"start/{name}"),
        "result": getattr(result, name),
        "true": result.arrays.get(f"true/{name}"),
    }
    return {label: model for label, model in found.items() if model is not None}


def _focus(models: dict[str, Real]) -> tuple[int, ...]:
    """The node whose slices show most of what the inversion changed."""
    change = (models["result"] - models["start"]) ** 2
    others = [tuple(a for a in range(change.ndim) if a != axis) for axis in range(change.ndim)]
    return tuple(int(np.argmax(change.sum(axis=axes))) for axes in others)


def extent(grid: Grid, across: int, down: int) -> tuple[float, float, float, float]:
    (left, right), (top, bottom) = (
        ((grid.origin[a] - grid.spacing[a] / 2) / 1e3, (grid.end[a] + grid.spacing[a] / 2) / 1e3)
        for a in (across, down)
    )
    return left, right, bottom, top


def _profile(
    axes: Any, grid: Grid, models: dict[str, Real], name: str, where: tuple[int, ...]
) -> None:
    for label, model in models.items():
        colour, style = _LINES[label]
        axes.plot(
            np.moveaxis(model, 0, -1)[where],
            grid.coordinates(0) / 1e3,
            style,
            color=colour,
            label=label,
            lw=1.2,
        )
    place = ", ".join(
        f"{grid.names[a + 1]} = {grid.coordinates(a + 1)[i] / 1e3:.4g}" for a, i in enumerate(where)
    )
    axes.set(
        title=f"{place} km", xlabel=_LABELS[name], ylabel="z (km)", ylim=extent(grid, -1, 0)[2:]
    )


def model_figure(result: Result, name: str) -> Figure:
    """Start, result and true model, a row each, beside profiles. 3D models show three slices."""
    grid, models = Grid(result.velocity.shape, result.spacing, result.origin), _models(result, name)
    focus = _focus(models)
    cuts = (
        [(1, 0, None)] if grid.ndim == 2 else [(2, 0, 1), (1, 0, 2), (2, 1, 0)]
    )  # across, down, fixed
    left, right, bottom, top = extent(grid, -1, 0)
    height = float(np.clip(7 / len(cuts) * (bottom - top) / (right - left), 1.6, 3.2)) + 0.5
    figure = Figure(
        figsize=(11 + 2 * (grid.ndim - 2), max(height * len(models), 5)), layout="constrained"
    )
    cells = figure.add_gridspec(1, 2, width_ratios=(3, 1))
    sections, profiles = (figure.add_subfigure(cells[i]) for i in (0, 1))
    panels = sections.subplots(len(models), len(cuts), squeeze=False, sharex="col")
    shown = [models["true"], models["start"]] if "true" in models else list(models.values())
    limits = min(m.min() for m in shown), max(m.max() for m in shown)
    for row, (label, model) in zip(panels, models.items(), strict=True):
        error = (
            f", error {model_error(model, models['true']):.3f}"
            if "true" in models and label != "true"
            else ""
        )
        for axes, (across, down, fixed) in zip(row, cuts, strict=True):
            section = model if fixed is None else model.take(focus[fixed], axis=fixed)
            image = axes.imshow(
                section,
                _COLOURS[name],
                vmin=limits[0],
                vmax=limits[1],
                aspect="equal" if (bottom - top) / (right - left) > 0.45 else "auto",
                extent=extent(grid, across, down),
            )
            if "sea_floor" in result.arrays and down == 0:
                floor = result.arrays["sea_floor"]
                line = floor if fixed is None else floor.take(focus[fixed], axis=fixed - 1)
                axes.plot(grid.coordinates(across) / 1e3, line / 1e3, "w", lw=0.6)
            at = (
                ""
                if fixed is None
                else f"\n{grid.names[fixed]} = {grid.coordinates(fixed)[focus[fixed]] / 1e3:.4g} km"
            )
            axes.set(title=label + error + at, ylabel=f"{grid.names[down]} (km)")
    for axes, (across, _, _) in zip(panels[-1], cuts, strict=True):
        axes.set_xlabel(f"{grid.names[across]} (km)")
    sections.colorbar(image, ax=panels, label=_LABELS[name], shrink=0.7)
    second = (*focus[1:-1], (focus[-1] + grid.shape[-1] // 3) % grid.shape[-1])
    for axes, where in zip(profiles.subplots(2, 1), (focus[1:], second), strict=True):
        _profile(axes, grid, models, name, where)
    axes.legend()
    return figure
