"""The wavefields and dual variables of one frequency. They never leave their rank."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import energy
from parwri.methods.frequency import FrequencySlice
from parwri.methods.irwri.calibration import CLEAN_PENALTY, calibrate
from parwri.methods.irwri.data_form import DataForm
from parwri.methods.irwri.normal_form import NormalForm
from parwri.methods.protocol import RowReader, Rows
from parwri.physics.medium import Medium
from parwri.priors.quadratic import Quadratic

_STALE = 0.35  # rad; beyond it, one Born step no longer makes up for old factors
_MOST_PENALTY = 0.1  # a larger λ/ξ only shortens the model step


@dataclass(frozen=True)
class Settings:
    """IR-WRI's iteration. The defaults are the paper's, and None leaves a choice to the data.

    leak: factor on the duals at each iteration; 0 is plain WRI.
    half_steps: Peaceman-Rachford's two dual steps, or ADMM's one.
    penalty: λ/ξ, or with `least_penalty` a floor under the data's choice. noise: ‖noise‖/‖d‖.
    balance: give each frequency the same weight.
    reuse: the most iterations that one factorization serves for.
    """

    leak: float = 1.0
    half_steps: bool = True
    penalty: float | None = None
    least_penalty: float = CLEAN_PENALTY
    noise: float | None = None
    data_dual: bool | None = None
    balance: bool = False
    reuse: int = 1


class Wavefields:
    """Holds u, and the scaled duals bₖ and dₖ, for this rank's k sources."""

    def __init__(self, freq: FrequencySlice, start: Medium, settings: Settings) -> None:
        self.freq, self._settings = freq, settings
        engine = freq.engine
        self._factored, self._has_factors = freq.squared_slowness(start), False
        found = self.calibration = calibrate(freq, self._factored, settings.noise)
        # Noise that is as strong as the signal biases the model step, unless λ grows with it.
        most = max(_MOST_PENALTY, 0.75 * found.noise**2)
        self.penalty = settings.penalty or min(max(found.ratio, settings.least_penalty), most)
        # The data dual drives the residual to zero, noise and all.
        wanted = found.ratio < CLEAN_PENALTY if settings.data_dual is None else settings.data_dual
        self.data_dual = wanted and settings.leak > 0

        normal = engine.strategy.form == "normal"
        solver, plain = engine.solver(normal, owner=freq.index), engine.solver(normal=False)
        if solver is not plain:  # calibration's factors are of no further use
            plain.close()
        self._form = (NormalForm if normal else DataForm)(freq, solver, self.penalty * found.xi)
        self._path = float(freq.survey.offsets[freq.survey.mask].max())
        self._early = 0.5 if settings.half_steps else 0.0
        self._kept = settings.leak > 0 or settings.reuse > 1
        self.u, self.b = np.zeros((2, len(freq.data), engine.mesh.size * self._kept), complex)
        self.d = np.zeros_like(freq.data)

    def reconstruct(self, medium: Medium, iteration: int) -> Quadratic:
        """Eq. 16 and the first dual step (14b). Returns this rank's part of eq. 18."""
        freq, settings = self.freq, self._settings
        mesh, sensitivity = freq.engine.mesh, freq.operator.sensitivity
        self._m = freq.squared_slowness(medium)
        due = iteration % settings.reuse == 0 or self._phase_drift() > _STALE
        if due:
            self._factored = self._m
        if due or not (self._has_factors and freq.engine.strategy.keep):
            self._form.factor(self._factored)
        self._has_factors = True
        # Older factors miss the model's change since. Its scattering of the last wavefield is
        # one step of a Born series, and goes into the source for this solve.
        drift = None if due else sensitivity * (self._m - self._factored)
        if drift is not None:
            for u, b in zip(self.u, self.b, strict=True):
                b -= drift * u

        illumination, descent = np.zeros(2 * mesh.size), np.zeros(mesh.size, complex)
        fitted = np.zeros_like(freq.data)
        self.wave_error = 0.0
        dual = self.b if self._kept else None
        for rows, fields, extensions in self._form.wavefields(freq.data + self.d, dual):
            fitted[rows] = freq.sample(fields)
            # A source at a time, so that each array is still in the cache for its next use.
            for u, r, kept, b in zip(fields, extensions, self.u[rows], self.b[rows], strict=True):
                if self._kept:
                    r += b
                    if drift is not None:
                        r += drift * u
                        b += drift * kept
                    kept[:] = u
                self.wave_error += energy(r)  # r = A u − b
                if settings.leak:
                    b -= r  # both dual steps, but for the model's change
                    r = self._early * r - b if self._early else np.negative(b, out=r)
                illumination += np.square(u.view(float))
                r *= np.conjugate(u, out=u)
                descent -= r
        miss = freq.miss(fitted)
        self.data_error = energy(miss)
        if self.data_dual:
            self.d += miss

        # Amplitudes make diag(LᴴL) proportional to ω⁴‖d‖².
        weight = 1 / (abs(freq.omega) ** 4 * freq.energy) if settings.balance else 1.0
        diagonal = (illumination[::2] + illumination[1::2]) * (weight * np.abs(sensitivity) ** 2)
        return Quadratic(
            freq.operator.fold(weight * sensitivity.conj() * descent),
            freq.operator.lump(diagonal),
            freq.operator.lump(diagonal * mesh.interior),
        )

    def _phase_drift(self) -> float:
        """An estimate of the phase (rad) that the model has gained since it was factorized."""
        change = np.abs(self._m - self._factored) / (2 * np.abs(self._factored) ** 0.5)
        return float(self._path * abs(self.freq.omega) * np.sqrt(np.mean(change**2)))

    def follow(self, medium: Medium) -> None:
        """Complete the dual step (14d) with the exact operator of the new model."""
        if leak := self._settings.leak:
            change = self.freq.operator.sensitivity * (self.freq.squared_slowness(medium) - self._m)
            change *= 1 - self._early
            for u, b in zip(self.u, self.b, strict=True):
                b -= change * u
                b *= leak
            self.d *= leak

    def rows(self) -> Rows:
        index, first = self.freq.index, self.freq.own.start
        rows: Rows = {f"{index}.b": (first, self.b), f"{index}.d": (first, self.d)}
        if self._settings.reuse > 1:
            rows[f"{index}.u"] = first, self.u
        if self.freq.engine.place.team.rank == 0:
            rows[f"{index}.factored"] = 0, self._factored
        return rows

    def restore(self, read: RowReader) -> None:
        index, own = self.freq.index, self.freq.own
        self.b[:], self.d[:] = read(f"{index}.b", own), read(f"{index}.d", own)
        if self._settings.reuse > 1:
            self.u[:] = read(f"{index}.u", own)
        self._factored = read(f"{index}.factored", slice(0, len(self._factored)))
