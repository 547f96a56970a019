"""From shot records to a job."""

from dataclasses import replace

import numpy as np

from parwri.errors import InputError
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.picking import pick_first_breaks
from parwri.job.data import DataTable
from parwri.parallel.comm import Comm
from parwri.parallel.sharing import Sharing, led_by_root
from parwri.proposal.band import signal_band
from parwri.proposal.draft import Draft, to_digits
from parwri.proposal.first_breaks import FirstBreaks
from parwri.proposal.geometry import Shape, in_well, recognise
from parwri.proposal.land import add_stations, ground_roll, propose_on_land
from parwri.proposal.layers import flat_earth
from parwri.proposal.sound import propose_for_sound, try_tomography

_SOUND = 0.9  # the agreement with a flat earth from which whole land records are fitted as sound
_WATER = 1400.0, 1570.0  # m/s, from an icy lake to a warm sea


def _on_land(draft: Draft, shape: Shape, recording: Recording, direct: float | None) -> bool:
    """`direct` is the speed (m/s) of the nearest first breaks, if there are any."""
    survey, stated = recording.survey, draft.stated("survey.component")
    if draft.stated("grid.surface") is not None:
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


def _under_water(draft: Draft, recording: Recording, wavelength: float) -> Recording:
    """With a depth for hydrophones and guns that the headers leave on the surface."""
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


def propose(options: DataTable, settings: list[str], world: Comm) -> Draft:
    """`settings` are KEY=VALUE for the job's other tables. Collective."""

    def recognised(sharing: Sharing) -> tuple[Draft, Shape, Recording]:
        draft = Draft(settings)
        return draft, *recognise(options, draft, sharing)

    draft, shape, recording = led_by_root(world, recognised)
    band = signal_band(recording, world)
    try:
        breaks = FirstBreaks(recording, pick_first_breaks(recording, recording.survey, world))
    except InputError:
        if _on_land(draft, shape, recording, None):  # where nothing else gives a start
            raise
        breaks = None
    direct = float(breaks.curve.speed(np.zeros(1))[0]) if breaks else None
    if breaks and direct and _on_land(draft, shape, recording, direct):
        ground = add_stations(draft, recording, direct * breaks.picked.period)
        roll, found = ground_roll(breaks), None
        if roll is None and shape != "well":
            found = flat_earth(draft, shape, True, recording, breaks, band, world)
        if found is None or found.agreement < _SOUND:
            propose_on_land(draft, breaks, ground, roll, world)
            return draft
        propose_for_sound(draft, shape, recording, found, band, ground)
    else:
        if shape != "ring":
            recording = _under_water(draft, recording, _WATER[1] / band.peak)
        found = flat_earth(draft, shape, False, recording, breaks, band, world)
        propose_for_sound(draft, shape, recording, found, band, None)
    if breaks and min(recording.survey.shape) >= 3:
        try_tomography(draft, found, breaks, world)
    return draft
