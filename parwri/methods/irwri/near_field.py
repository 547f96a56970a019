"""The traces next to the sources, whose values belong to the grid that modelled them."""

import numpy as np

from parwri import tuning
from parwri.arrays import Complex
from parwri.methods.frequency import FrequencySlice
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.modes import Modes


def repair_near_traces(freq: FrequencySlice, modes: Modes, unit: Complex, penalty: float) -> int:
    """Where they are outliers, predict their residual from the others. Returns their count.

    A point source's field is singular. Masking those traces would rule out the normal equations.
    """
    near, count = ~freq.far, freq.survey.count - freq.count
    if not count:
        return 0
    whole, part = (ResidualCovariance(modes, penalty, mask) for mask in (freq.mask, freq.far))
    unit = unit + freq.correction
    residual = freq.data - freq.times_wavelet(unit)
    costs = [np.vdot(residual, each.solve(residual)).real for each in (whole, part)]
    of_all, of_far = freq.team.sum(np.array(costs))
    if (of_all - of_far) * freq.count <= tuning.NEAR_OUTLIER * of_far * count:
        return 0
    # Data and unit response are interpolated alike, so the repair holds for any wavelet.
    freq.data[near] = part.waves(freq.data)[near]
    freq.correction[near] += (part.waves(unit) - unit)[near]
    return int(count)
