"""The `Simulation` of time stepping, which takes all frequencies at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np

from parwri.arrays import Complex, Mask
from parwri.earth.medium import Medium
from parwri.parallel.cores import Cores
from parwri.parallel.layout import Place, TablePart, redistribute
from parwri.physics.acoustic.stations import is_separable
from parwri.physics.protocol import WaveEquation
from parwri.simulation.protocol import Mixture, Terms
from parwri.simulation.stepping.covariance import probe_count
from parwri.simulation.stepping.jacobian import SteppedJacobian
from parwri.simulation.stepping.shots import Gather, Shots
from parwri.simulation.window import windows_of
from parwri.simulation.windows import cut_windows
from parwri.survey.gathers import Spectra


class SteppedSimulation:
    """This steps the `equation` for each source of the `spectra`, on the rank's `cores`.

    With `store`, a Jacobian keeps its sources' wavefields. Any `terms` have no wavenumber k_y.
    """

    def __init__(
        self,
        place: Place,
        equation: WaveEquation,
        spectra: Spectra,
        cost: Callable[[], float],
        store: bool,
        cores: Cores | None = None,
        terms: Terms | None = None,
        mixture: Mixture | None = None,
    ) -> None:
        self.place, self.equation, self.spectra, self.cost = place, equation, spectra, cost
        self.store, self.cores, self._terms = store, cores or Cores(), terms
        survey = spectra.survey
        self.team, self.sources = place.team, place.sources(len(survey.sources))
        self.windows = cut_windows(mixture.survey if mixture else survey, equation.mesh)
        own = windows_of(equation, survey, self.windows, place)
        self.shots = [Shots(window, spectra.omega, mixture) for window in own]
        if len(self.windows) == 1 and is_separable(survey):
            self.shots[0].share_rows(self.team)
        self.frequencies: Sequence[int] = range(len(spectra.frequency))
        self.rows_at_once = len(self.frequencies)
        self.probes = probe_count(len(survey.sources) / len(self.windows))
        traces = survey.span(self.sources)
        self.shape_of_data = len(self.frequencies), traces.stop - traces.start
        self._rows = TablePart(self.frequencies, traces)
        self._home = TablePart(self.frequencies, spectra.span)
        self._jacobian: SteppedJacobian | None = None

    @contextmanager
    def running(self, medium: Medium, shots: Shots | None = None) -> Iterator[Iterator[Gather]]:
        """Yield the gathers of one window's `shots` or of all, ready to be run in a `medium`.

        The block must not communicate. For all windows, the call is collective. Where some ranks
        have no source, each has just one window, and the call is collective for that too.
        """

        def gathers() -> Iterator[Gather]:
            for own in filter(len, self.shots if shots is None else [shots]):
                propagator = own.propagator(medium, self.cores.threads)
                yield from (Gather(own, propagator, number) for number in range(len(own)))

        sharing = self.spectra.ranks.sharing_errors() if shots is None else nullcontext()
        with sharing, self.cores.working():
            yield gathers()

    def unit_data(self, medium: Medium) -> Complex:
        """Return the data (nf, n) of this rank's rows. This is collective."""
        if self._jacobian is None and self.store:  # A gradient in the first medium will follow.
            self.linearize(medium, [], np.zeros(0, bool))
        if self._jacobian is not None and self._jacobian.background.equals(medium):
            return self._jacobian.all_data
        passing = SteppedJacobian(self, medium, [], np.zeros(0, bool))
        passing.forget_wavefields()
        return passing.all_data

    def predict(
        self, medium: Medium, allow_approximate: bool = False, keep_current_factors: bool = False
    ) -> Complex:
        rows = self.unit_data(medium)
        if self._terms is not None:
            held = self.spectra.survey.part(self.sources)
            rows = rows * [self._terms.factors(0, omega, held) for omega in self.spectra.omega]
        return self.from_rows(rows)

    def linearize(
        self, medium: Medium, names: Sequence[str], free: Mask, keep_wavefields: bool = False
    ) -> SteppedJacobian:
        last = self._jacobian
        if last is not None and last.background.equals(medium):
            last.names, last.free = list(names), free
            return last
        self.release()
        self._jacobian = SteppedJacobian(self, medium, names, free)
        return self._jacobian

    def release(self) -> None:
        """Free the wavefields now, whoever still holds a Jacobian."""
        if self._jacobian is not None:
            self._jacobian.forget_wavefields()
        self._jacobian = None

    def mixed(self, spectra: Spectra, mixture: Mixture) -> "SteppedSimulation":
        ways = self.cost, self.store, self.cores, None, mixture
        return SteppedSimulation(self.place, self.equation, spectra, *ways)

    def to_rows(self, values: Complex) -> Complex:
        count = len(self.frequencies)
        return redistribute(self.spectra.ranks, values, self._home, self._rows, count)

    def from_rows(self, rows: Complex) -> Complex:
        count = len(self.frequencies)
        return redistribute(self.spectra.ranks, rows, self._rows, self._home, count)

    def describe(self) -> str:
        shape = " × ".join(map(str, self.shots[0].scheme.mesh.shape))
        where = f"mesh {shape}" if self.windows.whole else f"{len(self.windows)} windows of {shape}"
        threads = f", with {self.cores.threads} threads" * (self.cores.threads > 1)
        return f"time stepping, {where}; {self.team.size} source ranks{threads}"
