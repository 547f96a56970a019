"""This module proposes a first job for land data: tomography, and then the early arrivals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Real
from parwri.first_breaks.curve import TimeCurve
from parwri.first_breaks.tomography import Tomogram
from parwri.inputs.ground_roll import GroundRoll
from parwri.inputs.traces.editing import name_stations
from parwri.inputs.traces.geometry import Recording
from parwri.parallel.comm import Comm
from parwri.start.draft import Draft, SideFile, to_digits
from parwri.start.first_breaks import FirstBreaks, draft_problem, trial_tomography
from parwri.start.survey import DIVING, Extent, add_grid, in_well, stated_frequencies
from parwri.start.trial import Profile
from parwri.survey.geometry import Survey

# The lowest frequency, and the least and the greatest value of the highest, as multiples of the
# first breaks' dominant frequency. Lower frequencies are mostly noise and ground roll.
_BAND, _FREQUENCIES = (0.5, 0.75, 1.0), 3
# The window before and after the first break, in periods of the middle frequency, and the damping
# at its end, which leaves a twentieth of the amplitude.
_BEFORE, _AFTER, _NEPERS = 1.3, 5.0, 3.0


def _burial(survey: Survey) -> Real:
    """Return the depth (m) of each source below the surface through its two nearest receivers."""
    receivers, sources = survey.receivers, survey.sources
    apart, near = KDTree(receivers[:, 1:]).query(sources[:, 1:], [1, 2])
    weights = 1 / (apart + 1e-9)
    return sources[:, 0] - np.sum(receivers[near, 0] * weights, axis=1) / weights.sum(axis=1)


def add_stations(draft: Draft, recording: Recording, wavelength: float) -> float:
    """Add the surface and the kinds of station to the draft. Return its greatest depth (m)."""
    survey, options = recording.survey, recording.options
    stated = "vertical" in (survey.kinds[1], options.component)
    geophones = "As stated: " if stated else "Assumed: "
    draft.add("survey", f"{geophones}the receivers are vertical geophones.", component="vertical")
    if in_well(survey.receivers):
        ground = SideFile.of_depths("ground", survey.sources)
        draft.add("grid", "The surface passes through the sources.", surface=ground)
        why = "Assumed: the sources are vertical forces, and stand on the ground."
        draft.add("survey", why, source="vertical")
        return float(survey.sources[:, 0].max())
    given = draft.has_surface and draft.stated("grid.surface") != "stations"
    if not draft.has_surface and draft.stated("grid.free_surface") is None:
        why = "Guessed: this is a land survey, and the receivers lie on the surface."
        draft.add("grid", why, surface="stations")
    burial = _burial(survey) if options.source_depth is None else np.array([options.source_depth])
    # On a crooked line, stations at one x differ in height without being buried.
    depth = float(np.median(burial))
    if burial.min() > max(depth / 4, 1e-6 * wavelength):
        why = f"Guessed: explosions, since the headers bury the shots by about {depth:.3g} m."
        draft.add("survey", why, source="pressure")
    else:
        draft.add("survey", "Assumed: the sources are vertical forces.", source="vertical")
        placed = options.source_z is not None or options.source_depth is not None
        if not placed and (given or np.quantile(np.abs(burial), 0.8) < wavelength / 10):
            draft.add(
                "data", "The shots lie on the same surface as the receivers.", source_depth=0.0
            )
    if options.receiver_z is None and options.receiver_depth is None:
        draft.add("data", "The receivers stay on the surface on any grid.", receiver_depth=0.0)
    return float(survey.receivers[:, 0].max())


def _add_early_arrivals(
    draft: Draft,
    frequencies: list[float],
    roll: GroundRoll | None,
    curve: TimeCurve,
    survey: Survey,
) -> None:
    period = 1 / np.sqrt(min(frequencies) * max(frequencies))
    distance = np.linspace(0, curve.reach, 500)
    after, nearest_offset = _AFTER * period, curve.speed(distance[:1])[0] * period
    why = "Traces within a wavelength of the source are left out. No ground roll was found."
    if roll is not None:
        # On a short line the window shrinks, so that half of the traces stay clear of the roll.
        clear = distance / roll.speed - (curve.time(distance) - curve.delay)
        at_median = np.interp(np.median(survey.distances), distance, clear)
        after = float(np.clip(at_median, 2 * period, after))
        nearest_offset = max(nearest_offset, distance[clear < after].max())
        why = "Traces whose window would hold ground roll are left out."
    if np.mean(survey.offsets > nearest_offset) < 0.1:
        draft.add("data", "Guessed: the spread is too short for waveforms to add to the picks.")
        return
    draft.add("survey", why, offsets=[to_digits(nearest_offset, 2), to_digits(2 * curve.reach, 1)])
    window = {"before": to_digits(_BEFORE * period, 2), "after": to_digits(after, 2)}
    why = "An acoustic model cannot explain surface waves, so only the early arrivals are used."
    draft.add("data", why, window=window)
    draft.add("survey", "The ground coupling differs by shot.", wavelet={"estimate": "each"})
    if survey.aside is not None:
        draft.add("survey", "The stations keep their crossline offsets.", point_sources=True)
    draft.add_stage(
        "This stage fits the phases of the early arrivals, and keeps fitting the picks.",
        method="early-arrivals",
        frequencies=frequencies,
        time_damping=to_digits(_NEPERS / after, 2),
    )


@dataclass(frozen=True, eq=False)
class LandTrial:
    """A trial tomogram, `found`, has checked these first `breaks` and given this `profile`.

    The `survey` has the stations at their true heights.
    """

    breaks: FirstBreaks
    profile: Profile
    found: Tomogram
    survey: Survey

    @classmethod
    def of(
        cls, draft: Draft, breaks: FirstBreaks, ground: float, roll: GroundRoll | None, world: Comm
    ) -> "LandTrial":
        """Run it on a grid of its own, under the depth `ground` (m). Collective."""
        survey, period, curve = breaks.recording.survey, breaks.picked.period, breaks.curve
        # A delay under a quarter period cannot be told from a slow near surface.
        delayed = abs(curve.delay) > period / 4 and (
            roll is None or roll.allows_a_delay(breaks.picked)
        )
        delay = to_digits(curve.delay) if delayed else 0.0
        if not delayed and not in_well(survey.receivers):
            curve = TimeCurve.fit(breaks.picked.picks, delayed=False)
        profile = Profile.of_curve(curve, in_well(survey.receivers))
        profile.add_to(draft)
        extent = Extent(survey, ground + DIVING * curve.reach)
        # Picks resolve about a quarter wavelength, so the grid is that fine if it is affordable.
        frequency = extent.affordable_frequency(profile.slowest, 1e-3 / period, 2 / period)
        add_grid(draft, extent, profile.slowest, frequency, "")
        problem = draft_problem(draft, world)
        breaks = breaks.for_job(problem, world)
        _, found, method = trial_tomography(
            problem,
            breaks.picked.picks,
            world,
            None if in_well(survey.receivers) else delay,
            triggers=True,
        )
        checked = replace(breaks, picked=breaks.picked.checked(found.residual, problem.survey))
        return cls(
            checked, profile.refined(problem.earth, found, method.coverage(found)), found, survey
        )

    def add_stage(self, draft: Draft, world: Comm) -> None:
        """Add the tomography to a draft that has its final grid. Collective."""
        found, keys = self.found, dict[str, float]()
        why = f"A trial tomography leaves a median residual of {1e3 * found.miss:.2g} ms."
        if found.delay:
            why += f" The picks have a delay of {1e3 * found.delay:.3g} ms at zero offset."
            keys["pick_delay"] = to_digits(found.delay)
        if found.triggers.any():
            named = name_stations(self.breaks.picked.picks.survey, "shot", found.triggers != 0)
            most = 1e3 * np.abs(found.triggers).max()
            why += f" The trigger is off by up to {most:.3g} ms in {named}."
            keys["triggers"] = True
        self.breaks.for_job(draft_problem(draft, world), world).add_to(draft, why, **keys)


def propose_on_land(
    draft: Draft, trial: LandTrial, ground: float, roll: GroundRoll | None, world: Comm
) -> None:
    """Add a start, bounds, a grid and stages. `ground` is the result of `add_stations`."""
    breaks, profile = trial.breaks, trial.profile
    survey, period, curve = breaks.recording.survey, breaks.picked.period, breaks.curve
    profile.add_to(draft)
    extent = Extent(trial.survey, ground + max(1.3 * profile.depths[-1], DIVING * curve.reach / 2))
    top = extent.affordable_frequency(profile.slowest, _BAND[1] / period, _BAND[2] / period)
    frequencies = [to_digits(f) for f in np.geomspace(_BAND[0] / period, top, _FREQUENCIES)]
    frequencies = stated_frequencies(draft) or frequencies
    add_grid(
        draft,
        extent,
        profile.slowest,
        max(frequencies),
        "the depth that their first arrivals reach",
    )
    trial.add_stage(draft, world)
    _add_early_arrivals(draft, frequencies, roll, curve, survey)
    if roll is not None:
        why = (
            f"Guessed: surface waves at about {roll.speed:.0f} m/s hold {roll.share:.0%} of the "
            "energy, and this job leaves them out."
        )
        if survey.sources.shape[1] == 2 and not in_well(survey.receivers):
            why += " `parwri init --elastic` writes one that finds Vs from them."
        draft.add("data", why)
