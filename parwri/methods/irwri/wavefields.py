"""The wavefields and dual variables of one frequency. They never leave their rank."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, energy
from parwri.earth.medium import Medium
from parwri.methods.irwri.data import FittedData, Settings
from parwri.methods.irwri.reconstruction import Block, Dual, Reconstruction
from parwri.methods.protocol import RowReader, Rows
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.direct.covariance import measure_modes
from parwri.simulation.direct.green import Acquisition
from parwri.solvers.matrix import Matrix

Term = TypeVar("Term")


class Wavefields(FittedData, ABC, Generic[Term]):
    """The wavefields u and the scaled dual bₖ (nodes, k) of k gathers, and dₖ for their traces.

    Each gather's nodes are those of its window, and there are `acquisitions` in each of the rank's
    windows. An array that the settings have no use for has no rows. A subclass says how
    the operator depends on the model, and makes its `Term` of the model step.
    """

    def __init__(
        self,
        freq: FrequencySlice,
        acquisitions: list[Acquisition],
        start: Medium,
        settings: Settings,
    ) -> None:
        self._acquisitions = acquisitions
        self._now = self._factored = self._measured = self._model(start)
        modes = measure_modes((each.green(start) for each in acquisitions), focusing=True)
        unit = np.concatenate([each.green(start).unit_data() for each in acquisitions])
        super().__init__(freq, modes, unit, settings)
        self._reconstruction = Reconstruction(freq, acquisitions, modes, unit, self.penalty)
        self._has_matrices = False
        n, k = acquisitions[0].size, len(freq.wavelet)
        self.u = np.zeros((n if settings.leak or settings.reuse > 1 else 0, k), complex)
        self.b = np.zeros((n if settings.leak else 0, k), complex)

    @property
    def data(self) -> list[FittedData]:
        """These are the frequencies that it serves."""
        return [self]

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

    def terms(self, medium: Medium, iteration: int, window: float) -> list[tuple[complex, Term]]:
        """Solve eq. 16: u = argmin ‖P u − d − dₖ‖² + λ ‖A(m) u − b − bₖ‖².

        Traces count up to the offset `window` (m). Return ω with this rank's part of eq. 18. The
        same pass takes A(m) u − b off bₖ.
        """
        self._refresh(medium, iteration)
        freq, fitted = self.freq, np.zeros_like(self.freq.data)
        dual = self._shifted_dual() if len(self.b) or self._drifting else None

        def blocks() -> Iterator[Block]:
            data, weight = self.target(window)
            for block in self._reconstruction.wavefields(data, weight, dual):
                fitted[block.shots.traces] = block.shots.read(block.w)
                yield block

        self.wave_error = 0.0
        term = self._take(blocks())
        self.compare(fitted, window)
        self.wave_size = 0.0
        for each in self._acquisitions:
            wavelet = freq.wavelet[each.window.gathers, None]
            self.wave_size += energy(each.points.multiply(wavelet).data)
        return [(freq.omega, term)]

    def dual_step(self, medium: Medium) -> None:
        """Apply eq. 14: bₖ += b − A(m) u and dₖ += d − P u, in the new model, and then the leak.

        `reconstruct` has taken the step in the old model, so only the model's change is left.
        """
        if leak := self._settings.leak:
            self._move_dual(medium, 1 - self._settings.early, leak)
            self.data_dual_step()

    def _fields(self) -> dict[str, Complex]:
        """Return the wavefields that the next iteration needs, with a row for each source."""
        fields = {"b": self.b.T} if self._settings.leak else {}
        return fields | ({"u": self.u.T} if self._settings.reuse > 1 else {})

    def rows(self) -> Rows:
        index, first = self.freq.index, self.freq.spectra.own.start
        rows: Rows = {f"{index}.{name}": (first, x) for name, x in self._fields().items()}
        rows |= self.data_rows()
        place, writing = self._saved_model()
        if writing:
            rows[f"{index}.factored"] = place.start, self._factored.ravel()
        return rows

    def restore(self, read: RowReader) -> None:
        index, (place, _) = self.freq.index, self._saved_model()
        for name, x in self._fields().items():
            x[:] = read(f"{index}.{name}", self.freq.spectra.own)
        self.restore_data(read)
        self._factored = read(f"{index}.factored", place).reshape(self._factored.shape)
        self._has_matrices = False
