"""The weighted least-squares misfit of a simulation's data, with its adjoint-state gradient."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real, energy, rounded
from parwri.earth.medium import Medium
from parwri.misfits.covariance import RULES, Calibration, ResidualCovariance, robust_weights
from parwri.misfits.probes import probes
from parwri.misfits.slices import FrequencySlice, Observed
from parwri.parallel.slabs import Slabs
from parwri.simulation.covariance import Modes
from parwri.simulation.protocol import Jacobian, RowWeights, Simulation

_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Weighting:
    """This says how a `Misfit` weighs its residuals.

    by_covariance: whether it takes rᴴ (K/ξ + λ)⁻¹ r in place of ‖r‖². K stays that of the first
        medium, so that no model gains by making K larger.
    measures_noise: whether it measures the noise, as it always does with the covariance.
    noise: a stated level ‖noise‖/‖d‖.
    balance: whether each frequency counts alike.
    phases: whether every prediction takes the data's amplitudes, so that its phases alone count.
    """

    by_covariance: bool = False
    measures_noise: bool = False
    noise: float | None = None
    balance: bool = True
    phases: bool = False


class Scores(NamedTuple):
    """How well a medium fits.

    value: the misfit φ of the fitted shots, and `held_out` is that of the others.
    white: the part of φ that white noise accounts for.
    residual: the unweighted ‖predicted − d‖/‖d‖.
    """

    value: float
    white: float
    held_out: float
    residual: float

    @property
    def unexplained(self) -> float:
        return self.value - self.white

    def rounded(self) -> "Scores":
        """Round them, so that they are nearly always the same on any count of ranks."""
        value, _, held_out, residual = rounded(np.array(self), tuning.VALUE_BITS).tolist()
        white = float(rounded(self.white, tuning.SUM_BITS))
        return Scores(value, min(white, value), held_out, residual)


class Evaluation(NamedTuple):
    """The `scores` of a medium, and ∂φ/∂p and any curvature for each parameter p, (count, *grid).

    The curvature is the Gauss-Newton Hessian's answer to a change half a wavelength wide.
    `data` holds the medium's data for a unit wavelet, and their wavelets' power, on each row.
    """

    scores: Scores
    gradient: Real
    curvature: Real | None = None
    data: Sequence[tuple[Complex, Real]] = ()


class _Term:
    """One frequency's part of φ, whose weights are found in the background of the `jacobian`.

    Its weighted and its plain misfit count `scale` and `plain_scale` times.
    """

    scale = plain_scale = 1.0

    def __init__(self, freq: FrequencySlice, jacobian: Jacobian, weighting: Weighting) -> None:
        self.freq, self._phases = freq, weighting.phases
        self.calibration: Calibration | None = None
        modes, penalty = Modes.none(freq.survey, freq.spectra.own), 1.0
        weight, robust = freq.far * freq.weight, freq.misfit in RULES
        measuring = weighting.measures_noise or weighting.by_covariance
        if measuring or robust:
            residual = freq.residual(jacobian.data(freq.row))
        if measuring:
            measured = freq.modes(jacobian)
            self.calibration = Calibration(freq, measured, residual, weighting.noise)
            if weighting.by_covariance:
                modes, penalty = measured, self.calibration.penalty
        if robust:
            weight = robust_weights(freq, modes, penalty, weight, residual)
        self.covariance = covariance = ResidualCovariance(modes, penalty, weight, freq.gain)
        # These are the misfit of the data, and that of white noise of variance 1.
        self.size = float(
            freq.team.sum(freq.dots(freq.data, covariance.weighted(freq.data)).real.sum())
        )
        self._white = float(np.sum(covariance.diagonal() * freq.gain**2))

    def compare(self, unit: Complex, fitted: Mask) -> tuple[Real, Complex]:
        """Return this rank's part of the `Scores`, with the last one squared, and ∂φ/∂ū.

        Here u is the `unit` data. Only the `fitted` shots (ns,) count, also for a shared wavelet.
        """
        freq, covariance = self.freq, self.covariance
        share, own = fitted.mean(), fitted[freq.spectra.own]
        unit = modelled = (unit + freq.correction) * freq.far
        if self._phases:
            unit = np.abs(freq.data) * np.exp(1j * np.angle(modelled)) * freq.far
        if freq.signature.estimated:
            weighted = covariance.weighted(unit)
            if freq.signature.unknown != "each":
                weighted *= own[freq.local.shot]
            freq.fit_wavelet(freq.data, unit, weighted)
        residual = freq.data * freq.far - freq.times_wavelet(unit)
        weighted = covariance.weighted(residual)
        costs = self.scale * freq.dots(residual, weighted).real
        variance = self.calibration.measure(residual).variance if self.calibration else 0.0
        scores = [
            costs[own].sum() / share,
            self.scale * variance * self._white,
            costs[~own].sum() / max(1 - share, 1e-9),
            self.plain_scale * energy(residual),
        ]
        strengths = -2 * self.scale / share * own * freq.wavelet.conj()
        slope = strengths[freq.local.shot] * weighted
        if self._phases:  # Only Im(δu/u) acts, and it turns the prediction.
            power = np.abs(modelled) ** 2 + _TINY
            slope = 1j * modelled / power * (unit.conj() * slope).imag
        return np.array(scores), slope


class _Summary(NamedTuple):
    """What all ranks know of one frequency (Hz). `size` and `energy` are those of its data."""

    frequency: float
    size: float
    energy: float
    traces: float
    noise: float
    penalty: float

    @classmethod
    def of(cls, term: _Term) -> "_Summary":
        freq, found = term.freq, term.calibration
        noise, penalty = (0.0, 0.0) if found is None else (found.noise, found.penalty)
        return cls(freq.hertz, term.size, freq.energy, freq.count, noise, penalty)


class Misfit:
    """The misfit φ = Σ ‖w u − d‖²/Σ ‖d‖², or the mean of that ratio over the frequencies.

    Each of the `bands` has a simulation for u and the observed d. The weights are found in the
    medium `start`, and then stay fixed. An unknown wavelet w is eliminated by variable projection,
    which leaves the gradient as it is. That is taken by the parameters `names`, and is right where
    they are `free`. With `born`, wavefields are kept for Born data. All calls are collective.
    """

    def __init__(
        self,
        bands: Sequence[tuple[Simulation, Observed]],
        start: Medium,
        names: Sequence[str],
        free: Mask,
        weighting: Weighting,
        born: bool = False,
    ) -> None:
        self.names, self.born, self._free = list(names), born, free
        first = bands[0][1].spectra
        self.world, self.shots = first.ranks, len(first.survey.sources)
        self._bands: list[tuple[Simulation, list[_Term]]] = []
        for simulation, observed in bands:
            jacobian = simulation.linearize(start, names, free, born)
            terms = [_Term(freq, jacobian, weighting) for freq in observed.slices(simulation)]
            self._bands.append((simulation, terms))
        self._terms = [term for _, terms in self._bands for term in terms]
        mine = [_Summary.of(term) for term in self._terms if term.freq.team.rank == 0]
        rows = sorted(row for part in self.world.gather(mine) for row in part)
        self.omega = 2 * np.pi * float(np.mean([row.frequency for row in rows]))
        self.count = sum(row.traces for row in rows)
        self.noise = {row.frequency: row.noise for row in rows if row.penalty}
        self.choices: dict[str, list[float]] = {}
        if self.noise:
            self.choices = {"noise": [*self.noise.values()], "penalty": [r.penalty for r in rows]}
        size, plain = sum(row.size for row in rows), sum(row.energy for row in rows)
        for term in self._terms:
            if weighting.balance:
                size, plain = len(rows) * term.size, len(rows) * term.freq.energy
            term.scale, term.plain_scale = 1 / size, 1 / plain

    def release(self) -> None:
        """Free the weights now, since an optimizer's references would keep them alive."""
        self._bands.clear()
        self._terms.clear()

    def __call__(
        self,
        medium: Medium,
        background: Medium | None = None,
        fitted: Mask | None = None,
        with_curvature: bool = False,
        slabs: Slabs | None = None,
    ) -> Evaluation:
        """Evaluate φ on the `fitted` shots (ns,), or on all.

        With a `background`, the data are the Born approximation about that medium. With `slabs`,
        a rank gets only its slab of the gradient and of the curvature.
        """
        fields = np.zeros((1 + with_curvature, len(self.names), *medium.m.shape))
        sums = np.zeros(len(Scores._fields))
        counted, data = np.ones(self.shots, bool) if fitted is None else fitted, []

        def residuals(
            simulation: Simulation, jacobian: Jacobian, terms: list[_Term]
        ) -> Iterator[tuple[int, Complex]]:
            waiting: list[RowWeights] = []
            for row, term in enumerate(terms):
                unit = jacobian.data(row)
                if background is not None:
                    unit = unit + jacobian.scattered(row, medium)
                scores, residual = term.compare(unit, counted)
                sums[:] += scores
                data.append((unit, np.abs(term.freq.wavelet) ** 2))
                if with_curvature:
                    wavelength = simulation.equation.speeds[0] / term.freq.hertz
                    weights = probes(term.freq, term.covariance, wavelength, simulation.probes)
                    waiting.append(RowWeights(row, term.scale**0.5 * term.freq.wavelet, weights))
                if len(waiting) == simulation.rows_at_once:
                    curvature = jacobian.curvature(waiting)
                    fields[1] += [curvature[name] for name in self.names]
                    waiting = []
                yield row, residual

        for simulation, terms in self._bands:
            jacobian = simulation.linearize(background or medium, self.names, self._free, self.born)
            gradient = jacobian.adjoint(residuals(simulation, jacobian, terms), medium)
            for field, name in zip(fields[0], self.names, strict=True):
                field += gradient[name]
        value, white, held_out, plain = self.world.sum(sums).tolist()
        scores = Scores(value, min(white, value), held_out, plain**0.5)
        summed = [slabs.summed(x) if slabs else self.world.sum(x, in_place=True) for x in fields]
        return Evaluation(scores, summed[0], summed[1] if with_curvature else None, data)

    def born_error(
        self, before: Sequence[tuple[Complex, Real]], after: Sequence[tuple[Complex, Real]]
    ) -> float:
        """Estimate what Born data lack between two `Evaluation.data`, on the scale of a residual.

        A change δ of the data u, taken as one of phase, has the second-order term δ²/2u.
        """
        total = 0.0
        for term, (old, _), (new, power) in zip(self._terms, before, after, strict=True):
            change, sizes = np.abs(new - old) ** 2, np.abs(new) ** 2 + np.abs(old) ** 2
            energies = change**2 / (2 * sizes + _TINY) * term.freq.far
            total += term.plain_scale * term.freq.spectra.sums(energies) @ power
        return float(rounded(self.world.sum(np.array([total]))[0] ** 0.5, tuning.SUM_BITS))
