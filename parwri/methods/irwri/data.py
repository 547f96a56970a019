"""The data's side of IR-WRI at one frequency: their weights, their penalty λ and their dual."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real, energy
from parwri.methods.protocol import RowReader, Rows
from parwri.misfits.covariance import RULES, Calibration, ResidualCovariance, robust_weights
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Modes


def repair_near_traces(freq: FrequencySlice, modes: Modes, unit: Complex, penalty: float) -> int:
    """Predict the traces next to the sources from the others, if they are outliers.

    A point source's field is singular, so their values belong to the grid that modelled them.
    Return how many have been replaced.
    """
    near, count = ~freq.far, freq.survey.count - freq.count
    if not count:
        return 0
    whole, part = (ResidualCovariance(modes, penalty, x) for x in (np.ones(len(unit)), freq.far))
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


@dataclass(frozen=True)
class Settings:
    """The settings of IR-WRI's iteration. The defaults are the paper's.

    None leaves a choice to the data.

    leak: factor on the duals at each iteration; 0 is plain WRI.
    half_steps: Peaceman-Rachford's two dual steps, or ADMM's one.
    penalty: λ/ξ, or None for the data's choice. noise: ‖noise‖/‖d‖.
    balance: give each frequency the same weight.
    reuse: the most iterations that one factorization serves for.
    """

    leak: float = 1.0
    half_steps: bool = True
    penalty: float | None = None
    noise: float | None = None
    data_dual: bool | None = None
    balance: bool = False
    reuse: int = 1

    @property
    def early(self) -> float:
        """This is the share of the dual step that is taken before the model step."""
        return 0.5 if self.half_steps and self.leak else 0.0


class FittedData:
    """The data of one frequency, and their scaled dual dₖ.

    The first medium has the `unit` data, and the `modes` of K. `penalty` is λ/ξ.
    """

    least_penalty = tuning.CLEAN_PENALTY

    def __init__(
        self, freq: FrequencySlice, modes: Modes, unit: Complex, settings: Settings
    ) -> None:
        self.freq, self._settings = freq, settings
        residual = freq.residual(unit)
        found = Calibration(freq, modes, residual, settings.noise)
        self._weight = freq.weight
        if freq.misfit in RULES:
            robust = robust_weights(freq, modes, found.penalty, freq.far * freq.weight, residual)
            self._weight = np.where(freq.far, robust, freq.weight)
        self.noise = found.noise
        self.repaired = repair_near_traces(freq, modes, unit, found.penalty)
        most = max(tuning.MOST_PENALTY, tuning.PENALTY_BY_NOISE * found.noise**2)
        suited = max(found.ratio, self.least_penalty)
        self.penalty = settings.penalty or min(suited, most)
        # The data dual drives the residual to zero, noise and all.
        clean = suited <= tuning.CLEAN_PENALTY
        wanted = clean if settings.data_dual is None else settings.data_dual
        self.data_dual = wanted and settings.leak > 0
        self.d = np.zeros_like(freq.data)

    @property
    def weight_of_frequency(self) -> float:
        """Amplitudes make diag(LᴴL) proportional to ω⁴‖d‖²."""
        freq = self.freq
        return 1 / (abs(freq.omega) ** 4 * freq.energy) if self._settings.balance else 1.0

    def target(self, window: float) -> tuple[Complex, Real]:
        """Return d + dₖ, and the traces' weights up to the offset `window` (m)."""
        return self.freq.data + self.d, (self.freq.local.offsets <= window) * self._weight

    def compare(self, fitted: Complex, window: float) -> None:
        """Take note of P u, which the wavefields have `fitted`."""
        freq, inside = self.freq, self.freq.local.offsets <= window
        self._miss = (freq.data - fitted - freq.times_wavelet(freq.correction)) * inside
        self.data_error, self.data_size = energy(self._miss), energy(freq.data * inside)

    def data_dual_step(self) -> None:
        """Apply dₖ += d − P u, and then the leak."""
        weight = self._weight * self.freq.gain  # or the dual would undo it in time
        self.d = self._settings.leak * (self.d + self.data_dual * weight**2 * self._miss)

    def data_rows(self) -> Rows:
        if not self._settings.leak:
            return {}
        return {f"{self.freq.index}.d": (self.freq.spectra.span.start, self.d)}

    def restore_data(self, read: RowReader) -> None:
        if self._settings.leak:
            self.d = read(f"{self.freq.index}.d", self.freq.spectra.span)
