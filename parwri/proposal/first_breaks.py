"""The picks of a proposal, and what tomography makes of them."""

import tempfile
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.inputs.picks import draw_picks, write_picks
from parwri.inputs.problem import Problem, prepare
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.picking import Picked, pick_first_breaks
from parwri.methods.tomography.method import Tomogram, Tomography
from parwri.methods.tomography.picks import Picks
from parwri.parallel.comm import Comm
from parwri.parallel.sharing import Sharing, led_by_root
from parwri.proposal.draft import Draft, SideFile
from parwri.proposal.profile import TimeCurve

_ITERATIONS = 14  # of a trial


def drafted(draft: Draft, world: Comm) -> Problem:
    """The job so far, with a tomography as its one stage. Collective."""

    def read(sharing: Sharing) -> Problem:
        with tempfile.TemporaryDirectory() as folder:
            job = Path(folder) / "job.toml"
            for file in draft.files:
                file.write(file.beside(job))
            settings = [each for each in draft.settings if not each.strip().startswith("stage")]
            tree = replace(draft, settings=settings).tree(job)
            tree["stage"] = [{"method": "tomography"}]
            return prepare(tree, inverting=True, sharing=sharing)

    return led_by_root(world, read)


@dataclass(frozen=True, eq=False)
class FirstBreaks:
    """`picked` on the `recording`."""

    recording: Recording
    picked: Picked

    @cached_property
    def curve(self) -> TimeCurve:
        return TimeCurve.through(self.picked.picks)

    def earliest(self) -> Real:
        """For each of the recording's traces, the earlier of its pick and the `curve` (s)."""
        survey, picks = self.recording.survey, self.picked.picks
        distance = np.linspace(0, survey.distances.max(), 1000)
        times = np.interp(survey.distances, distance, self.curve.time(distance))
        np.minimum.at(times, picks.survey.places_in(survey), picks.time)
        return times

    def for_job(self, problem: Problem, world: Comm) -> "FirstBreaks":
        """With the job's stations. They are picked again if its grid has merged others."""
        source, survey = problem.source, problem.unpicked
        assert isinstance(source, Recording) and survey is not None
        if not np.array_equal(source.trace, self.recording.trace):
            return FirstBreaks(source, pick_first_breaks(source, survey, world))
        picks, places = self.picked.picks, self.picked.picks.survey.places_in(survey)
        kept = places >= 0
        assert picks.error is not None
        moved = Picks(survey.where(places[kept]), picks.time[kept], picks.error[kept])
        return FirstBreaks(source, replace(self.picked, picks=moved))

    def trial(
        self, problem: Problem, world: Comm, delay: float | None, error: float | None = None
    ) -> tuple[Tomogram, Tomogram, Tomography]:
        """The start and a tomogram, for picks that are `for_job`. `error` (s) replaces theirs."""
        earth, picks = problem.earth, self.picked.picks.with_error(error)
        method = Tomography(world, earth.ground, picks, earth.start.velocity, earth.limits, delay)
        first = method.first()
        return first, method.run(first, _ITERATIONS, lambda _: None), method

    def add_to(self, draft: Draft, why: str, **keys: float) -> None:
        """As the job's first stage."""
        table = SideFile("-picks.csv", partial(write_picks, self.picked.picks, self.recording))
        picture = SideFile("-picks.png", partial(draw_picks, self.picked, self.recording))
        draft.pictures.append(picture)
        comment = f"Guessed: {self.picked}. Look at their picture, and edit their table. {why}"
        draft.add_stage(comment, first=True, method="tomography", picks=table, **keys)
