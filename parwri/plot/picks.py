"""Draw the first breaks on their shot gathers, and as time-distance curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from parwri.arrays import Real

MOST_ON_A_PAGE = 32
_MOST_WIGGLES = 100  # More traces are drawn in grey.
_PANEL, _MARGIN = (4.8, 3.6), (0.62, 0.5)  # inches, and the room for the labels in that


@dataclass(frozen=True, eq=False)
class PickedGather:
    """This holds `traces` (n, nt) at these `times` (s), with a pick or NaN for each.

    `picks` (s) have an `error` (s), and the `dropped` ones (s) were in doubt.
    """

    title: str
    traces: Real
    times: Real
    picks: Real
    error: Real
    dropped: Real

    def draw(self, axes: Any, period: float, usual: Real) -> None:
        """Draw it around the `usual` time (s) of each trace's first break, which has a `period`."""
        expected = np.where(np.isfinite(self.picks), self.picks, usual)
        first, last = expected.min() - period, expected.max() + 3 * period
        shown, numbers = (self.times > first) & (self.times < last), 1 + np.arange(len(expected))
        # Each trace is scaled by its first arrival, which is often its weakest wave.
        early = np.abs(self.times - expected[:, None]) < period
        size = np.abs(self.traces * early).max(axis=1, keepdims=True) + 1e-300
        traces, times = np.clip(self.traces[:, shown] / size, -1, 1), self.times[shown]
        if len(traces) > _MOST_WIGGLES:
            extent = 0.5, len(traces) + 0.5, times[-1], times[0]
            axes.imshow(traces.T, "gray", vmin=-1, vmax=1, aspect="auto", extent=extent)
        else:
            wiggles = np.stack(np.broadcast_arrays(numbers[:, None] + 0.8 * traces, times), axis=2)
            axes.add_collection(LineCollection(list(wiggles), colors="k", linewidths=0.5))
        axes.vlines(numbers, self.picks - self.error, self.picks + self.error, "r", lw=0.8)
        axes.plot(numbers, self.picks, "r_", numbers, self.dropped, "cx", ms=4)
        axes.set(xlim=(0, len(traces) + 1), ylim=(last, first), xlabel="trace", ylabel="time (s)")
        axes.locator_params(nbins=5)
        axes.set_title(self.title, fontsize="medium", y=1.0, parse_math=False)


def _page(gathers: Sequence[tuple[PickedGather, Real]], period: float) -> Figure:
    columns = min(len(gathers), 3 if len(gathers) <= 9 else 4)
    rows, (across, down) = -(-len(gathers) // columns), _PANEL
    width, height = across * columns + 0.3, down * rows + 0.6
    figure = Figure(figsize=(width, height))
    figure.suptitle(
        "Red marks are picks, with their errors. Crosses were dropped.", y=1 - 0.1 / height
    )
    for number, (gather, usual) in enumerate(gathers):
        row, column = divmod(number, columns)
        left, bottom = across * column + 0.2 + _MARGIN[0], down * (rows - 1 - row) + _MARGIN[1]
        size = (across - _MARGIN[0] - 0.2) / width, (down - _MARGIN[1] - 0.3) / height
        gather.draw(figure.add_axes((left / width, bottom / height, *size)), period, usual)
    return figure


def write_gathers(gathers: Sequence[tuple[PickedGather, Real]], period: float, path: Path) -> None:
    """Draw gathers, each with its usual times, on the one page of a PNG file or in a PDF file."""
    if path.suffix != ".pdf":
        _page(gathers, period).savefig(path, dpi=90, pil_kwargs={"compress_level": 3})
        return
    with PdfPages(path) as pages:
        for first in range(0, len(gathers), 12):
            pages.savefig(_page(gathers[first : first + 12], period))
