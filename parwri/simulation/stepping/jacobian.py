"""The `Jacobian` of time stepping.

A gradient costs one run from each source and one from its receivers. In between, a rank keeps the
spectra of its sources' wavefields, or makes them again if they do not fit in its memory.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from parwri.arrays import Array, Complex, Mask, Real
from parwri.earth.medium import Medium
from parwri.parallel.comm import Comm
from parwri.physics.acoustic.derivatives import curvature_by_slowness, nodes_reached
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.protocol import Gradient, WaveEquation
from parwri.simulation.covariance import Modes
from parwri.simulation.protocol import RowWeights, differenced
from parwri.simulation.stepping.born import born_data
from parwri.simulation.stepping.covariance import measure_filters, power_of, receiver_power
from parwri.simulation.stepping.shots import Gather, Shots

if TYPE_CHECKING:
    from parwri.simulation.stepping.simulation import SteppedSimulation


class SteppedJacobian:
    """The `Jacobian` of a `SteppedSimulation`. What one row asks for is found for all."""

    def __init__(
        self, simulation: "SteppedSimulation", background: Medium, names: Sequence[str], free: Mask
    ) -> None:
        self.background, self.names, self.free = background, list(names), free
        self._simulation, self._windows = simulation, simulation.shots
        self._omega, self._store = simulation.spectra.omega, simulation.store
        self._stored: dict[int, Complex] = {}
        self._scattered: list[tuple[object, object, Complex]] = []

    def forget_wavefields(self) -> None:
        self._stored, self._scattered, self._store = {}, [], False

    @cached_property
    def all_data(self) -> Complex:
        data = np.zeros(self._simulation.shape_of_data, complex)
        with self._simulation.running(self.background) as gathers:
            for gather in gathers:
                if self._store:
                    self._stored[gather.source] = gather.wavefields()
                    data[:, gather.traces] = gather.read(self._stored[gather.source])
                else:
                    data[:, gather.traces] = gather.unit_data()
        return data

    def data(self, row: int) -> Complex:
        return self.all_data[row]

    def _wavefields(self, gather: Gather) -> Complex:
        """Return a gather's wavefields (nf, n), which must not be changed."""
        return self._stored[gather.source] if self._stored else gather.wavefields()

    def _born(self, before: Medium, after: Medium, equation: WaveEquation | None) -> Complex:
        assert equation is None or isinstance(equation, Acoustics)
        data = np.zeros_like(self.all_data)
        for shots in self._windows:
            other = shots if equation is None else shots.in_equation(equation)
            with self._simulation.running(self.background, shots) as gathers:
                for gather in gathers:
                    fields = self._wavefields(gather)
                    data[:, gather.traces] = born_data(gather, fields, before, after, other)
        return data

    def _row_of(
        self, row: int, key: tuple[object, object], solve: Callable[[], Complex]
    ) -> Complex:
        """Return a row of some Born data. The others are kept until the last has been asked for."""
        known = [x for x in self._scattered if x[0] is key[0] and x[1] is key[1]]
        entry = known[0] if known and row else (*key, solve())
        self._scattered = [x for x in self._scattered if all(x is not y for y in known)]
        if row < len(self._omega) - 1:
            self._scattered.append(entry)
        return entry[2][row]

    def scattered(self, row: int, medium: Medium, equation: WaveEquation | None = None) -> Complex:
        if equation is None and medium.equals(self.background):
            return np.zeros_like(self.data(row))
        solve = partial(self._born, self.background, medium, equation)
        return self._row_of(row, (medium, equation), solve)

    def apply(self, row: int, change: Mapping[str, Real]) -> Complex:
        before, after, step = differenced(self.background, change)
        return self._row_of(row, (change, None), partial(self._born, before, after, None)) / step

    def _images(self, shots: Shots, strengths: Complex, lossy: bool) -> Array:
        """Return Σ ω² S z u on the mesh. Unless `lossy`, sum its real part over the frequencies."""
        scheme, rows = shots.scheme, len(self._omega) if lossy else 1
        images = np.zeros((rows, *scheme.mesh.shape), np.complex64 if lossy else np.float32)
        with self._simulation.running(self.background, shots) as gathers:
            for gather in gathers:
                z = gather.send_back(strengths[:, gather.traces])
                z *= self._wavefields(gather)
                for row, parts in enumerate(z.reshape(-1, *scheme.shape)):
                    for factor in (
                        self._omega[row] ** 2,
                        *scheme.stretches(row, gather.propagator.dt),
                    ):
                        parts *= factor
                    for part in parts:
                        images[row * lossy] += part if lossy else part.real
                del z, parts, part  # before the next gather's runs
        return images

    def adjoint(
        self, residuals: Iterable[tuple[int, Complex]], medium: Medium | None = None
    ) -> Gradient:
        strengths, medium = np.zeros_like(self.all_data), medium or self.background
        for row, residual in residuals:
            strengths[row] -= residual.conj()
        total: Gradient = {}
        for shots in self._windows:
            images = self._images(shots, strengths, medium.alpha is not None)
            inside = medium.cropped(shots.window.box)
            for image, omega in zip(images, self._omega, strict=False):
                folded = shots.scheme.equation.fold(image)
                parts = {name: (folded * inside.slope(name, omega)).real for name in self.names}
                shots.window.add(total, parts)
        return total

    def _power(self, shots: Shots, wavelets: Complex) -> Real:
        """Return this rank's part of Σ |wavelet × u|² (nf, *mesh), for `wavelets` (nf, k)."""
        total = np.zeros((len(wavelets), *shots.scheme.mesh.shape), np.float32)
        with self._simulation.running(self.background, shots) as gathers:
            for gather in gathers:
                strengths = np.abs(wavelets[:, gather.source]) ** 2
                for row, field in enumerate(self._wavefields(gather)):
                    total[row] += strengths[row] * power_of(field, total.shape[1:])
        return total

    @cached_property
    def _illuminations(self) -> Real:
        total = np.zeros((len(self._omega), *self.background.m.shape), np.float32)
        for shots in self._windows:
            powers = self._power(shots, np.ones((len(total), shots.window.gathers.stop)))
            for own, power in zip(total, powers, strict=True):
                cell = math.prod(shots.scheme.mesh.spacing)
                own[shots.window.box] += cell * shots.scheme.equation.lump(power)
        return total

    def illumination(self, row: int) -> Real:
        return self._illuminations[row]

    @property
    def _sharing(self) -> tuple[Comm, int]:
        """These ranks share the runs of a window that belong to no source, on so many threads."""
        return self._simulation.place.part, self._simulation.cores.usual

    def curvature(self, rows: Sequence[RowWeights]) -> Gradient:
        assert [each.row for each in rows] == list(range(len(self._omega)))
        total: Gradient = {}
        wavelets, probes = np.array([x.wavelet for x in rows]), [x.probes for x in rows]
        # The data's own unit might be out of single precision's range.
        sizes = np.abs(wavelets).max(axis=1, initial=np.finfo(float).tiny)
        for shots in self._windows:
            equation, box = shots.scheme.equation, shots.window.box
            seen = receiver_power(shots, self.background, probes, *self._sharing)
            lit, inside = (
                self._power(shots, wavelets / sizes[:, None]),
                self.background.cropped(box),
            )
            reached = nodes_reached(equation, self.free[box])
            for row, omega in enumerate(self._omega):
                power = np.multiply(lit[row], seen[row], dtype=float)
                power *= reached
                by_m = curvature_by_slowness(equation, inside, omega, power)
                by_m *= sizes[row] ** 2 * abs(omega) ** 4
                parts = {name: by_m * np.abs(inside.slope(name, omega)) ** 2 for name in self.names}
                shots.window.add(total, parts)
        return total

    @cached_property
    def _modes(self) -> list[Modes]:
        found = [measure_filters(shots, self.background, *self._sharing) for shots in self._windows]
        rows = ([patch for own in row for patch in own] for row in zip(*found, strict=True))
        team = self._simulation.team
        return [Modes.scaled(patches, team).on_node(team) for patches in rows]

    def covariance(self, row: int) -> Modes:
        return self._modes[row]
