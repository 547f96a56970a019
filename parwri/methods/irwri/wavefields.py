"""The wavefields and dual variables of one frequency. They never leave their rank."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, energy
from parwri.earth.medium import Medium
from parwri.methods.irwri.reconstruction import Block, Dual, Reconstruction
from parwri.methods.protocol import RowReader, Rows
from parwri.misfits.covariance import RULES, Calibration, ResidualCovariance, robust_weights
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Modes
from parwri.simulation.direct.covariance import measure_modes
from parwri.simulation.direct.green import Acquisition
from parwri.solvers.matrix import Matrix

Term = TypeVar("Term")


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


class Wavefields(ABC, Generic[Term]):
    """The wavefields u and the scaled dual bₖ (nodes, k) of k gathers, and dₖ for their traces.

    Each gather's nodes are those of its window, and there are `acquisitions` in each of the rank's
    windows. An array that the settings have no use for has no rows. A subclass says how
    the operator depends on the model, and makes its `Term` of the model step.
    """

    least_penalty = tuning.CLEAN_PENALTY

    def __init__(
        self,
        freq: FrequencySlice,
        acquisitions: list[Acquisition],
        start: Medium,
        settings: Settings,
    ) -> None:
        self.freq, self._acquisitions, self._settings = freq, acquisitions, settings
        self._now = self._factored = self._measured = self._model(start)
        modes = measure_modes((each.green(start) for each in acquisitions), focusing=True)
        unit = np.concatenate([each.green(start).unit_data() for each in acquisitions])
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

        self._reconstruction = Reconstruction(freq, acquisitions, modes, unit, self.penalty)
        self._has_matrices = False
        # The share of the dual step that is taken before the model step.
        self._early = 0.5 if settings.half_steps and settings.leak else 0.0
        n, k = acquisitions[0].size, len(freq.wavelet)
        self.u = np.zeros((n if settings.leak or settings.reuse > 1 else 0, k), complex)
        self.b = np.zeros((n if settings.leak else 0, k), complex)
        self.d = np.zeros_like(freq.data)

    @abstractmethod
    def _model(self, medium: Medium) -> Array:
        """Return the array that the operators depend on."""

    @abstractmethod
    def _matrices(self) -> list[Matrix]:
        """Return each window's matrix, for the model that is to be factorized."""

    @abstractmethod
    def _slowness_changes(self) -> list[float]:
        """Return mean squares of the change of slowness since then, which no other rank has."""

    @abstractmethod
    def _shifted_dual(self) -> Dual:
        """Return bₖ less what the change of the model since then scatters off the last u."""

    @abstractmethod
    def _take(self, blocks: Iterator[Block]) -> Term:
        """Store each block's u, take A(m) u − b off bₖ, and add its energy to `wave_error`."""

    @abstractmethod
    def _move_dual(self, medium: Medium, share: float, leak: float) -> None:
        """Take a `share` of (A(`medium`) − A(m)) u off bₖ, and then apply the `leak`."""

    @abstractmethod
    def _saved_model(self) -> tuple[slice, bool]:
        """Return where the factorized model lies in a checkpoint, and if this rank writes it."""

    @property
    def _weight_of_frequency(self) -> float:
        """Amplitudes make diag(LᴴL) proportional to ω⁴‖d‖²."""
        freq = self.freq
        return 1 / (abs(freq.omega) ** 4 * freq.energy) if self._settings.balance else 1.0

    def _refresh(self, medium: Medium, iteration: int) -> None:
        """Factorize if that is due. Otherwise the model is `_drifting` from its factors."""
        self._now, freq = self._model(medium), self.freq
        due = iteration % self._settings.reuse == 0
        if not due:
            square = np.concatenate(freq.team.gather(self._slowness_changes())).mean()
            due = freq.longest * abs(freq.omega) * np.sqrt(square) > tuning.STALE_PHASE
        if due:
            self._factored = self._now
        changed = any(freq.team.gather(not np.array_equal(self._measured, self._factored)))
        if changed or not self._has_matrices:
            self._reconstruction.use(self._matrices(), changed)
        self._measured, self._has_matrices, self._drifting = self._factored, True, not due

    def reconstruct(self, medium: Medium, iteration: int, window: float) -> Term:
        """Solve eq. 16: u = argmin ‖P u − d − dₖ‖² + λ ‖A(m) u − b − bₖ‖².

        Traces count up to the offset `window` (m). Return this rank's part of eq. 18. The same
        pass takes A(m) u − b off bₖ.
        """
        self._refresh(medium, iteration)
        freq, fitted = self.freq, np.zeros_like(self.freq.data)
        dual = self._shifted_dual() if len(self.b) or self._drifting else None
        inside = freq.local.offsets <= window

        def blocks() -> Iterator[Block]:
            data, weight = freq.data + self.d, inside * self._weight
            for block in self._reconstruction.wavefields(data, weight, dual):
                fitted[block.shots.traces] = block.shots.read(block.w)
                yield block

        self.wave_error = 0.0
        term = self._take(blocks())
        self._miss = (freq.data - fitted - freq.times_wavelet(freq.correction)) * inside
        self.data_error, self.data_size = energy(self._miss), energy(freq.data * inside)
        self.wave_size = 0.0
        for each in self._acquisitions:
            wavelet = freq.wavelet[each.window.gathers, None]
            self.wave_size += energy(each.points.multiply(wavelet).data)
        return term

    def dual_step(self, medium: Medium) -> None:
        """Apply eq. 14: bₖ += b − A(m) u and dₖ += d − P u, in the new model, and then the leak.

        `reconstruct` has taken the step in the old model, so only the model's change is left.
        """
        if leak := self._settings.leak:
            self._move_dual(medium, 1 - self._early, leak)
            weight = self._weight * self.freq.gain  # or the dual would undo it in time
            self.d = leak * (self.d + self.data_dual * weight**2 * self._miss)

    def _fields(self) -> dict[str, Complex]:
        """Return the wavefields that the next iteration needs, with a row for each source."""
        fields = {"b": self.b.T} if self._settings.leak else {}
        return fields | ({"u": self.u.T} if self._settings.reuse > 1 else {})

    def rows(self) -> Rows:
        index, first = self.freq.index, self.freq.spectra.own.start
        rows: Rows = {f"{index}.{name}": (first, x) for name, x in self._fields().items()}
        if self._settings.leak:
            rows[f"{index}.d"] = self.freq.spectra.span.start, self.d
        place, writing = self._saved_model()
        if writing:
            rows[f"{index}.factored"] = place.start, self._factored.ravel()
        return rows

    def restore(self, read: RowReader) -> None:
        index, (place, _) = self.freq.index, self._saved_model()
        for name, x in self._fields().items():
            x[:] = read(f"{index}.{name}", self.freq.spectra.own)
        if self._settings.leak:
            self.d = read(f"{index}.d", self.freq.spectra.span)
        self._factored = read(f"{index}.factored", place).reshape(self._factored.shape)
        self._has_matrices = False
