"""This module turns first-break picks into a 1D velocity profile and a trial tomogram."""

import tempfile
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.first_breaks.curve import TimeCurve
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.tomography import Tomogram, Tomography
from parwri.inputs.pick_tables import write_picks
from parwri.inputs.picks import Picked, draw_picks, pick_first_breaks, picture_suffixes
from parwri.inputs.problem import Problem, prepare
from parwri.inputs.traces.geometry import Recording
from parwri.parallel.comm import Comm, Sharing, led_by_root
from parwri.start.draft import Draft, SideFile

_ITERATIONS = 14  # of the trial tomography


def draft_problem(draft: Draft, world: Comm, **keys: object) -> Problem:
    """Prepare the job so far, with a tomography of these `keys` as its only stage. Collective."""

    def read(sharing: Sharing) -> Problem:
        with tempfile.TemporaryDirectory() as folder:
            job = Path(folder) / "job.toml"
            for file in draft.tables_beside:
                file.write(file.beside(job))
            settings = [each for each in draft.settings if not each.strip().startswith("stage")]
            tree = replace(draft, settings=settings).tree(job)
            tree["stage"] = [{"method": "tomography", **keys}]
            return prepare(tree, inverting=True, sharing=sharing)

    return led_by_root(world, read)


def trial_tomography(
    problem: Problem, picks: Picks, world: Comm, delay: float | None, triggers: bool = False
) -> tuple[Tomogram, Tomogram, Tomography]:
    """Return the starting tomogram, the final one, and the method that led to it. Collective."""
    earth = problem.earth
    method = Tomography(
        world, earth.ground, picks, earth.start.velocity, earth.limits, delay, triggers
    )
    first = method.first()
    return first, method.run(first, _ITERATIONS, lambda _: None), method


@dataclass(frozen=True, eq=False)
class FirstBreaks:
    """This holds a recording together with the first breaks that were picked on it."""

    recording: Recording
    picked: Picked

    @cached_property
    def curve(self) -> TimeCurve:
        return TimeCurve.fit(self.picked.picks)

    def earliest(self) -> Real:
        """Return, for each trace, the earlier of its pick and the fitted curve (s)."""
        survey, picks = self.recording.survey, self.picked.picks
        distance = np.linspace(0, survey.distances.max(), 1000)
        times = np.interp(survey.distances, distance, self.curve.time(distance))
        np.minimum.at(times, picks.survey.places_in(survey), picks.time)
        return times

    def for_job(self, problem: Problem, world: Comm) -> "FirstBreaks":
        """Return the picks at the job's stations. Pick again if its grid merges other traces."""
        source, survey = problem.source, problem.unpicked
        assert isinstance(source, Recording) and survey is not None
        if not np.array_equal(source.trace, self.recording.trace):
            return FirstBreaks(source, pick_first_breaks(source, survey, world))
        picks, places = self.picked.picks, self.picked.picks.survey.places_in(survey)
        kept = places >= 0
        assert picks.error is not None
        moved = Picks(survey.where(places[kept]), picks.time[kept], picks.error[kept])
        dropped = self.picked.dropped
        places = dropped.survey.places_in(survey)
        dropped = Picks(survey.where(places[places >= 0]), dropped.time[places >= 0])
        return FirstBreaks(source, replace(self.picked, picks=moved, dropped=dropped))

    def add_to(self, draft: Draft, why: str, **keys: float) -> None:
        """Add a tomography of these picks to the draft, as its first stage.

        Picks that the user has stated take their place, and get none of the `keys`.
        """
        if any(draft.stated(key) for key in ("stage.picks", "stage.0.picks", "stage[0].picks")):
            draft.add_stage("The picks are taken as they are.", first=True, method="tomography")
            return
        table = SideFile("-picks.csv", partial(write_picks, self.picked.picks, self.recording))
        for suffix in picture_suffixes(self.recording.survey):
            draft.pictures.append(
                SideFile(f"-picks{suffix}", partial(draw_picks, self.picked, self.recording))
            )
        draft.warnings += self.picked.warnings
        comment = f"Guessed: {self.picked}. Check their figure, and correct their table. {why}"
        draft.add_stage(comment, first=True, method="tomography", picks=table, **keys)
