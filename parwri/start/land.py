"""This module proposes a first job for land data: tomography, and then the early arrivals."""

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Real
from parwri.inputs.earth import Earth
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import TraceIndex
from parwri.parallel.comm import Comm
from parwri.start.draft import Draft, SideFile, to_digits
from parwri.start.first_breaks import FirstBreaks, TimeCurve, draft_problem
from parwri.start.survey import DIVING, Extent, add_grid, in_well, stated_frequencies
from parwri.survey.geometry import Survey

_MARGIN = 0.1  # the fraction by which the bounds exceed the velocities along the rays
_SAMPLED_TRACES = 400  # in the search for ground roll
_ROLL_ONSET = 0.25  # the fraction of a trace's energy at which the ground roll has begun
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
    if draft.stated("grid.surface") is None and draft.stated("grid.free_surface") is None:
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
        if not placed and np.quantile(np.abs(burial), 0.8) < wavelength / 10:
            draft.add(
                "data", "The shots lie on the same surface as the receivers.", source_depth=0.0
            )
    if options.receiver_z is None and options.receiver_depth is None:
        draft.add("data", "The receivers stay on the surface on any grid.", receiver_depth=0.0)
    return float(survey.receivers[:, 0].max())


def _add_start(draft: Draft, depths: Real, speeds: Real, bounds: tuple[float, float]) -> None:
    clipped = np.clip(speeds, *bounds)
    rows = {to_digits(z): to_digits(v, 4) for z, v in zip(depths, clipped, strict=True)}
    why = (
        f"Guessed: a start from {speeds[0]:.0f} to {speeds[-1]:.0f} m/s under the surface, from "
        "the first breaks. The tomography below refines it."
    )
    draft.add("model", why, start={"profile": list(rows.items()), "below_surface": True})
    lower, upper = map(to_digits, bounds)
    why = f"Guessed: bounds of {lower:g} and {upper:g} m/s, 10% beyond what the picks show."
    draft.add("model", why, bounds=[lower, upper])


def _median_profile(earth: Earth, velocity: Real, rays: Real) -> tuple[Real, Real]:
    """Return depths below the surface (m) that the `rays` reach, and the median velocities."""
    depth = earth.grid.coordinates(0).reshape(-1, *[1] * (velocity.ndim - 1)) - earth.grid.origin[0]
    cover = depth + 0 * velocity if earth.surface is None else earth.surface.cover(earth.grid)
    met, step = (rays > 0) & (cover >= 0), earth.grid.spacing[0]
    order = np.argsort(cover[met])
    lengths = np.cumsum(rays[met][order])
    deepest = cover[met][order][np.searchsorted(lengths, 0.995 * rays[met].sum())]
    depths = max(deepest, 2 * step) * np.linspace(0, 1, 9) ** 2
    crossed = met.any(axis=0) & (cover >= 0)
    speeds = [np.median(velocity[crossed & (np.abs(cover - z) <= step)]) for z in depths]
    if depths[1] > step:
        speeds[0] = min(speeds[0], 2 * speeds[0] - speeds[1])
    return depths, np.maximum.accumulate(np.maximum(speeds, velocity[met].min()))


def ground_roll_speed(breaks: FirstBreaks) -> float | None:
    """Return the speed (m/s) of the ground roll, or None if little energy lags the picks."""
    survey, index = breaks.recording.survey, TraceIndex(breaks.recording)
    curve, period = breaks.curve, breaks.picked.period
    # Farther out, the records may end before the ground roll comes.
    near = np.flatnonzero(survey.distances <= np.median(survey.distances))
    traces = near[np.argsort(survey.distances[near], kind="stable")][
        :: len(near) // _SAMPLED_TRACES + 1
    ]
    distance, bulk = survey.distances[traces], np.zeros(len(traces))
    for each in index.read(traces):
        samples = np.nan_to_num(each.samples)
        energy = np.cumsum((samples - samples.mean(axis=1, keepdims=True)) ** 2, axis=1)
        first = np.argmax(energy > _ROLL_ONSET * energy[:, -1:], axis=1)
        bulk[each.traces] = each.delay + each.dt * first
    late = bulk > curve.time(distance) + 2 * period
    if late.mean() < 0.5:
        return None
    return float(np.median(distance[late] / (bulk[late] - curve.delay)))


def _add_early_arrivals(
    draft: Draft, frequencies: list[float], roll: float | None, curve: TimeCurve, survey: Survey
) -> None:
    period = 1 / np.sqrt(min(frequencies) * max(frequencies))
    distance = np.linspace(0, curve.reach, 500)
    after, nearest_offset = _AFTER * period, curve.speed(distance[:1])[0] * period
    why = "Traces within a wavelength of the source are left out. No ground roll was found."
    if roll is not None:
        # On a short line the window shrinks, so that half of the traces stay clear of the roll.
        clear = distance / roll - (curve.time(distance) - curve.delay)
        at_median = np.interp(np.median(survey.distances), distance, clear)
        after = float(np.clip(at_median, 2 * period, after))
        nearest_offset = max(nearest_offset, distance[clear < after].max())
        why = f"Guessed: ground roll at {roll:.0f} m/s, which is in the window of nearer traces."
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


def propose_on_land(
    draft: Draft, breaks: FirstBreaks, ground: float, roll: float | None, world: Comm
) -> None:
    """Add a start, bounds, a grid and stages, all from a tomogram on a trial grid. Collective.

    `ground` is the result of `add_stations`, and `roll` is that of `ground_roll_speed`.
    """
    recording, period, curve = breaks.recording, breaks.picked.period, breaks.curve
    survey, (depths, speeds) = recording.survey, curve.profile()
    if in_well(survey.receivers):
        depths, speeds = np.zeros(1), curve.speed(np.array([curve.reach / 2]))
    some = np.unique(np.linspace(0, len(depths) - 1, 12).astype(int))
    _add_start(draft, depths[some], speeds[some], (speeds[0] / 2, 2 * speeds[-1]))
    extent = Extent(survey, ground + DIVING * curve.reach)
    # Picks resolve about a quarter wavelength, so the trial grid is that fine if it is affordable.
    frequency = extent.affordable_frequency(speeds[0], 1e-3 / period, 2 / period)
    add_grid(draft, extent, speeds[0], frequency, "")
    trial = draft_problem(draft, world)
    # A delay under a quarter period cannot be told from a slow near surface.
    delay = to_digits(curve.delay) if abs(curve.delay) > period / 4 else 0.0
    breaks = breaks.for_job(trial, world)
    _, found, method = breaks.run_tomography(
        trial, world, None if in_well(survey.receivers) else delay
    )

    rays = method.coverage(found)
    crossed = found.velocity[(rays > 0) & trial.earth.limits.free]
    slowest, fastest = np.quantile(crossed, [0.01, 0.99])
    # A smooth tomogram underestimates the apparent velocity of the far arrivals.
    bounds = (1 - _MARGIN) * slowest, (1 + _MARGIN) * max(fastest, speeds[-1])
    depths, speeds = _median_profile(trial.earth, found.velocity, rays)
    _add_start(draft, depths, speeds, bounds)
    extent = Extent(survey, ground + max(1.3 * depths[-1], DIVING * curve.reach / 2))
    top = extent.affordable_frequency(slowest, _BAND[1] / period, _BAND[2] / period)
    frequencies = [to_digits(f) for f in np.geomspace(_BAND[0] / period, top, _FREQUENCIES)]
    frequencies = stated_frequencies(draft) or frequencies
    add_grid(draft, extent, slowest, max(frequencies), "the depth that their first arrivals reach")
    breaks = breaks.for_job(draft_problem(draft, world), world)
    why = f"A trial tomography leaves a median residual of {1e3 * found.miss:.2g} ms."
    breaks.add_to(draft, why, pick_delay=to_digits(found.delay))
    _add_early_arrivals(draft, frequencies, roll, curve, survey)
