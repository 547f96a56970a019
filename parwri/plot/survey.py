"""A page about a survey."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Mask, Real
from parwri.physics.survey import Survey
from parwri.plot.traces import draw_traces, trace_columns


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
