"""This module proposes an elastic job for a land line, from the dispersion of its surface waves."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parwri.dispersion.images import Image
from parwri.dispersion.layers import Layers, middles
from parwri.dispersion.search import LEAST_RATIO, LayeredStart
from parwri.inputs.traces.geometry import Recording
from parwri.job.data import Mute
from parwri.parallel.comm import Comm
from parwri.start.draft import Draft, SideFile, to_digits
from parwri.start.land import LandTrial
from parwri.start.surface_waves import MeasuredWaves, measure_waves
from parwri.start.survey import Extent, add_grid, stated_frequencies
from parwri.start.trial import Profile, under_surface

# Each stage's share of the band and of the traces, and its counts of frequencies and iterations.
_STAGES = (0.7, 0.3, 3, 20), (0.8, 0.5, 4, 15), (0.9, 0.75, 4, 15), (1.0, 1.0, 6, 50)
_ALPHA_BOUNDS = [0.0, 0.3]  # Loose soil may have a Q of 3.
# The time damping over a record. Surface waves come late and fade by themselves, so it is weak.
_NEPERS = 1.0
_DENSITY = 1900.0  # kg/m³


def _draw(image: Image, layers: Layers, path: Path) -> None:
    from parwri.plot.dispersion import start_figure

    start_figure(image, layers).savefig(path, dpi=100)


def _add_models(draft: Draft, found: LayeredStart, profile: Profile | None) -> None:
    """Add the starting models. Vp is that of the layers, unless the picks have a `profile`."""
    layers, depths = found.layers, middles(found.layers.top)
    vs, least, most = layers.vs, 0.6 * layers.vs.min(), 3 * layers.vs.max()
    if profile is not None:
        lower, upper = profile.bounds
        replace(profile, bounds=(lower, 1.4 * max(upper, LEAST_RATIO * vs.max()))).add_to(draft)
        both = np.unique([to_digits(z, 2) for z in (*depths, *profile.depths)])
        depths, vs = both, np.minimum(np.interp(both, depths, vs), profile.at(both) / LEAST_RATIO)
        least, most = min(least, lower / LEAST_RATIO), max(most, upper / LEAST_RATIO)
    else:
        why = (
            "Guessed: a starting Vp from the surface waves alone, which say little of it. No first "
            "breaks were found that agree with them, so there is no tomography."
        )
        bounds = [to_digits(vs.min()), to_digits(3 * layers.vp.max())]
        draft.add("model", why, start=under_surface(depths, layers.vp), bounds=bounds)
    why = (
        f"Guessed: a starting Vs from {layers.vs[0]:.0f} to {layers.vs[-1]:.0f} m/s, and a Q of "
        f"{1 / np.max(layers.alpha):.0f} or more. These flat layers explain "
        f"{1 - found.misfit:.0%} of the nearer traces. Check their figure."
    )
    draft.add(
        "model",
        why,
        start_vs=under_surface(depths, vs),
        start_alpha=under_surface(middles(layers.top), np.asarray(layers.alpha)),
    )
    bounds = [to_digits(least), to_digits(most)]
    draft.add(
        "model",
        "These bounds leave much room around that start.",
        vs_bounds=bounds,
        alpha_bounds=_ALPHA_BOUNDS,
    )
    draft.add("model", "Assumed: one density, since only its changes matter.", density=_DENSITY)


def _frequencies(low: float, high: float) -> list[list[float]]:
    """Return each stage's frequencies (Hz), which differ so that none is fitted too closely."""
    found = []
    for share, _, count, _ in _STAGES:
        own = low * (high / low) ** (share * (np.arange(count) + 0.5) / count)
        found.append(sorted(set(map(to_digits, own))))
    return found


def _add_stages(draft: Draft, recording: Recording, waves: MeasuredWaves) -> None:
    """Add stages that begin with the longest waves on the nearest traces, and end with all."""
    offsets, nearest = recording.survey.offsets, waves.nearest
    why = (
        f"Guessed: surface waves from {waves.band[0]:.3g} to {waves.band[1]:.3g} Hz. The band and "
        "the offsets open stage by stage, so that no cycle is skipped."
    )
    common = {"time_damping": to_digits(_NEPERS / recording.duration, 2)}
    if nearest:
        why += f" Traces within {nearest:g} m of their shot are clipped, and are not fitted."
        common["min_offset"] = nearest
    for frequencies, (_, traces, _, iterations) in zip(
        _frequencies(*waves.band), _STAGES, strict=True
    ):
        keys: dict[str, Any] = {"frequencies": frequencies, "iterations": iterations} | common
        if traces < 1:
            farthest = float(np.quantile(offsets[offsets >= nearest], traces))
            keys["max_offset"] = to_digits(1.2 * farthest, 2)  # They fade out before it.
        draft.add_stage(why, method="surface-waves", **keys)
        why = ""


def _muted_before_the_shot(draft: Draft, recording: Recording, period: float) -> Recording:
    if recording.options.mute_before is not None:
        return recording
    mute = Mute(time=to_digits(-2 * period, 2), taper=to_digits(period, 2))
    draft.add(
        "data", "What precedes the shot is noise.", mute_before=mute.model_dump(exclude_unset=True)
    )
    return replace(recording, options=recording.options.model_copy(update={"mute_before": mute}))


def propose_elastic(
    draft: Draft,
    recording: Recording,
    trial: LandTrial | None,
    ground: float,
    period: float,
    world: Comm,
) -> None:
    """Add the models, the grid and the stages. Collective.

    `trial` holds any first breaks, and `period` (s) is that of the loudest waves.
    """
    recording = _muted_before_the_shot(draft, recording, period)
    profile = None if trial is None else trial.profile
    waves = measure_waves(recording, profile, world)
    image, layers = waves.image, waves.found.layers
    draft.pictures.append(SideFile("-dispersion.png", partial(_draw, image, layers)))
    depth = 0.6 * (image.ridge / image.frequency)[image.clear].max()
    if profile is not None and waves.with_picks:
        depth = max(depth, 1.3 * profile.depths[-1])
    extent, holds = Extent(recording.survey, ground + depth), "the depth that the waves reach"
    highest = max(stated_frequencies(draft) or _frequencies(*waves.band)[-1])
    add_grid(draft, extent, float(layers.vs.min()), highest, holds, finer_in_depth=True)
    _add_models(draft, waves.found, profile if waves.with_picks else None)
    why = "Assumed: the shots are points, and each has its own coupling."
    draft.add("survey", why, point_sources=True, wavelet={"estimate": "each"})
    draft.add("data", "The stages find Q themselves.", measure=False)
    _add_stages(draft, recording, waves)
    if trial is not None and waves.with_picks:
        trial.add_stage(draft, world)
