"""Draw and describe what a land line's report holds: its sections, its picks and its mean Vs."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import maximum_filter

from parwri.arrays import Mask, Real
from parwri.dispersion.images import Image
from parwri.plot.dispersion import comparison_figure
from parwri.plot.models import View
from parwri.result import Result

_MOST_CURVES = 40
_MATCHED = 0.1  # Waves count as explained where the two ridges differ by less than this share.
_MOST = 0.75
_VS30 = 30.0  # m


def _images(result: Result) -> tuple[Image, Image]:
    arrays = result.arrays
    recorded, predicted = (Image.restored(arrays, name) for name in ("recorded", "predicted"))
    return recorded, predicted


def dispersion_figure(result: Result) -> Figure:
    return comparison_figure(*_images(result))


def resolved_depth(result: Result) -> float | None:
    """Return half the length (m) of the longest surface wave that the result explains."""
    if "dispersion/recorded" not in result.arrays:
        return None
    recorded, predicted = _images(result)
    matched = (np.abs(predicted.ridge / recorded.ridge - 1) < _MATCHED)[recorded.clear]
    lengths = (recorded.ridge / recorded.frequency)[recorded.clear]
    order = np.argsort(lengths)
    # One long wave may match by chance, so most of the shorter ones must do so too.
    most = np.cumsum(matched[order]) >= _MOST * (1 + np.arange(len(order)))
    return float(lengths[order][most & matched[order]].max(initial=0) / 2)


def _cover(result: Result, view: View) -> Real:
    surface = result.arrays.get("surface", np.full(view.grid.shape[1:], view.grid.origin[0]))
    return np.subtract.outer(view.grid.coordinates(0), surface)


def _under_the_spread(result: Result, view: View) -> Mask:
    x, (first, last) = (
        view.grid.coordinates(-1),
        np.quantile(result.arrays["survey/receivers"][:, -1], [0, 1]),
    )
    return (x > first - view.grid.spacing[-1]) & (x < last + view.grid.spacing[-1])


def seen(result: Result, name: str) -> Mask:
    """Mark the nodes at which the data say something of the model `name`."""
    view, depth = View(result), resolved_depth(result)
    if name == "velocity" and "tomography/rays" in result.arrays:
        # A ray feels the cells beside it, and the slow ground between the rays is felt too.
        crossed = maximum_filter(result.arrays["tomography/rays"] > 0, 3)
        return np.logical_or.accumulate(crossed[::-1])[::-1]
    if depth is None:
        return np.ones(view.grid.shape, bool)
    return (_cover(result, view) <= depth) & _under_the_spread(result, view)


def mean_vs(result: Result, depth: float) -> float:
    """Return the `depth` (m) over a shear wave's time to it, in the mean under the spread."""
    view, levels = View(result), depth * (np.arange(200) + 0.5) / 200
    cover, vs = _cover(result, view), result.arrays["vs"]
    slownesses = [
        np.interp(levels, cover[cover[:, x] >= 0, x], 1 / vs[cover[:, x] >= 0, x])
        for x in np.flatnonzero(_under_the_spread(result, view))
    ]
    return float(1 / np.mean(slownesses))


def _section(axes: Any, result: Result, name: str, label: str) -> None:
    view, model = View(result), result.velocity if name == "velocity" else result.arrays[name]
    shown = view.ground(np.where(seen(result, name), model, np.nan))
    if not np.isfinite(shown).any():
        axes.set_title(f"The data resolve no {label}")
        return
    image = view.section(
        axes, shown, view.middle, cmap="turbo", aspect="auto", interpolation="nearest"
    )
    cut = shown if view.middle is None else shown[:, view.middle[1]]
    levels = MaxNLocator(7).tick_values(np.nanmin(shown), np.nanmax(shown))
    if np.isfinite(cut).any() and np.nanmax(cut) > np.nanmin(cut):
        lines = axes.contour(
            view.coordinates(-1), view.coordinates(0), cut, levels, colors="k", linewidths=0.4
        )
        axes.clabel(lines, fontsize="x-small", fmt="%g")
    for key, style, colour in (("receivers", "v", "k"), ("sources", "*", "r")):
        places = (
            result.arrays.get(f"tomography/{key}", result.arrays[f"survey/{key}"]) / view.metres
        )
        if view.middle is None:
            axes.plot(
                places[:, -1], places[:, 0], style, color=colour, ms=5, clip_on=False, label=key
            )
    deepest = np.flatnonzero(np.isfinite(shown).reshape(len(shown), -1).any(axis=1))[-1]
    axes.set_ylim(view.coordinates(0)[min(deepest + 2, len(shown) - 1)], None)
    axes.yaxis.set_major_formatter(lambda z, _: f"{0 - z:g}")
    axes.set(ylabel=f"elevation ({view.unit})", title=label)
    axes.figure.colorbar(image, ax=axes, label="m/s")


def section_figure(result: Result) -> Figure:
    """Draw Vp and any Vs with elevations, stations and contours, where the data see them."""
    names = {"velocity": "Vp"} | ({} if result.vs is None else {"vs": "Vs"})
    figure = Figure(figsize=(12, 0.4 + 3.8 * len(names)), layout="constrained")
    for axes, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
        _section(axes, result, name, names[name])
    return figure


def _residuals(result: Result) -> Real:
    """Return each pick less the time (s) in the result, or else in the tomogram."""
    picks = result.arrays["tomography/picks"]
    return result.arrays.get("picks/residual", picks[:, 2] - picks[:, 3])


def curves_figure(result: Result) -> Figure:
    """Draw the picks and the result's first arrivals against the receivers' x, shot by shot."""
    arrays, view = result.arrays, View(result)
    shot, receiver, picked, _ = arrays["tomography/picks"].T
    sources, receivers = (arrays[f"tomography/{key}"] for key in ("sources", "receivers"))
    sources, receivers = sources[shot.astype(int) - 1], receivers[receiver.astype(int) - 1]
    along, label = receivers[:, -1], view.label(-1)
    if view.middle is not None or np.ptp(receivers[:, 0]) > np.ptp(along):
        along, label = np.linalg.norm(receivers - sources, axis=1), f"distance ({view.unit})"
    figure, shots = Figure(figsize=(12, 6), layout="constrained"), np.unique(shot)
    axes, predicted = figure.subplots(), picked - _residuals(result)
    for number, each in enumerate(shots[:: len(shots) // _MOST_CURVES + 1]):
        own, colour = np.flatnonzero(shot == each), colormaps["tab10"](number % 10)
        own = own[np.argsort(along[own])]
        axes.plot(along[own] / view.metres, 1e3 * picked[own], ".", ms=4, color=colour)
        axes.plot(along[own] / view.metres, 1e3 * predicted[own], lw=0.8, color=colour)
    axes.set(xlabel=label, ylabel="time (ms)", title="Dots are picks, and lines the result's times")
    return figure


def _of_the_picks(result: Result) -> list[tuple[str, str]]:
    arrays, residual = result.arrays, _residuals(result)
    rows = [
        ("Picks", f"{len(residual)}"),
        ("Their rms miss", f"{1e3 * np.sqrt(np.mean(residual**2)):.3g} ms"),
    ]
    if "tomography/errors" in arrays:
        rows.append(
            (
                "χ², which is 1 if they are met to their errors",
                f"{np.mean((residual / arrays['tomography/errors']) ** 2):.2f}",
            )
        )
    if np.isfinite(left_out := float(arrays.get("tomography/left_out", np.nan))):
        rows.append(
            (
                "Median miss of the picks that were held out of the tomography",
                f"{1e3 * left_out:.3g} ms",
            )
        )
    if "tomography/sources" in arrays:
        numbers = np.setdiff1d(
            1 + np.arange(len(arrays["tomography/sources"])), arrays["tomography/picks"][:, 0]
        )
        listed = ", ".join(map(str, numbers[:30])) + ", …" * (len(numbers) > 30)
        rows.append(("Shots that are left out, with no picks", listed or "none"))
    return rows


def figures_of_merit(result: Result) -> list[tuple[str, str]]:
    """Return the name and the value of each figure that a refraction or an MASW report states."""
    rows = _of_the_picks(result) if "tomography/picks" in result.arrays else []
    if (depth := resolved_depth(result)) is None:
        return rows
    recorded, predicted = _images(result)
    if recorded.clear.any():
        rows.append(
            ("Median miss of the recorded phase velocities", f"{recorded.miss(predicted):.1%}")
        )
    rows.append(("Depth that the surface waves resolve", f"{depth:.3g} m"))
    if depth >= _VS30:
        rows.append(("Vs30", f"{mean_vs(result, _VS30):.0f} m/s"))
    elif depth > 0:
        value = f"{mean_vs(result, depth):.0f} m/s. Vs30 would need longer waves."
        rows.append(("Time-averaged Vs to that depth", value))
    return rows
