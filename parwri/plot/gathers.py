"""Shot gathers side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Real


@dataclass(frozen=True, eq=False)
class Gather:
    """Traces (n, nt) that start at `delay` (s) and are `dt` (s) apart."""

    title: str
    traces: Real
    dt: float
    delay: float


def gather_figure(gathers: Sequence[Gather]) -> Figure:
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
