"""Draw and save the figures of a result, such as its convergence, data fit, wells and image."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, SupportsInt

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from parwri.arrays import Index, Real
from parwri.earth import well
from parwri.plot.land import curves_figure, dispersion_figure, section_figure
from parwri.plot.models import LINES, View, model_figure
from parwri.plot.survey import draw_traces
from parwri.result import Result

DPI = 100
# Titles stay where they are put, which saves measuring every axis once more.
_FIXED_TITLES: Any = {"axes.titley": 1.0}
_MOST_BATCHES = 12
_WELLS_PER_ROW = 5
_STRIPS = 12  # alternating strips of recorded and predicted traces
_IMAGE_GATHERS = 10


def convergence_figure(result: Result) -> Figure:
    def curves(*names: str) -> dict[str, Real]:
        columns = {n: np.array([row.get(n, np.nan) for row in result.history]) for n in names}
        return {name: values for name, values in columns.items() if (values > 0).any()}

    panels = {
        "relative residual": curves("data_residual", "wave_residual"),
        "error": curves("model_error", "vs_error", "alpha_error"),
    }
    panels = {label: found for label, found in panels.items() if found}
    figure = Figure(figsize=(9, 1 + 2.5 * len(panels)), layout="constrained")
    rows = figure.subplots(max(len(panels), 1), sharex=True, squeeze=False)[:, 0]
    boundaries = np.flatnonzero(np.diff([row["batch"] for row in result.history])) + 1.5
    for axes, (label, found) in zip(rows, panels.items(), strict=False):
        for name, values in found.items():
            axes.plot(1 + np.arange(len(values)), values, ".-", ms=3, label=name.replace("_", " "))
        axes.vlines(boundaries, 0, 1, "0.85", transform=axes.get_xaxis_transform(), zorder=0)
        axes.set(xlabel="iteration (vertical lines separate the batches)", ylabel=label)
        # Over less than two decades, a logarithmic axis may have no number on it.
        if label != "error" and axes.dataLim.y1 > 100 * axes.dataLim.y0:
            axes.set_yscale("log")
        axes.minorticks_off()
        axes.label_outer()
        axes.legend()
    return figure


def _lowest_phases(result: Result, name: str) -> tuple[Index, Index, Real]:
    """Return each trace's shot, receiver and phase residual. Older results hold only a table."""
    arrays = result.arrays
    if "traces/source" in arrays:
        return arrays["traces/source"], arrays["traces/receiver"], arrays[f"traces/{name}_phase"][0]
    table = arrays[f"fit/{name}_phase"][0]
    shot, receiver = np.nonzero(np.isfinite(table))
    return shot, receiver, table[shot, receiver]


def fit_figure(result: Result) -> Figure:
    """Draw the misfit by frequency, and the lowest one's phase residuals to show cycle skipping."""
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
    """Draw (values, title, style) panels. In 3D, cut at the y index `row`, or in the middle."""
    view = View(result)
    cut = view.middle if row is None or view.middle is None else (1, int(row))
    figure = Figure(figsize=view.size(len(panels)), layout="constrained")
    for axes, (values, title, style) in zip(view.panels(figure, len(panels)), panels, strict=True):
        image = view.section(axes, values, cut, aspect="auto", **style)
        axes.set_title(title if cut is None else f"{title}, {view.place(*cut)} {view.unit}")
        figure.colorbar(image, ax=axes)
    return figure


def coverage_figure(result: Result) -> Figure:
    """Draw the sensitivity of the data to the model, and the change from the starting model."""
    decibels = 20 * np.log10(np.maximum(result.arrays["coverage"], 1e-3))
    change = 100 * (result.velocity / result.arrays["start/velocity"] - 1)
    reach = float(np.quantile(np.abs(change), 0.995)) or 1.0
    top = decibels, "sensitivity of the data (dB)", {"cmap": "cividis", "vmin": -60, "vmax": 0}
    bottom = change, "change from the start (%)", {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return _sections(result, [top, bottom])


def spread_figure(result: Result) -> Figure:
    """Draw the result and the model spread, which is its difference from the other candidates."""
    spread = 100 * result.arrays["doubt"] / result.velocity
    top = result.velocity, "velocity (m/s)", {"cmap": "turbo"}
    bottom = spread, "model spread (%)", {"cmap": "magma_r"}
    return _sections(result, [top, bottom])


def change_figure(result: Result) -> Figure:
    """Draw the baseline model and the time-lapse change."""
    start = result.arrays["start/velocity"]
    change = 100 * result.arrays["change"] / start
    reach = max(float(np.abs(change).max()), 0.5)
    top = start, "baseline (m/s)", {"cmap": "turbo"}
    bottom = change, "change (%)", {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    row = np.unravel_index(np.argmax(np.abs(change)), change.shape)[1]
    return _sections(result, [top, bottom], row)


def picks_figure(result: Result) -> Figure:
    """Draw the picked against the predicted traveltimes, their residuals and the ray coverage."""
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


def batches_figure(result: Result) -> Figure:
    """Draw the model after each batch, or after evenly chosen ones. In 3D, cut in the middle."""
    view, models = View(result), result.arrays["snapshots/velocity"]
    rows = [row for row in result.batches if row["batch"]]
    shown = np.unique(np.linspace(0, len(models) - 1, _MOST_BATCHES).round().astype(int))
    across = min(len(shown), 2 if view.ratio < 0.3 else 3 if view.ratio < 1.2 else 4)
    down, width = -(-len(shown) // across), 10 / max(across, 2)
    height = float(np.clip(width * view.ratio, 1.3, 4.5)) + 0.5
    figure = Figure(figsize=(1.5 + width * across, down * height + 0.4), layout="constrained")
    panels = figure.subplots(down, across, squeeze=False).ravel()
    ground = view.ground(result.velocity)
    style = {"cmap": "turbo", "vmin": np.nanmin(ground), "vmax": np.nanmax(ground)}
    for place, number in enumerate(shown):
        axes = panels[place]
        image = view.section(axes, models[number], view.middle, aspect="auto", **style)
        listed = rows[number]["frequencies"].split(", ")
        name = ", ".join(listed) if len(listed) < 4 else f"{listed[0]} … {listed[-1]}"
        axes.set_title(f"batch {number + 1}: {name}", fontsize="medium")
        # Hidden ticks would still be laid out, which takes longer than all the rest.
        axes.xaxis.set_visible(place + across >= len(shown))
        axes.yaxis.set_visible(place % across == 0)
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    figure.colorbar(image, ax=panels, label="velocity (m/s)", shrink=min(2 / down, 1))
    return figure


def traces_figure(result: Result) -> Figure:
    """Draw a recorded gather and its prediction, both normalized by each recorded trace's rms."""
    arrays = result.arrays
    recorded, predicted, times = (arrays[f"gather/{x}"] for x in ("recorded", "predicted", "times"))
    size = np.sqrt(np.mean(recorded.astype(float) ** 2, axis=1, keepdims=True)) + 1e-300
    turn = np.arange(len(recorded))[:, None] * _STRIPS // len(recorded) % 2
    panels = {
        f"recorded, shot {arrays['gather/shot']}": recorded,
        "predicted": predicted,
        "interleaved": np.where(turn, predicted, recorded),
    }
    figure = Figure(figsize=(12, 6), layout="constrained")
    extent = 0.5, len(recorded) + 0.5, times[-1], times[0]
    columns = figure.subplots(1, 3, sharey=True)
    for axes, (title, traces) in zip(columns, panels.items(), strict=True):
        axes.imshow((traces / size).T, "gray", vmin=-3, vmax=3, aspect="auto", extent=extent)
        axes.set(title=title, xlabel="trace", ylabel="time (s)")
        axes.label_outer()
    return figure


def spectra_figure(result: Result) -> Figure:
    """Draw a gather at the lowest and highest frequency, divided by its smoothed amplitude."""
    arrays, frequency = result.arrays, result.arrays["fit/frequency"]
    rows = sorted({0, len(frequency) - 1})
    figure = Figure(figsize=(12, 0.6 + 2.4 * len(rows)), layout="constrained")
    for axes, row in zip(figure.subplots(len(rows), squeeze=False)[:, 0], rows, strict=True):
        recorded = arrays["gather/recorded_spectra"][row]
        near = np.hanning(13)
        size = np.convolve(np.pad(np.abs(recorded), 6, "edge"), near / near.sum(), "valid") + 1e-300
        traces = 1 + np.arange(len(recorded))
        axes.plot(traces, recorded.real / size, "k.-", lw=0.6, ms=3, label="recorded")
        predicted = arrays["gather/predicted_spectra"][row]
        axes.plot(traces, predicted.real / size, "tab:red", lw=1, label="predicted")
        axes.set(xlabel="trace of one gather", ylabel=f"real part at {frequency[row]:g} Hz")
        axes.set_ylim(-2.5, 2.5)
        axes.label_outer()
    axes.legend(ncols=2)
    return figure


def wells_figure(result: Result) -> Figure:
    """Draw each log, averaged over a cell, with the starting and final models along the well."""
    wells, view = well.restored(result.arrays), View(result)
    across = min(len(wells), _WELLS_PER_ROW)
    down = -(-len(wells) // across)
    figure = Figure(figsize=(1 + 3.2 * across, 6 * down), layout="constrained")
    for number, each in enumerate(wells, 1):
        axes, depth = figure.add_subplot(down, across, number), each.points[:, 0]
        label = view.label(0)
        if (np.diff(depth) <= 0).any():  # the well runs horizontally, or turns up
            steps = np.linalg.norm(np.diff(each.points, axis=0), axis=1)
            depth, label = np.append(0, np.cumsum(steps)), f"along the hole ({view.unit})"
        axes.plot(each.velocity, depth / view.metres, "k", lw=1, label="log")
        for name, model in zip(("start", "result"), each.models(result), strict=True):
            (colour, style), miss = LINES[name], each.miss(view.grid, model)
            values = view.grid.sample(model, each.points)
            axes.plot(values, depth / view.metres, style, color=colour, label=f"{name}: {miss:.1%}")
        axes.set_title(each.name[:40], parse_math=False)
        axes.set(xlabel="velocity (m/s)", ylabel=label)
        axes.invert_yaxis()
        axes.legend()
    return figure


def _figures(result: Result) -> dict[str, Callable[[Result], Figure]]:
    """Return the drawing function of each figure that the result has data for, by name."""
    figures: dict[str, Callable[[Result], Figure]] = {
        "velocity": partial(model_figure, name="velocity"),
        "convergence": convergence_figure,
    }
    if result.alpha is not None:
        figures["alpha"] = partial(model_figure, name="alpha")
    for name in result.arrays:
        if f"start/{name}" in result.arrays:  # It is a further parameter that was inverted for.
            figures[name] = partial(model_figure, name=name)
    if result.vs is not None:
        figures["vp_vs"] = partial(model_figure, name="vp_vs")
    optional = {
        "fit": ("fit/frequency", fit_figure),
        "coverage": ("coverage", coverage_figure),
        "doubt": ("doubt", spread_figure),
        "change": ("change", change_figure),
        "dispersion": ("dispersion/recorded", dispersion_figure),
        "traveltimes": ("tomography/sources", curves_figure),
        "picks": ("tomography/picks", picks_figure),
        "wells": ("wells/1/name", wells_figure),
        "gather": ("gather/recorded", traces_figure),
    }
    on_land = "surface" in result.arrays and "sea_floor" not in result.arrays
    if "dispersion/recorded" in result.arrays or (on_land and "tomography/rays" in result.arrays):
        figures["section"] = section_figure
    if "gather/recorded" not in result.arrays:
        optional["spectra"] = "gather/recorded_spectra", spectra_figure
    if len(result.arrays.get("snapshots/velocity", ())) > 1:
        figures["batches"] = batches_figure
    return figures | {name: draw for name, (key, draw) in optional.items() if key in result.arrays}


def save(figure: Figure, path: Path) -> None:
    # Left to `savefig`, the layout would cost a second drawing.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(path, dpi=DPI, pil_kwargs={"compress_level": 3})


def write_figures(result: Result, folder: Path, some: slice = slice(None)) -> list[Path]:
    """Write the result's figures, or `some` slice of their list, and return the paths."""
    paths = []
    for name, draw in list(_figures(result).items())[some]:
        paths.append(folder / f"{name}.png")
        with rc_context(_FIXED_TITLES):
            save(draw(result), paths[-1])
    return paths


def _grey(values: Real) -> dict[str, object]:
    clip = float(np.quantile(np.abs(values), 0.99)) or 1.0
    return {"cmap": "gray_r", "vmin": -clip, "vmax": clip, "aspect": "auto"}


def image_figure(result: Result, stack: Real, gathers: Real, offsets: Real) -> Figure:
    """Draw a migrated image and its `gathers` (k, *grid) for the ranges between `offsets` (m)."""
    view = View(result)
    figure = Figure(figsize=view.size(2), layout="constrained")
    top, bottom = view.panels(figure, 2)
    view.section(top, stack, view.middle, **_grey(stack))
    if view.middle:
        gathers = gathers[:, :, view.middle[1]]
    columns = ((np.arange(_IMAGE_GATHERS) + 0.5) * gathers.shape[-1] / _IMAGE_GATHERS).astype(int)
    # A blank column separates the gathers.
    shown = np.pad(gathers[..., columns], ((0, 1), (0, 0), (0, 0)), constant_values=np.nan)
    x, z = view.coordinates(-1), view.coordinates(0)
    extent = x[0], x[-1], 1.5 * z[-1] - z[-2] / 2, 1.5 * z[0] - z[1] / 2
    panel = shown.transpose(1, 2, 0).reshape(len(z), -1)
    bottom.imshow(panel, extent=extent, interpolation="nearest", **_grey(gathers[..., columns]))
    top.set_title("image")
    bottom.set(xlabel=view.label(-1), ylabel=view.label(0), ylim=view.limits(0)[::-1])
    bottom.set_title(f"gathers, each with offsets from {offsets[0]:.4g} to {offsets[-1]:.4g} m")
    return figure
