"""One rank's gathers in one window, as the sources and the readings of stepped fields."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Index, rounded
from parwri.earth.medium import Medium
from parwri.earth.mesh import Separable
from parwri.parallel.comm import Comm
from parwri.physics.acoustic.equation import Acoustics
from parwri.simulation.protocol import Mixture
from parwri.simulation.sampling import ReceiverRows, receiver_rows, touched
from parwri.simulation.stepping.duration import Duration
from parwri.simulation.stepping.propagator import Ending, Propagator, Sources
from parwri.simulation.stepping.scheme import Scheme
from parwri.simulation.window import Window
from parwri.survey.sensors import Factor

_WATCHED = 256  # receivers of a gather, whose spectra tell when a run may end


def mean_speed(medium: Medium) -> float:
    """Return the speed (m/s) of a wave that has sampled the whole `medium`."""
    return float(rounded(1 / np.sqrt(medium.m).mean(), 6))


class Shots:
    """This serves the k gathers of a `window`, at the angular frequencies `omega` (rad/s).

    Gathers are counted from 0 to k, and receivers are rows of the window's `local` survey.
    `lasted` holds how long (s) each source's last run went on after its pulse.
    """

    def __init__(self, window: Window, omega: Complex, mixture: Mixture | None = None) -> None:
        assert isinstance(window.equation, Acoustics)
        self.window, self.scheme = window, Scheme(window.equation, omega)
        self._mixture = mixture
        self.lasted: dict[int, float] = {}

    def __len__(self) -> int:
        return len(self.window.local.sources)

    def propagator(self, medium: Medium, threads: int) -> Propagator:
        """Return the propagator of a whole `medium`. It holds the fields, so keep it no longer."""
        return Propagator(self.scheme, medium.cropped(self.window.box), threads)

    def in_equation(self, equation: Acoustics) -> "Shots":
        """Return the same gathers in another whole `equation` on the same mesh."""
        window = replace(self.window, whole=equation)  # type: ignore[arg-type]
        return Shots(window, self.scheme.omega, self._mixture)

    def _spectrum(self, factor: Factor) -> Complex:
        return np.array([factor.at(omega, 0) for omega in self.scheme.omega])

    @cached_property
    def _emitting(self) -> dict[Factor, sp.csr_array]:
        stations, mixture = self.scheme.equation.stations, self._mixture
        if mixture is None:
            return stations.rows(self.window.local)[0]
        mixing = sp.csr_array(mixture.matrix[self.window.own])
        return {factor: mixing @ x for factor, x in stations.rows(mixture.survey)[0].items()}

    @cached_property
    def _recording(self) -> dict[Factor, ReceiverRows]:
        rows = self.scheme.equation.stations.rows(self.window.local)[1]
        parts = {Factor(): rows} if isinstance(rows, Separable) else rows
        return {factor: receiver_rows(matrix) for factor, matrix in parts.items()}

    def share_rows(self, ranks: Comm) -> None:
        """Let a node's ranks share the rows of a large spread. This is collective."""
        self.scheme.equation.stations.share(self.window.local, ranks.on_node)

    def receivers(self, gather: int) -> Index:
        return self.window.local.receivers_of(gather)

    def near(self, receivers: Index) -> Index:
        """Return the nodes that these `receivers` read."""
        return np.unique(np.concatenate([x.touched(receivers) for x in self._recording.values()]))

    def source(self, gather: int) -> Sources:
        """Return b = −δ for a unit wavelet."""
        rows = {factor: matrix[[gather]] for factor, matrix in self._emitting.items()}
        nodes = np.unique(np.concatenate([touched(row) for row in rows.values()]))
        parts = (np.outer(self._spectrum(f), row[:, nodes].toarray()) for f, row in rows.items())
        return Sources(nodes, sum(parts) / -math.prod(self.scheme.mesh.spacing))  # type: ignore[arg-type]

    def read(self, receivers: Index, near: Index, fields: Complex) -> Complex:
        """Return P u (nf, m) at m `receivers`, from the `fields` (nf, n) at the nodes `near`."""
        rows, data = receivers.astype(np.uint32), np.zeros((len(fields), len(receivers)), complex)
        for factor, sampling in self._recording.items():
            for values, field, scale in zip(data, fields, self._spectrum(factor), strict=True):
                values += scale * sampling.read(rows, 0 * rows, near, field[None].astype(complex))
        return data

    def loads(self, receivers: Index, near: Index, values: Complex) -> Sources:
        """Apply the transpose of `read`."""
        rows, found = receivers.astype(np.uint32), np.zeros((len(values), len(near)), np.complex64)
        for factor, sampling in self._recording.items():
            for total, own, scale in zip(found, values, self._spectrum(factor), strict=True):
                field = np.zeros((1, len(near)), complex)
                sampling.inject(rows, 0 * rows, near, field, np.asarray(scale * own, complex))
                total += field[0]
        return Sources(near, found)

    @cached_property
    def _speed(self) -> float:
        whole = self.window.whole
        assert isinstance(whole, Acoustics)
        return whole.speeds[0] if whole.medium is None else mean_speed(whole.medium)

    def duration(self, offset: float) -> Duration:
        grid, damping = self.scheme.mesh.grid, float(self.scheme.omega.imag.min())
        return Duration.of(offset, grid.end[0] - grid.origin[0], self._speed, damping)

    def watched(self, receivers: Index) -> Index:
        """Return the node that counts most for each of a few of the `receivers`."""
        some = receivers[:: len(receivers) // _WATCHED + 1]
        rows = abs(next(iter(self._recording.values()))[some])
        return np.unique(np.asarray(rows.argmax(axis=1))) if len(some) else some

    def ending(self, gather: int) -> Ending:
        """Return that of a gather's further runs, which last as long as its source's did."""
        local, offset = self.window.local, 0.0
        if self._mixture is not None:
            offset = self._mixture.survey.longest
        elif len(points := local.receivers[self.receivers(gather)]):
            offset = float(np.linalg.norm(points - local.sources[gather], axis=1).max())
        duration = self.duration(offset)
        return Ending(duration._replace(least=self.lasted.get(gather, duration.least)))


@dataclass(frozen=True, eq=False)
class Gather:
    """This is gather `number` of some `shots`, with a `propagator` for their window."""

    shots: Shots
    propagator: Propagator
    number: int

    @property
    def source(self) -> int:
        """This is its place among the sources of all the rank's windows."""
        return self.shots.window.gathers.start + self.number

    @property
    def traces(self) -> slice:
        """These are its m traces among those of all the rank's windows."""
        window = self.shots.window
        return window.survey.part(window.held).span(slice(self.source, self.source + 1))

    @cached_property
    def _receivers(self) -> Index:
        return self.shots.receivers(self.number)

    @cached_property
    def _near(self) -> Index:
        return self.shots.near(self._receivers)

    @property
    def ending(self) -> Ending:
        return self.shots.ending(self.number)

    def read(self, fields: Complex) -> Complex:
        """Return the data (nf, m) of whole `fields` (nf, n)."""
        return self.shots.read(self._receivers, self._near, fields[:, self._near])

    def _shoot(self, wanted: Index | None) -> Complex:
        """No run is shorter than an earlier one, so that data change smoothly with the model."""
        ending = self.ending._replace(watched=self.shots.watched(self._receivers))
        fields = self.propagator.solve(self.shots.source(self.number), ending, wanted)
        self.shots.lasted[self.number] = self.propagator.lasted
        return fields

    def wavefields(self) -> Complex:
        """Return the source's wavefields (nf, n), for a unit wavelet."""
        return self._shoot(None)

    def unit_data(self) -> Complex:
        return self.shots.read(self._receivers, self._near, self._shoot(self._near))

    def record(self, sources: Sources) -> Complex:
        """Return P A⁻¹ times any `sources`."""
        fields = self.propagator.solve(sources, self.ending, self._near)
        return self.shots.read(self._receivers, self._near, fields)

    def send_back(self, values: Complex) -> Complex:
        """Return A⁻¹ Pᵀ times the `values` (nf, m)."""
        loads = self.shots.loads(self._receivers, self._near, values)
        return self.propagator.solve(loads, self.ending)
