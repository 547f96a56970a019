"""This makes an inversion on one rank take the point sources' whole wavenumber sum at every step.

parwri takes that sum in only a few models of each batch, and uses its point-source correction in
between. points.py compares the two ways.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np

from parwri.arrays import Complex, Mask, Real
from parwri.earth.medium import Medium
from parwri.modelling.bands import Band, BandFactory
from parwri.physics.protocol import Gradient
from parwri.planning.plan import BandPlan
from parwri.simulation.point_sources import PointSourceCorrection, wavenumber_sum
from parwri.simulation.protocol import Jacobian, Simulation, Terms
from parwri.survey.geometry import Survey
from parwri.workflow.batch import BatchContext


@dataclass(frozen=True)
class OneTerm:
    """This is one of the `terms`, divided by the scales of the `correction` as the data are."""

    terms: Terms
    number: int
    correction: PointSourceCorrection

    def __len__(self) -> int:
        return 1

    def wavenumber(self, term: int, omega: complex) -> complex:
        return self.terms.wavenumber(self.number, omega)

    def factors(self, term: int, omega: complex, survey: Survey) -> Complex:
        scales = self.correction.factors(0, omega, survey)
        return self.terms.factors(self.number, omega, survey) / scales


class SummedJacobian:
    """This adds up `parts`, each of which is a Jacobian with the factors (nf, n) on its traces.

    The curvature and the covariance K only weigh the steps and the residuals, so they stay those
    of the `single` 2D solution.
    """

    def __init__(self, single: Jacobian, parts: list[tuple[Jacobian, Complex]]) -> None:
        self.background, self._parts = single.background, parts
        self.curvature, self.covariance = single.curvature, single.covariance

    def data(self, row: int) -> Complex:
        return sum(factors[row] * part.data(row) for part, factors in self._parts)

    def scattered(self, row: int, medium: Medium) -> Complex:
        return sum(factors[row] * part.scattered(row, medium) for part, factors in self._parts)

    def apply(self, row: int, change: Mapping[str, Real]) -> Complex:
        return sum(factors[row] * part.apply(row, change) for part, factors in self._parts)

    def adjoint(
        self, residuals: Iterable[tuple[int, Complex]], medium: Medium | None = None
    ) -> Gradient:
        total: Gradient = {}
        for row, residual in residuals:
            for part, factors in self._parts:
                gradient = part.adjoint([(row, factors[row].conj() * residual)], medium)
                total = {name: total.get(name, 0) + values for name, values in gradient.items()}
        return total


class SummedSimulation:
    """This adds up `parts`, each of which is one wavenumber's simulation with its term.

    It takes its mesh and its layout from the simulation of the `single` 2D solution.
    """

    def __init__(self, single: Simulation, parts: list[tuple[Simulation, OneTerm]]) -> None:
        self._single, spectra = single, single.spectra
        self._parts = [
            (part, np.array([term.factors(0, omega, spectra.local) for omega in spectra.omega]))
            for part, term in parts
        ]

    def __getattr__(self, name: str) -> object:
        return getattr(self._single, name)

    def predict(self, medium: Medium, *options: bool) -> Complex:
        return sum(part.predict(medium, *options) for part, _ in self._parts)

    def linearize(
        self, medium: Medium, names: Sequence[str], free: Mask, keep_wavefields: bool = False
    ) -> SummedJacobian:
        arguments = medium, names, free, keep_wavefields
        parts = [(part.linearize(*arguments), factors) for part, factors in self._parts]
        return SummedJacobian(self._single.linearize(*arguments), parts)


def _summed_band(stack: ExitStack, bands: BandFactory, plan: BandPlan, band: Band) -> Band:
    """Return the `band` with a simulation for each wavenumber. The `stack` closes those."""
    assert bands.cluster.world.size == 1, "the factors are listed for one rank"
    observed, single, earth = bands.observed(plan), band.simulation, bands.earth
    spectra, parts = observed.spectra, []
    terms = wavenumber_sum(spectra.survey, earth.grid, spectra.omega, earth.speeds)
    for number in range(len(terms)):
        term = OneTerm(terms, number, observed.point_correction)
        opened = bands.cluster.simulation(plan.workload, single.equation, spectra, term)
        parts.append((stack.enter_context(opened), term))
    summed = SummedSimulation(single, parts)
    return Band(summed, observed, summed.predict(bands.start), band.start_data)


@contextmanager
def at_every_step() -> Iterator[None]:
    """Give every descent on point sources the whole sum, so that no correction is renewed."""
    usual = BandFactory.open

    @contextmanager
    def opened(bands: BandFactory, plan: BandPlan) -> Iterator[Band]:
        with usual(bands, plan) as band, ExitStack() as stack:
            summing = bands.earth.point_sources and plan.workload.method == "fwi"
            yield _summed_band(stack, bands, plan, band) if summing else band

    with (
        mock.patch.object(BandFactory, "open", opened),
        mock.patch.object(BatchContext, "outdated", return_value=None),
    ):
        yield
