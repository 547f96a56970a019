"""Model files of any format, seen in array order: (nz, nx) or (nz, ny, nx)."""

from dataclasses import replace
from pathlib import Path

from parwri.io.npy import open_npy
from parwri.io.stored import Shape, Stored
from parwri.io.text import reading
from parwri.physics.grid import axis_names


def open_model(
    path: Path, *, shape: Shape | None = None, order: str | None = None, **_: object
) -> Stored:
    with reading(path):
        stored = open_npy(path)
    order = order or axis_names(len(stored.shape))
    axes = [order.index(name) for name in axis_names(len(order))]
    return replace(
        stored,
        shape=tuple(stored.shape[a] for a in axes),
        read=lambda: stored.read().transpose(axes),
    )
