"""Where models that fit about equally well disagree."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from parwri.arrays import Mask, Real, State
from parwri.physics.medium import Medium


def with_rivals(outputs: State, best: Medium, rivals: list[tuple[Medium, float]]) -> State:
    """The sums in `outputs`, with one more batch's `rivals` and their weights."""
    if not rivals:
        return outputs
    squares, weights = outputs.get("doubt/squares", 0.0), outputs.get("doubt/weights", 0.0)
    for rival, weight in rivals:
        squares = squares + weight * (rival.velocity - best.velocity) ** 2
        weights = weights + weight
    return outputs | {"doubt/squares": np.asarray(squares), "doubt/weights": np.asarray(weights)}


def doubt(outputs: State, free: Mask, widths: Real, coverage: Real | None) -> Real | None:
    """The rms difference (m/s) between each batch's model and its rivals, if there were any.

    It is averaged over the `widths` (nodes) that the waves resolve. Where the data do not answer,
    rivals agree only because none has moved, so the usual doubt is added there.
    """
    if not outputs.get("doubt/weights"):
        return None
    squares = outputs["doubt/squares"] / outputs["doubt/weights"]
    share = gaussian_filter(free.astype(float), widths)
    local = gaussian_filter(squares * free, widths) / np.where(free, share, 1)
    if coverage is not None:
        local += squares[free].mean() * (1 - coverage) ** 2
    return np.sqrt(local) * free


@dataclass(frozen=True)
class Doubt:
    """As shares of the velocity: the rms over the free nodes, and over the most doubtful fifth."""

    typical: float
    greatest: float

    @classmethod
    def of(cls, doubt: Real, velocity: Real, free: Mask) -> "Doubt":
        squares = np.sort((doubt / velocity)[free] ** 2)
        fifth = squares[-(len(squares) // 5 + 1) :]
        return cls(float(np.sqrt(squares.mean())), float(np.sqrt(fifth.mean())))
