"""This module measures a land line's surface waves, and finds their band and their flat layers."""

from typing import NamedTuple

import numpy as np

from parwri.arrays import Mask, Real
from parwri.dispersion.images import FEWEST_TRACES, Image, Spreads, one_sided
from parwri.dispersion.search import LayeredStart, LayerSearch
from parwri.errors import InputError
from parwri.inputs.traces.damping import NEPERS
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.spectra import TraceIndex, read_spectra
from parwri.parallel.comm import Comm
from parwri.start.draft import to_digits
from parwri.start.trial import Profile

_SCANNED, _CYCLES = 60, 3  # frequencies, and the fewest cycles of them that a record must hold
_WEAK = 0.1  # of the peak amplitude, at which a band ends
_CLEAN = 0.85  # A frequency of which flat layers explain this share is used however weak it is.
_LONGEST = 25.0  # wavelengths, beyond which a spread is not worth its cost at a frequency
_CLEARLY = 0.7  # the ratio under which one misfit is clearly less than another
# A trace is clipped if so many samples lie near its peak, and this share of all its high ones. A
# sine has a third.
_FLAT_SAMPLES, _FLAT, _SAMPLED_TRACES = 6, 0.5, 400


class MeasuredWaves(NamedTuple):
    """The layers that were `found` explain this `image`, `with_picks` or with a Vp of their own.

    The signal lies in a `band` (Hz), and the traces within the `nearest` offset (m) are clipped.
    """

    image: Image
    found: LayeredStart
    with_picks: bool
    band: tuple[float, float]
    nearest: float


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


def _signal_band(image: Image, levels: Real, explained: Real) -> tuple[float, float]:
    """Return the ends (Hz) of the unbroken band of strong or clean signal."""
    signal = levels * explained
    usable = (signal > _WEAK * signal.max()) | (explained > _CLEAN)
    first = last = int(np.argmax(signal))
    while first > 0 and usable[first - 1]:
        first -= 1
    while last + 1 < len(usable) and usable[last + 1]:
        last += 1
    return float(image.frequency[first]), float(image.frequency[last])


def _explained(spreads: Spreads, profile: Profile | None, nearest: float) -> MeasuredWaves:
    image = spreads.image()
    if (band := np.flatnonzero(_band(spreads, image))).size < 4:
        raise InputError(
            "the dispersion image shows no clear surface wave. The receivers may be too far apart "
            "for it, or groups of them may have cancelled it. Leave out --elastic"
        )
    spreads = spreads.at(np.arange(band[0], band[-1] + 1))
    image = spreads.image()
    search = LayerSearch(spreads, image)
    found, with_picks = search.best(None), False
    if profile is not None:
        held = search.best(profile.at)
        if found.misfit >= _CLEARLY * held.misfit:
            found, with_picks = held, True
    ends = _signal_band(image, _levels(spreads), found.explained)
    return MeasuredWaves(image, found, with_picks, ends, nearest)


def measure_waves(recording: Recording, profile: Profile | None, world: Comm) -> MeasuredWaves:
    """Measure them, given the `profile` of any first breaks. This is collective."""
    nearest = world.on_root(lambda: _clipped_within(recording))
    spreads = _spreads(recording, nearest, world, NEPERS / recording.duration)

    def explain() -> MeasuredWaves:
        assert spreads is not None
        return _explained(spreads, profile, nearest)

    return world.on_root(explain)
