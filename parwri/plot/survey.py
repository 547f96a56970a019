"""Draw shot gathers, maps of one value per trace, and the overview of a survey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Index, Mask, Real
from parwri.survey.geometry import Survey

_MOST_PIXELS = 1500  # along each axis of an image of traces


def trace_columns(shot: Index, receiver: Index) -> tuple[Index, str]:
    """Return the image column of each trace, sorted by shot and receiver, and the axis label.

    If few shots share a receiver, the image would be mostly empty, so the gathers are left-aligned.
    """
    if len(shot) > 2 * (receiver.max() + 1) or not np.ptp(shot):
        return receiver, "receiver"
    return np.arange(len(shot)) - np.searchsorted(shot, shot), "trace of the gather"


def draw_traces(axes: Any, shot: Index, receiver: Index, values: Real, **style: Any) -> Any:
    """Draw one value per trace as an image with a row for each shot. Labels count from 1."""
    column, name = trace_columns(shot, receiver)
    rows, columns = int(shot.max()) + 1, int(column.max()) + 1
    down, across = -(-rows // _MOST_PIXELS), -(-columns // _MOST_PIXELS)
    image = np.full((-(-rows // down), -(-columns // across)), np.nan, np.float32)
    image[shot // down, column // across] = values
    axes.set(xlabel=name, ylabel="shot")
    extent = 0.5, columns + 0.5, rows + 0.5, 0.5
    return axes.imshow(image, aspect="auto", interpolation="nearest", extent=extent, **style)


@dataclass(frozen=True, eq=False)
class GatherPanel:
    """This holds traces (n, nt) that start at `delay` (s) and are sampled every `dt` (s)."""

    title: str
    traces: Real
    dt: float
    delay: float

    @property
    def times(self) -> Real:
        return self.delay + self.dt * np.arange(self.traces.shape[1])

    def draw(self, axes: Any, traces: Real, times: Real, clip: float) -> None:
        """Draw a scaled or windowed copy of the traces in grey, clipped at ±`clip`."""
        extent = 0.5, len(traces) + 0.5, times[-1] + self.dt / 2, times[0] - self.dt / 2
        axes.imshow(traces.T, "gray", vmin=-clip, vmax=clip, aspect="auto", extent=extent)
        axes.set_title(_printable(self.title), parse_math=False)
        axes.set(xlabel="trace", ylabel="time (s)", ylim=extent[2:])


def gather_figure(gathers: Sequence[GatherPanel]) -> Figure:
    """Draw gathers side by side, each on its own grey scale, since their units may differ."""
    figure = Figure(figsize=(1 + 4.5 * len(gathers), 6), layout="constrained")
    columns = figure.subplots(1, len(gathers), sharey=True, squeeze=False)[0]
    for axes, gather in zip(columns, gathers, strict=True):
        traces = np.nan_to_num(gather.traces, nan=0, posinf=0, neginf=0)
        clip = np.quantile(np.abs(traces), 0.98) or np.abs(traces).max() or 1
        gather.draw(axes, traces, gather.times, clip)
        axes.label_outer()
    return figure


def wiggle_figure(title: str, traces: Sequence[tuple[int, Real, Real]], picks: Real) -> Figure:
    """Draw `traces` of (receiver, times, samples), with `picks` (2, n) of receivers and times."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplots()
    span = min(t[0] for _, t, _ in traces), max(t[-1] for _, t, _ in traces)
    if picks.size and picks[1].max() > 0:
        span = min(picks[1].min(), 0) - 0.3 * picks[1].max(), 1.6 * picks[1].max()
    for receiver, times, samples in traces:
        shown = (times >= span[0]) & (times <= span[1]) & np.isfinite(samples)
        if shown.any():
            # Clipped, since a first break is often the weakest part of its trace.
            gain = (3 if picks.size else 1) / (np.abs(samples[shown]).max() or 1)
            wiggle = np.clip(gain * samples[shown], -0.9, 0.9)
            axes.plot(receiver + wiggle, times[shown], "k", lw=0.6)
    axes.plot(*picks, "r_", ms=10)
    axes.set_title(_printable(title), parse_math=False)
    axes.set(xlabel="receiver", ylabel="time (s)", ylim=span[::-1])
    return figure


def _geometry(axes: Any, survey: Survey) -> None:
    """Draw the stations as a section in 2D, or as a map in 3D."""
    flat = survey.sources.shape[1] == 2
    stations = (survey.receivers, "v", "receivers"), (survey.sources, "*", "shots")
    for points, style, label in stations:
        axes.plot(points[:, -1], points[:, -2], style, ms=4, label=f"{len(points)} {label}")
    axes.set(title="geometry", xlabel="x (m)", ylabel="z (m)" if flat else "y (m)")
    axes.yaxis.set_inverted(flat)
    axes.legend()


def _traces(axes: Any, survey: Survey, left_out: Mapping[str, Mask]) -> None:
    present = np.ones(survey.count)
    draw_traces(axes, survey.shot, survey.receiver, present, cmap="Greys", vmin=0, vmax=5)
    column = trace_columns(survey.shot, survey.receiver)[0]
    colours = "tab:blue", "k", "tab:red"
    for (reason, marked), colour in zip(left_out.items(), colours, strict=True):
        x, y = column[marked] + 1, survey.shot[marked] + 1
        axes.plot(x, y, "s", ms=2.5, color=colour, label=f"{reason}: {len(x)}")
    axes.set(title="recorded and excluded traces")
    axes.legend(loc="upper right")


def survey_figure(
    title: str,
    survey: Survey,
    left_out: Mapping[str, Mask],
    spectrum: tuple[Real, Real, Real, Mask],
    levels: tuple[Real, Real],
) -> Figure:
    """Draw the overview. `spectrum` is the frequencies, level, noise and a mask of no signal."""
    figure = Figure(figsize=(13, 10), layout="constrained")
    figure.suptitle(_printable(title), parse_math=False)
    panels = figure.subplot_mosaic("gt;ft;sr")
    _geometry(panels["g"], survey)
    _traces(panels["t"], survey, left_out)
    (frequency, level, noise, silent), axes = spectrum, panels["f"]
    axes.semilogy(frequency, level, ".-", label="median trace")
    axes.semilogy(frequency, noise, ".--", label="incoherent part")
    axes.semilogy(frequency[silent], level[silent], "rx", label="no signal")
    axes.set(title="signal and noise", xlabel="frequency (Hz)", ylabel="amplitude")
    axes.legend()
    for key, name, values in zip("sr", ("shot", "receiver"), levels, strict=True):
        panels[key].semilogy(np.arange(1, len(values) + 1), values, ".")
        panels[key].axhline(1, color="0.7", zorder=0)
        panels[key].set(
            title=f"{name} amplitude, relative to others at the same offset", xlabel=name
        )
    return figure


def _printable(title: str) -> str:
    """Replace the bytes of a file's name that are not UTF-8."""
    return title.encode(errors="replace").decode()
