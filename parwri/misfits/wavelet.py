"""The one place where a wavelet is fitted, and the plain misfit that it leaves."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.survey.records import ramp
from parwri.survey.wavelet import Impulse, Sampled, Wavelet


@dataclass(frozen=True)
class WaveletEstimation:
    """This says what is known of the wavelet, and fits what is `unknown` at each frequency.

    "nothing": the `wavelet` is as stated. "scale": it is that times a real number.
    "shared": one complex number serves all sources. "each": every source has its own.
    With `phase_only`, a stated wavelet has a size of 1.
    """

    unknown: Literal["nothing", "scale", "shared", "each"] = "nothing"
    wavelet: Wavelet = field(default_factory=Impulse)
    phase_only: bool = False

    @property
    def estimated(self) -> bool:
        return self.unknown != "nothing"

    @property
    def stated(self) -> bool:
        """Whether the job gives at least the wavelet's shape."""
        return self.unknown in ("nothing", "scale")

    @property
    def per_shot(self) -> bool:
        """Whether the shots' wavelets differ, so that they cannot be mixed or become receivers."""
        columns = isinstance(self.wavelet, Sampled) and self.wavelet.values.ndim > 1
        return columns or self.unknown == "each"

    def spectra(self, omega: Complex, survey: Survey) -> Complex:
        """Return the stated `wavelet` (nf, k) for each of the survey's sources."""
        values = self.wavelet.spectrum(omega)
        if values.ndim > 1:
            return values[:, survey.labels[0] - 1]
        return np.repeat(values[:, None], len(survey.sources), axis=1)

    def assumed(self, omega: complex, survey: Survey) -> Complex:
        """Return the wavelets (k,) of the survey's sources before any fit."""
        if self.estimated:
            return np.ones(len(survey.sources), complex)
        values = self.spectra(np.array([omega]), survey)[0]
        return values / np.abs(values) if self.phase_only else values

    def fit(
        self, omega: complex, numerator: Complex, denominator: Real, spectra: Spectra
    ) -> Complex:
        """Return the least-squares wavelets w (k,) of this rank's sources. This is collective.

        By itself, a source has the normal equation denominator × w = numerator.
        """
        if not self.estimated:
            return self.assumed(omega, spectra.local)
        if self.unknown == "each":
            return numerator / np.where(denominator == 0, 1, denominator)
        shape = np.ones(len(numerator), complex)
        if self.unknown == "scale":
            shape = self.spectra(np.array([omega]), spectra.local)[0]
        sums = [np.vdot(shape, numerator), np.vdot(shape, shape * denominator)]
        along, strength = spectra.ranks.sum(np.array(sums))
        if self.unknown == "scale":
            along = along.real
        return shape * along / (strength.real or 1)


@dataclass(frozen=True, eq=False)
class Fit:
    """The `misfit` ‖predicted − d‖/‖d‖ (nf,) that a fitted `wavelet` (nf, ns) leaves.

    It also holds the `predicted` data and the `phase` of d/predicted at this rank's traces (nf, n).
    """

    misfit: Real
    wavelet: Complex
    phase: Real
    predicted: Complex

    @property
    def overall(self) -> float:
        return float(np.sqrt(np.mean(self.misfit**2)))


def equal_gains(spectra: Spectra, offsets: tuple[float, float] = (0.0, np.inf)) -> Real:
    """Return gains (nf, n) that give the traces one size, between two `offsets` (m).

    A trace that is weaker than its neighbours stays so, or it would set its shot's wavelet. At a
    frequency that hardly travels, the nearest traces are held to the level of the others.
    """
    sizes = np.abs(spectra.values)
    for gather in spectra.gathers:
        own = sizes[:, gather.traces]
        if own.shape[1] > 2:
            own = np.maximum(own, np.median(own[:, gather.neighbours[:, :4]], axis=2))
        whole = np.linalg.norm(own, axis=0) + 1e-300
        usual = np.median(own / whole, axis=1, keepdims=True)
        level = np.maximum(own, usual * whole)
        sizes[:, gather.traces] = level / np.where(usual > 0, usual, 1)
    gains = 1 / np.where(sizes > 1e-200, sizes, np.inf)
    (least, most), own = offsets, spectra.local.offsets
    fading = ramp(most - own, (most - least) / 3) if np.isfinite(most) else 1.0
    return gains * fading * (own >= least)


def compare(
    spectra: Spectra,
    unit: Complex,
    signature: WaveletEstimation,
    used: Mask,
    phase_only: bool = False,
    gains: Real | None = None,
) -> Fit:
    """Fit the `unit` data of a unit wavelet to the `used` traces. The others' phases are NaN.

    Any `gains` (nf, n) scale both, and the prediction that is returned.
    """
    scale = used if gains is None else used * gains
    data, unit = spectra.values * scale, unit * scale
    if phase_only:
        unit = np.abs(data) * np.exp(1j * np.angle(unit))
    numerators, denominators = spectra.sums(unit.conj() * data), spectra.sums(np.abs(unit) ** 2)
    rows = zip(spectra.omega, numerators, denominators, strict=True)
    wavelet = np.array([signature.fit(*row, spectra) for row in rows])
    if phase_only:
        wavelet = np.exp(1j * np.angle(wavelet))
    predicted = wavelet[:, spectra.local.shot] * unit
    energies = [np.sum(np.abs(x) ** 2, axis=1) for x in (predicted - data, data)]
    missed, whole = spectra.ranks.sum(np.array(energies))
    phase = np.where(used, np.angle(data * predicted.conj()), np.nan)
    return Fit(np.sqrt(missed / whole), spectra.joined(wavelet), phase, predicted)


def skipping_offset(spectra: Spectra, phase: Real) -> float | None:
    """Return the offset (m) up to which a model is not cycle-skipped, or None if that is rare.

    `phase` (n,) holds its residuals at the lowest frequency, or NaN. Collective.
    """
    skipped = np.abs(phase) > np.pi / 2
    in_runs = np.zeros_like(skipped)
    for gather in spectra.gathers:
        if len(gather.receivers) >= tuning.SKIPPED_RUN:
            own = np.arange(len(gather.receivers))[:, None]
            runs = np.hstack([own, gather.neighbours[:, : tuning.SKIPPED_RUN - 1]])
            runs += gather.traces.start
            in_runs[runs[skipped[runs].all(axis=1)]] = True
    count, used = spectra.ranks.sum(np.array([in_runs.sum(), np.isfinite(phase).sum()]))
    if count < tuning.SKIPPED_SHARE * used:
        return None
    return float(np.quantile(spectra.sample(spectra.local.offsets, skipped), 0.01))
