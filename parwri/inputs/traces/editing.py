"""Find bad traces and frequencies from the spectra alone, name them, and summarize a survey."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real
from parwri.earth.grid import axis_names
from parwri.errors import InputError
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey

_NAMED = 12  # a message names at most so many stations or traces
_AROUND = 8  # a trace's amplitude is compared with that of so many neighbours
_MOST_RANGES, _LEAST_TRACES = 40, 20  # the most bins of distance, and the fewest traces in one


def _listed(names: list[str], count: int) -> str:
    text = ", ".join(names)
    return text if count == len(names) else f"{text} and {count - len(names)} more"


def _side_of(survey: Survey, kind: str) -> int:
    """Return 0 if the real "shot" or "receiver" is one of this survey's sources, and else 1."""
    return int((kind == "shot") == survey.reciprocal)


def _field_words(survey: Survey, kind: str, number: int) -> list[str]:
    return [] if survey.field is None else survey.field.words(kind, number)


def name_stations(survey: Survey, kind: str, chosen: Mask) -> str:
    """Name the `chosen` stations of the `kind` "shot" or "receiver", numbered from 1."""
    side = _side_of(survey, kind)
    points, labels = (survey.sources, survey.receivers)[side], survey.labels[side]
    # Give the coordinate that tells them apart best. Down a well, that is z.
    axis = int(np.argmax(np.ptp(points, axis=0) + 1e-9 * np.arange(points.shape[1])))
    name, rows = axis_names(points.shape[1])[axis], np.flatnonzero(chosen)
    first = rows[np.argsort(labels[rows])][:_NAMED]
    names = []
    for row in first:
        words = [*_field_words(survey, kind, labels[row]), f"{name} = {points[row, axis]:g} m"]
        names.append(f"{kind} {labels[row]} ({', '.join(words)})")
    return _listed(names, len(rows))


def name_traces(survey: Survey, chosen: Mask) -> str:
    real = survey.where(chosen).as_recorded()
    pairs = real.labels[0][real.shot[:_NAMED]], real.labels[1][real.receiver[:_NAMED]]
    names = []
    for shot, receiver in zip(*pairs, strict=True):
        words = _field_words(real, "shot", shot) + _field_words(real, "receiver", receiver)
        names.append(f"[{shot}, {receiver}]" + f" ({', '.join(words)})" * bool(words))
    noun = "trace" if real.count == 1 else "traces"
    return f"{real.count} {noun}, at [shot, receiver] {_listed(names, real.count)}"


def name_faults(survey: Survey, bad: Mask, what: str) -> tuple[Mask, list[str]]:
    """Return the traces to drop, and warnings. A mostly `bad` station is dropped whole."""
    gone, named = np.zeros_like(bad), []
    for kind in ("receiver", "shot"):
        side = _side_of(survey, kind)
        fold = survey.folds()[side]
        whole = (2 * survey.folds(bad & ~gone)[side] > fold) & (fold > 2)
        if whole.any():
            named.append(name_stations(survey, kind, whole))
            for span, some in survey.slabs():
                gone[span] |= whole[(some.shot, some.receiver)[side]]
    if (bad & ~gone).any():
        named.append(name_traces(survey, bad & ~gone))
    advice = "Look at these traces. If they are good, set `data.condition = false`."
    return gone | bad, [f"warning: {what}, and left out: {names}. {advice}" for names in named]


def live_traces(spectra: Spectra) -> Mask:
    """Mark the survey's traces that are finite and not all zero. This is collective."""
    finite = np.isfinite(spectra.values).all(axis=0)
    return spectra.joined(np.logical_and(finite, spectra.values.any(axis=0)))


def noise_bursts(spectra: Spectra) -> Mask:
    """Mark bursts and ringing, which far exceed their neighbours. This is collective."""
    loud, least_damped = np.zeros(spectra.local.count, bool), spectra.least_damped()
    for gather in least_damped.gathers:
        if len(gather.receivers) <= _AROUND:
            continue
        size, away, around = np.abs(gather.values), gather.distances, gather.neighbours[:, :_AROUND]
        # Take the neighbours' second largest, so that one more bad trace hides nothing.
        usual = np.sort(size[:, around], axis=2)[:, :, -2]
        # Next to the source a wave is naturally strong, though not without limit.
        nearness = np.clip(np.median(away[around], axis=1) / np.maximum(away, 1e-9), 1, 4) ** 2
        loud[gather.traces] = (size > tuning.OUTLIER * nearness * usual).any(axis=0)
    return spectra.joined(loud)


def coherence(spectra: Spectra) -> tuple[Real, float]:
    """Return each frequency's phase coherence along the receivers, and that of pure noise.

    It uses second differences, which are 0 for any plane wave, even if aliased. This is collective.
    """
    sums = np.zeros(len(spectra.frequency) + 1, complex)
    for gather in spectra.gathers:
        before, middle, after = gather.triples(np.ones(len(gather.receivers), bool))
        unit = np.exp(1j * np.angle(gather.values))
        bends = unit[:, before] * unit[:, after] * unit[:, middle].conj() ** 2
        sums += *bends.sum(axis=1), len(middle)
    sums = spectra.ranks.sum(sums)
    count = max(sums[-1].real, 1)
    return np.abs(sums[:-1]) / count, count**-0.5


def incoherent_frequencies(frequency: Real, found: Real, chance: float) -> Mask:
    """Mark the frequencies whose phase is random, though others predict that it is coherent.

    `found` and `chance` are as `coherence` returns them.
    """
    # Waves lose coherence at worst as a Gaussian in frequency does.
    exponents = np.maximum(frequency[:, None] / frequency, 1) ** 2
    expected = np.max(np.maximum(found - 3 * chance, 0) ** exponents, axis=1)
    return (found < 3 * chance) & (expected > 6 * chance)


@dataclass(frozen=True, eq=False)
class Overview:
    """This summarizes the data by frequency, shot and receiver, before any modelling.

    survey, left_out: all traces in the files, and masks of the dropped ones by reason.
    level, noise: the traces' typical amplitude (nf,), and the part of it with a random phase.
    shots, receivers: each one's level relative to traces at the same distance, or NaN without any.
    """

    survey: Survey
    left_out: dict[str, Mask]
    frequency: Real
    level: Real
    noise: Real
    silent: Mask
    shots: Real
    receivers: Real


def _levels(spectra: Spectra) -> tuple[Real, Real]:
    size = np.log(np.linalg.norm(spectra.values, axis=0))
    distance, every = spectra.local.distances, np.ones(len(size), bool)
    sizes, distances = spectra.sample(np.array([size, distance]), every)
    ranges = int(np.clip(len(sizes) // _LEAST_TRACES, 1, _MOST_RANGES))
    parts = np.array_split(np.argsort(distances, kind="stable"), ranges)
    centres, levels = ([np.median(x[part]) for part in parts] for x in (distances, sizes))
    size -= np.interp(distance, centres, levels)
    shots, receivers = spectra.source_medians(size, every), spectra.receiver_medians(size, every)
    return np.exp(shots), np.exp(receivers)


def overview(name: str, whole: Survey, wanted: Survey, spectra: Spectra) -> Overview:
    """Summarize the `whole` survey, of which the job keeps `wanted`. This is collective.

    Raise InputError, with the data's `name`, if all wanted traces are zero or not finite.
    """
    spectra = spectra.where(live_traces(spectra) & (spectra.survey.places_in(wanted) >= 0))
    with spectra.ranks.sharing_errors():
        if not spectra.survey.count:
            raise InputError(f"{name}: all traces are zero or not finite")
    loud = noise_bursts(spectra)
    excluded = whole.places_in(wanted) < 0
    left_out = {
        "excluded by the job": excluded,
        "dead": ~excluded & (whole.places_in(spectra.survey) < 0),
        "loud": whole.places_in(spectra.survey.where(loud)) >= 0,
    }
    spectra = spectra.where(~loud)
    every = np.ones(spectra.local.count, bool)
    level = np.median(spectra.sample(np.abs(spectra.values), every), axis=1)
    found, chance = coherence(spectra)
    # Phase errors of variance σ² leave second differences a coherence of exp(−3σ²).
    noise = level * np.sqrt(np.minimum(-2 * np.log(np.clip(found, 1e-9, 1)) / 3, 1))
    silent = incoherent_frequencies(spectra.frequency, found, chance)
    return Overview(whole, left_out, spectra.frequency, level, noise, silent, *_levels(spectra))
