"""One run through time solves A u = b at all of a band's frequencies, and stores no history."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex, Index, Real
from parwri.compiled import kernel
from parwri.earth.medium import Medium
from parwri.errors import Diverged
from parwri.parallel.comm import share
from parwri.simulation.stepping.compiler import keeping_subnormals
from parwri.simulation.stepping.duration import Duration, settled
from parwri.simulation.stepping.fields import Fields
from parwri.simulation.stepping.pulses import Pulses, pulse_for_each, single_pulse
from parwri.simulation.stepping.scheme import Scheme, stepped_frequencies
from parwri.timing import clock


@kernel("void(i8[::1], i8, f4[::1], c8, f4[::1])", lazy=True)
def _accumulate(starts: Index, length: int, field: Real, weight: complex, sums: Real) -> None:
    """Add `weight` times the `field` to the pairs of `sums`, on rows of nodes of one `length`."""
    for row in range(len(starts)):
        values, pairs = field[starts[row] :], sums[2 * length * row :]
        for i in range(length):
            pairs[2 * i] += weight.real * values[i]
            pairs[2 * i + 1] += weight.imag * values[i]


@kernel("void(i8[::1], i8, f4[::1], f4[::1], c8, f4[::1])", lazy=True)
def _emit(
    starts: Index, length: int, field: Real, gain: Real, sample: complex, amplitudes: Real
) -> None:
    """Take the `gain` times Re(`sample` × the pairs of `amplitudes`) off the `field`."""
    for row in range(len(starts)):
        values, gains = field[starts[row] :], gain[starts[row] :]
        pairs = amplitudes[2 * length * row :]
        for i in range(length):
            values[i] -= gains[i] * (sample.real * pairs[2 * i] - sample.imag * pairs[2 * i + 1])


class Sources(NamedTuple):
    """These right-hand sides b are the `values` (nf, n) at some `nodes`, or at all unknowns."""

    nodes: Index | None
    values: Complex


class Ending(NamedTuple):
    """A run lasts this `duration`. Without `watched` nodes, it ends after the least time."""

    duration: Duration
    watched: Index | None = None


class _Rows(NamedTuple):
    """Some nodes, as rows of one `length` that begin at the `starts`, in so many `components`."""

    starts: Index
    length: int
    components: int

    def pairs(self, values: Complex) -> Real:
        """Return a view (nf, components, 2n) of single-precision `values` (nf, n)."""
        return values.view(np.float32).reshape(len(values), self.components, -1)


class Propagator:
    """This solves the `scheme`'s equation in a `medium`, with so many `threads`.

    `lasted` is the time (s) that the last run went on for after its pulse.
    """

    def __init__(self, scheme: Scheme, medium: Medium, threads: int = 1) -> None:
        with clock.phase("assembly"):
            self._fields = Fields(scheme, medium, threads)
        self.scheme, self._threads, self.lasted = scheme, threads, 0.0
        self.dt = self._fields.dt
        self._omega = stepped_frequencies(scheme.omega, self.dt)

    @cached_property
    def _all_rows(self) -> _Rows:
        components, *shape = self.scheme.shape
        starts = self._fields.places(np.arange(0, math.prod(shape), shape[-1]))
        return _Rows(starts, shape[-1], components)

    def _rows(self, nodes: Index | None) -> _Rows:
        return self._all_rows if nodes is None else _Rows(self._fields.places(nodes), 1, 1)

    def _unstretched(self, sources: Sources) -> Complex:
        """Return b/S, which the steps inject. Values in single precision are overwritten."""
        values = np.ascontiguousarray(sources.values, np.complex64)
        for row, own in enumerate(values):
            if sources.nodes is None:
                for factor in self.scheme.stretches(row, self.dt):
                    own.reshape(self.scheme.shape)[...] /= factor
            else:
                indices = np.unravel_index(sources.nodes, self.scheme.mesh.shape)
                for factor, index in zip(self.scheme.stretches(row, self.dt), indices, strict=True):
                    own /= factor.ravel()[index]
        return values

    def solve(self, sources: Sources, ending: Ending, wanted: Index | None = None) -> Complex:
        """Return the solutions (nf, n) at the `wanted` nodes or at all unknowns.

        The `sources` may be overwritten.
        """
        values, omega, dt = self._unstretched(sources), self._omega, self.dt
        emitting, read = self._rows(sources.nodes), self._rows(wanted)
        if sources.nodes is not None and (parts := _one_pattern(values)) is not None:
            pulses, spectrum = single_pulse(omega, dt)
            sums = self._run(emitting, parts[0][None], pulses, omega, ending, read)
            sums *= (parts[1] / spectrum).astype(np.complex64)[:, None]
            return sums
        dampings = self.scheme.omega.imag
        if not np.ptp(dampings):
            return self._run(emitting, values, pulse_for_each(omega, dt), omega, ending, read)
        found: dict[int, Complex] = {}
        for rows in (np.flatnonzero(dampings == each) for each in np.unique(dampings)):
            pulses = pulse_for_each(omega[rows], dt)
            sums = self._run(emitting, values[rows], pulses, omega[rows], ending, read)
            found |= dict(zip(rows, sums, strict=True))
        return np.array([found[row] for row in range(len(omega))])

    def _inject(self, rows: _Rows, amplitudes: Real, samples: Complex) -> None:
        gain = self._fields.gain.ravel()
        for sample, components in zip(samples, amplitudes, strict=True):
            for field, pairs in zip(self._fields.now, components, strict=False):
                _emit(rows.starts, rows.length, field.ravel(), gain, sample, pairs)

    def _add(self, rows: _Rows, sums: Real, weights: Complex, part: int, parts: int = 1) -> None:
        """Add the present field to one of so many `parts` of the `sums`."""
        some = share(len(rows.starts), parts, part)
        starts, first = rows.starts[some], 2 * rows.length * some.start
        for weight, components in zip(weights, sums, strict=True):
            for field, pairs in zip(self._fields.now, components, strict=False):
                _accumulate(starts, rows.length, field.ravel(), weight, pairs[first:])

    def _run(
        self,
        emitting: _Rows,
        amplitudes: Complex,
        pulses: Pulses,
        omega: Complex,
        ending: Ending,
        read: _Rows,
    ) -> Complex:
        fields, dt, threads = self._fields, self.dt, self._threads
        samples, pairs = pulses.samples.T.astype(np.complex64), emitting.pairs(amplitudes)
        # The sums need only so many samples that the pulses' band does not fold onto their own.
        every = max(int(1 / (dt * (pulses.top + omega.real.max() / (2 * np.pi)))), 1)
        watched = self._rows(np.zeros(0, int) if ending.watched is None else ending.watched)
        sums, seen = (
            np.zeros((len(omega), rows.components * len(rows.starts) * rows.length), np.complex64)
            for rows in (read, watched)
        )
        done = 0

        def go_on(seconds: float) -> Complex:
            """Step up to a time after the pulse, and return the spectra at the watched nodes."""
            nonlocal done
            while done < len(samples) + seconds / dt:
                for step in range(done, done + every):
                    fields.step()
                    if step < len(samples):
                        self._inject(emitting, pairs, samples[step])
                done += every
                weights = (every * np.exp(1j * omega * done * dt)).astype(np.complex64)
                add = partial(self._add, read, read.pairs(sums), weights, parts=threads)
                list((pool.map if threads > 1 else map)(add, range(threads)))
                if seen.size:
                    self._add(watched, watched.pairs(seen), weights, 0)
            return seen.copy()

        with clock.phase("solve"), keeping_subnormals(), ThreadPoolExecutor(threads) as pool:
            fields.clear()
            self.lasted = _until_settled(go_on, ending)
        clock.counts["solves"] += 1
        clock.counts["cell updates"] += done * self.scheme.mesh.size
        if not np.isfinite(fields.now[0].sum()):
            raise Diverged("the stepped wavefield is no longer finite")
        return sums


def _until_settled(go_on: Callable[[float], Complex], ending: Ending) -> float:
    """Call `go_on` with ever later times (s), and return the last."""
    duration, seconds = ending.duration, ending.duration.least
    if ending.watched is None or not len(ending.watched):
        go_on(seconds)
        return seconds
    before = go_on(seconds - duration.stretch)
    while not settled(before, after := go_on(seconds)):
        if seconds >= duration.most:
            raise duration.ringing()
        before, seconds = after, seconds + duration.stretch
    return seconds


def _one_pattern(values: Complex) -> tuple[Complex, Complex] | None:
    """Return a real pattern (n,) and a spectrum (nf,) whose product the `values` are, if any.

    Such a source needs only one short pulse.
    """
    if not values.any():
        return None
    row, column = np.unravel_index(np.abs(values).argmax(), values.shape)
    pattern, spectrum = (values[row] / values[row, column]).real, values[:, column]
    if np.any(np.abs(values - np.outer(spectrum, pattern)) > 1e-5 * np.abs(spectrum)[:, None]):
        return None
    return pattern.astype(np.complex64), spectrum
