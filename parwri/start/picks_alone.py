"""This module proposes a tomography for picks that come with their positions, and no traces."""

from pathlib import Path

import numpy as np

from parwri import tuning
from parwri.errors import InputError
from parwri.first_breaks.curve import TimeCurve
from parwri.first_breaks.picks import Picks
from parwri.inputs.pick_tables import pick_positions, pick_table
from parwri.job.data import ColumnFile
from parwri.parallel.comm import Comm
from parwri.start.draft import Draft, SideFile
from parwri.start.first_breaks import draft_problem, trial_tomography
from parwri.start.survey import DIVING, Extent, add_grid, station_spacing
from parwri.start.trial import Profile
from parwri.survey.geometry import Survey


def _read(path: Path, ndim: int) -> Picks:
    table = pick_table(ColumnFile(path=str(path.absolute())), ndim)
    sources, receivers = pick_positions(table)
    survey, trace = Survey.of_positions(sources, receivers)
    picks = Picks(survey, np.bincount(trace, table["time"]) / np.bincount(trace))
    picks = picks.where((picks.distances > 0) & (picks.time > 0))
    if len(np.unique(picks.distances.round(3))) < 5:
        raise InputError(f"{path}: too few different offsets to find a velocity from")
    return picks


def propose_for_picks(path: Path, settings: list[str], world: Comm) -> Draft:
    """Return a draft of the job for an .sgt file. `settings` are KEY=VALUE. Collective."""
    draft = Draft(settings)
    with world.sharing_errors():
        picks = _read(path, 2 if draft.stated("grid.dy") is None else 3)
    survey, curve = picks.survey, TimeCurve.fit(picks)
    # A shot beyond the spread shows the ground there. One within it may be buried.
    shots, spread = survey.sources[:, 1:], survey.receivers[:, 1:]
    beyond = np.any((shots < spread.min(axis=0)) | (shots > spread.max(axis=0)), axis=1)
    surface = SideFile.of_depths("ground", np.vstack([survey.receivers, survey.sources[beyond]]))
    why = "Assumed: the surface passes through the receivers, and the shots beyond them."
    draft.add("grid", why, surface=surface)
    ground, profile = float(survey.receivers[:, 0].max()), Profile.of_curve(curve)
    table = {"path": str(path)}

    def lay_out(profile: Profile, depth: float) -> None:
        extent, step = Extent(survey, ground + depth), station_spacing(survey) / 4
        # The grid is laid out as for waves of 1 m/s, whose frequency gives that step.
        finest = 1 / (tuning.MESH_POINTS * step)
        frequency = extent.affordable_frequency(1.0, finest / 1e3, finest)
        why = "The spacing is a quarter of the receivers', if that is affordable."
        add_grid(draft, extent, 1.0, frequency, "the depth that their rays reach", why)
        profile.add_to(draft)

    lay_out(profile, DIVING * curve.reach)
    problem = draft_problem(draft, world, picks=table)
    assert problem.picks is not None
    _, found, method = trial_tomography(problem, problem.picks, world, 0.0)
    profile = profile.refined(problem.earth, found, method.coverage(found))
    lay_out(profile, max(1.3 * profile.depths[-1], DIVING * curve.reach / 2))
    why = f"A trial tomography misses the picks by a median of {1e3 * found.miss:.2g} ms."
    draft.add_stage(why, method="tomography", picks=table)
    return draft
