"""A job's least-squares problem, for optimizers other than parwri's own."""

from contextlib import ExitStack
from types import TracebackType
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from parwri.arrays import Array, Complex, Real
from parwri.earth.medium import Medium
from parwri.errors import InputError
from parwri.inputs.problem import Problem
from parwri.misfits.imaging import Imaging
from parwri.modelling.bands import Bands
from parwri.modelling.synthetic import observe, reciprocal
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.planning.meshes import full_mesh
from parwri.planning.plan import BandPlan
from parwri.planning.workload import SurveySize, Workload

_STEP = 1e-5  # of the model, over which Born data are differenced


class LeastSquares:
    """φ(v) = ½ ‖r(v)‖², with r = (predicted − observed)/‖observed‖ at each frequency.

    v is a velocity (m/s) on the job's grid, flat or not. r holds all real parts and then all
    imaginary ones, each (frequencies, traces). `parwri.least_squares` makes this object.
    """

    def __init__(self, problem: Problem, world: Comm) -> None:
        earth, self._world, self._stack = problem.earth, world, ExitStack()
        self._first, self.start = earth.start, earth.start.velocity
        self.bounds = earth.limits.velocity[0].copy(), earth.limits.velocity[1].copy()
        cluster = self._stack.enter_context(assemble(problem, world))
        spectra = observe(problem, cluster, lambda line: None).least_damped()
        if reciprocal(problem, spectra.survey):
            spectra = spectra.onto(spectra.survey.swapped())
        survey, mesh = spectra.survey, full_mesh(problem.job, earth.grid)
        self.frequency = spectra.frequency.copy()
        ends = survey.ends()
        self.sources, self.receivers = ends[::-1] if survey.reciprocal else ends
        load = Workload(mesh, len(self.frequency), SurveySize.of(survey, mesh), "fwi", born=True)
        plan = BandPlan(tuple(self.frequency), float(spectra.damping[0]), load)
        bands = Bands(cluster, earth, spectra, problem.signature, mesh, earth.start)
        band = self._stack.enter_context(bands.open(plan))
        everywhere = np.ones(earth.grid.shape, bool)
        self._terms = [Imaging(freq, everywhere) for freq in band.observed.slices(band.engine)]
        self._shape, self._closed = (len(self.frequency), survey.count), False
        self.fit_wavelet(self.start)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._terms, self._closed = [], True
        self._stack.__exit__(kind, error, trace)

    def close(self) -> None:
        """Frees the factors."""
        self.__exit__(None, None, None)

    def _on_grid(self, values: Any) -> Real:
        if np.size(values) != self.start.size or np.shape(values)[1:] not in (
            (),
            (1,),
            self.start.shape[1:],
        ):
            raise InputError(f"the model is {np.shape(values)}, and the grid {self.start.shape}")
        return np.array(values, float).reshape(self.start.shape)

    def _medium(self, velocity: Any) -> Medium:
        if self._closed:
            raise InputError("this problem has been closed")
        velocity = self._on_grid(velocity)
        if not (np.isfinite(velocity) & (velocity > 0)).all():
            raise InputError("a velocity must be positive and finite: give the optimizer `bounds`")
        return self._first.having(m=velocity**-2)

    def _factorized(self, imaging: Imaging, medium: Medium) -> Array:
        """The medium on the mesh, which becomes the term's background."""
        m = imaging.freq.squared_slowness(medium)
        imaging.factorize(m, keep=imaging.freq.engine.strategy.keep)
        return m

    def _stacked(self, parts: list[Complex]) -> Real:
        """In the order and on the scale of r, from the values of this rank's terms."""
        whole = np.zeros(self._shape, complex)
        for imaging, part in zip(self._terms, parts, strict=True):
            freq = imaging.freq
            whole[freq.index, freq.span] = part * freq.far / np.sqrt(freq.energy)
        whole = self._world.sum(whole)
        return np.concatenate([whole.real.ravel(), whole.imag.ravel()])

    def fit_wavelet(self, velocity: Any) -> None:
        """Estimates an unknown wavelet anew, in this model. It stays fixed in between."""
        medium = self._medium(velocity)
        for imaging in self._terms:
            self._factorized(imaging, medium)
            imaging.freq.residual(imaging.unit)

    def residual(self, velocity: Any) -> Real:
        """r. It is zero for the traces next to a source, which the grid cannot model."""
        medium, parts = self._medium(velocity), []
        for imaging in self._terms:
            self._factorized(imaging, medium)
            freq = imaging.freq
            parts.append(freq.times_wavelet(imaging.unit + freq.correction) - freq.data)
        return self._stacked(parts)

    def misfit(self, velocity: Any) -> float:
        """φ."""
        return float(np.sum(self.residual(velocity) ** 2) / 2)

    def gradient(self, velocity: Any) -> Real:
        """∂φ/∂v, in the shape of the `velocity`."""
        found = self._transposed(self._medium(velocity), self.residual(velocity))
        return found.reshape(np.shape(velocity))

    def jacobian(self, velocity: Any) -> LinearOperator:
        """∂r/∂v, which is real. A product takes a solve for each source and frequency."""
        medium = self._medium(velocity)
        return LinearOperator(
            (2 * self._shape[0] * self._shape[1], self.start.size),
            lambda change: self._born(medium, self._on_grid(change)),
            lambda values: self._transposed(medium, np.ravel(values)).ravel(),
            dtype=float,
        )

    def _born(self, medium: Medium, change: Real) -> Real:
        change = -2 * medium.m * change / medium.velocity
        length, parts = _STEP / (np.abs(change / medium.m).max() or 1.0), []
        for imaging in self._terms:
            freq, m = imaging.freq, self._factorized(imaging, medium)
            step = freq.squared_slowness(medium.having(m=length * change))
            born = imaging.data(m + step) - imaging.unit
            if freq.operator.nonlinear is not None:
                born = (born + imaging.unit - imaging.data(m - step)) / 2
            parts.append(freq.times_wavelet(born) / length)
        return self._stacked(parts)

    def _transposed(self, medium: Medium, values: Real) -> Real:
        real, imaginary = values.reshape(2, *self._shape)
        total = np.zeros(self.start.shape)
        for imaging in self._terms:
            freq, m = imaging.freq, self._factorized(imaging, medium)
            y = (real + 1j * imaginary)[freq.index, freq.span] * freq.far / np.sqrt(freq.energy)
            folded = freq.operator.fold(imaging.gradient(m, y, lighting=False)[0])
            total += (folded * medium.slope("m", freq.omega)).real
        return self._world.sum(total) * 2 * medium.m / medium.velocity
