"""A band is some frequencies on one mesh, with their data, their simulation and its correction."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, energy
from parwri.earth.elements import AnyMesh
from parwri.earth.medium import Medium
from parwri.inputs.earth import Earth
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import Fit, WaveletEstimation, compare, equal_gains, skipping_offset
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BandPlan
from parwri.simulation.cache import Lifetime
from parwri.simulation.covariance import Modes
from parwri.simulation.point_sources import PointSourceCorrection
from parwri.simulation.protocol import Mixture, Simulation
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


def start_defect(cluster: Cluster, earth: Earth, spectra: Spectra, mesh: AnyMesh) -> Complex:
    """Return what the job's start has on the `full` mesh and lacks on a coarse `mesh`, (nf, n).

    This serves in 3D, where the job's grid is too dear to ask about every model. A mesh errs most
    near the stations and in its absorbing layers, and there alike for any model.
    """
    exact, coarse = (
        cluster.predict(earth.equation(each, earth.start), spectra, earth.start, keep="run")
        for each in (earth.full_mesh(), mesh)
    )
    return exact - coarse


def phases_alone(observed: Observed, unit: Complex) -> Observed:
    """Give the data the amplitudes of the `unit` data or of 1, and wavelets a size of 1."""
    sizes = 1.0 if observed.equalized else np.abs(unit)
    values = sizes * np.exp(1j * np.angle(observed.spectra.values))
    signature = replace(observed.signature, phase_only=True)
    return replace(observed, spectra=replace(observed.spectra, values=values), signature=signature)


class Band:
    """This holds some frequencies' `observed` data and their `simulation`. Calls are collective.

    The batch's first medium has the data `own` in the simulation, and `start_data` on the job's
    grid or for true point sources. Their difference corrects the data of every other medium.
    """

    def __init__(
        self, simulation: Simulation, observed: Observed, own: Complex, start_data: Complex
    ) -> None:
        self.simulation, self.start_data = simulation, start_data
        mesh, points = simulation.equation.mesh, observed.point_correction is not None
        self._far = observed.spectra.far(mesh.grid, points, mesh.near_field)
        self._correction = start_data - own
        if observed.misfit == "phase":
            observed = phases_alone(observed, start_data)
        self.observed = replace(observed, correction=self._correction)
        self.start_fit = self.compare(start_data)
        self._corrected = start_data  # the data of the medium that the correction was made in

    def starts_skipped(self) -> bool:
        """Return whether the start is cycle-skipped at the lowest frequency."""
        spectra = self.observed.spectra
        phase = self.start_fit.phase[spectra.frequency.argmin()]
        return skipping_offset(spectra, phase) is not None

    def stale(self, medium: Medium) -> bool:
        """Return whether the point-source correction's error has become part of the misfit."""
        unit, spectra = self.data(medium, keep_current_factors=True), self.observed.spectra
        sizes = [np.sum(np.abs(x * self._far) ** 2, axis=1) for x in (unit - self._corrected, unit)]
        change, whole = spectra.ranks.sum(np.array(sizes))
        error = tuning.POINT_CORRECTION_ERROR * np.sqrt(np.mean(change / whole))
        return spectra.ranks.broadcast(bool(error > tuning.STALE * self.compare(unit).overall))

    def renew(self, medium: Medium, exact: Complex) -> None:
        """Make the correction anew, in a `medium` that has the `exact` unit data."""
        self.observed.correct(exact - self.data(medium, keep_current_factors=True))
        self._corrected = exact

    def compare(self, unit: Complex) -> Fit:
        observed = self.observed
        phase_only = observed.misfit == "phase"
        return compare(
            observed.spectra, unit, observed.signature, self._far, phase_only, observed.gains
        )

    def data(self, medium: Medium, keep_current_factors: bool = False) -> Complex:
        """Return the corrected data (nf, n) of a `medium`, for a unit wavelet."""
        return self.simulation.predict(medium, True, keep_current_factors) + self._correction

    def fit(self, medium: Medium, keep_current_factors: bool = False) -> Fit:
        return self.compare(self.data(medium, keep_current_factors))

    def sketched(self, count: int, seed: int) -> tuple[Simulation, Observed]:
        """Return `count` mixtures of the shots. They are orthonormal, so white noise stays white.

        A mixture cannot leave out the traces next to a source. Where they fit worse than the
        others, they take the start's values.
        """
        spectra, near = self.observed.spectra, ~self._far
        survey, ranks, values = spectra.survey, spectra.ranks, spectra.values.copy()
        predicted = self.start_fit.wavelet[:, spectra.listed.shot] * self.start_data
        for d, p, misfit in zip(values, predicted, self.start_fit.misfit, strict=True):
            missed, size = ranks.sum(np.array([energy((d - p)[near]), energy(d[near])]))
            if missed > misfit**2 * size:
                d[near] = p[near]
        random = np.random.default_rng(seed).standard_normal((len(survey.sources), count))
        mixing = np.linalg.qr(random)[0].T
        # The mixtures have no positions, so they take those of the first shots.
        mixtures = Survey.of_mask(survey.sources[:count], survey.receivers, kinds=survey.kinds)
        mixtures = replace(mixtures, reciprocal=survey.reciprocal, sensors=survey.sensors)
        sources, receivers = survey.components
        assert sources is None, "sources of different components cannot be mixed"
        mixtures = replace(mixtures, components=(None, receivers), balanced=survey.balanced)
        mixed = replace(spectra, survey=mixtures)

        def mix(rows: Complex) -> Complex:
            mine = mixing[:, spectra.own] @ rows.reshape(len(rows), -1, len(survey.receivers))
            return ranks.sum(mine).reshape(len(rows), -1)[:, mixed.span]

        mixed, correction = replace(mixed, values=mix(values)), mix(self._correction)
        observed = replace(self.observed, spectra=mixed, correction=correction, unmixed=survey)
        return self.simulation.mixed(mixed, Mixture(mixing, survey)), observed


@dataclass
class BandFactory:
    """This opens the bands of a batch that begins with the medium `start`.

    The data of point sources on a 2D grid are divided by the scales of their correction.
    """

    cluster: Cluster
    earth: Earth
    spectra: Spectra
    signature: WaveletEstimation
    start: Medium
    misfit: str = "l2"
    offset_weight: float = 0.0
    equalized: bool = False
    offsets: tuple[float, float] = (0.0, np.inf)

    def _selected(self, plan: BandPlan) -> Spectra:
        return self.spectra.select([self.spectra.row(f, plan.damping) for f in plan.frequencies])

    @cached_property
    def _point_correction(self) -> PointSourceCorrection | None:
        if not self.earth.point_sources:
            return None
        return PointSourceCorrection.of(self.earth.grid, self.start, self.earth.surface)

    def observed(self, plan: BandPlan) -> Observed:
        spectra = self._selected(plan)
        if self._point_correction is not None:
            spectra.values[:] /= self._point_correction.scales(spectra.omega, spectra.local)
        return Observed(
            spectra,
            self.signature,
            misfit=self.misfit,
            offset_weight=self.offset_weight,
            point_correction=self._point_correction,
            equalized=self.equalized,
            gains=equal_gains(spectra, self.offsets)
            if self.equalized and self.misfit == "l2"
            else None,
        )

    def needs_exact(self, plan: BandPlan) -> bool:
        """Return whether the band's own solutions are corrected in its first medium."""
        coarse = plan.workload.mesh.coarse and self.earth.grid.ndim == 2
        return coarse or self.earth.sums_wavenumbers

    def _defect(self, plan: BandPlan) -> Complex | float:
        mesh = plan.workload.mesh
        if self.needs_exact(plan) or not mesh.coarse:
            return 0.0
        return start_defect(self.cluster, self.earth, self._selected(plan), mesh)

    def correct(self, plan: BandPlan) -> None:
        """Solve now on the job's grid what `open` will need of it."""
        if self.needs_exact(plan):
            self.exact(plan)
        self._defect(plan)

    @property
    def _lifetime(self) -> Lifetime:
        """The start's data are kept this long. The report asks for the job's own again."""
        return "run" if np.array_equal(self.start.m, self.earth.start.m) else "batch"

    def exact_in(self, spectra: Spectra, medium: Medium, keep: Lifetime | None = None) -> Complex:
        """Return the unit data of a `medium` on the job's grid, in the start's wave equation."""
        mesh = self.earth.full_mesh(frequency=float(spectra.frequency.max()))
        equation = self.earth.equation(mesh, self.start)
        data = self.cluster.predict(equation, spectra, medium, self.earth.point_sources, keep)
        if self._point_correction is not None:
            data /= self._point_correction.scales(spectra.omega, spectra.local)
        return data

    def exact(self, plan: BandPlan) -> Complex:
        """Return the start's unit data on the job's grid."""
        return self.exact_in(self._selected(plan), self.start, self._lifetime)

    @contextmanager
    def open(self, plan: BandPlan, modes: dict[int, Modes] | None = None) -> Iterator[Band]:
        """Open a band, with any place where the `modes` of its covariance K are kept."""
        cluster, start = self.cluster, self.start
        observed = replace(self.observed(plan), modes=modes)
        exact = self.exact(plan) if self.needs_exact(plan) else None
        defect, equation = self._defect(plan), self.earth.equation(plan.workload.mesh, start)
        with cluster.simulation(plan.workload, equation, observed.spectra) as simulation:

            def solve(rows: list[int]) -> Complex:
                return simulation.predict(start)[rows]

            own = cluster.cache.data(equation, observed.spectra, start, None, solve, self._lifetime)
            yield Band(simulation, observed, own, own + defect if exact is None else exact)
