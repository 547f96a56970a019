"""A proposal as a job file, whose comments say how each value was found."""

import json
import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from parwri.proposal.propose import Proposal, to_digits
from parwri.proposal.search import SEA

_DOUBTFUL = 0.5  # the agreement under which many first arrivals are a quarter cycle off
_ITERATIONS = 30, 20  # the first batch has the furthest to go


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _relative(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With its paths as seen from `folder`."""

    def moved(key: str, value: Any) -> Any:
        if key == "path":
            return os.path.relpath(
                Path(value).parent.resolve() / Path(value).name, folder.resolve()
            )
        return _relative(value, folder) if isinstance(value, dict) else value

    return {key: moved(key, value) for key, value in table.items() if value is not None}


Section = list[tuple[str, dict[str, Any]]]  # comments, each with the keys that it explains


def _grid(found: Proposal) -> Section:
    grid, free = found.grid, found.trend.free_surface
    keys = {f"d{a}": h for a, h in zip(grid.names, grid.spacing, strict=True)}
    extent: dict[str, Any] = {f"n{a}": n for a, n in zip(grid.names, grid.shape, strict=True)}
    extent |= {f"{a}0": float(x) for a, x in zip(grid.names, grid.origin, strict=True)}
    top: tuple[str, dict[str, Any]] = (
        f"Guessed: the nearest traces agree better {'with' if free else 'without'} a free surface.",
        {"free_surface": free},
    )
    if found.land:
        top = "Guessed: this is land, and the stations lie on its surface.", {"surface": "stations"}
    return [
        (f"Five nodes in the shortest wavelength at {found.frequencies[-1]:g} Hz.", keys),
        (
            "The grid holds the stations, and a third of the longest offset in depth.",
            extent,
        ),
        top,
    ]


def _model(found: Proposal, soundings: str) -> Section:
    trend, (lower, upper) = found.trend, found.bounds
    profile = np.transpose(trend.rock(np.linspace(0, 1, 7) ** 1.5))
    start: dict[str, Any] = {"profile": [[to_digits(x, 4) for x in row] for row in profile]}
    doubt = " That is poor, so the start may be cycle-skipped: compare it with what you know." * (
        found.agreement < _DOUBTFUL
    )
    section: Section = [
        (
            f"Guessed: a start from {trend.top:.0f} to {trend.bottom:.0f} m/s, by a search in 1D. "
            f"Its first arrivals agree with the data's to {found.agreement:.0%}.{doubt}",
            {"start": start | ({"below_surface": True} if found.land else {})},
        ),
        (
            f"Guessed: bounds of {lower:g} and {upper:g} m/s, which leave room around the start"
            f"{' and for salt' * bool(trend.floor)}. Tighter ones help, if you know the rocks.",
            {"bounds": found.bounds},
        ),
    ]
    if not trend.floor:
        return section
    floor: str | float = to_digits(trend.floor)
    why = f"Guessed: a flat sea floor at {floor:g} m, from the echoes in the nearest traces."
    if len(found.recording.soundings):
        floor, why = "headers", "The sea floor comes from the water depths in the trace headers."
    elif found.soundings is not None:
        floor, (_, z) = soundings, found.soundings.T
        why = (
            f"Guessed: a sea floor at {z.min():.0f} to {z.max():.0f} m, from the echoes in the "
            "nearest traces. Real soundings would be better."
        )
    density = (
        ("Guessed: the rock has the density of Gardner's rule.", {"density": "gardner"})
        if trend.dense
        else ("Guessed: the echoes show no jump in density.", {"density": 1000.0})
    )
    water = f"Assumed: the water has {SEA:g} m/s.", {"water_velocity": SEA}
    return [*section, (why, {"sea_floor": floor}), water, density]


def sections(found: Proposal, target: Path, soundings: str) -> list[tuple[str, Section]]:
    """For a job at `target`, beside a file of that name for any `soundings`."""
    band, frequencies, options = found.band, found.frequencies, found.recording.options
    data = _relative(options.model_dump(exclude_unset=True), target.parent)
    stages: list[Section] = [
        [
            (
                f"Guessed: the signal runs from {band.lowest:.3g} to {band.highest:.3g} Hz, and is "
                f"strongest at {band.peak:.3g} Hz. The lowest frequencies come first, since they "
                "are the least likely to be cycle-skipped.",
                {"frequencies": frequencies[:2], "iterations": _ITERATIONS[0]},
            )
        ],
        [
            (
                "For more detail, add higher frequencies and make the grid finer in proportion.",
                {"frequencies": frequencies[2:], "batch": 2, "iterations": _ITERATIONS[1]},
            )
        ],
    ]
    tables = [("[grid]", _grid(found)), ("[model]", _model(found, soundings))]
    if found.land:
        data |= {f"{s}_depth": 0.0 for s in ("source", "receiver") if f"{s}_z" not in data}
        why = (
            "Assumed: vertical forces and geophones. Ground roll is not modelled, so mute it, and "
            "prefer a start from first-break picks."
        )
        tables.append(("[survey]", [(why, {"source": "vertical", "component": "vertical"})]))
    tables.append(
        ("[data]", [("The positions come from the data, and the wavelet is estimated.", data)])
    )
    return tables + [("[[stage]]", stage) for stage in stages[: 1 + (len(frequencies) > 2)]]


def job_text(tables: list[tuple[str, Section]]) -> str:
    lines = [
        "# Written by `parwri init`. Check what it guessed, and then run it with `parwri run`."
    ]
    for title, section in tables:
        lines += ["", title]
        for comment, keys in section:
            lines += textwrap.wrap(comment, 100, initial_indent="# ", subsequent_indent="# ")
            lines += [f"{key} = {_toml(value)}" for key, value in keys.items()]
    return "\n".join(lines) + "\n"
