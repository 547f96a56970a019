"""This module proposes a job from shot records.

Data that an acoustic model explains get a 1D start, tomography where it helps, and an inversion of
whole waveforms. Other land data are left to `land`.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from parwri.errors import InputError
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.inputs.ground_roll import ground_roll
from parwri.inputs.picks import pick_first_breaks
from parwri.inputs.traces.geometry import Recording
from parwri.job.data import DataTable
from parwri.parallel.comm import Comm, Sharing, led_by_root
from parwri.start.draft import Draft, SideFile, to_digits
from parwri.start.elastic import propose_elastic
from parwri.start.first_breaks import FirstBreaks, draft_problem, trial_tomography
from parwri.start.land import LandTrial, add_stations, propose_on_land
from parwri.start.search import SEA, LayeredFit, NearSurface, fit_layered_model
from parwri.start.surface import on_stated_surface
from parwri.start.survey import (
    Extent,
    Shape,
    SignalBand,
    add_grid,
    in_well,
    recognise,
    signal_band,
    stated_frequencies,
)

# The ratio of successive frequencies in 2D and 3D, which keeps the next from cycle skipping.
_RATIO = {2: 1.2, 3: 1.35}
_SLOWER, _FASTER = 0.8, 1.4  # the bounds, as multiples of the start's extremes
_SALT, _WATER = 5000.0, (1400.0, 1570.0)  # m/s; water ranges from an icy lake to a warm sea
_POOR_FIT = 0.5  # the agreement below which many first arrivals are a quarter cycle off
_ACOUSTIC = 0.9  # the agreement above which whole land records are inverted as acoustic data
_PICK_ERROR = 1 / 8  # periods: the error of ray theory for a wave of finite frequency
_MISSED = 0.1  # the fraction of the picks that a 1D model may miss by twice their error
_GAIN = 0.8  # the ratio below which one misfit is clearly less than another


def _add_surface(draft: Draft, shape: Shape, found: NearSurface) -> None:
    free = found.trend.free_surface
    why = f"Guessed: the nearest traces fit better {'with' if free else 'without'} a free surface."
    if shape == "ring":
        why = "Assumed: the walls of the tank do not reflect."
    elif not found.resolved:
        why = (
            "Assumed: the data cannot tell whether there is a free surface at z = 0. "
            f"Surveys like this one {'have one' if free else 'are seldom affected by it'}."
        )
    draft.add("grid", why, free_surface=free)


def _add_start(draft: Draft, found: LayeredFit, shots: int, land: bool) -> None:
    trend = found.trend
    uniform = math.isclose(trend.top, trend.bottom, rel_tol=1e-3)
    span = f"of {trend.top:.0f}" if uniform else f"from {trend.top:.0f} to {trend.bottom:.0f}"
    why = f"Guessed: a start {span} m/s, by a search in 1D. "
    if shots < 3:
        why += "So few shots cannot tell a change with depth from one along the line."
    elif not found.near_surface.resolved:
        why += "It depends on the assumption about the free surface."
    else:
        why += f"Its first arrivals agree with the data's to {found.agreement:.0%}."
    if found.agreement < _POOR_FIT:
        why += " The fit is poor, so the start may be cycle-skipped: compare it with what you know."
    profile = np.transpose(trend.profile(np.linspace(0, 1, 2 if uniform else 7) ** 1.5))
    start: dict[str, object] = {"profile": [[to_digits(x, 4) for x in row] for row in profile]}
    draft.add("model", why, start=start | {"below_surface": True} if land else start)
    slowest, fastest = sorted((trend.top, trend.bottom))
    lower, upper, room = _SLOWER * slowest, _FASTER * fastest, "around the start"
    if trend.floor:
        lower, upper, room = 0.95 * SEA, max(upper, _SALT), "around the start and for salt"
    bounds = [to_digits(lower), to_digits(upper)]
    why = (
        f"Guessed: bounds of {bounds[0]:g} and {bounds[1]:g} m/s, which leave room {room}. Tighter "
        "ones help, if you know the rocks."
    )
    draft.add("model", why, bounds=bounds)


def _add_sea(draft: Draft, found: LayeredFit, has_depths: bool) -> None:
    if not (depth := found.trend.floor):
        return
    echoes = "from the reflections in the nearest traces"
    if has_depths:
        why = "The sea floor comes from the water depths in the trace headers."
        draft.add("model", why, sea_floor="headers")
    elif (rows := found.near_surface.soundings) is not None:
        span = f"{rows[:, 1].min():.0f} to {rows[:, 1].max():.0f} m"
        why = f"Guessed: a sea floor at {span}, {echoes}. Measured depths would be better."
        draft.add("model", why, sea_floor=SideFile.of_depths("sea-floor", rows[:, ::-1].round(1)))
    else:
        why = f"Guessed: a flat sea floor at {to_digits(depth):g} m, {echoes}."
        draft.add("model", why, sea_floor=to_digits(depth))
    draft.add("model", f"Assumed: the water velocity is {SEA:g} m/s.", water_velocity=SEA)
    if found.trend.dense:
        why = "Guessed: the rock has the density of Gardner's rule."
        draft.add("model", why, density="gardner")
    else:
        draft.add("model", "Guessed: the sea floor shows no density contrast.", density=1000.0)


def _add_stages(draft: Draft, band: SignalBand, frequencies: list[float], ndim: int) -> None:
    why = (
        f"Guessed: the signal runs from {band.lowest:.3g} to {band.highest:.3g} Hz, and is "
        f"strongest at {band.peak:.3g} Hz. The lowest frequencies come first, since they are the "
        "least likely to be cycle-skipped."
    )
    more = "For more detail, add higher frequencies and make the grid finer in proportion."
    if ndim == 3:  # an areal survey illuminates from all sides, so one frequency at a time will do
        draft.add_stage(f"{why} {more}", frequencies=frequencies, batch=1, iterations=12)
    elif len(frequencies) <= 2 or stated_frequencies(draft):
        draft.add_stage(why, frequencies=frequencies, batch=2, iterations=30)
    else:
        draft.add_stage(why, frequencies=frequencies[:2], iterations=30)
        draft.add_stage(more, frequencies=frequencies[2:], batch=2, iterations=20)


def _add_tomography_if_better(
    draft: Draft, found: LayeredFit, breaks: FirstBreaks, world: Comm
) -> None:
    """Add a tomography stage if a trial fits the picks better and does not spoil the phases."""
    # The phases are checked because picks of weak arrivals may be a cycle late.
    try:
        problem = draft_problem(draft, world)
    except InputError:  # the job is written all the same, and its faults are named then
        return
    breaks, error = breaks.for_job(problem, world), to_digits(_PICK_ERROR * breaks.picked.period, 2)
    first, last, _ = trial_tomography(problem, breaks.picked.picks.with_error(error), world, None)
    survey, later = found.early.survey, np.zeros(found.early.survey.count)
    places = survey.places_in(problem.survey)
    times = Traveltimes(world, problem.earth.ground, problem.survey)
    later[places >= 0] = (times(last.velocity) - times(first.velocity))[places[places >= 0]]
    before, after = found.agreement_after(0 * later), found.agreement_after(later)
    change = f"the phases of the first arrivals from an agreement of {before:.0%} to {after:.0%}"
    needed = np.mean(np.abs(first.residual) > 2 * error) > _MISSED
    if needed and last.miss < _GAIN * first.miss and _GAIN * (1 - after) < 1 - before:
        why = f"A trial tomography takes {change}."
        breaks.add_to(draft, why, pick_error=error, pick_delay=to_digits(last.delay))
    else:
        why = f"Guessed: tomography would not improve this start. A trial takes {change}."
        draft.add("model", why)


def propose_acoustic(
    draft: Draft,
    shape: Shape,
    recording: Recording,
    found: LayeredFit,
    band: SignalBand,
    ground: float | None,
) -> None:
    """Add the grid, the model and the stages for an inversion of whole acoustic waveforms.

    On land the draft already has its surface, whose greatest depth is `ground` (m).
    """
    survey, trend, ndim = recording.survey, found.trend, recording.survey.sources.shape[1]
    extent = Extent(survey, trend.depth, 0.0 if trend.free_surface or trend.floor else None)
    if ground is not None:
        extent = Extent(survey, ground + trend.depth)
    slowest = min(trend.top, trend.bottom, SEA if trend.floor else math.inf)
    top = extent.affordable_frequency(slowest, min(_RATIO[ndim] * band.lowest, band.top), band.top)
    count = math.ceil(math.log(top / band.lowest, _RATIO[ndim])) + 1
    frequencies = sorted(set(map(to_digits, np.geomspace(band.lowest, top, count))))
    frequencies = stated_frequencies(draft) or frequencies
    holds = "two cells around them" if shape == "ring" else "a third of the longest offset in depth"
    add_grid(draft, extent, slowest, max(frequencies), holds)
    if ground is None:
        _add_surface(draft, shape, found.near_surface)
    _add_start(draft, found, min(survey.shape), ground is not None)
    _add_sea(draft, found, len(recording.soundings) > 0)
    _add_stages(draft, band, frequencies, ndim)


def _on_land(draft: Draft, shape: Shape, recording: Recording, direct: float | None) -> bool:
    """Return whether these are land data. `direct` is any speed (m/s) along the surface."""
    survey, stated = recording.survey, draft.stated("survey.component")
    if draft.has_surface:
        return True
    wet = len(recording.soundings) or draft.stated("model.sea_floor") is not None
    if wet or shape == "ring" or in_well(survey.sources):
        return False
    if shape == "well":
        return bool(survey.sources[:, 0].min() <= 0)
    if "pressure" in (stated, recording.options.component) or recording.hydrophones:
        return False
    if "vertical" in (stated, survey.kinds[1], recording.options.component):
        return True
    z = survey.receivers[:, 0]
    if not z.any():  # a blank header, or flat ground at the datum
        return direct is None or not _WATER[0] < direct < _WATER[1]
    return bool(z.min() <= 0 or (direct is not None and direct < 0.8 * _WATER[0]))


def _with_station_depths(draft: Draft, recording: Recording, wavelength: float) -> Recording:
    """Return the recording with a depth for guns and hydrophones whose headers give none."""
    survey, ends = recording.survey, []
    known = np.r_[survey.sources[:, 0], survey.receivers[:, 0]]
    depth = to_digits(np.median(known[known > 0]) if (known > 0).any() else wavelength / 20, 2)
    for side, points in (("source", survey.sources), ("receiver", survey.receivers)):
        if not points[:, 0].any() and getattr(recording.options, f"{side}_z") is None:
            why = (
                f"Assumed: the {side}s lie {depth:g} m under water. Their headers give no depth, "
                f"and the data cannot tell it: set the true one, or name its field in `headers`."
            )
            if getattr(recording.options, f"{side}_depth") is None:
                draft.add("data", why, **{f"{side}_z": depth})
            own = getattr(recording.options, f"{side}_depth") or depth
            points = np.column_stack([np.full(len(points), own), points[:, 1:]])
        ends.append(points)
    return replace(recording, survey=replace(survey, sources=ends[0], receivers=ends[1]))


def _with_shear_waves(
    draft: Draft, shape: Shape, recording: Recording, band: SignalBand, world: Comm
) -> None:
    """Draft an elastic job. Its first breaks may be too weak to pick."""
    breaks = None
    with suppress(InputError):
        breaks = FirstBreaks(recording, pick_first_breaks(recording, recording.survey, world))
    direct = float(breaks.curve.speed(np.zeros(1))[0]) if breaks else None
    with world.sharing_errors():
        if shape != "line" or not _on_land(draft, shape, recording, None):
            raise InputError(
                f"{recording.options.path}: --elastic needs a 2D line of geophones on land. For "
                "other surveys, leave it out and state `--set model.start_vs=...`"
            )
    ground = add_stations(draft, recording, (direct or 0.0) / band.peak)
    trial = None
    if breaks is not None:
        trial = LandTrial.of(draft, breaks, ground, ground_roll(recording, breaks.picked), world)
    propose_elastic(draft, recording, trial, ground, 1 / band.peak, world)


def propose(options: DataTable, settings: list[str], elastic: bool, world: Comm) -> Draft:
    """Return a draft of the job. `settings` are KEY=VALUE for tables but [data]. Collective."""

    def recognised(sharing: Sharing) -> tuple[Draft, Shape, Recording]:
        draft = Draft(settings)
        shape, recording = recognise(options, draft, sharing)
        return draft, shape, on_stated_surface(draft, recording)

    draft, shape, recording = led_by_root(world, recognised)
    band = signal_band(recording, world)
    if elastic:
        _with_shear_waves(draft, shape, recording, band, world)
        return draft
    try:
        breaks = FirstBreaks(recording, pick_first_breaks(recording, recording.survey, world))
    except InputError:
        if _on_land(draft, shape, recording, None):  # on land, only picks can give a start
            raise
        breaks = None
    direct = float(breaks.curve.speed(np.zeros(1))[0]) if breaks else None
    roll = ground_roll(recording, breaks.picked) if breaks else None
    # Under the water table, first arrivals are as fast as at sea. But the sea has no ground roll.
    slowest = direct if roll is None or roll.speed > _WATER[0] / 2 else roll.speed
    if breaks and direct and _on_land(draft, shape, recording, slowest):
        ground = add_stations(draft, recording, direct * breaks.picked.period)
        found = None
        if roll is None and shape != "well":
            found = fit_layered_model(draft, shape, True, recording, breaks, band, world)
        if found is None or found.agreement < _ACOUSTIC:
            propose_on_land(
                draft, LandTrial.of(draft, breaks, ground, roll, world), ground, roll, world
            )
            return draft
        propose_acoustic(draft, shape, recording, found, band, ground)
    else:
        if shape != "ring":
            recording = _with_station_depths(draft, recording, _WATER[1] / band.peak)
        found = fit_layered_model(draft, shape, False, recording, breaks, band, world)
        propose_acoustic(draft, shape, recording, found, band, None)
    if breaks and min(recording.survey.shape) >= 3:
        _add_tomography_if_better(draft, found, breaks, world)
    return draft
