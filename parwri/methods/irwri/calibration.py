"""What a frequency's data say before a batch: their noise, the right λ, and bad near traces."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, dots
from parwri.methods.frequency import FrequencySlice
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.noise import Eigenbasis
from parwri.methods.residuals.receiver_space import ReceiverSpace
from parwri.methods.residuals.robust import student_weights


@dataclass(frozen=True)
class Calibration:
    """noise: ‖noise‖/‖d‖. ratio: the λ/ξ that suits it. repaired: near traces replaced."""

    xi: float
    noise: float
    ratio: float
    repaired: int


def _repair(freq: FrequencySlice, q: Complex, unit: Complex, penalty: float, far: Mask) -> int:
    """Where the traces next to the sources are outliers, predict their residual from the others.

    A point source's field is singular, so there its value belongs to the grid that modelled it.
    Masking those traces would rule out the normal equations.
    """
    whole, part = (ResidualCovariance(q, penalty, mask) for mask in (freq.mask, far))
    unit, near = unit + freq.correction, freq.mask & ~far
    residual = freq.data - freq.wavelet[:, None] * unit
    costs = [dots(residual, each.solve(residual)).real.sum() for each in (whole, part)]
    everything, others, count, rest = freq.engine.place.team.sum(
        np.array([*costs, near.sum(), far.sum()])
    )
    if (everything - others) * rest <= tuning.NEAR_OUTLIER * others * count:
        return 0
    # Data and unit response are interpolated alike, so the repair holds for any wavelet.
    data, response = part.solve(freq.data) @ q.T, part.solve(unit) @ q.T
    freq.data = np.where(near, data, freq.data)
    freq.correction = freq.correction + near * (response - unit)
    return int(count)


def calibrate(freq: FrequencySlice, space: ReceiverSpace, noise: float | None) -> Calibration:
    """In the model of `space`. `noise` is the level that the user states, if any."""
    q, unit, far = space.q, space.unit, freq.far
    spectrum = Eigenbasis(q, far, freq.engine.place.team).spectrum(freq.gather(freq.residual(unit)))
    power = freq.energy / far.sum()
    ratio, variance = spectrum.noise(None if noise is None else noise**2 * power)
    if freq.misfit == "student":
        penalty = max(tuning.CLEAN_PENALTY, ratio) * spectrum.xi
        weights = student_weights(
            freq.survey, q, penalty, far[freq.own] * freq.trust, freq.residual(unit)
        )
        freq.trust = np.where(far[freq.own], weights, freq.trust)
    repaired = 0
    if far.sum() < freq.survey.mask[: len(far)].sum():
        repaired = _repair(
            freq, q, unit, max(tuning.CLEAN_PENALTY, ratio) * spectrum.xi, far[freq.own]
        )
    return Calibration(spectrum.xi, float(np.sqrt(variance / power)), ratio, repaired)
