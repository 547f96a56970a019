"""Hold the recorded data of the Python API, in the three layouts that `Data` describes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parwri.arrays import Array, Index, Real
from parwri.errors import InputError
from parwri.result import PairTable
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey, distinct_stations
from parwri.survey.records import Records, SpectraInMemory
from parwri.survey.sensors import COMPONENTS, component_numbers

_POSITIONS = "sources and receivers are arrays with a row (z, x), or (z, y, x), for each"


def _array(values: Any, dtype: type | None, what: str) -> Array:
    try:
        return np.asarray(values, dtype)
    except (ValueError, TypeError):
        raise InputError(f"{what} are not an array of numbers") from None


def _positions(points: Any, ndim: int | None = None) -> Real:
    found = np.array(_array(points, float, "the positions"), ndmin=2)
    if found.ndim != 2 or found.shape[1] not in ((2, 3) if ndim is None else (ndim,)):
        raise InputError(_POSITIONS)
    return found


def _for_each_shot(receivers: Any) -> bool:
    return np.iterable(receivers) and np.ndim(next(iter(receivers), 0)) == 2


def _flattened(values: Any, receivers: Any, axis: int) -> tuple[Array, tuple[int, ...]]:
    """Return `values` with all traces along one `axis`, and the shape that the traces had."""
    if _for_each_shot(receivers) and isinstance(values, list | tuple):
        parts = [_array(part, None, "a shot's values") for part in values]
        counts = [part.shape[axis] if part.ndim == 2 else -1 for part in parts]
        if counts != [len(own) for own in receivers] or len({p.shape[1 - axis] for p in parts}) > 1:
            raise InputError(
                "each shot needs an array with a trace for each of its receivers, and with as "
                "many values in a trace as the other shots have"
            )
        return np.concatenate(parts, axis), (sum(counts),)
    values = _array(values, None, "the values")
    if values.ndim not in (2, 3):
        raise InputError(f"the data are {values.shape}, and need two or three axes")
    if axis:
        return values.reshape(len(values), np.prod(values.shape[1:])), values.shape[1:]
    return values.reshape(np.prod(values.shape[:-1]), values.shape[-1]), values.shape[:-1]


def _survey(
    sources: Any, receivers: Any, mask: Any, shape: tuple[int, ...], components: Any
) -> tuple[Survey, Index]:
    """Build the survey of traces of this `shape`, and each trace's index in it (−1 if masked)."""
    sources = _positions(sources)
    live = np.ones(shape, bool) if mask is None else _array(mask, bool, "the mask's values")
    shot = None
    if _for_each_shot(receivers):
        counts = [len(own) for own in receivers]
        shot = np.repeat(np.arange(len(counts)), counts)
        receivers = np.concatenate([_positions(own, sources.shape[1]) for own in receivers])
        matching = len(counts) == len(sources)
        matching &= len(shape) == 1 or counts == [shape[1]] * shape[0]
    else:
        receivers = _positions(receivers, sources.shape[1])
        matching = (len(sources), len(receivers)) == (shape[0], shape[-1])
    if not matching or live.shape != shape:
        raise InputError(
            f"{len(sources)} sources and {len(receivers)} receivers do not match the data {shape} "
            f"or the mask {live.shape}"
        )
    trace, used = np.full(live.size, -1), live.ravel()
    own = None if components is None else component_numbers(np.hstack(components).tolist())
    if own is not None and len(own) != len(receivers):
        raise InputError(f"{len(own)} components do not match {len(receivers)} receivers")
    if shot is None and len(shape) == 2:
        survey, trace[used] = Survey.of_mask(sources, receivers, live), np.arange(used.sum())
        return replace(survey, components=(None, own)), trace
    own = None if own is None else own[used]
    if shot is None:
        survey, trace[used] = Survey.of_positions(sources[used], receivers[used], components=own)
        return survey, trace
    stations, own, receiver = distinct_stations(receivers[used], own)
    survey, trace[used] = Survey.of_pairs(sources, stations, shot[used], receiver)
    return replace(survey, components=(None, own)), trace


@dataclass(frozen=True, eq=False)
class Data:
    """This holds complex spectra D = Σ d(t) exp(+iωt) dt at the nf values of `frequency` (Hz).

    Positions are rows (z, x) or (z, y, x), in m. `values` and the positions are one of:
    - a table: (nf, ns, nr), with ns sources and nr receivers;
    - receivers for each shot: (nf, ns, nr) with receivers (ns, nr, ndim), or a list of (nf, nᵢ)
      with a list of (nᵢ, ndim);
    - a list of traces: (nf, n), with a source and a receiver for each.

    Stations that come with each trace or shot are numbered in the order of x, y and z. Traces that
    repeat a pair of stations are averaged.

    mask: an array (ns, nr) or (n,) that is true where a trace exists.
    damping: for each frequency, the γ (1/s) of a factor exp(−γt) on the traces.
    components: each receiver's, such as "pressure" or "vertical", if there are several kinds.
    """

    values: Array
    frequency: Array
    sources: Array
    receivers: Array
    mask: Array | None = None
    damping: Array | None = None
    components: Sequence[str] | None = None

    def _source(self) -> SpectraInMemory:
        values, shape = _flattened(self.values, self.receivers, axis=1)
        frequency = np.array(self.frequency, float, ndmin=1)
        damping = 0 * frequency if self.damping is None else np.array(self.damping, float, ndmin=1)
        if not values.shape[:1] == frequency.shape == damping.shape:
            raise InputError(
                f"the values are {(len(values), *shape)}, "
                f"and need a first axis of {len(frequency)} frequencies"
            )
        survey, trace = _survey(self.sources, self.receivers, self.mask, shape, self.components)
        return SpectraInMemory(
            survey, trace, frequency, damping, _array(values, complex, "the values")
        )


@dataclass(frozen=True, eq=False)
class Traces:
    """This holds shot records that are sampled every `dt` seconds, starting at `delay` seconds.

    The layouts are those of `Data`, with time last: (ns, nr, nt), a list of (nᵢ, nt), or (n, nt).
    """

    samples: Array
    dt: float
    sources: Array
    receivers: Array
    mask: Array | None = None
    delay: float = 0.0
    components: Sequence[str] | None = None

    def _source(self) -> Records:
        samples, shape = _flattened(self.samples, self.receivers, axis=0)
        if samples.dtype.kind not in "iuf" or not 0 < self.dt < np.inf:
            raise InputError("traces need real samples and a positive dt")
        survey, trace = _survey(self.sources, self.receivers, self.mask, shape, self.components)
        return Records(survey, trace, samples, self.dt, self.delay)


def data_of(spectra: Spectra, listed: bool) -> Data:
    """Collect the spectra of all ranks as a list of traces or a table. All ranks call it."""
    survey, values = spectra.survey, spectra.joined(spectra.values)
    names: list[str] | None = None
    if (own := survey.components[1]) is not None:
        names = [COMPONENTS[number] for number in (own[survey.receiver] if listed else own)]
    if listed:
        mask = np.ones(survey.count, bool)
        return Data(values, spectra.frequency, *survey.ends(), mask, spectra.damping, names)
    pairs = survey.shape, survey.shot, survey.receiver
    mask = PairTable(*pairs, np.ones(survey.count, bool), False).whole()
    values = PairTable(*pairs, values, 0).whole()
    stations = survey.sources, survey.receivers
    return Data(values, spectra.frequency, *stations, mask, spectra.damping, names)
