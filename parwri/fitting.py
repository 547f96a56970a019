"""This module offers a job's least-squares problem to optimizers other than parwri's own."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from parwri.arrays import Complex, Real
from parwri.errors import InputError
from parwri.inputs.problem import Problem
from parwri.modelling.bands import BandFactory
from parwri.modelling.synthetic import observe
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.planning.plan import BandPlan
from parwri.planning.workload import SurveySize, Workload
from parwri.simulation.protocol import Jacobian


class LeastSquares:
    """This is φ(v) = ½ ‖r(v)‖², with r = (predicted − observed)/‖observed‖ at each frequency.

    v is a velocity (m/s) on the job's grid, flat or not. r holds all real parts and then all
    imaginary ones, each (frequencies, traces). `parwri.least_squares` makes this object.

    start, bounds: the job's velocities. The bounds meet where the model is fixed.
    frequency, damping: the frequency (Hz) and the time damping (1/s) of each row of r.
    sources, receivers: the two positions of each column of r.
    """

    def __init__(self, problem: Problem, world: Comm) -> None:
        # A caller's models may send waves back from anywhere, so the mesh stays whole.
        earth = replace(problem.earth, margin=np.inf)
        self._world, self._stack = world, ExitStack()
        self._first, self.start = earth.start, earth.start.velocity
        self.bounds = earth.limits.velocity[0].copy(), earth.limits.velocity[1].copy()
        cluster = self._stack.enter_context(assemble(problem, world))
        spectra = observe(problem.dataset, earth, problem.pairs, cluster, lambda line: None)
        spectra = spectra.least_damped()
        if problem.reciprocal(spectra.survey):
            spectra = spectra.onto(spectra.survey.swapped())
        survey, mesh = spectra.survey, earth.full_mesh()
        self.frequency, self.damping = spectra.frequency.copy(), spectra.damping.copy()
        ends = survey.ends()
        self.sources, self.receivers = ends[::-1] if survey.reciprocal else ends
        load = Workload(mesh, len(self.frequency), SurveySize.of(survey, mesh), "fwi", born=True)
        plan = BandPlan(tuple(self.frequency), float(spectra.damping[0]), load)
        bands = BandFactory(cluster, earth, spectra, problem.signature, earth.start)
        band = self._stack.enter_context(bands.open(plan))
        self._simulation, self._slices = band.simulation, band.observed.slices(band.simulation)
        self._shape, self._closed = (len(self.frequency), survey.count), False
        self.fit_wavelet(self.start)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._slices, self._closed = [], True
        self._stack.__exit__(*exception)

    def close(self) -> None:
        """Free the factors, as the end of a `with` block does."""
        self.__exit__(None, None, None)

    def _on_grid(self, values: Any) -> Real:
        columns = (), (1,), self.start.shape[1:]
        if np.size(values) != self.start.size or np.shape(values)[1:] not in columns:
            raise InputError(f"the model is {np.shape(values)}, and the grid {self.start.shape}")
        return np.array(values, float).reshape(self.start.shape)

    def _linearize(self, velocity: Any) -> Jacobian:
        if self._closed:
            raise InputError("this problem has been closed")
        velocity = self._on_grid(velocity)
        if not (np.isfinite(velocity) & (velocity > 0)).all():
            raise InputError("a velocity must be positive and finite: give the optimizer `bounds`")
        medium, everywhere = self._first.having(m=velocity**-2), np.ones(velocity.shape, bool)
        return self._simulation.linearize(medium, ["m"], everywhere, keep_wavefields=True)

    def _stacked(self, parts: list[Complex]) -> Real:
        """Return the values of this rank's slices in the order and on the scale of r."""
        whole = np.zeros(self._shape, complex)
        for freq, part in zip(self._slices, parts, strict=True):
            whole[freq.index, freq.spectra.span] = part * freq.far / np.sqrt(freq.energy)
        whole = self._world.sum(whole)
        return np.concatenate([whole.real.ravel(), whole.imag.ravel()])

    def fit_wavelet(self, velocity: Any) -> None:
        """Estimate an unknown wavelet anew, in this model. It stays fixed between these calls.

        In a narrow band its phase trades with the mean velocity, so state it where it is known.
        """
        jacobian = self._linearize(velocity)
        for freq in self._slices:
            freq.residual(jacobian.data(freq.row))

    def residual(self, velocity: Any) -> Real:
        """Return r. It is zero for the traces next to a source, which the grid cannot model."""
        jacobian, parts = self._linearize(velocity), []
        for freq in self._slices:
            parts.append(freq.times_wavelet(jacobian.data(freq.row) + freq.correction) - freq.data)
        return self._stacked(parts)

    def misfit(self, velocity: Any) -> float:
        """Return φ."""
        return float(np.sum(self.residual(velocity) ** 2) / 2)

    def gradient(self, velocity: Any) -> Real:
        """Return ∂φ/∂v, in the shape of the `velocity`."""
        return self._transposed(velocity, self.residual(velocity)).reshape(np.shape(velocity))

    def jacobian(self, velocity: Any) -> LinearOperator:
        """Return ∂r/∂v, which is real. A product takes a solve for each source and frequency."""
        self._linearize(velocity)  # so that a bad model is refused at once
        velocity = self._on_grid(velocity)
        return LinearOperator(
            (2 * self._shape[0] * self._shape[1], self.start.size),
            lambda change: self._times(velocity, self._on_grid(change)),
            lambda values: self._transposed(velocity, np.ravel(values)).ravel(),
            dtype=float,
        )

    def _times(self, velocity: Real, change: Real) -> Real:
        jacobian, of_m = self._linearize(velocity), {"m": -2 * change / velocity**3}
        return self._stacked([f.times_wavelet(jacobian.apply(f.row, of_m)) for f in self._slices])

    def _transposed(self, velocity: Any, values: Real) -> Real:
        real, imaginary = values.reshape(2, *self._shape)
        jacobian, residuals = self._linearize(velocity), []
        for freq in self._slices:
            own = (real + 1j * imaginary)[freq.index, freq.spectra.span]
            wavelet = freq.wavelet[freq.local.shot]
            residuals.append((freq.row, wavelet.conj() * own * freq.far / np.sqrt(freq.energy)))
        by_m = self._world.sum(jacobian.adjoint(residuals)["m"])
        return -2 * by_m / self._on_grid(velocity) ** 3
