"""A value for each trace, as an image with a row for each shot."""

from typing import Any

import numpy as np

from parwri.arrays import Index, Real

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
