"""The default method with the point sources' whole sum at every step, for one rank.

parwri takes that sum in a few models of each batch alone. This is what it is compared with.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np

from parwri.earth.medium import Medium
from parwri.misfits.imaging import Imaging
from parwri.misfits.least_squares import Misfit, Scores, _Term
from parwri.misfits.slices import FrequencySlice, Green, Observed
from parwri.physics.protocol import WaveOperator
from parwri.simulation.direct.engine import Engine
from parwri.simulation.point_sources import wavenumber_sum
from parwri.workflow import batch


def _operator(engine: Engine, wavenumber: complex, omega: complex, _: complex) -> WaveOperator:
    return engine.operator(omega, wavenumber)


class _Sum:
    """All terms of one frequency, in the units of its stand-in."""

    def __init__(self, term: _Term, run: batch.BatchRun) -> None:
        freq, bands = term.freq, run.bands
        earth, survey, omega = bands.earth, freq.survey, freq.spectra.omega
        terms = wavenumber_sum(survey, earth.grid, omega, earth.speeds)
        scales = bands.observed(run.plan.reduced).point_correction.factors(0, freq.omega, survey)
        self._parts, self._factors = [], []
        for number in range(len(terms)):
            wavenumber = terms.wavenumber(number, freq.omega)
            engine = freq.engine.with_operator(partial(_operator, freq.engine, wavenumber))
            observed = Observed(freq.spectra, freq.signature)
            part = FrequencySlice(engine, observed, 0, freq.data, freq.correction)
            part.wavelet = freq.wavelet
            self._parts.append(Imaging(part, run.limits.free))
            self._factors.append(terms.factors(number, freq.omega, survey) / scales)
            part.index = freq.index, number  # which gives it factors of its own
        assert freq.engine.strategy.keep, "each term needs factors of its own"
        on_grid = Green(freq, freq.squared_slowness(bands.start)).unit_data() + freq.correction
        freq.correction = on_grid - self.data(bands.start)

    def data(self, medium: Medium) -> np.ndarray:
        """Its factors and wavefields are kept for the `gradient`."""
        total, self._m = 0, self._parts[0].freq.squared_slowness(medium)
        for part, factors in zip(self._parts, self._factors, strict=True):
            part.factorize(self._m, keep=True)
            total += factors * part.unit
        return total

    def gradient(self, y: np.ndarray) -> np.ndarray:
        rows = zip(self._parts, self._factors, strict=True)
        return sum(part.gradient(self._m, f.conj() * y, False)[0] for part, f in rows)


class SummedMisfit:
    """As `Misfit`, for the velocity alone. The curvature stays the stand-in's."""

    def __init__(self, misfit: Misfit, run: batch.BatchRun) -> None:
        self._curvature = misfit(run.bands.start, ["m"], curvature=True)[2]
        self._sums = [_Sum(term, run) for term in misfit._terms]
        vars(self).update(vars(misfit), reusing=False)

    def release(self) -> None:
        self._sums.clear()

    def __call__(self, medium: Medium, names: list[str], curvature: bool, anchor: None) -> tuple:
        gradient, numbers = np.zeros((1, *medium.m.shape)), np.zeros(4)
        for term, whole in zip(self._terms, self._sums, strict=True):
            freq = term.freq
            fitted = np.ones(len(freq.wavelet), bool) if self.fitted is None else self.fitted
            residual, y = term.residual(whole.data(medium), fitted)
            costs, share = term.weight * freq.dots(residual, y).real, fitted.mean()
            numbers += (
                costs[fitted].sum() / share,
                term.weight * term.metric.white(residual),
                costs[~fitted].sum() / max(1 - share, 1e-9),
                term.plain_weight * np.vdot(residual, residual).real,
            )
            if names:
                y *= 2 * term.weight / share * fitted[freq.local.shot]
                on_grid = freq.operator.fold(whole.gradient(y))
                gradient += (on_grid * medium.slope("m", freq.omega)).real
        value, white, held, plain = numbers.tolist()
        scores = Scores(value, min(white, value), held, plain**0.5)
        return scores, gradient, self._curvature if curvature else None


@contextmanager
def at_every_step() -> Iterator[None]:
    usual = batch.BatchRun._misfit

    def summed(run: batch.BatchRun, *arguments: object) -> SummedMisfit:
        return SummedMisfit(usual(run, *arguments), run)

    with mock.patch.multiple(batch.BatchRun, _misfit=summed, outdated=lambda *_: None):
        yield
