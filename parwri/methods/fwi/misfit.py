"""The data misfit of a true forward solve, with its adjoint-state gradient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Mask, Real, energy, rounded
from parwri.methods.frequency import FrequencySlice
from parwri.methods.fwi.imaging import Imaging
from parwri.methods.fwi.metric import Metric
from parwri.parallel.comm import Comm
from parwri.physics.medium import Medium

_TINY = np.finfo(float).tiny


class Scores(NamedTuple):
    """value: φ. white: the part of it that white noise accounts for.

    held_out: φ of the shots that are not fitted. residual: ‖predicted − d‖/‖d‖, unweighted.
    second_order: the size, on that scale, of what Born data about the last factorized model lack.
    """

    value: float
    white: float
    held_out: float
    residual: float
    second_order: float = 0.0

    @property
    def unexplained(self) -> float:
        return self.value - self.white

    def rounded(self) -> "Scores":
        """So that they are nearly always the same on any count of ranks."""
        value, _, held_out, residual, _ = rounded(np.array(self), tuning.VALUE_BITS).tolist()
        _, white, _, _, second_order = rounded(np.array(self), tuning.SUM_BITS).tolist()
        return Scores(value, min(white, value), held_out, residual, second_order)


class _Summary(NamedTuple):
    """Of one frequency (Hz). size, energy: the data's misfit, in the metric and unweighted."""

    frequency: float
    omega: float
    size: float
    energy: float
    traces: float
    noise: float
    penalty: float

    @classmethod
    def of(cls, freq: FrequencySlice, metric: Metric) -> "_Summary":
        found = metric.calibration
        noise, penalty = (0.0, 0.0) if found is None else (found.noise, found.penalty)
        sizes = metric.size, freq.energy, freq.count
        return cls(freq.hertz, freq.omega.real, *sizes, noise, penalty)


@dataclass(frozen=True)
class _Term:
    """One frequency's part of φ. Its two misfits count `weight` and `plain_weight` times."""

    freq: FrequencySlice
    metric: Metric
    imaging: Imaging
    weight: float
    plain_weight: float

    def data(self, m: Array, anchor: Array, keep: bool) -> tuple[Complex, Real]:
        """The unit data of m, as Born data about the `anchor`.

        With them comes each gather's energy of their second-order term about the model that was
        factorized before. A change δ of the data u, taken as one of phase, has the term δ²/2u.
        """
        imaging, before = self.imaging, self.imaging.unit
        imaging.factorize(anchor, keep)
        unit = imaging.data(m)
        if m is not anchor:
            before = imaging.unit
        change, sizes = np.abs(unit - before) ** 2, np.abs(unit) ** 2 + np.abs(before) ** 2
        energies = change**2 / (2 * sizes + _TINY) * self.freq.far
        return unit, self.freq.spectra.sums(energies)

    def residual(self, unit: Complex, fitted: Mask) -> tuple[Complex, Complex]:
        """r = d − w × `unit`, and C⁻¹ r. The `fitted` gathers (k,) give a shared wavelet."""
        freq = self.freq
        unit = (unit + freq.correction) * freq.far
        if freq.signature.estimated:
            weighted = self.metric.solve(unit)
            if freq.signature.unknown != "each":
                weighted *= fitted[freq.local.shot]
            freq.fit_wavelet(freq.data, unit, weighted)
        residual = freq.data * freq.far - freq.times_wavelet(unit)
        return residual, self.metric.solve(residual)

    def add_gradient(
        self, total: Real, m: Array, y: Complex, medium: Medium, names: list[str], lighting: bool
    ) -> Real:
        """To the `total` for each of the `names`. Returns the sources' illumination."""
        on_mesh, illumination = self.imaging.gradient(m, y, lighting)
        gradient = self.freq.operator.fold(on_mesh)
        for part, name in zip(total, names, strict=True):
            part += (gradient * medium.slope(name, self.freq.omega)).real
        return illumination

    def curvature(self, illumination: Real, medium: Medium) -> Real:
        """On the user's grid, from the sources' `illumination`."""
        freq, mesh, nodes = self.freq, self.freq.engine.mesh, self.imaging.nodes
        diagonal = np.zeros(mesh.size)
        at_receivers = self.metric.illumination(self.imaging.green, nodes)
        diagonal[nodes] = illumination[nodes] * at_receivers
        half_wavelength = np.pi * medium.velocity / freq.omega.real
        cells = half_wavelength**mesh.grid.ndim / math.prod(mesh.spacing)
        return freq.operator.lump(diagonal * np.abs(freq.operator.sensitivity) ** 2) * cells


class Misfit:
    """φ = Σ ‖w P G(m) b − d‖²/Σ ‖d‖², or with `balance` a mean of each frequency's ratio.

    The norms are the `metrics`, one for each of this rank's `slices`. An unknown wavelet w is
    eliminated by variable projection, which leaves the gradient as it is. That is right on the
    `free` nodes. Only the `fitted` shots count, and the others are there to check the fit.
    If it is `reusing`, wavefields stay for Born data.
    """

    def __init__(
        self,
        world: Comm,
        slices: Sequence[FrequencySlice],
        metrics: Sequence[Metric],
        balance: bool,
        free: Mask,
        reusing: bool = False,
    ) -> None:
        self.world, self.reusing = world, reusing
        self.fitted: Mask | None = None  # (ns,)
        self.shots = len(slices[0].survey.sources)
        pairs = list(zip(slices, metrics, strict=True))
        mine = [_Summary.of(freq, metric) for freq, metric in pairs if freq.team.rank == 0]
        rows = sorted(row for part in world.gather(mine) for row in part)
        self.omega = np.array([row.omega for row in rows])
        self.noise = {row.frequency: row.noise for row in rows if row.penalty}
        self.choices: dict[str, list[float]] = {}
        if self.noise:
            self.choices = {"noise": [*self.noise.values()], "penalty": [r.penalty for r in rows]}
        self.count = sum(row.traces for row in rows)
        size, plain = sum(row.size for row in rows), sum(row.energy for row in rows)
        self._terms = []
        for freq, metric in pairs:
            if balance:
                size = len(rows) * metric.size
                plain = len(rows) * freq.energy
            self._terms.append(_Term(freq, metric, Imaging(freq, free), 1 / size, 1 / plain))

    def release(self) -> None:
        """Free the metrics now: an optimizer's callbacks would keep them for the collector."""
        self._terms.clear()

    def __call__(
        self,
        medium: Medium,
        names: list[str],
        curvature: bool = False,
        anchor: Medium | None = None,
    ) -> tuple[Scores, Real, Real | None]:
        """With ∂φ/∂p (len(names), *grid) for the medium's parameters `names`, "m" or "alpha".

        Without names, no wavefield is kept and no adjoint solved.
        The `curvature` is the Gauss-Newton Hessian's answer to a change half a wavelength wide.
        With an `anchor`, the data are Born data about that model.
        """
        shape = 1 + curvature, len(names), *medium.m.shape
        total = np.zeros(math.prod(shape) + len(Scores._fields))  # for a single Allreduce
        fields, numbers = total[: math.prod(shape)].reshape(shape), total[math.prod(shape) :]
        fitted = np.ones(self.shots, bool) if self.fitted is None else self.fitted
        share = fitted.mean()
        for term in self._terms:
            freq = term.freq
            m = freq.squared_slowness(medium)
            background = m if anchor is None else freq.squared_slowness(anchor)
            unit, second_order = term.data(m, background, keep=bool(names))
            mine = fitted[freq.own]
            residual, y = term.residual(unit, mine)
            costs = term.weight * freq.dots(residual, y).real
            numbers += (  # as in `Scores`, with the last two squared
                costs[mine].sum() / share,
                term.weight * term.metric.white(residual),
                costs[~mine].sum() / max(1 - share, 1e-9),
                term.plain_weight * energy(residual),
                term.plain_weight * second_order @ np.abs(freq.wavelet) ** 2,
            )
            if not names:
                continue
            y *= 2 * term.weight / share * mine[freq.local.shot]
            illumination = term.add_gradient(fields[0], m, y, medium, names, curvature)
            if not (self.reusing and freq.engine.strategy.keep):
                term.imaging.forget()
            if curvature:
                answer = term.weight * term.curvature(illumination, medium)
                for part, name in zip(fields[1], names, strict=True):
                    part += answer * np.abs(medium.slope(name, freq.omega)) ** 2
        self.world.sum(total, in_place=True)
        value, white, held_out, plain, second = numbers.tolist()
        scores = Scores(value, min(white, value), held_out, plain**0.5, second**0.5)
        return scores, fields[0], fields[1] if curvature else None
