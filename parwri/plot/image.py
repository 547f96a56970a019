"""A migrated image, over its offset gathers."""

import numpy as np
from matplotlib.figure import Figure

from parwri.arrays import Real
from parwri.plot.models import View
from parwri.result import Result

_PLACES = 10


def _grey(values: Real) -> dict[str, object]:
    clip = float(np.quantile(np.abs(values), 0.99)) or 1.0
    return {"cmap": "gray_r", "vmin": -clip, "vmax": clip, "aspect": "auto"}


def image_figure(result: Result, stack: Real, gathers: Real, offsets: Real) -> Figure:
    """The `gathers` (k, *grid) are of the ranges between the `offsets` (m). In 3D, the middle."""
    view = View(result)
    figure = Figure(figsize=view.size(2), layout="constrained")
    top, bottom = view.panels(figure, 2)
    view.section(top, stack, view.middle, **_grey(stack))
    if view.middle:
        gathers = gathers[:, :, view.middle[1]]
    columns = ((np.arange(_PLACES) + 0.5) * gathers.shape[-1] / _PLACES).astype(int)
    # A blank column parts the gathers.
    shown = np.pad(gathers[..., columns], ((0, 1), (0, 0), (0, 0)), constant_values=np.nan)
    x, z = view.coordinates(-1), view.coordinates(0)
    extent = x[0], x[-1], 1.5 * z[-1] - z[-2] / 2, 1.5 * z[0] - z[1] / 2
    panel = shown.transpose(1, 2, 0).reshape(len(z), -1)
    bottom.imshow(panel, extent=extent, interpolation="nearest", **_grey(gathers[..., columns]))
    top.set_title("image")
    bottom.set(xlabel=view.label(-1), ylabel=view.label(0), ylim=view.limits(0)[::-1])
    bottom.set_title(f"gathers, each with offsets from {offsets[0]:.4g} to {offsets[-1]:.4g} m")
    return figure
