"""Which traces and frequencies are left out, from the job and from the spectra alone."""

from dataclasses import replace

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real
from parwri.errors import InputError
from parwri.inputs.traces.sidecars import trace_weights
from parwri.job.data import DataTable
from parwri.physics.grid import Grid
from parwri.physics.survey import Spectra, Survey

_NAMED = 12


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def name_stations(survey: Survey, kind: str, chosen: Mask) -> str:
    """`kind` is "shot" or "receiver". Numbers count from 1, as `data.exclude` does."""
    points, labels = (
        (survey.sources, survey.receivers)[kind != "shot"],
        survey.labels[kind != "shot"],
    )
    # Along the axis that tells them apart best: down a well, that is z.
    axis = int(np.argmax(np.ptp(points, axis=0) + 1e-9 * np.arange(points.shape[1])))
    name = "zx"[axis] if points.shape[1] == 2 else "zyx"[axis]
    return _listed(
        [f"{kind} {labels[i]} ({name} = {points[i, axis]:g} m)" for i in np.flatnonzero(chosen)]
    )


def name_traces(survey: Survey, chosen: Mask) -> str:
    pairs = [f"[{survey.labels[0][s]}, {survey.labels[1][r]}]" for s, r in np.argwhere(chosen)]
    return f"{len(pairs)} trace{'s' * (len(pairs) > 1)}, at [shot, receiver] {_listed(pairs)}"


def name_faults(survey: Survey, bad: Mask, what: str) -> tuple[Mask, list[str]]:
    """A station most of whose traces are `bad` goes whole. Returns all that go, and warnings."""
    live, gone, lines = survey.mask, np.zeros_like(bad), []
    for axis, kind in ((0, "receiver"), (1, "shot")):
        if (whole := (2 * (bad & ~gone).sum(axis) > live.sum(axis)) & (live.sum(axis) > 2)).any():
            lines.append(f"warning: {what}, and left out: {name_stations(survey, kind, whole)}")
            gone |= np.expand_dims(whole, axis) & live
    if (bad & ~gone).any():
        lines.append(f"warning: {what}, and left out: {name_traces(survey, bad & ~gone)}")
    return gone | bad, lines


def as_stated(survey: Survey, options: DataTable, grid: Grid, notes: list[str]) -> Survey:
    """With the job's weights, and without what it excludes."""
    exclude, (ns, nr), mask = options.exclude, survey.mask.shape, survey.mask.copy()
    shots, receivers = np.array(exclude.traces, int).reshape(-1, 2).T
    if max(0, *exclude.shots, *shots, 0) > ns or max(0, *exclude.receivers, *receivers, 0) > nr:
        raise InputError(f"there are only {ns} shots and {nr} receivers")
    mask[np.array(exclude.shots, int) - 1] = False
    mask[:, np.array(exclude.receivers, int) - 1] = mask[shots - 1, receivers - 1] = False
    if exclude.outside and survey.sources.shape[1] == grid.ndim:
        mask &= np.outer(grid.contains(survey.sources), grid.contains(survey.receivers))
    weights = None if options.weights is None else trace_weights(options.weights, mask.shape)
    mask &= weights is None or weights > 0
    if dropped := survey.mask.sum() - mask.sum():
        notes.append(f"{dropped} traces are left out, as the job says")
    return replace(survey, mask=mask, weights=weights)


def loud_traces(spectra: Spectra) -> Mask:
    """Bursts and ringing: traces that stand far above their neighbours at some frequency."""
    survey, loud = spectra.survey, np.zeros_like(spectra.survey.mask)
    values, distances = spectra.values[spectra.damping == spectra.damping.min()], survey.distances
    for shot, live, around in survey.neighbourhoods(8):
        size, away = np.abs(values[:, shot, live]), distances[shot, live]
        # The neighbours' second largest, so that one more bad trace hides nothing.
        usual = np.sort(size[:, around], axis=2)[:, :, -2]
        # Next to the source a wave is strong by right, though not without limit.
        nearness = np.clip(np.median(away[around], axis=1) / np.maximum(away, 1e-9), 1, 4) ** 2
        loud[shot, live] = (size > tuning.OUTLIER * nearness * usual).any(axis=0)
    return loud


def coherence(values: Complex, live: Mask) -> tuple[Real, float]:
    """How smoothly the phase of each frequency runs along the receivers, and what chance gives.

    Second differences are 0 for any plane wave, however coarsely it is sampled.
    """
    turns = np.zeros(len(values), complex)
    count = 0
    for shot, mask in enumerate(live):
        unit = np.exp(1j * np.angle(values[:, shot, mask]))
        bends = unit[:, 2:] * unit[:, :-2] * unit[:, 1:-1].conj() ** 2
        turns, count = turns + bends.sum(axis=1), count + bends.shape[1]
    return np.abs(turns) / max(count, 1), max(count, 1) ** -0.5


def silent_frequencies(spectra: Spectra) -> Mask:
    """Those whose phase is random, where another frequency shows that waves would look smooth."""
    found, chance = coherence(spectra.values, spectra.survey.mask)
    # Waves lose coherence at worst as a Gaussian in frequency does.
    exponents = np.maximum(spectra.frequency[:, None] / spectra.frequency, 1) ** 2
    expected = np.max(np.maximum(found - 3 * chance, 0) ** exponents, axis=1)
    return (found < 3 * chance) & (expected > 6 * chance)
