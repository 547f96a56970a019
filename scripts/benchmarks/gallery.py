"""The manual's pictures, from the runs that the other benchmarks left. They show results alone."""

from functools import partial
from pathlib import Path

import bench
import numpy as np
from matplotlib.figure import Figure

import parwri

SHEETS = {
    "quality": [
        *("bp-central", "bp-central-10dB", "bp-left", "marmousi"),
        *("marmousi-streamer", "marmousi2", "compass", "box"),
    ],
    "field": [
        *("point", "streamer", "elastic", "hard-floor", "spoilt", "salt"),
    ],
    "attenuation": ["inclusion-default", "north-sea", "gas-chimney-clean", "gas-chimney-10dB"],
}


def draw_six(
    models: dict[str, np.ndarray], spacing: tuple[float, ...], fastest: float, path: Path
) -> None:
    """Draw six velocity models under their titles, on one scale up to the `fastest` (m/s)."""
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    for axes, (title, model) in zip(figure.subplots(3, 2).flat, models.items(), strict=True):
        depth, width = ((n - 1) * h / 1e3 for n, h in zip(model.shape, spacing, strict=True))
        image = axes.imshow(model, "viridis", vmin=1500, vmax=fastest, extent=(0, width, depth, 0))
        axes.set(title=title, xlabel="x (km)", ylabel="z (km)")
        axes.label_outer()
    figure.colorbar(image, ax=figure.axes, label="velocity (m/s)", shrink=0.6)
    figure.savefig(path, dpi=80)


def draw(sheet: str) -> list[dict]:
    runs, lossy = SHEETS[sheet], sheet == "attenuation"
    figure = Figure(figsize=(11, 1.1 * len(runs)), layout="constrained")
    for axes, name in zip(figure.subplots(len(runs) // 2, 2).ravel(), runs, strict=True):
        result = parwri.load_result(bench.OUTPUT / "runs" / name)
        model, colours = (result.alpha, "magma_r") if lossy else (result.velocity, "turbo")
        depth, width = (n * h / 1e3 for n, h in zip(model.shape, result.spacing, strict=True))
        image = axes.imshow(model, colours, aspect="auto", extent=(0, width, depth, 0))
        axes.set(title=name, ylabel="km")
        figure.colorbar(image, label="1/Q" if lossy else "m/s")
    figure.savefig(path := bench.OUTPUT / f"{sheet}.png", dpi=80)
    return [{"wrote": path}]


if __name__ == "__main__":
    bench.main(__doc__, {sheet: partial(draw, sheet) for sheet in SHEETS})
