"""A page about a survey.

Shot gathers side by side.

A value for each trace, as an image with a row for each shot.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Index, Mask, Real
from parwri.survey.geometry import Survey

_MOST = 1500  # pixels each way


def trace_columns(shot: Index, receiver: Index) -> tuple[Index, str]:
    """Each trace's column, and what columns count. The traces are sorted by shot and receiver.

    Receivers that few shots share would leave the image empty, so the gathers are then aligned.
    """
    if len(shot) > 2 * (receiver.max() + 1) or not np.ptp(shot):
        return receiver, "receiver"
    return np.arange(len(shot)) - np.searchsorted(shot, shot), "trace of the gather"


def draw_traces(axes: Any, shot: Index, receiver: Index, values: Real, **style: Any) -> Any:
    """Shots and columns are labelled from 1."""
    column, name = trace_columns(shot, receiver)
    rows, columns = int(shot.max()) + 1, int(column.max()) + 1
    down, across = -(-rows // _MOST), -(-columns // _MOST)
    image = np.full((-(-rows // down), -(-columns // across)), np.nan, np.float32)
    image[shot // down, column // across] = values
    axes.set(xlabel=name, ylabel="shot")
    extent = 0.5, columns + 0.5, rows + 0.5, 0.5
    return axes.imshow(image, aspect="auto", interpolation="nearest", extent=extent, **style)


@dataclass(frozen=True, eq=False)
class GatherPanel:
    """Traces (n, nt) that start at `delay` (s) and are `dt` (s) apart."""

    title: str
    traces: Real
    dt: float
    delay: float


def gather_figure(gathers: Sequence[GatherPanel]) -> Figure:
    """Each has its own grey scale, since recorded and modelled data rarely share a unit."""
    figure = Figure(figsize=(1 + 4.5 * len(gathers), 6), layout="constrained")
    for axes, gather in zip(
        figure.subplots(1, len(gathers), sharey=True, squeeze=False)[0], gathers, strict=True
    ):
        traces = np.nan_to_num(gather.traces, nan=0, posinf=0, neginf=0)
        clip = np.quantile(np.abs(traces), 0.98) or np.abs(traces).max() or 1
        extent = (
            0.5,
            len(traces) + 0.5,
            gather.delay + gather.dt * (traces.shape[1] - 0.5),
            gather.delay - gather.dt / 2,
        )
        axes.imshow(traces.T, "gray", vmin=-clip, vmax=clip, aspect="auto", extent=extent)
        axes.set_title(gather.title, parse_math=False)
        axes.set(xlabel="trace", ylabel="time (s)")
        axes.label_outer()
    return figure


def wiggle_figure(title: str, traces: Sequence[tuple[int, Real, Real]], picks: Real) -> Figure:
    """`traces` are (receiver, times, samples), and `picks` (2, n) receivers and times."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes, span = (
        figure.subplots(),
        (min(t[0] for _, t, _ in traces), max(t[-1] for _, t, _ in traces)),
    )
    if picks.size and picks[1].max() > 0:
        span = min(picks[1].min(), 0) - 0.3 * picks[1].max(), 1.6 * picks[1].max()
    for receiver, times, samples in traces:
        shown = (times >= span[0]) & (times <= span[1]) & np.isfinite(samples)
        if shown.any():
            # Clipped, since a first break is often the weakest part of its trace.
            gain = (3 if picks.size else 1) / (np.abs(samples[shown]).max() or 1)
            axes.plot(
                receiver + np.clip(gain * samples[shown], -0.9, 0.9), times[shown], "k", lw=0.6
            )
    axes.plot(*picks, "r_", ms=10)
    axes.set_title(title, parse_math=False)
    axes.set(xlabel="receiver", ylabel="time (s)", ylim=span[::-1])
    return figure


def first_break_figure(gathers: Sequence[tuple[GatherPanel, Real]], period: float) -> Figure:
    """Each gather with its picks and their errors (2, n), in s, for arrivals of this `period`."""
    columns = min(len(gathers), 3)
    rows = -(-len(gathers) // columns)
    figure = Figure(figsize=(5.5 * columns, 4.5 * rows), layout="constrained")
    for number, (gather, (picks, errors)) in enumerate(gathers, 1):
        times = gather.delay + gather.dt * np.arange(gather.traces.shape[1])
        first, last = (f(np.nan_to_num(picks, nan=np.nanmedian(picks))) for f in (np.min, np.max))
        shown = (times > first - 2 * period) & (times < last + 4 * period)
        # Each trace is scaled by its first arrival, which is often its weakest wave.
        early = ~(times > picks[:, None] + period)
        size = np.abs(gather.traces * early).max(axis=1, keepdims=True) + 1e-300
        extent = (
            0.5,
            len(picks) + 0.5,
            times[shown][-1] + gather.dt / 2,
            times[shown][0] - gather.dt / 2,
        )
        axes = figure.add_subplot(rows, columns, number)
        axes.imshow(
            (gather.traces / size)[:, shown].T,
            "gray",
            vmin=-1,
            vmax=1,
            aspect="auto",
            extent=extent,
        )
        axes.errorbar(1 + np.arange(len(picks)), picks, errors, fmt="r.", ms=2, elinewidth=0.5)
        axes.set(title=gather.title, xlabel="trace", ylabel="time (s)", ylim=extent[2:])
    return figure


def _geometry(axes: Any, survey: Survey) -> None:
    """A section in 2D, and a map in 3D."""
    flat = survey.sources.shape[1] == 2
    for points, style, label in (
        (survey.receivers, "v", "receivers"),
        (survey.sources, "*", "shots"),
    ):
        axes.plot(points[:, -1], points[:, -2], style, ms=4, label=f"{len(points)} {label}")
    axes.set(title="geometry", xlabel="x (m)", ylabel="z (m)" if flat else "y (m)")
    axes.yaxis.set_inverted(flat)
    axes.legend()


def _traces(axes: Any, survey: Survey, left_out: Mapping[str, Mask]) -> None:
    present = np.ones(survey.count)
    draw_traces(axes, survey.shot, survey.receiver, present, cmap="Greys", vmin=0, vmax=5)
    column = trace_columns(survey.shot, survey.receiver)[0]
    for (reason, marked), colour in zip(
        left_out.items(), ("tab:blue", "k", "tab:red"), strict=True
    ):
        shots, receivers = survey.shot[marked], column[marked]
        axes.plot(
            receivers + 1, shots + 1, "s", ms=2.5, color=colour, label=f"{reason}: {len(shots)}"
        )
    axes.set(title="traces, and what is left out")
    axes.legend(loc="upper right")


def survey_figure(
    title: str,
    survey: Survey,
    left_out: Mapping[str, Mask],
    spectrum: tuple[Real, Real, Real, Mask],
    levels: tuple[Real, Real],
) -> Figure:
    """`spectrum` holds frequencies, level, noise and where there is no signal."""
    figure = Figure(figsize=(13, 10), layout="constrained")
    figure.suptitle(title, parse_math=False)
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
        panels[key].set(title=f"level by {name}, against others at the same distance", xlabel=name)
    return figure
