"""This module proposes an elastic job for a land line, from the dispersion of its surface waves."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Mask, Real
from parwri.dispersion.images import FEWEST_TRACES, Image, Spreads, one_sided
from parwri.dispersion.layers import Layers, middles
from parwri.dispersion.search import LEAST_RATIO, LayeredStart, LayerSearch
from parwri.errors import InputError
from parwri.inputs.traces.damping import NEPERS
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import TraceIndex, read_spectra
from parwri.job.data import Mute
from parwri.parallel.comm import Comm
from parwri.start.draft import Draft, SideFile, to_digits
from parwri.start.land import LandTrial
from parwri.start.survey import Extent, add_grid, stated_frequencies
from parwri.start.trial import Profile, under_surface

_SCANNED, _CYCLES = 60, 3  # frequencies, and the fewest cycles of them that a record must hold
_WEAK = 0.1  # of the peak amplitude, at which a band ends
_CLEAN = 0.85  # A frequency of which flat layers explain this share is used however weak it is.
_LONGEST = 25.0  # wavelengths, beyond which a spread is not worth its cost at a frequency
_CLEARLY = 0.7  # the ratio under which one misfit is clearly less than another
# Each stage's share of the band and of the traces, and its counts of frequencies and iterations.
_STAGES = (0.7, 0.3, 3, 20), (0.8, 0.5, 4, 15), (0.9, 0.75, 4, 15), (1.0, 1.0, 6, 50)
_ALPHA_BOUNDS = [0.0, 0.3]  # Loose soil may have a Q of 3.
# The time damping over a record. Surface waves come late and fade by themselves, so it is weak.
_NEPERS = 1.0
# A trace is clipped if so many samples lie near its peak, and this share of all its high ones. A
# sine has a third.
_FLAT_SAMPLES, _FLAT, _SAMPLED_TRACES = 6, 0.5, 400
_DENSITY = 1900.0  # kg/m³


def _clipped_within(recording: Recording) -> float:
    """Return the offset (m) within which the traces are clipped, or 0 if hardly any are."""
    offsets = recording.survey.offsets
    traces = np.argsort(offsets, kind="stable")[: len(offsets) // 2]
    traces = traces[:: len(traces) // _SAMPLED_TRACES + 1]
    clipped = np.zeros(len(traces), bool)
    for each in TraceIndex(recording).read(traces):
        sizes = np.abs(np.nan_to_num(each.samples))
        top = np.sort(sizes, axis=1)[:, -_FLAT_SAMPLES:][:, :1]
        high, flat = (np.sum(sizes > share * top, axis=1) for share in (0.6, 0.95))
        clipped[each.traces[(flat > _FLAT * high) & (top[:, 0] > 0.85 * sizes.max(axis=1))]] = True
    # This many of the nearest traces hold the most clipped ones, less the others.
    count = int(np.argmax(np.append(0, np.cumsum(2 * clipped - 1))))
    return to_digits(1.1 * offsets[traces[count - 1]], 2) if count else 0.0


def _spreads(recording: Recording, nearest: float, world: Comm, damping: float) -> Spreads | None:
    """Return the spectra on one side of some shots and beyond `nearest` (m), on rank 0."""
    top = 0.4 / recording.interval
    frequency = np.geomspace(min(_CYCLES / recording.duration, top / 4), min(top, 200.0), _SCANNED)
    survey = recording.survey.by_position()
    survey = survey.where(survey.offsets >= nearest)
    members = one_sided(survey)
    if not members:
        raise InputError(
            f"{recording.options.path}: --elastic needs {FEWEST_TRACES} receivers or more on one "
            "side of a shot"
        )
    spectra = read_spectra(recording, frequency, damping + 0 * frequency, world)[0]
    some = survey.where(np.sort(np.hstack(members)))
    read = some.where(some.places_in(spectra.survey) >= 0)
    if (whole := spectra.onto(read).whole_on_root()) is None:
        return None
    return Spreads.of(read, whole.omega, whole.values)


def _levels(spreads: Spreads) -> Real:
    """Return the amplitude spectrum of a typical trace."""
    sizes = np.abs(spreads.values) / (np.linalg.norm(spreads.values, axis=0) + 1e-300)
    return np.median(sizes, axis=1)


def _band(spreads: Spreads, image: Image) -> Mask:
    """Mark the frequencies with a clear ridge, up to where the records become weak."""
    level = _levels(spreads)
    peak = np.argmax(level * image.clear)
    weak = (level < _WEAK * level[peak]) & (np.arange(len(level)) > peak)
    short = image.ridge / image.frequency < image.aperture / _LONGEST
    return image.clear & ~np.logical_or.accumulate(weak) & ~short


def _draw(image: Image, layers: Layers, path: Path) -> None:
    from parwri.plot.dispersion import start_figure

    start_figure(image, layers).savefig(path, dpi=100)


def _layered(
    spreads: Spreads | None, trial: LandTrial | None
) -> tuple[Image, Real, LayeredStart, bool]:
    """Return the band's image and `_levels`, the best layers, and if their Vp is picked."""
    assert spreads is not None
    image = spreads.image()
    if (band := np.flatnonzero(_band(spreads, image))).size < 4:
        raise InputError(
            "the dispersion image shows no clear surface wave. The receivers may be too far apart "
            "for it, or groups of them may have cancelled it. Leave out --elastic"
        )
    spreads = spreads.at(np.arange(band[0], band[-1] + 1))
    search = LayerSearch(spreads, image := spreads.image())
    free = search.best(None)
    if trial is None:
        return image, _levels(spreads), free, False
    held = search.best(trial.profile.at)
    if free.misfit < _CLEARLY * held.misfit:
        return image, _levels(spreads), free, False
    return image, _levels(spreads), held, True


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


def _frequencies(image: Image, levels: Real, explained: Real) -> list[list[float]]:
    """Return each stage's frequencies (Hz), in the unbroken band of strong or clean signal."""
    signal = levels * explained
    usable = (signal > _WEAK * signal.max()) | (explained > _CLEAN)
    first = last = int(np.argmax(signal))
    while first > 0 and usable[first - 1]:
        first -= 1
    while last + 1 < len(usable) and usable[last + 1]:
        last += 1
    (low, high), found = image.frequency[[first, last]], []
    for band, _, count, _ in _STAGES:
        own = low * (high / low) ** (band * (np.arange(count) + 0.5) / count)
        found.append(sorted(set(map(to_digits, own))))
    return found


def _add_stages(
    draft: Draft, bands: list[list[float]], offsets: Real, nearest: float, damping: float
) -> None:
    """Add stages that begin with the longest waves on the nearest traces, and end with all."""
    why = (
        f"Guessed: surface waves from {min(map(min, bands)):g} to {max(bands[-1]):g} Hz. The band "
        "and the offsets open stage by stage, so that no cycle is skipped."
    )
    if nearest:
        why += f" Traces within {nearest:g} m of their shot are clipped, and are not fitted."
    for frequencies, (_, traces, _, iterations) in zip(bands, _STAGES, strict=True):
        keys: dict[str, Any] = {"frequencies": frequencies, "iterations": iterations}
        keys["time_damping"] = damping
        if nearest:
            keys["min_offset"] = nearest
        if traces < 1:
            keys["max_offset"] = to_digits(1.2 * float(np.quantile(offsets, traces)), 2)
        draft.add_stage(why, method="surface-waves", **keys)
        why = ""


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
    survey, before = (
        recording.survey,
        Mute(time=to_digits(-2 * period, 2), taper=to_digits(period, 2)),
    )
    if recording.options.mute_before is None:
        draft.add(
            "data",
            "What precedes the shot is noise.",
            mute_before=before.model_dump(exclude_unset=True),
        )
        recording = replace(
            recording, options=recording.options.model_copy(update={"mute_before": before})
        )
    nearest = world.on_root(lambda: _clipped_within(recording))
    spreads = _spreads(recording, nearest, world, NEPERS / recording.duration)
    image, levels, found, with_picks = world.on_root(lambda: _layered(spreads, trial))
    layers, wavelengths = found.layers, (image.ridge / image.frequency)[image.clear]
    draft.pictures.append(SideFile("-dispersion.png", partial(_draw, image, layers)))
    depth, slowest = 0.6 * wavelengths.max(), float(layers.vs.min())
    trial = trial if with_picks else None
    if trial is not None:
        depth = max(depth, 1.3 * trial.profile.depths[-1])
    bands = _frequencies(image, levels, found.explained)
    highest = max(stated_frequencies(draft) or bands[-1])
    add_grid(
        draft,
        Extent(survey, ground + depth),
        slowest,
        highest,
        "the depth that the surface waves reach",
        finer_in_depth=True,
    )
    _add_models(draft, found, None if trial is None else trial.profile)
    why = "Assumed: the shots are points, and each has its own coupling."
    draft.add("survey", why, point_sources=True, wavelet={"estimate": "each"})
    draft.add("data", "The stages find Q themselves.", measure=False)
    _add_stages(
        draft,
        bands,
        survey.offsets[survey.offsets >= nearest],
        nearest,
        to_digits(_NEPERS / recording.duration, 2),
    )
    if trial is not None:
        trial.add_stage(draft, world)
