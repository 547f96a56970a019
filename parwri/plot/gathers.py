"""Shot gathers side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Real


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
