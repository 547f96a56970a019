"""This module puts a survey on the topography that the user has given to `init`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid
from parwri.earth.interfaces import Surface
from parwri.errors import InputError
from parwri.inputs.depths import read_depths
from parwri.inputs.traces.geometry import Recording
from parwri.io.models.formats import detect_format
from parwri.io.text.tables import find_cells
from parwri.job.earth import GridTable
from parwri.job.model import ModelTable
from parwri.start.draft import Draft, SideFile

_COLUMNS = {2: 2000, 3: 200}  # along each axis, at which the surface is looked up


def _has_no_headings(spec: ModelTable) -> bool:
    if spec.path is None or spec.model_fields_set != {"path"}:
        return False
    path = Path(spec.path)
    return detect_format(path, None) == "text" and not find_cells(path, ()).headings


def _under(recording: Recording, spec: ModelTable) -> Surface:
    stations = np.vstack([recording.survey.sources, recording.survey.receivers])
    low, high, count = stations.min(axis=0), stations.max(axis=0), _COLUMNS[stations.shape[1]]
    steps = np.maximum(high - low, 1e-3)[1:] / (count - 1)
    grid = Grid((2, *[count] * len(steps)), (1.0, *steps.tolist()), (0.0, *low[1:].tolist()))
    return Surface(grid, spec.scale * read_depths(spec, grid, recording.frame, []))


def _rows(surface: Surface) -> Real:
    """Return the surface as rows (z, [y,] x)."""
    columns = np.meshgrid(
        *map(surface.grid.coordinates, range(1, surface.grid.ndim)), indexing="ij"
    )
    return np.column_stack([each.ravel() for each in (surface.depth, *columns)])


def on_stated_surface(draft: Draft, recording: Recording) -> Recording:
    """Return the recording with its stations on a stated surface, if the headers give none."""
    survey, stated = recording.survey, draft.stated("grid.surface")
    if stated is None or survey.receivers[:, 0].any():
        return recording
    keys = {"dx": 1.0, "dz": 1.0, "surface": stated}
    spec = GridTable.model_validate(keys, context={"folder": Path()}).surface
    if not isinstance(spec, ModelTable):
        return recording
    try:
        surface = _under(recording, spec)
    except InputError as error:
        raise InputError(*(f"grid.surface: {fault}" for fault in error.faults)) from None
    # No one puts z = 0 far above all of the ground.
    if _has_no_headings(spec) and surface.depth.min() > np.ptp(surface.depth) > 0:
        surface = Surface(surface.grid, -surface.depth)
        why = (
            f"Guessed: the bare numbers in {Path(str(spec.path)).name} are elevations, of "
            f"{-surface.depth.max():.5g} to {-surface.depth.min():.5g} m, so z is minus that."
        )
        draft.withdraw("grid.surface")
        draft.add("grid", why, surface=SideFile.of_depths("ground", _rows(surface)))
    burial = float(np.median(survey.sources[:, 0]))
    if burial > 0 and recording.options.source_depth is None:
        draft.add(
            "data", "The shots keep the headers' depth under the surface.", source_depth=burial
        )
    sources, receivers = survey.sources.copy(), survey.receivers.copy()
    sources[:, 0] += surface.at(sources[:, 1:])
    receivers[:, 0] += surface.at(receivers[:, 1:])
    return replace(recording, survey=replace(survey, sources=sources, receivers=receivers))
