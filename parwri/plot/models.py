"""Draw sections and profiles of a result's models."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Array, Real
from parwri.earth.grid import Grid
from parwri.result import Result, model_error
from parwri.units import METRES

_TALL = 0.6  # sections with a greater ratio of height to width are drawn side by side
_LABELS = {"velocity": "velocity (m/s)", "alpha": "α = 1/Q", "density": "density (kg/m³)"}
_LABELS |= {"vs": "Vs (m/s)", "vp_vs": "Vp/Vs"}
_COLOURS = {"velocity": "turbo", "alpha": "magma_r", "density": "viridis"}
_COLOURS |= {"vs": "turbo", "vp_vs": "viridis"}
LINES = {
    "tomography": ("tab:green", ":"),
    "start": ("tab:blue", "--"),
    "result": ("tab:red", "-"),
    "true": ("black", "-"),
}


def _models(result: Result, name: str) -> dict[str, Real]:
    if name == "vp_vs":
        vp, vs = _models(result, "velocity"), _models(result, "vs")
        return {label: vp[label] / x for label, x in vs.items()}
    found = {
        "start": result.arrays.get(f"start/{name}"),
        "tomography": result.arrays.get(f"tomography/{name}") if len(result.batches) > 1 else None,
        "result": result.arrays[name] if name in result.arrays else getattr(result, name),
        "true": result.arrays.get(f"true/{name}"),
    }
    models = {label: model for label, model in found.items() if model is not None}
    if name == "vs":  # The sea is left blank.
        return {label: np.where(model > 0, model, np.nan) for label, model in models.items()}
    return models


def _focus(models: dict[str, Real]) -> tuple[int, ...]:
    """Return the node whose slices show the largest part of the model update."""
    change = np.nan_to_num(models["result"] - models["start"]) ** 2
    others = [tuple(a for a in range(change.ndim) if a != axis) for axis in range(change.ndim)]
    return tuple(int(np.argmax(change.sum(axis=axes))) for axes in others)


class View:
    """This draws sections in a suitable unit, with the air blank, zoomed to the inverted region."""

    def __init__(self, result: Result) -> None:
        self.grid = grid = Grid(result.velocity.shape, result.spacing, result.origin)
        self._arrays, self._ranges = result.arrays, []
        free = ~result.arrays.get("fixed", np.zeros(grid.shape, bool))
        for axis, n in enumerate(grid.shape):
            nodes = np.flatnonzero(np.moveaxis(free, axis, 0).reshape(n, -1).any(axis=1))
            first, last = nodes[0], nodes[-1]
            margin = (last - first) // 10 + 1 if last - first < 0.6 * n else n
            edges = np.array([max(first - margin, 0) - 0.5, min(last + margin, n - 1) + 0.5])
            self._ranges.append(grid.origin[axis] + grid.spacing[axis] * edges)
        size = np.ptp(self._ranges, axis=1).max()
        self.unit = "km" if size > 2e3 else "m" if size > 1 else "mm"
        self.metres = METRES[self.unit]

    @property
    def middle(self) -> tuple[int, int] | None:
        """Return the `fixed` argument of `section` that cuts a 3D model at its middle y."""
        return (1, self.grid.shape[1] // 2) if self.grid.ndim == 3 else None

    @property
    def ratio(self) -> float:
        """Return the ratio of a section's height to its width."""
        return float(np.ptp(self.limits(0)) / np.ptp(self.limits(-1)))

    def size(self, count: int) -> tuple[float, float]:
        """Return the size in inches of a figure with `count` panels."""
        if self.ratio > _TALL:
            return count * (float(np.clip(6.5 / self.ratio, 2.5, 4.5)) + 1.5), 6.5
        return 10, count * (float(np.clip(9 * self.ratio, 2.2, 3.6)) + 0.6)

    def panels(self, figure: Figure, count: int) -> list[Any]:
        """Add `count` panels one above the other, or side by side if the sections are tall."""
        shape = (1, count) if self.ratio > _TALL else (count, 1)
        return list(figure.subplots(*shape, squeeze=False).flat)

    def limits(self, axis: int) -> Real:
        return self._ranges[axis] / self.metres

    def coordinates(self, axis: int) -> Real:
        return self.grid.coordinates(axis) / self.metres

    def label(self, axis: int) -> str:
        return f"{self.grid.names[axis]} ({self.unit})"

    def place(self, axis: int, node: int) -> str:
        return f"{self.grid.names[axis]} = {self.coordinates(axis)[node]:.4g}"

    def ground(self, model: Real) -> Real:
        return np.where(self._arrays.get("air", False), np.nan, model)

    def section(self, axes: Any, model: Array, fixed: tuple[int, int] | None, **style: Any) -> Any:
        """Draw a section and return its image. In 3D, `fixed` is the axis and node of the cut."""
        down, across = (a for a in range(self.grid.ndim) if not fixed or a != fixed[0])
        (left, right), (top, bottom) = (
            self.coordinates(a)[[0, -1]]
            + self.grid.spacing[a] / self.metres * np.array([-0.5, 0.5])
            for a in (across, down)
        )
        values = self.ground(model).take(fixed[1], axis=fixed[0]) if fixed else self.ground(model)
        image = axes.imshow(values, extent=(left, right, bottom, top), **style)
        for name, colour in (("sea_floor", "w"), ("surface", "k")):
            if name in self._arrays and down == 0:
                line = self._arrays[name]
                if fixed:
                    line = line.take(fixed[1], axis=fixed[0] - 1)
                axes.plot(self.coordinates(across), line / self.metres, colour, lw=0.6)
        axes.set(xlim=self.limits(across), xlabel=self.label(across))
        axes.set(ylim=self.limits(down)[::-1], ylabel=self.label(down))
        return image


def _profile(
    axes: Any, view: View, models: dict[str, Real], name: str, where: tuple[int, ...]
) -> None:
    for label, model in models.items():
        colour, style = LINES[label]
        column = np.moveaxis(view.ground(model), 0, -1)[where]
        axes.plot(column, view.coordinates(0), style, color=colour, label=label, lw=1.2)
    place = ", ".join(view.place(a, i) for a, i in enumerate(where, 1))
    axes.set(title=f"{place} {view.unit}", xlabel=_LABELS[name])
    axes.set(ylim=view.limits(0)[::-1], ylabel=view.label(0))
    axes.locator_params(axis="x", nbins=4)


def model_figure(result: Result, name: str) -> Figure:
    """Draw the starting, final and true models beside their profiles, with three slices in 3D."""
    view, models = View(result), _models(result, name)
    focus, ndim = _focus(models), view.grid.ndim
    cuts = [None] if ndim == 2 else [(axis, focus[axis]) for axis in (1, 2, 0)]
    ratio = view.ratio
    side_by_side = ndim == 2 and ratio > _TALL
    height = float(np.clip(7 / len(cuts) * ratio, 1.6, 3.2)) + 0.5
    width, height = 8.0 + 2 * (ndim - 2), max(height * len(models), 5)
    if side_by_side:
        height = float(np.clip(3.5 * ratio + 1, 5, 8))
        width = len(models) * (float(np.clip((height - 1) / ratio, 1.5, 3.5)) + 0.4) + 1.5
    figure = Figure(figsize=(width + 3, height), layout="constrained")
    cells = figure.add_gridspec(1, 2, width_ratios=(width, 3))
    sections, profiles = (figure.add_subfigure(cells[i]) for i in (0, 1))
    if side_by_side:
        panels = sections.subplots(1, len(models), squeeze=False, sharey=True).T
    else:
        panels = sections.subplots(len(models), len(cuts), squeeze=False, sharex="col")
    scaling = [models["true"], models["start"]] if "true" in models else list(models.values())
    shown = view.ground(np.array(scaling))
    style = {"cmap": _COLOURS[name], "vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
    air = result.arrays.get("air")
    for row, (label, model) in zip(panels, models.items(), strict=True):
        if "true" in models and label != "true":
            error = model_error(np.nan_to_num(model), np.nan_to_num(models["true"]), air)
            label += f", error {error:.3f}"
        for axes, cut in zip(row, cuts, strict=True):
            aspect = "equal" if 0.45 < ratio < 4.5 else "auto"
            image = view.section(axes, model, cut, aspect=aspect, **style)
            at = cut and f"\n{view.place(*cut)} {view.unit}"
            axes.set_title(label + (at or ""))
    if side_by_side:
        for axes in panels[1:].flat:
            axes.set_ylabel("")
    else:
        for axes in panels[:-1].flat:
            axes.set_xlabel("")
    sections.colorbar(image, ax=panels, label=_LABELS[name], shrink=0.7)
    limits = view.limits(-1)
    inside = np.flatnonzero(np.abs(view.coordinates(-1) - limits.mean()) < np.ptp(limits) / 2)
    second = (*focus[1:-1], inside[(focus[-1] - inside[0] + len(inside) // 3) % len(inside)])
    for axes, where in zip(profiles.subplots(2, 1), (focus[1:], second), strict=True):
        _profile(axes, view, models, name, where)
    axes.legend()
    return figure
