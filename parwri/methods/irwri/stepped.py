"""IR-WRI's wavefields by time stepping, where each run serves all of a batch's frequencies.

The reconstruction is that of `reconstruction.py`, with a filter in place of K. An iteration takes
ten runs for each source.
"""

from collections.abc import Callable

import numpy as np

from parwri.arrays import Array, Complex, Real, energy
from parwri.earth.medium import Medium
from parwri.methods.irwri.data import FittedData, Settings
from parwri.methods.irwri.reconstruction import conjugate_residuals, remaining_residual
from parwri.methods.protocol import RowReader, Rows
from parwri.misfits.covariance import ResidualCovariance
from parwri.misfits.slices import FrequencySlice
from parwri.priors.domain import Quadratic
from parwri.simulation.stepping.covariance import power_of
from parwri.simulation.stepping.propagator import Sources
from parwri.simulation.stepping.shots import Gather, Shots
from parwri.simulation.stepping.simulation import SteppedSimulation


def _extension(gather: Gather, y: Complex) -> Complex:
    """Return the sources Gᴴ Pᴴ y (nf, n), for y at all of the rank's traces."""
    fields = gather.send_back(y[:, gather.traces].conj())
    return np.conjugate(fields, out=fields)


class SteppedWavefields:
    """The wavefields u and the scaled dual bₖ (k, nf, n) of a rank's k sources, with their `data`.

    Both are in single precision. Plain WRI has no use for them, and holds no rows of them.
    """

    def __init__(
        self,
        simulation: SteppedSimulation,
        slices: list[FrequencySlice],
        start: Medium,
        settings: Settings,
    ) -> None:
        self._simulation, self._settings, self._medium = simulation, settings, start
        jacobian = simulation.linearize(start, [], np.zeros(0, bool))
        self._modes = [jacobian.covariance(freq.row) for freq in slices]
        pairs = zip(slices, self._modes, strict=True)
        self.data = [FittedData(f, modes, jacobian.data(f.row), settings) for f, modes in pairs]
        size = int(np.prod(simulation.shots[0].scheme.shape))
        shape = len(slices[0].wavelet) if settings.leak else 0, len(slices), size
        self.u, self.b = np.zeros(shape, np.complex64), np.zeros(shape, np.complex64)
        self._dt: dict[Shots, float] = {}

    def _recorded(self, sources: Callable[[Gather], Complex]) -> Complex:
        """Return the data (nf, n) of each gather's `sources`, which are overwritten."""
        data = np.zeros(self._simulation.shape_of_data, complex)
        with self._simulation.running(self._medium) as gathers:
            for gather in gathers:
                data[:, gather.traces] = gather.record(Sources(None, sources(gather)))
        return data

    def _strengths(self, iteration: int, window: float) -> Complex:
        """Return y = (K + λI)⁻¹ r for each frequency, after fitting an unknown wavelet."""
        unit, of_dual = self._simulation.unit_data(self._medium), np.zeros((len(self.data), 1))
        if iteration and self._settings.leak:
            of_dual = self._recorded(lambda gather: self.b[gather.source].copy())
        slices, covariances, residuals = [each.freq for each in self.data], [], []
        for row, (each, modes) in enumerate(zip(self.data, self._modes, strict=True)):
            data, weight = each.target(window)
            covariance = ResidualCovariance(modes, each.penalty, weight, each.freq.gain)
            residuals.append(
                remaining_residual(each.freq, covariance, data - of_dual[row], unit[row])
            )
            covariances.append(covariance)

        def times_covariance(y: Complex) -> Complex:
            return self._recorded(lambda gather: _extension(gather, y))

        return conjugate_residuals(slices, covariances, np.array(residuals), times_covariance)

    def _reconstruct(self, gather: Gather, y: Complex, power: Real, descent: Complex) -> Complex:
        """Solve for a gather's u, and add its part of eq. 18 to the sums. Return its data P u."""
        r, point = _extension(gather, y), gather.shots.source(gather.number)
        if self._settings.leak:
            r += self.b[gather.source]
        emitted = point.values * [[each.freq.wavelet[gather.source]] for each in self.data]
        sources = r.copy()
        sources[:, point.nodes] += emitted
        u = gather.propagator.solve(Sources(None, sources), gather.ending)
        del sources
        self.wave_error += energy(r)
        self.wave_size += energy(emitted)
        push = -(1 + self._settings.early) * r
        if self._settings.leak:
            push += self.b[gather.source]
            self.b[gather.source] -= r
            self.u[gather.source] = u
        shape = gather.shots.scheme.shape
        for row, field in enumerate(u):
            stretch = gather.shots.scheme.sensitivity(row, gather.propagator.dt)
            power[row] += power_of(field, shape[1:]) * np.abs(stretch) ** 2
            descent[row] += (
                (stretch * field.reshape(shape)).conj() * push[row].reshape(shape)
            ).sum(0)
        self._dt[gather.shots] = gather.propagator.dt
        return gather.read(u)

    def terms(
        self, medium: Medium, iteration: int, window: float
    ) -> list[tuple[complex, Quadratic]]:
        """Solve eq. 16 as `Wavefields.terms` does, for all frequencies."""
        simulation, self._medium = self._simulation, medium
        y, fitted = self._strengths(iteration, window), np.zeros(simulation.shape_of_data, complex)
        self.wave_error = self.wave_size = 0.0
        totals: list[dict[str, Array]] = [{} for _ in self.data]
        for shots in simulation.shots:
            mesh, equation = shots.scheme.mesh, shots.scheme.equation
            power = np.zeros((len(self.data), *mesh.shape))
            descent = np.zeros(power.shape, complex)
            with simulation.running(medium, shots) as gathers:
                for gather in gathers:
                    fitted[:, gather.traces] = self._reconstruct(gather, y, power, descent)
            for row, (each, total) in enumerate(zip(self.data, totals, strict=True)):
                diagonal = each.weight_of_frequency * power[row].ravel()
                parts = {
                    "descent": equation.fold(each.weight_of_frequency * descent[row]),
                    "diagonal": equation.lump(diagonal),
                    "scale": equation.lump(diagonal * mesh.interior),
                }
                shots.window.add(total, parts)
        for each, own in zip(self.data, fitted, strict=True):
            each.compare(own, window)
        terms = (Quadratic(x["descent"], x["diagonal"], x["scale"]) for x in totals)
        return [(each.freq.omega, term) for each, term in zip(self.data, terms, strict=True)]

    def dual_step(self, medium: Medium) -> None:
        """Apply eq. 14 as `Wavefields.dual_step` does."""
        if not self._settings.leak:
            return
        for shots, dt in self._dt.items():
            scheme, window = shots.scheme, shots.window
            for row, omega in enumerate(scheme.omega):
                change = medium.squared_slowness(omega) - self._medium.squared_slowness(omega)
                change = scheme.equation.extend(change[window.box]).reshape(scheme.mesh.shape)
                change = (1 - self._settings.early) * scheme.sensitivity(row, dt) * change
                for b, u in zip(
                    self.b[window.gathers, row], self.u[window.gathers, row], strict=True
                ):
                    b -= (change * u.reshape(scheme.shape)).ravel()
        self.b *= self._settings.leak
        for each in self.data:
            each.data_dual_step()

    def rows(self) -> Rows:
        rows = {name: x for each in self.data for name, x in each.data_rows().items()}
        if self._settings.leak:
            rows["stepped.b"] = self._simulation.sources.start, self.b
        return rows

    def restore(self, read: RowReader) -> None:
        for each in self.data:
            each.restore_data(read)
        if self._settings.leak:
            self.b[:] = read("stepped.b", self._simulation.sources)
