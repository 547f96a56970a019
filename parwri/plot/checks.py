"""The figures by which a result is checked: its batches, a gather, and the wells."""

import numpy as np
from matplotlib.figure import Figure

from parwri.earth import well
from parwri.plot.models import LINES, View
from parwri.result import Result

_MOST_BATCHES = 12
_IN_A_ROW = 5  # wells
_STRIP = 12  # strips of recorded and predicted traces, in turn


def batches_figure(result: Result) -> Figure:
    """The model after each batch, or after an even choice of them. In 3D, the middle section."""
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
    """Each recorded trace and its prediction share a scale, so that far ones show too."""
    arrays = result.arrays
    recorded, predicted, times = (arrays[f"gather/{x}"] for x in ("recorded", "predicted", "times"))
    size = np.sqrt(np.mean(recorded.astype(float) ** 2, axis=1, keepdims=True)) + 1e-300
    turn = np.arange(len(recorded))[:, None] * _STRIP // len(recorded) % 2
    panels = {
        f"recorded, shot {arrays['gather/shot']}": recorded,
        "predicted": predicted,
        "the two in turn": np.where(turn, predicted, recorded),
    }
    figure = Figure(figsize=(12, 6), layout="constrained")
    extent = 0.5, len(recorded) + 0.5, times[-1], times[0]
    for axes, (title, traces) in zip(
        figure.subplots(1, 3, sharey=True), panels.items(), strict=True
    ):
        axes.imshow((traces / size).T, "gray", vmin=-3, vmax=3, aspect="auto", extent=extent)
        axes.set(title=title, xlabel="trace", ylabel="time (s)")
        axes.label_outer()
    return figure


def spectra_figure(result: Result) -> Figure:
    """One gather at the lowest and the highest frequency, over the recorded amplitudes' trend."""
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
    """Each log, as a mean over a cell, against the start and the result along its hole."""
    wells, view = well.restored(result.arrays), View(result)
    models = {"start": result.arrays["start/velocity"], "result": result.velocity}
    across = min(len(wells), _IN_A_ROW)
    down = -(-len(wells) // across)
    figure = Figure(figsize=(1 + 3.2 * across, 6 * down), layout="constrained")
    for number, each in enumerate(wells, 1):
        axes, depth = figure.add_subplot(down, across, number), each.points[:, 0]
        label = view.label(0)
        if (np.diff(depth) <= 0).any():  # it runs flat, or turns up
            steps = np.linalg.norm(np.diff(each.points, axis=0), axis=1)
            depth, label = np.append(0, np.cumsum(steps)), f"along the hole ({view.unit})"
        axes.plot(each.velocity, depth / view.metres, "k", lw=1, label="log")
        for name, model in models.items():
            (colour, style), miss = LINES[name], each.miss(view.grid, model)
            values = view.grid.sample(model, each.points)
            axes.plot(values, depth / view.metres, style, color=colour, label=f"{name}: {miss:.1%}")
        axes.set_title(each.name[:40], parse_math=False)
        axes.set(xlabel="velocity (m/s)", ylabel=label)
        axes.invert_yaxis()
        axes.legend()
    return figure
