"""The wavefields and dual variables of one frequency. They never leave their rank."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Real, energy
from parwri.earth.medium import Medium
from parwri.methods.irwri.reconstruction import Reconstruction
from parwri.methods.protocol import RowReader, Rows
from parwri.misfits.covariance import RULES, Calibration, ResidualCovariance, robust_weights
from parwri.misfits.slices import FrequencySlice
from parwri.physics.acoustic import kernels
from parwri.physics.protocol import ScalarOperator
from parwri.priors.domain import Quadratic
from parwri.simulation.covariance import Modes
from parwri.simulation.direct.covariance import measure_modes
from parwri.simulation.direct.green import Acquisition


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


class Wavefields:
    """The wavefields u and the scaled dual bₖ (nodes, k) of k gathers, and dₖ for their traces.

    Each gather's nodes are those of its window, and there are `acquisitions` in each of the rank's
    windows. An array that the settings have no use for has no rows.
    """

    def __init__(
        self,
        freq: FrequencySlice,
        acquisitions: list[Acquisition],
        start: Medium,
        settings: Settings,
    ) -> None:
        self.freq, self._acquisitions, self._settings = freq, acquisitions, settings
        self._operators = [cast(ScalarOperator, each.operator) for each in acquisitions]
        self._m = self._factored = self._measured = self._on_meshes(start)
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
        self.penalty = settings.penalty or min(max(found.ratio, tuning.CLEAN_PENALTY), most)
        # The data dual drives the residual to zero, noise and all.
        clean = found.ratio < tuning.CLEAN_PENALTY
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

    def _on_meshes(self, medium: Medium) -> Array:
        """Return the squared slowness on the mesh of each window, (windows, nodes)."""
        pairs = zip(self._operators, self._acquisitions, strict=True)
        return np.array([op.on_mesh(medium.cropped(each.window.box)) for op, each in pairs])

    @property
    def _sensitivity(self) -> Complex:
        return np.array([operator.sensitivity for operator in self._operators])

    def reconstruct(self, medium: Medium, iteration: int, window: float) -> Quadratic:
        """Solve eq. 16: u = argmin ‖P u − d − dₖ‖² + λ ‖A(m) u − b − bₖ‖².

        Traces count up to the offset `window` (m). Return this rank's part of eq. 18. The same
        pass takes A(m) u − b off bₖ.
        """
        freq, drift = self.freq, self._refresh(medium, iteration)

        def dual(place: int, block: slice) -> Complex:
            count = block.stop - block.start
            return kernels.shifted_dual(self.b, self.u, drift[place], block.start, count)

        masses = [kernels.compressed(operator.mass) for operator in self._operators]
        illumination, descent = np.zeros(self._m.shape), np.zeros(self._m.shape, complex)
        fitted = np.zeros_like(freq.data)
        self.wave_error = 0.0
        shifted = dual if len(self.b) or drift.size else None
        inside = freq.local.offsets <= window
        weight = inside * self._weight
        blocks = self._reconstruction.wavefields(freq.data + self.d, weight, shifted)
        for place, block, w, r in blocks:
            fitted[block.traces] = block.read(w)
            first, sums = block.sources.start, (illumination[place], descent[place])
            self.wave_error += kernels.accumulate(
                masses[place], w, r, drift[place], self._early, first, self.u, self.b, *sums
            )
        self._miss = (freq.data - fitted - freq.times_wavelet(freq.correction)) * inside
        self.data_error, self.data_size = energy(self._miss), energy(freq.data * inside)
        self.wave_size = 0.0
        for each in self._acquisitions:
            wavelet = freq.wavelet[each.window.gathers, None]
            self.wave_size += energy(each.points.multiply(wavelet).data)
        return self._model_term(illumination, descent)

    def dual_step(self, medium: Medium) -> None:
        """Apply eq. 14: bₖ += b − A(m) u and dₖ += d − P u, in the new model, and then the leak.

        `reconstruct` has taken the step in the old model, so only the model's change is left.
        """
        if leak := self._settings.leak:
            changes = (1 - self._early) * self._sensitivity * (self._on_meshes(medium) - self._m)
            for each, change in zip(self._acquisitions, changes, strict=True):
                gathers = each.window.gathers
                kernels.update_dual(self.b, self.u, change, leak, gathers.start, gathers.stop)
            weight = self._weight * self.freq.gain  # or the dual would undo it in time
            self.d = leak * (self.d + self.data_dual * weight**2 * self._miss)

    def _refresh(self, medium: Medium, iteration: int) -> Complex:
        """Factorize if that is due. Return each window's diagonal that older factors lack, if any.

        It scatters the last wavefield, and that joins the source. What the diagonal misses of an
        anisotropic operator's change waits for the next factors.
        """
        old, self._m = self._factored, self._on_meshes(medium)
        due = iteration % self._settings.reuse == 0 or self._phase_drift() > tuning.STALE_PHASE
        if due:
            self._factored = self._m
        changed = any(self.freq.team.gather(not np.array_equal(self._measured, self._factored)))
        if changed or not self._has_matrices:
            pairs = zip(self._operators, self._factored, strict=True)
            self._reconstruction.use([operator.matrix(m) for operator, m in pairs], changed)
        self._measured, self._has_matrices = self._factored, True
        return np.zeros((len(old), 0), complex) if due else self._sensitivity * (self._m - old)

    def _phase_drift(self) -> float:
        """Estimate the phase (rad) that the model has gained since it was factorized."""
        change = np.abs(self._m - self._factored) / (2 * np.abs(self._factored) ** 0.5)
        mine = np.mean(change**2, axis=1).tolist() if self._acquisitions[0].ranks.rank == 0 else []
        square = np.concatenate(self.freq.team.gather(mine)).mean()
        return float(self.freq.longest * abs(self.freq.omega) * np.sqrt(square))

    def _model_term(self, illumination: Real, descent: Complex) -> Quadratic:
        """Turn sums over the sources in each window into Lᴴ(y − Lm) and diag(LᴴL) on the grid."""
        freq = self.freq
        # Amplitudes make diag(LᴴL) proportional to ω⁴‖d‖².
        weight = 1 / (abs(freq.omega) ** 4 * freq.energy) if self._settings.balance else 1.0
        totals: dict[str, Array] = {}
        for place, operator in enumerate(self._operators):
            window, sensitivity = self._acquisitions[place].window, operator.sensitivity
            diagonal = weight * np.abs(sensitivity) ** 2 * illumination[place]
            parts = {
                "descent": operator.fold(weight * sensitivity.conj() * descent[place]),
                "diagonal": operator.lump(diagonal),
                "scale": operator.lump(diagonal * window.equation.mesh.interior),
            }
            window.add(totals, parts)
        return Quadratic(totals["descent"], totals["diagonal"], totals["scale"])

    @property
    def _nodes(self) -> slice:
        """These are this rank's nodes in a list of those of all windows."""
        first = self._acquisitions[0].window.number * self._acquisitions[0].size
        return slice(first, first + self._factored.size)

    def _fields(self) -> dict[str, Complex]:
        """Return the wavefields that the next iteration needs, with a row for each source."""
        fields = {"b": self.b.T} if self._settings.leak else {}
        return fields | ({"u": self.u.T} if self._settings.reuse > 1 else {})

    def rows(self) -> Rows:
        index, first = self.freq.index, self.freq.spectra.own.start
        rows: Rows = {f"{index}.{name}": (first, x) for name, x in self._fields().items()}
        if self._settings.leak:
            rows[f"{index}.d"] = self.freq.spectra.span.start, self.d
        if self._acquisitions[0].ranks.rank == 0:
            rows[f"{index}.factored"] = self._nodes.start, self._factored.ravel()
        return rows

    def restore(self, read: RowReader) -> None:
        index = self.freq.index
        for name, x in self._fields().items():
            x[:] = read(f"{index}.{name}", self.freq.spectra.own)
        if self._settings.leak:
            self.d = read(f"{index}.d", self.freq.spectra.span)
        self._factored = read(f"{index}.factored", self._nodes).reshape(self._factored.shape)
        self._has_matrices = False
