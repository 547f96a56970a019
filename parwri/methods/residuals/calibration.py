"""What a frequency's data say before a batch: their noise, and the λ that suits it."""

import numpy as np

from parwri import tuning
from parwri.arrays import Complex
from parwri.methods.frequency import FrequencySlice
from parwri.methods.residuals.modes import Modes
from parwri.methods.residuals.noise import NoiseLevel, NoiseMeter


def penalty_for(level: NoiseLevel) -> float:
    """λ/ξ."""
    return float(np.clip(level.ratio, tuning.CLEAN_PENALTY, 1))


class Calibration:
    """From the `residual` of the model in which the `modes` were measured. Collective.

    `stated` is the job's ‖noise‖/‖d‖, if it has one, and `noise` is that or the measured one.
    ratio: the λ/ξ that is statistically right. penalty: the same, within its range.
    """

    def __init__(
        self, freq: FrequencySlice, modes: Modes, residual: Complex, stated: float | None
    ) -> None:
        power = freq.energy / freq.count
        self._variance = None if stated is None else stated**2 * power
        self._meter = NoiseMeter(freq.spectra, modes, freq.far)
        level = self.measure(residual)
        self.noise = float(np.sqrt(level.variance / power))
        self.ratio, self.penalty = level.ratio, penalty_for(level)
        if freq.stands_in:
            self.penalty = max(self.penalty, tuning.STAND_IN_PENALTY)

    def measure(self, residual: Complex) -> NoiseLevel:
        """Anew, in another model's `residual`."""
        return self._meter(residual, self._variance)
