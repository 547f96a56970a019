"""The figures of a result: models, convergence and data fit.

A migrated image, over its offset gathers.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, SupportsInt

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from parwri.arrays import Index, Real
from parwri.plot import checks
from parwri.plot.models import View, model_figure
from parwri.plot.survey import draw_traces
from parwri.result import Result

DPI = 100
# Titles stay where they are put, which saves measuring every axis once more.
_QUICK: Any = {"axes.titley": 1.0}


def convergence_figure(result: Result) -> Figure:
    panels = {
        "relative residual": ("data_residual", "wave_residual"),
        "error": ("model_error", "alpha_error"),
    }
    columns = {
        name: np.array([row.get(name, np.nan) for row in result.history])
        for names in panels.values()
        for name in names
    }
    panels = {
        label: names
        for label, names in panels.items()
        if any((columns[n] > 0).any() for n in names)
    }
    figure = Figure(figsize=(9, 1 + 2.5 * len(panels)), layout="constrained")
    batch = np.array([row["batch"] for row in result.history])
    for axes, (label, names) in zip(
        figure.subplots(max(len(panels), 1), sharex=True, squeeze=False)[:, 0],
        panels.items(),
        strict=False,
    ):
        for name in (name for name in names if (columns[name] > 0).any()):
            axes.plot(
                np.arange(1, len(batch) + 1),
                columns[name],
                ".-",
                ms=3,
                label=name.replace("_", " "),
            )
        axes.vlines(
            np.flatnonzero(np.diff(batch)) + 1.5,
            0,
            1,
            "0.85",
            transform=axes.get_xaxis_transform(),
            zorder=0,
        )
        axes.set(xlabel="iteration (lines part the batches)", ylabel=label)
        # Over less than two decades, a logarithmic axis may have no number on it.
        if label != "error" and axes.dataLim.y1 > 100 * axes.dataLim.y0:
            axes.set_yscale("log")
        axes.minorticks_off()
        axes.label_outer()
        axes.legend()
    return figure


def _lowest_phases(result: Result, name: str) -> tuple[Index, Index, Real]:
    """Each trace's shot, receiver and phase residual. An older result has them as a table alone."""
    arrays = result.arrays
    if "traces/source" in arrays:
        return arrays["traces/source"], arrays["traces/receiver"], arrays[f"traces/{name}_phase"][0]
    table = arrays[f"fit/{name}_phase"][0]
    shot, receiver = np.nonzero(np.isfinite(table))
    return shot, receiver, table[shot, receiver]


def fit_figure(result: Result) -> Figure:
    """Misfit by frequency, and phase residuals at the lowest, where bands mean cycle skipping."""
    arrays, frequency = result.arrays, result.arrays["fit/frequency"]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    curve, *maps = figure.subplots(1, 3)
    for name, axes in zip(("start", "result"), maps, strict=True):
        curve.plot(frequency, arrays[f"fit/{name}_misfit"], "o-", label=name)
        phases = _lowest_phases(result, name)
        image = draw_traces(axes, *phases, cmap="twilight_shifted", vmin=-np.pi, vmax=np.pi)
        axes.set_title(f"{name}, {frequency[0]:g} Hz")
    curve.set(xlabel="frequency (Hz)", ylabel="relative data misfit", ylim=(0, None))
    curve.legend()
    figure.colorbar(image, ax=maps, label="phase residual (rad)")
    return figure


def _sections(
    result: Result, panels: list[tuple[Real, str, dict[str, Any]]], row: SupportsInt | None = None
) -> Figure:
    """Each with its title and its style. In 3D, the section at a `row` of y, or the middle one."""
    view = View(result)
    cut = view.middle if row is None or view.middle is None else (1, int(row))
    figure = Figure(figsize=view.size(len(panels)), layout="constrained")
    for axes, (values, title, style) in zip(view.panels(figure, len(panels)), panels, strict=True):
        image = view.section(axes, values, cut, aspect="auto", **style)
        axes.set_title(title if cut is None else f"{title}, {view.place(*cut)} {view.unit}")
        figure.colorbar(image, ax=axes)
    return figure


def coverage_figure(result: Result) -> Figure:
    """Where the data answer to the model, over what changed."""
    decibels = 20 * np.log10(np.maximum(result.arrays["coverage"], 1e-3))
    change = 100 * (result.velocity / result.arrays["start/velocity"] - 1)
    reach = float(np.quantile(np.abs(change), 0.995)) or 1.0
    return _sections(
        result,
        [
            (decibels, "sensitivity of the data (dB)", {"cmap": "cividis", "vmin": -60, "vmax": 0}),
            (
                change,
                "change from the start (%)",
                {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach},
            ),
        ],
    )


def doubt_figure(result: Result) -> Figure:
    """The result, over how far rival models differ from it."""
    share = 100 * result.arrays["doubt"] / result.velocity
    return _sections(
        result,
        [
            (result.velocity, "velocity (m/s)", {"cmap": "turbo"}),
            (share, "the models that it was compared with differ by (%)", {"cmap": "magma_r"}),
        ],
    )


def change_figure(result: Result) -> Figure:
    """A time-lapse result's, under the baseline."""
    start = result.arrays["start/velocity"]
    change = 100 * result.arrays["change"] / start
    reach = max(float(np.abs(change).max()), 0.5)
    return _sections(
        result,
        [
            (start, "baseline (m/s)", {"cmap": "turbo"}),
            (change, "change (%)", {"cmap": "RdBu", "vmin": -reach, "vmax": reach}),
        ],
        np.unravel_index(np.argmax(np.abs(change)), change.shape)[1],
    )


def picks_figure(result: Result) -> Figure:
    """Picked and predicted times by distance, and where the rays run."""
    shot, receiver, picked, predicted = result.arrays["tomography/picks"].T
    view, figure = View(result), Figure(figsize=(10, 7), layout="constrained")
    times, misses, rays = figure.subplot_mosaic("ab;cc").values()
    times.plot(1e3 * picked, 1e3 * predicted, ".", ms=2)
    times.set(xlabel="picked (ms)", ylabel="predicted (ms)")
    miss = 1e3 * (picked - predicted)
    reach = float(np.quantile(np.abs(miss), 0.99))
    dots = misses.scatter(receiver, shot, 8, miss, cmap="RdBu_r", vmin=-reach, vmax=reach)
    misses.set(xlabel="receiver", ylabel="shot")
    figure.colorbar(dots, ax=misses, label="picked − predicted (ms)")
    lengths = result.arrays["tomography/rays"] / min(result.spacing)
    image = view.section(rays, np.log10(1 + lengths), view.middle, cmap="cividis", aspect="auto")
    figure.colorbar(image, ax=rays, label="log₁₀ (1 + rays through a cell)")
    return figure


def _figures(result: Result) -> dict[str, Callable[[Result], Figure]]:
    """Those that the result has, by name."""
    figures: dict[str, Callable[[Result], Figure]] = {
        "velocity": partial(model_figure, name="velocity"),
        "convergence": convergence_figure,
    }
    if result.alpha is not None:
        figures["alpha"] = partial(model_figure, name="alpha")
    optional = {
        "fit": ("fit/frequency", fit_figure),
        "coverage": ("coverage", coverage_figure),
        "doubt": ("doubt", doubt_figure),
        "change": ("change", change_figure),
        "picks": ("tomography/picks", picks_figure),
        "wells": ("wells/1/name", checks.wells_figure),
        "gather": ("gather/recorded", checks.traces_figure),
    }
    if "gather/recorded" not in result.arrays:
        optional["spectra"] = "gather/recorded_spectra", checks.spectra_figure
    if len(result.arrays.get("snapshots/velocity", ())) > 1:
        figures["batches"] = checks.batches_figure
    return figures | {name: draw for name, (key, draw) in optional.items() if key in result.arrays}


def save(figure: Figure, path: Path) -> None:
    # Left to `savefig`, the layout would cost a second drawing.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(path, dpi=DPI, pil_kwargs={"compress_level": 3})


def write_figures(result: Result, folder: Path, some: slice = slice(None)) -> list[Path]:
    """All, or `some` of their list."""
    paths = []
    for name, draw in list(_figures(result).items())[some]:
        paths.append(folder / f"{name}.png")
        with rc_context(_QUICK):
            save(draw(result), paths[-1])
    return paths


_PLACES = 10


def _grey(values: Real) -> dict[str, object]:
    clip = float(np.quantile(np.abs(values), 0.99)) or 1.0
    return {"cmap": "gray_r", "vmin": -clip, "vmax": clip, "aspect": "auto"}


def image_figure(result: Result, stack: Real, gathers: Real, offsets: Real) -> Figure:
    """The `gathers` (k, *grid) are of the ranges between the `offsets` (m). In 3D, the middle."""
    view = View(result)
    figure = Figure(figsize=view.size(2), layout="constrained")
    top, bottom = view.panels(figure, 2)
    view.section(top, stack, view.middle, **_grey(stack))
    if view.middle:
        gathers = gathers[:, :, view.middle[1]]
    columns = ((np.arange(_PLACES) + 0.5) * gathers.shape[-1] / _PLACES).astype(int)
    # A blank column parts the gathers.
    shown = np.pad(gathers[..., columns], ((0, 1), (0, 0), (0, 0)), constant_values=np.nan)
    x, z = view.coordinates(-1), view.coordinates(0)
    extent = x[0], x[-1], 1.5 * z[-1] - z[-2] / 2, 1.5 * z[0] - z[1] / 2
    panel = shown.transpose(1, 2, 0).reshape(len(z), -1)
    bottom.imshow(panel, extent=extent, interpolation="nearest", **_grey(gathers[..., columns]))
    top.set_title("image")
    bottom.set(xlabel=view.label(-1), ylabel=view.label(0), ylim=view.limits(0)[::-1])
    bottom.set_title(f"gathers, each with offsets from {offsets[0]:.4g} to {offsets[-1]:.4g} m")
    return figure
