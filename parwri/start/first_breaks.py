"""This module turns first-break picks into a 1D velocity profile and a trial tomogram."""

import tempfile
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from parwri.arrays import Real
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.tomography import Tomogram, Tomography
from parwri.inputs.picks import Picked, draw_picks, pick_first_breaks, write_picks
from parwri.inputs.problem import Problem, prepare
from parwri.inputs.traces.geometry import Recording
from parwri.parallel.comm import Comm, Sharing, led_by_root
from parwri.start.draft import Draft, SideFile

_TERMS, _ROUNDS, _MOST_PICKS = 10, 6, 5000  # the time curve's terms, reweightings and picks
_ITERATIONS = 14  # of the trial tomography


@dataclass(frozen=True, eq=False)
class TimeCurve:
    """This is the traveltime curve t(r) = `delay` + Σ slowness × length × (1 − exp(−r / length)).

    It is concave, like the first arrival over any flat layers. `reach` is the longest distance (m).
    """

    delay: float
    slownesses: Real
    lengths: Real
    reach: float

    @classmethod
    def fit(cls, picks: Picks) -> "TimeCurve":
        """Fit the curve by least absolute values, with extra weight on the near offsets."""
        order = np.lexsort((picks.time, picks.distances))[:: len(picks.time) // _MOST_PICKS + 1]
        distance, time = picks.distances[order], picks.time[order]
        reach = float(distance.max())
        # A bend before the nearest picks could not be told from a delay.
        nearest = min(2 * float(np.quantile(distance, 0.03)), reach / 2)
        lengths = np.append(np.geomspace(max(nearest, reach / 500), reach, _TERMS), 1e6 * reach)
        terms = -lengths * np.expm1(-distance[:, None] / lengths) / reach
        terms = np.column_stack([terms, np.ones(len(time)), -np.ones(len(time))])
        weights = nearness = (distance + nearest) ** -0.5
        for _ in range(_ROUNDS):
            found = nnls(terms * weights[:, None], time * weights, maxiter=100 * _TERMS)[0]
            misses = np.abs(time - terms @ found) + 1e-3 * np.ptp(time) + 1e-300
            weights = nearness / np.sqrt(misses)
        return cls(float(found[-2] - found[-1]), found[:-2] / reach, lengths, reach)

    def time(self, distance: Real) -> Real:
        """Return the traveltime (s), including the delay."""
        terms = self.lengths * np.expm1(-distance[:, None] / self.lengths)
        return self.delay - terms @ self.slownesses

    def speed(self, distance: Real) -> Real:
        """Return the apparent velocity (m/s), capped at twenty times that at zero offset."""
        slowness = np.exp(-distance[:, None] / self.lengths) @ self.slownesses
        return 1 / np.maximum(slowness, self.slownesses.sum() / 20 + 1e-300)

    def profile(self) -> tuple[Real, Real]:
        """Return depths (m) and velocities (m/s) from the Herglotz-Wiechert integral."""
        # The farthest picks are left out, because they are few and come from the line's ends alone.
        distance = 0.6 * self.reach * np.linspace(0, 1, 400) ** 2
        speed = self.speed(distance)
        integrand = np.arccosh(np.maximum(speed[:, None] / speed, 1))
        return integrand @ np.gradient(distance) / np.pi, speed


def draft_problem(draft: Draft, world: Comm) -> Problem:
    """Prepare the job drafted so far, with tomography as its only stage. Collective."""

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
        return FirstBreaks(source, replace(self.picked, picks=moved))

    def run_tomography(
        self, problem: Problem, world: Comm, delay: float | None, error: float | None = None
    ) -> tuple[Tomogram, Tomogram, Tomography]:
        """Return the starting tomogram, the final one, and the method that led to it.

        The picks must come from `for_job`. A given `error` (s) replaces their own errors.
        """
        earth, picks = problem.earth, self.picked.picks.with_error(error)
        method = Tomography(world, earth.ground, picks, earth.start.velocity, earth.limits, delay)
        first = method.first()
        return first, method.run(first, _ITERATIONS, lambda _: None), method

    def add_to(self, draft: Draft, why: str, **keys: float) -> None:
        """Add a tomography of these picks to the draft, as its first stage."""
        table = SideFile("-picks.csv", partial(write_picks, self.picked.picks, self.recording))
        picture = SideFile("-picks.png", partial(draw_picks, self.picked, self.recording))
        draft.pictures.append(picture)
        comment = f"Guessed: {self.picked}. Check their figure, and correct their table. {why}"
        draft.add_stage(comment, first=True, method="tomography", picks=table, **keys)
