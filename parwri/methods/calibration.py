"""What a frequency's data say before a batch: their noise, the right λ, and bad near traces."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Array, Complex, Mask
from parwri.methods.channel import Channel, Green
from parwri.methods.data_form import ReceiverSpace
from parwri.methods.deblur import Deblur
from parwri.methods.noise import residual_spectrum

CLEAN_PENALTY = 1e-3
_OUTLIER = 3.0  # times the misfit of an ordinary trace


@dataclass(frozen=True)
class Calibration:
    """noise: ‖noise‖/‖d‖. ratio: the λ/ξ that suits it. repaired: near traces replaced."""

    xi: float
    noise: float
    ratio: float
    repaired: int


def _repair(channel: Channel, q: Complex, unit: Complex, penalty: float, far: Mask) -> int:
    """Where the traces next to the sources are outliers, predict their residual from the others.

    A point source's field is singular, so there its value belongs to the grid that modelled it.
    Masking those traces would rule out the normal equations.
    """
    deblur, near = Deblur(q, penalty), channel.mask & ~far
    unit = unit + channel.correction
    residual = (channel.data - channel.wavelet[:, None] * unit)[:, None]
    costs = [np.vdot(residual, deblur(mask, residual)).real for mask in (channel.mask, far)]
    everything, others, count, rest = channel.engine.place.team.sum(
        np.array([*costs, near.sum(), far.sum()])
    )
    if (everything - others) * rest <= _OUTLIER * others * count:
        return 0
    # Data and unit response are interpolated alike, so the repair holds for any wavelet.
    data, response = (deblur(far, np.stack([channel.data, unit], 1)) @ q.T).swapaxes(0, 1)
    channel.data = np.where(near, data, channel.data)
    channel.correction = channel.correction + near * (response - unit)
    return int(count)


def calibrate(channel: Channel, m: Array, noise: float | None) -> Calibration:
    """In the model `m`. `noise` is the level that the user states, if any."""
    space = ReceiverSpace(channel, Green(channel, m))
    q, unit, far = space.q, space.unit, channel.far
    spectrum = residual_spectrum(q, channel.gather(channel.residual(unit)), far)
    power = channel.energy / far.sum()
    if noise is None:
        ratio, variance = spectrum.most_likely()
        noise = float(np.sqrt(variance / power))
    else:
        ratio = spectrum.given(noise**2 * power)
    repaired = 0
    if far.sum() < channel.survey.mask[: len(far)].sum():
        repaired = _repair(
            channel, q, unit, max(CLEAN_PENALTY, ratio) * spectrum.xi, far[channel.own]
        )
    return Calibration(spectrum.xi, noise, ratio, repaired)
