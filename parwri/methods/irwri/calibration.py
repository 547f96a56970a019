"""What a frequency's data say before a batch: their noise, the right λ, and bad near traces."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Array, Complex, Mask
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.irwri.covariance import ResidualCovariance
from parwri.methods.irwri.data_form import ReceiverSpace
from parwri.methods.irwri.noise import residual_spectrum

CLEAN_PENALTY = 1e-3
_OUTLIER = 3.0  # times the misfit of an ordinary trace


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
    weigh, near = ResidualCovariance(q, penalty), freq.mask & ~far
    unit = unit + freq.correction
    residual = (freq.data - freq.wavelet[:, None] * unit)[:, None]
    costs = [np.vdot(residual, weigh(mask, residual)).real for mask in (freq.mask, far)]
    everything, others, count, rest = freq.engine.place.team.sum(
        np.array([*costs, near.sum(), far.sum()])
    )
    if (everything - others) * rest <= _OUTLIER * others * count:
        return 0
    # Data and unit response are interpolated alike, so the repair holds for any wavelet.
    data, response = (weigh(far, np.stack([freq.data, unit], 1)) @ q.T).swapaxes(0, 1)
    freq.data = np.where(near, data, freq.data)
    freq.correction = freq.correction + near * (response - unit)
    return int(count)


def calibrate(freq: FrequencySlice, m: Array, noise: float | None) -> Calibration:
    """In the model `m`. `noise` is the level that the user states, if any."""
    space = ReceiverSpace(freq, Green(freq, m))
    q, unit, far = space.q, space.unit, freq.far
    spectrum = residual_spectrum(q, freq.gather(freq.residual(unit)), far)
    power = freq.energy / far.sum()
    if noise is None:
        ratio, variance = spectrum.most_likely()
        noise = float(np.sqrt(variance / power))
    else:
        ratio = spectrum.given(noise**2 * power)
    repaired = 0
    if far.sum() < freq.survey.mask[: len(far)].sum():
        repaired = _repair(freq, q, unit, max(CLEAN_PENALTY, ratio) * spectrum.xi, far[freq.own])
    return Calibration(spectrum.xi, noise, ratio, repaired)
