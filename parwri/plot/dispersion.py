"""Draw dispersion images, with the modes of flat layers or beside a prediction."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parwri.dispersion.images import Image
from parwri.dispersion.layers import Layers

_MODES = 4


def _draw(axes: Any, image: Image, measured: Image, title: str) -> Any:
    """Draw an `image`, with the clear ridge of the `measured` one."""
    power = image.power / (image.power.max(axis=0) + 1e-300)
    drawn = axes.pcolormesh(image.frequency, image.speed, power, cmap="viridis", vmin=0, vmax=1)
    clear = measured.clear if measured.clear.any() else np.ones(len(measured.ridge), bool)
    ridge = measured.ridge[clear]
    axes.plot(measured.frequency[clear], ridge, "r.", ms=6, label="recorded ridge")
    axes.set(title=title, xlabel="frequency (Hz)", ylabel="phase velocity (m/s)")
    axes.set_ylim(0.4 * ridge.min(), min(1.7 * ridge.max(), image.speed[-1]))
    return drawn


def start_figure(image: Image, layers: Layers) -> Figure:
    """Draw the recorded image with the modes of the starting `layers`, and those layers."""
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 1))
    drawn = _draw(left, image, image, "recorded, over all shots")
    modes = left.plot(image.frequency, layers.modes(image.frequency, _MODES).T, "w", lw=1)
    modes[0].set_label("modes of the start")
    left.legend(facecolor="0.8")
    figure.colorbar(drawn, ax=left, label="coherence, over each frequency's greatest")
    edges = np.append(layers.top, 1.5 * layers.top[-1])
    right.stairs(layers.vs, edges, orientation="horizontal", baseline=None, lw=2)
    right.set(title="start", xlabel="Vs (m/s)", ylabel="depth (m)", ylim=(edges[-1], 0))
    return figure


def comparison_figure(recorded: Image, predicted: Image) -> Figure:
    """Draw the recorded and the predicted image, both with the recorded ridge."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _draw(left, recorded, recorded, "recorded")
    drawn = _draw(right, predicted, recorded, "predicted")
    right.legend()
    right.label_outer()
    figure.colorbar(drawn, ax=[left, right], label="coherence, over each frequency's greatest")
    return figure
