"""The wavefields and dual variables of one frequency. They never leave their rank.

The traces next to the sources, whose values belong to the grid that modelled them.
"""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real, energy
from parwri.earth.medium import Medium
from parwri.methods.irwri.reconstruction import DataForm, NormalForm, Reconstruction
from parwri.methods.protocol import RowReader, Rows
from parwri.misfits.covariance import RULES, ResidualCovariance, robust_weights
from parwri.misfits.measure import measure_modes
from parwri.misfits.modes import Modes
from parwri.misfits.noise import Calibration
from parwri.misfits.slices import FrequencySlice, Green
from parwri.physics.acoustic import kernels
from parwri.priors.domain import Quadratic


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


@dataclass(frozen=True)
class Settings:
    """IR-WRI's iteration. The defaults are the paper's, and None leaves a choice to the data.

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
    """Holds u and the scaled dual bₖ (nodes, k) for this rank's k gathers, and dₖ for their traces.

    An array that the settings have no use for has no rows.
    """

    def __init__(self, freq: FrequencySlice, start: Medium, settings: Settings) -> None:
        self.freq, self._settings = freq, settings
        engine = freq.engine
        self._m = self._factored = freq.squared_slowness(start)
        green = Green(freq, self._m)
        modes = measure_modes(freq, green, focusing=True)
        unit = green.unit_data()
        residual = freq.residual(unit)
        found = Calibration(freq, modes, residual, settings.noise)
        if freq.misfit in RULES:
            weights = robust_weights(freq, modes, found.penalty, freq.far * freq.trust, residual)
            freq.trust = np.where(freq.far, weights, freq.trust)
        self.noise = found.noise
        self.repaired = repair_near_traces(freq, modes, unit, found.penalty)
        most = max(tuning.MOST_PENALTY, tuning.PENALTY_BY_NOISE * found.noise**2)
        self.penalty = settings.penalty or min(max(found.ratio, tuning.CLEAN_PENALTY), most)
        # The data dual drives the residual to zero, noise and all.
        clean = found.ratio < tuning.CLEAN_PENALTY
        wanted = clean if settings.data_dual is None else settings.data_dual
        self.data_dual = wanted and settings.leak > 0

        self._form: Reconstruction
        self._has_factors = False
        if engine.strategy.form == "normal":
            green.solver.close()
            self._form = NormalForm(freq, engine.solver(True, freq.index), self.penalty * modes.xi)
        else:
            self._form = DataForm(freq, self._m, modes, unit, self.penalty)
        # The share of the dual step that is taken before the model step.
        self._early = 0.5 if settings.half_steps and settings.leak else 0.0
        n, k = engine.mesh.size, len(freq.wavelet)
        self.u = np.zeros((n if settings.leak or settings.reuse > 1 else 0, k), complex)
        self.b = np.zeros((n if settings.leak else 0, k), complex)
        self.d = np.zeros_like(freq.data)

    def reconstruct(self, medium: Medium, iteration: int) -> Quadratic:
        """Eq. 16: u = argmin ‖P u − d − dₖ‖² + λ ‖A(m) u − b − bₖ‖².

        Returns this rank's part of eq. 18. The same pass takes A(m) u − b off bₖ.
        """
        freq, drift = self.freq, self._refresh(medium, iteration)

        def dual(block: slice) -> Complex:
            return kernels.shifted_dual(
                self.b, self.u, drift, block.start, block.stop - block.start
            )

        mass, n = kernels.compressed(freq.operator.mass), freq.engine.mesh.size
        illumination, descent = np.zeros(n), np.zeros(n, complex)
        fitted = np.zeros_like(freq.data)
        self.wave_error = 0.0
        shifted = dual if len(self.b) or len(drift) else None
        for block, w, r in self._form.wavefields(freq.data + self.d, shifted):
            fitted[block.traces] = block.read(w)
            first = block.sources.start
            self.wave_error += kernels.accumulate(
                mass, w, r, drift, self._early, first, self.u, self.b, illumination, descent
            )
        self._miss = freq.miss(fitted)
        self.data_error = energy(self._miss)
        return self._model_term(illumination, descent)

    def dual_step(self, medium: Medium) -> None:
        """Eq. 14: bₖ += b − A(m) u and dₖ += d − P u, in the new model, and then the leak.

        `reconstruct` has taken the step in the old model, so only the model's change is left.
        """
        if leak := self._settings.leak:
            change = self.freq.operator.sensitivity * (self.freq.squared_slowness(medium) - self._m)
            kernels.update_dual(self.b, self.u, (1 - self._early) * change, leak)
            weight = self.freq.trust * self.freq.emphasis  # or the dual would undo it in time
            self.d = leak * (self.d + self.data_dual * weight**2 * self._miss)

    def _refresh(self, medium: Medium, iteration: int) -> Complex:
        """Factorize if that is due. Returns the diagonal that older factors lack, or no rows.

        Its scattering of the last wavefield is one step of a Born series, and joins the source.
        What that diagonal misses of a `nonlinear` operator's change waits for the next factors.
        """
        freq, old = self.freq, self._factored
        self._m = freq.squared_slowness(medium)
        due = iteration % self._settings.reuse == 0 or self._phase_drift() > tuning.STALE_PHASE
        if due:
            self._factored = self._m
        if not (self._has_factors and np.array_equal(old, self._factored)):
            self._form.factor(self._factored)
        self._has_factors = freq.engine.strategy.keep
        return np.zeros(0, complex) if due else freq.operator.sensitivity * (self._m - old)

    def _phase_drift(self) -> float:
        """An estimate of the phase (rad) that the model has gained since it was factorized."""
        change = np.abs(self._m - self._factored) / (2 * np.abs(self._factored) ** 0.5)
        return float(self.freq.longest * abs(self.freq.omega) * np.sqrt(np.mean(change**2)))

    def _model_term(self, illumination: Real, descent: Complex) -> Quadratic:
        """From sums over the sources on the mesh, to Lᴴ(y − Lm) and diag(LᴴL) on the grid."""
        freq, operator = self.freq, self.freq.operator
        # Amplitudes make diag(LᴴL) proportional to ω⁴‖d‖².
        weight = 1 / (abs(freq.omega) ** 4 * freq.energy) if self._settings.balance else 1.0
        diagonal = weight * np.abs(operator.sensitivity) ** 2 * illumination
        return Quadratic(
            operator.fold(weight * operator.sensitivity.conj() * descent),
            operator.lump(diagonal),
            operator.lump(diagonal * freq.engine.mesh.interior),
        )

    def _fields(self) -> dict[str, Complex]:
        """The wavefields that the next iteration needs, with a row for each source."""
        fields = {"b": self.b.T} if self._settings.leak else {}
        return fields | ({"u": self.u.T} if self._settings.reuse > 1 else {})

    def rows(self) -> Rows:
        index, first = self.freq.index, self.freq.own.start
        rows: Rows = {f"{index}.{name}": (first, x) for name, x in self._fields().items()}
        if self._settings.leak:
            rows[f"{index}.d"] = self.freq.span.start, self.d
        if self.freq.engine.place.team.rank == 0:
            rows[f"{index}.factored"] = 0, self._factored
        return rows

    def restore(self, read: RowReader) -> None:
        index = self.freq.index
        for name, x in self._fields().items():
            x[:] = read(f"{index}.{name}", self.freq.own)
        if self._settings.leak:
            self.d = self._read_data_dual(read)
        self._factored = read(f"{index}.factored", slice(0, len(self._factored)))
        self._has_factors = False

    def _read_data_dual(self, read: RowReader) -> Complex:
        freq, name = self.freq, f"{self.freq.index}.d"
        if read(name, slice(0, 0)).ndim == 1:
            return read(name, freq.span)
        # Up to format 2, a checkpoint has a row for each source and a column for each receiver.
        return read(name, freq.own)[freq.local.shot, freq.survey.receiver[freq.span]]
