"""What kind of survey the headers describe, and the axes that suit it."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy.spatial import ConvexHull

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.traces.geometry import Recording, scan
from parwri.job.data import DataTable, Headers
from parwri.parallel.sharing import Sharing
from parwri.physics.survey import Survey
from parwri.proposal.draft import Draft, to_digits

Shape = Literal["line", "swath", "nodes", "well", "ring"]
_WORDS = {
    "line": "a 2D line",
    "swath": "a 3D swath",
    "nodes": "3D, with few receivers under many shots",
    "well": "a survey in wells",
    "ring": "a ring of transducers",
}


def _on_map(survey: Survey) -> Real:
    """Rows (north, east) of all stations."""
    return np.vstack([survey.sources, survey.receivers])[:, 1:]


def _is_ring(survey: Survey) -> bool:
    """At one height, and all round a centre from which they keep nearly one distance."""
    if np.ptp(np.r_[survey.sources[:, 0], survey.receivers[:, 0]]) or len(survey.receivers) < 12:
        return False
    points = _on_map(survey)
    north, east = (points - (points.min(axis=0) + points.max(axis=0)) / 2).T
    radius, angle = np.hypot(north, east), np.sort(np.arctan2(north, east))
    gap = np.diff(angle, append=angle[0] + 2 * np.pi).max()
    return bool(radius.min() > 0.6 * radius.max() and gap < np.pi / 4)


def in_well(points: Real) -> bool:
    return bool(np.ptp(points[:, 0]) > np.ptp(points[:, 1:], axis=0).max())


def _covers_an_area(survey: Survey) -> bool:
    """Whether a gather's stations lie side by side, or too far aside to be moved onto one line."""
    points = _on_map(survey)
    across, along = np.linalg.eigh(np.cov(points.T))[1].T
    some = survey.where(slice(None, None, survey.count // 20_000 + 1))
    paths = some.receivers[some.receiver, 1:] - some.sources[some.shot, 1:]
    offsets = np.linalg.norm(paths, axis=1)
    if np.median(offsets - np.abs(paths @ along)) > 0.05 * np.median(offsets):
        return True
    for gathers in (survey, survey.swapped()):
        own = gathers.receivers[gathers.receivers_of(int(np.argmax(gathers.folds()[0]))), 1:]
        steps = np.diff(own[np.argsort(own @ along, kind="stable")], axis=0)
        if len(steps) >= 4:
            aside, ahead = (np.mean(np.abs(steps @ axis)) for axis in (across, along))
            if aside > max(ahead, 0.02 * offsets.max()):
                return True
    return False


def _frame(points: Real) -> dict[str, Any]:
    """The corner and the azimuth of the least rectangle that holds the `points` (north, east)."""
    centred = points - points.mean(axis=0)
    hull = centred[ConvexHull(centred, qhull_options="QJ").vertices]
    edges = hull - np.roll(hull, 1, axis=0)

    def axes(azimuth: float) -> Real:
        """Columns: the directions of x and of y."""
        north, east = np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))
        return np.array([[north, east], [east, -north]])

    def sides(azimuth: float) -> Real:
        return np.ptp(hull @ axes(azimuth), axis=0)

    azimuths = np.degrees(np.arctan2(edges[:, 1], edges[:, 0])) % 90
    best = min(azimuths, key=lambda azimuth: sides(azimuth).prod())
    azimuth = round(float(best + 90 * np.argmax(sides(best))), 2)  # x is the longer side
    if sides(90).prod() <= 1.05 * sides(azimuth).prod():
        azimuth = 90.0
    north, east = axes(azimuth) @ (points @ axes(azimuth)).min(axis=0)
    digits = 3 - int(np.log10(sides(azimuth).max()))
    return {"origin": (round(float(east), digits), round(float(north), digits)), "azimuth": azimuth}


def _in_plane(headers: Headers) -> Headers:
    """With y for the depth."""
    moved: dict[str, int | str] = {}
    for end in ("source", "receiver"):
        moved[f"{end}_depth"] = getattr(headers, f"{end}_y")
        moved[f"{end}_y"] = moved[f"{end}_elevation"] = 0
    return headers.model_copy(update=moved)


def _shape(recording: Recording, draft: Draft) -> Shape:
    survey = recording.survey
    if survey.kinds[1] == "pressure" and _is_ring(survey):
        return "ring"
    if in_well(survey.receivers) or in_well(survey.sources):
        return "well"
    if draft.stated("grid.dy") is None and not _covers_an_area(survey):
        return "line"
    return "nodes" if 4 * len(survey.receivers) < len(survey.sources) else "swath"


def _check(recording: Recording) -> None:
    survey, path = recording.survey, recording.options.path
    if survey.kinds[1] not in ("pressure", "vertical"):
        raise InputError(
            f"{path}: init needs hydrophones or vertical geophones, and these record "
            f"{survey.kinds[1]} motion. Choose others by --set data.component=vertical"
        )
    if len(np.unique((survey.distances / survey.distances.max()).round(4))) < 5:
        raise InputError(f"{path}: too few different offsets to find a velocity from")


def recognise(options: DataTable, draft: Draft, sharing: Sharing) -> tuple[Shape, Recording]:
    """The recording is on the axes of the job, whose [data] the `draft` gets."""
    on_map = scan(options, 3, sharing=sharing)
    shape, survey, found = _shape(on_map, draft), on_map.survey, dict[str, Any]()
    why = f"Guessed from the positions: this is {_WORDS[shape]}."
    in_3d = shape in ("swath", "nodes") or (shape == "well" and _covers_an_area(survey))
    if shape == "ring":
        if options.sources or options.receivers:
            raise InputError(
                f"{options.path}: the stations form a ring in x and y. For a 2D job in its plane, "
                "give y as z in the tables, or as `headers.source_depth` and `receiver_depth`"
            )
        found["headers"] = _in_plane(options.headers)
        why += " The grid lies in its plane, so its z is the headers' y."
    elif in_3d and options.azimuth is None and options.origin is None:
        found = _frame(_on_map(survey))
        why += " The grid's x runs along it."
    # Within a hundredth of the spread, the source positions of one record are one shot.
    cell = 0.01 * float(survey.distances.max())
    recording = scan(options.model_copy(update=found), 3 if in_3d else 2, cell, sharing)
    _check(recording)
    stated = options.model_dump(exclude_unset=True)
    kept = {key: value for key, value in stated.items() if key not in found}
    draft.add("data", "The positions come from the data.", **kept)
    draft.add("data", why, **recording.options.model_dump(include=set(found), exclude_unset=True))
    if "taper" in stated:
        return shape, recording
    taper = to_digits(recording.duration / 8, 2)
    draft.add("data", "The records' ends are faded.", taper=taper)
    return shape, replace(recording, options=recording.options.model_copy(update={"taper": taper}))
