"""Some frequencies on one mesh: their data, and the true fit of any model to them.

A coarse mesh's error in 3D, where the job's grid is too dear to ask about every model.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, energy
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.inputs.earth import Earth
from parwri.misfits.forward import unit_data
from parwri.misfits.slices import Mixture, Observed
from parwri.misfits.wavelet import Fit, WaveletEstimation, compare, skipping_offset
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BandPlan
from parwri.simulation.direct.engine import Engine
from parwri.simulation.point_sources import PointSourceCorrection
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


def start_defect(
    cluster: Cluster, earth: Earth, spectra: Spectra, mesh: Mesh, full: Mesh
) -> Complex:
    """(nf, n): what the unit data on `mesh` lack of those on the `full` one, in the job's start.

    A mesh errs most near the stations and in its absorbing layers, and there alike for any model.
    Collective.
    """
    exact, coarse = (
        cluster.unit_data(earth.acoustics(each, earth.start), spectra, earth.start, keep=True)
        for each in (full, mesh)
    )
    return exact - coarse


def phases_alone(observed: Observed, unit: Complex) -> Observed:
    """The data's phases with the amplitudes of the `unit` data, or of 1, and wavelets of size 1."""
    sizes = 1.0 if observed.equalized else np.abs(unit)
    values = sizes * np.exp(1j * np.angle(observed.spectra.values))
    signature = replace(observed.signature, phase_only=True)
    return replace(observed, spectra=replace(observed.spectra, values=values), signature=signature)


class Band:
    """`exact` holds the unit data of the model `start` on the user's grid, if they are known.

    Otherwise a `defect` may correct those on the mesh.
    """

    def __init__(
        self,
        engine: Engine,
        observed: Observed,
        start: Medium,
        exact: Complex | None,
        defect: Complex | float = 0.0,
    ) -> None:
        self.engine = engine
        self._far = observed.spectra.far(engine.mesh.grid, observed.point_correction is not None)
        own = exact
        if own is None or engine.mesh.coarse or observed.point_correction is not None:
            own = unit_data(engine, observed.spectra, start)
        self.start_data = own + defect if exact is None else exact
        # Defect correction: in the batch's first model, a coarse mesh gives the fine grid's data,
        # and a stand-in those of point sources.
        self._correction = self.start_data - own
        if observed.misfit == "phase":
            observed = phases_alone(observed, self.start_data)
        self.observed = replace(observed, correction=self._correction)
        self.start_fit = self.compare(self.start_data)
        self._corrected = self.start_data  # the data of the model that the correction is made in

    def starts_skipped(self) -> bool:
        """Return whether the start is cycle-skipped at the lowest frequency. Collective."""
        spectra = self.observed.spectra
        phase = self.start_fit.phase[spectra.frequency.argmin()]
        return skipping_offset(spectra, phase) is not None

    def stale(self, medium: Medium) -> bool:
        """Whether a stand-in's error in the data of `medium` has become part of their misfit."""
        unit, spectra = self.data(medium, aside=True), self.observed.spectra
        sizes = [np.sum(np.abs(x * self._far) ** 2, axis=1) for x in (unit - self._corrected, unit)]
        change, whole = spectra.ranks.sum(np.array(sizes))
        error = tuning.POINT_CORRECTION_ERROR * np.sqrt(np.mean(change / whole))
        return spectra.ranks.broadcast(bool(error > tuning.STALE * self.compare(unit).overall))

    def renew(self, medium: Medium, exact: Complex) -> None:
        """Corrects anew, in a `medium` that has the `exact` unit data."""
        self.observed.correct(exact - self.data(medium, aside=True))
        self._corrected = exact

    def compare(self, unit: Complex) -> Fit:
        observed = self.observed
        phase_only = observed.misfit == "phase"
        return compare(observed.spectra, unit, observed.signature, self._far, phase_only)

    def data(self, medium: Medium, aside: bool = False) -> Complex:
        """For a unit wavelet, (nf, n). With `aside`, a method's factors are left alone."""
        own = unit_data(self.engine, self.observed.spectra, medium, aside, passing=True)
        return own + self._correction

    def fit(self, medium: Medium, aside: bool = False) -> Fit:
        return self.compare(self.data(medium, aside))

    def sketched(self, count: int, seed: int) -> Observed:
        """With `count` mixtures of the shots. Orthonormal ones leave white noise white.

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
        # The mixtures have no positions, so the first shots' stand in for them.
        mixtures = Survey.of_mask(survey.sources[:count], survey.receivers, kinds=survey.kinds)
        mixtures = replace(mixtures, reciprocal=survey.reciprocal, sensors=survey.sensors)
        mixed = replace(spectra, survey=mixtures)

        def mix(rows: Complex) -> Complex:
            mine = mixing[:, spectra.own] @ rows.reshape(len(rows), -1, len(survey.receivers))
            return ranks.sum(mine).reshape(len(rows), -1)[:, mixed.span]

        return replace(
            self.observed,
            spectra=replace(mixed, values=mix(values)),
            correction=mix(self._correction),
            mixture=Mixture(mixing, survey),
        )


@dataclass
class Bands:
    """Opens bands for a batch that starts from `start`. `full` is the user's grid as a mesh.

    The data of point sources on a 2D grid are divided by the scales of their stand-in.
    """

    cluster: Cluster
    earth: Earth
    spectra: Spectra
    signature: WaveletEstimation
    full: Mesh
    start: Medium
    misfit: str = "l2"
    offset_weight: float = 0.0
    equalized: bool = False
    _exact: dict[tuple[float, ...], Complex] = field(default_factory=dict)

    def starting(self, medium: Medium, misfit: str) -> "Bands":
        return replace(self, start=medium, misfit=misfit, _exact={})

    def _selected(self, plan: BandPlan) -> Spectra:
        return self.spectra.select([self.spectra.row(f, plan.damping) for f in plan.frequencies])

    @cached_property
    def _point_correction(self) -> PointSourceCorrection | None:
        if not self.earth.point_sources:
            return None
        return PointSourceCorrection.of(self.earth.grid, self.start.velocity)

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
        )

    def needs_exact(self, plan: BandPlan) -> bool:
        """Whether the band's own solutions are corrected in the model that it starts from."""
        return self.earth.point_sources or (plan.workload.mesh.coarse and self.full.grid.ndim == 2)

    def _defect(self, plan: BandPlan) -> Complex | float:
        mesh = plan.workload.mesh
        if self.needs_exact(plan) or not mesh.coarse:
            return 0.0
        return start_defect(self.cluster, self.earth, self._selected(plan), mesh, self.full)

    def correct(self, plan: BandPlan) -> None:
        """Solves now on the user's grid what `open` will need of it."""
        if self.needs_exact(plan):
            self.exact(plan)
        self._defect(plan)

    def _is_start(self, medium: Medium) -> bool:
        return np.array_equal(medium.m, self.earth.start.m)

    def exact_in(self, spectra: Spectra, medium: Medium) -> Complex:
        """The unit data of a `medium` on the user's grid, in the start's acoustics."""
        acoustics = self.earth.acoustics(self.full, self.start)
        keep = self._is_start(medium)
        data = self.cluster.unit_data(acoustics, spectra, medium, self.earth.point_sources, keep)
        if self._point_correction is not None:
            data /= self._point_correction.scales(spectra.omega, spectra.local)
        return data

    def exact(self, plan: BandPlan) -> Complex:
        """The start's."""
        if plan.frequencies not in self._exact:
            self._exact[plan.frequencies] = self.exact_in(self._selected(plan), self.start)
        return self._exact[plan.frequencies]

    @contextmanager
    def open(self, plan: BandPlan) -> Iterator[Band]:
        mesh = plan.workload.mesh
        # In 3D the report should not factorize the job's start again.
        first = mesh.grid.ndim == 3 and not mesh.coarse and self._is_start(self.start)
        wanted = first or self.needs_exact(plan)
        exact = self.exact(plan) if wanted else self._exact.get(plan.frequencies)
        defect = self._defect(plan)
        with self.cluster.engine(plan.workload, self.earth.acoustics(mesh, self.start)) as engine:
            band = Band(engine, self.observed(plan), self.start, exact, defect)
            self._exact[plan.frequencies] = band.start_data
            yield band
