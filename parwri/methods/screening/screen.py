"""The traces under examination, what has been found so far, and what each trace should be."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Array, Complex, Mask, Real
from parwri.methods.residuals.calibration import penalty_for
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.modes import Modes
from parwri.methods.residuals.noise import NoiseMeter
from parwri.methods.signature import Signature
from parwri.physics.gathers import Spectra


@dataclass(frozen=True, eq=False)
class Prediction:
    """One frequency, with a wavelet for each gather so that the sources' factors disturb nothing.

    Over this rank's traces: the `data` with their factors, the start's `unit` data, what all other
    traces have `predicted`, and the squared miss over its variance (`studentized`).
    Over all gathers: the `wavelet`, and its `strength` unitᴴ C⁻¹ unit. `cost` is the whole misfit.
    """

    covariance: ResidualCovariance
    data: Complex
    unit: Complex
    predicted: Complex
    studentized: Real
    wavelet: Complex
    strength: Real
    cost: float

    def shared_cost(self, wavelet: Complex) -> float:
        """`cost` if the gathers had to take one multiple of this `wavelet` (ns,)."""
        weight = self.strength * wavelet.conj()
        factor = np.sum(weight * self.wavelet) / np.sum(weight * wavelet)
        apart = np.abs(self.wavelet - factor * wavelet)
        return self.cost + float(np.sum(self.strength * apart**2))


class _Predictor:
    """For `spectra` of one frequency. Each prediction measures the λ of the next."""

    def __init__(self, spectra: Spectra, unit: Complex, modes: Modes, used: Mask) -> None:
        self._spectra, self._modes, self._penalty = spectra, modes, 1.0
        self._data, self._unit = spectra.values[0] * used, unit * used
        self._meter = NoiseMeter(spectra, modes, used)
        self.size = float(np.median(spectra.sample(np.abs(self._data) ** 2, used))) or 1.0

    def __call__(self, live: Mask, gain: Real) -> Prediction:
        spectra, data, unit = self._spectra, self._data * gain, self._unit
        covariance = ResidualCovariance(self._modes, self._penalty, live)
        weighted = covariance.solve(unit).conj()
        strength = np.maximum(spectra.sums(weighted * unit).real, np.finfo(float).tiny)
        wavelet = Signature("each").fit(
            spectra.omega[0], spectra.sums(weighted * data), strength, spectra
        )
        residual = data - wavelet[spectra.local.shot] * unit
        waves = covariance.waves(residual)
        y = covariance.precision * (residual - waves)
        precision = np.where(live, covariance.diagonal(), 1)
        self._penalty = penalty_for(self._meter(np.where(live, residual, waves)))
        return Prediction(
            covariance,
            data,
            unit,
            predicted=data - np.where(live, y / precision, residual - waves),
            studentized=np.abs(y) ** 2 / precision,
            wavelet=spectra.joined(wavelet),
            strength=spectra.joined(strength),
            cost=float(spectra.ranks.sum(np.vdot(residual, y).real)),
        )


class Screen:
    """A few frequencies' `spectra`, with the start's `unit` data and `modes`, on the `used` traces.

    bad: this rank's single traces that make no sense. dead: the receivers that do not.
    source_factors, receiver_factors: real factors on the data. Every call is collective.
    """

    def __init__(self, spectra: Spectra, unit: Complex, modes: list[Modes], used: Mask) -> None:
        self.spectra, self.used = spectra, used
        self.shot, self.receiver = spectra.listed.shot, spectra.listed.receiver
        self._predictors = [
            _Predictor(spectra.select([row]), unit[row], modes[row], used)
            for row in range(len(modes))
        ]
        sources, receivers = spectra.survey.shape
        self.bad, self.dead = np.zeros_like(used), np.zeros(receivers, bool)
        self.source_factors, self.receiver_factors = np.ones(sources), np.ones(receivers)
        self.predictions: list[Prediction] = []

    @property
    def live(self) -> Mask:
        return self.used & ~self.bad & ~self.dead[self.receiver]

    def predict(self) -> None:
        """Anew, after the findings have changed."""
        gain = self.source_factors[self.shot] * self.receiver_factors[self.receiver]
        self.predictions.clear()
        self.predictions += [predictor(self.live, gain) for predictor in self._predictors]

    def total(self, part: Callable[[Prediction], Array]) -> Real:
        """Over the frequencies, each by the energy of its data."""
        pairs = zip(self.predictions, self._predictors, strict=True)
        return np.sum([part(found) / predictor.size for found, predictor in pairs], axis=0)

    def source_counts(self, chosen: Mask) -> Array:
        """(ns,): how many of the `chosen` traces each source has."""
        return self.spectra.joined(self.spectra.sums(chosen))

    def receiver_counts(self, chosen: Mask) -> Array:
        """(nr,), likewise."""
        return self.spectra.ranks.sum(np.bincount(self.receiver[chosen], minlength=len(self.dead)))
