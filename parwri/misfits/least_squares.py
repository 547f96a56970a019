"""The data misfit of a true forward solve, with its adjoint-state gradient.

How one frequency's residual is weighed.

How strongly the weighted data answer to a source at each node, from a few random probes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Index, Mask, Real, energy, rounded
from parwri.earth.medium import Medium
from parwri.misfits.covariance import RULES, ResidualCovariance, robust_weights
from parwri.misfits.imaging import Imaging
from parwri.misfits.measure import measure_modes
from parwri.misfits.modes import Modes, Patch
from parwri.misfits.noise import Calibration
from parwri.misfits.slices import FrequencySlice, Green
from parwri.parallel.comm import Comm, share
from parwri.simulation.direct.sampling import point_loads
from parwri.solvers.matrix import pieces
from parwri.solvers.protocol import Loads
from parwri.survey.geometry import Survey
from parwri.survey.neighbours import in_cells

PROBES = 48  # give it to 15%, which is enough for a preconditioner
# However long the line, a cable passes at least about half of what its source lights.
_ONE_SIDE = 0.5
_PHASES = np.exp(2j * np.pi * (np.arange(1024) + 0.5) / 1024)  # quicker to look up than to make


def probe_count(receivers: int) -> int:
    return min(PROBES, receivers)


def _folds(freq: FrequencySlice) -> tuple[Real, float]:
    """How many gathers' spreads pass each of this rank's receivers, and the survey's mean."""
    survey, local = freq.survey, freq.local
    cells, cell = in_cells(survey.receivers, freq.wavelength)
    cell = cell[survey.rows_of_receivers(local)]
    moving = ~survey.fixed_spread[freq.own][local.shot]
    visits = Survey.of_pairs(local.sources, cells, local.shot[moving], cell[local.receiver[moving]])
    folds = survey.fixed_spread.sum() + freq.team.sum(visits[0].folds()[1])
    return np.maximum(folds[cell], 1), float(folds.mean())


def _probes(patch: Patch, penalty: float, count: int, folds: Real) -> Complex:
    """(m, count), whose outer products add up to about (F Fᴴ + λ)⁻¹ over the `folds` (m,)."""
    spread, factor = patch.spread, patch.factor
    if len(spread.stations) <= count and spread.name == (0,):
        white = np.eye(len(spread.stations), count, dtype=complex)
    else:
        draws = np.random.default_rng(spread.name).random((len(spread.stations), count))
        white = _PHASES[(len(_PHASES) * draws).astype(int)] / np.sqrt(count)
    white /= np.sqrt(folds)[:, None]
    root = np.sqrt(patch.eigenvalues + penalty)
    along = (white.conj().T @ factor).conj().T / (root * (root + np.sqrt(penalty)))[:, None]
    return (white - factor @ along) / np.sqrt(penalty)


def _own_loads(
    freq: FrequencySlice, covariance: ResidualCovariance, count: int, folds: Real
) -> Loads:
    """The conjugate probes of this rank's patches, as sources of the wavefield u."""
    nodes = freq.sampling.touched()
    values = np.zeros((len(nodes), count), complex)
    for patch in covariance.modes.patches:
        spread = patch.spread
        # The ranks that share a spread add up the same probes.
        part = len(spread.gathers) / np.sqrt(spread.members)
        probes = part * _probes(patch, covariance.penalty, count, folds[spread.stations]).conj()
        for some in pieces(np.arange(len(probes))):
            loads = point_loads(freq.sampling[spread.stations[some]], probes[some])
            values[np.searchsorted(nodes, loads.nodes)] += loads.values
    return Loads(nodes, values)


def _summed(team: Comm, mine: Loads, size: int) -> Loads:
    """This rank's share of the columns of all ranks' loads, on a mesh of this `size`."""
    count, near = mine.values.shape[1], team.union(mine.nodes, size)
    shares = [share(count, team.size, rank) for rank in range(team.size)]
    sizes = team.gather(len(mine.nodes))
    if sum(sizes) >= len(near) * min(team.size, count):  # they overlap too much to be sent apart
        whole = mine.values
        if len(mine.nodes) < len(near):
            whole = np.zeros((len(near), count), complex)
            whole[np.searchsorted(near, mine.nodes)] = mine.values
        return Loads(near, team.sum(whole, in_place=True)[:, shares[team.rank]].copy())
    parts = team.deal([Loads(mine.nodes, mine.values[:, columns]) for columns in shares])
    strengths = np.zeros((len(near), parts[0].values.shape[1]), complex)
    for part in parts:
        strengths[np.searchsorted(near, part.nodes)] += part.values
    return Loads(near, strengths)


def receiver_illumination(
    freq: FrequencySlice, covariance: ResidualCovariance, green: Green, nodes: Index
) -> Real:
    """pᴴ C⁻¹ p of a gather whose source lights a node, where p is the data of a source there.

    It is taken as that of all spreads together, each receiver once, times the share of them that a
    gather has. The traces' weights count by their mean. Collective.
    """
    folds, mean_fold = _folds(freq)
    covered = max(mean_fold / len(freq.survey.sources), _ONE_SIDE)
    team, count = freq.team, probe_count(len(freq.survey.receivers))
    size = freq.engine.mesh.size
    near, strengths = _summed(team, _own_loads(freq, covariance, count, folds), size)
    mass, total = freq.operator.mass.sparse(near), np.zeros(len(nodes))
    for block in freq.engine.blocks(count):
        total += green.transposed(point_loads(mass, strengths[:, block]), nodes).power()[nodes]
    places = sum(patch.spread.traces.size for patch in covariance.modes.patches)
    weight = np.sum((covariance.weights * freq.emphasis) ** 2)
    weight, places = team.sum(np.array([weight, places]))
    return team.sum(total) * covered * weight / places


class Metric:
    """‖r‖² on the traces beyond the near field, or `by_q` rᴴ (Q/ξ + λ)⁻¹ r.

    The second is what WRI minimises: the energy of the weakest sources that would explain r.
    Here Q stays that of the model `start`, so that no model gains by making Q larger.
    Q also measures the noise, which is left out unless `measuring`. `noise` is a stated level.
    """

    def __init__(
        self,
        freq: FrequencySlice,
        start: Medium,
        by_q: bool,
        measuring: bool,
        noise: float | None,
    ) -> None:
        self._freq = freq
        self.calibration: Calibration | None = None
        modes, penalty = Modes.none(freq), 1.0
        weights = freq.far * freq.trust
        measuring, robust = measuring or by_q, freq.misfit in RULES
        if measuring or robust:
            green = Green(freq, freq.squared_slowness(start))
            residual = freq.residual(green.unit_data())
        if measuring:
            measured = measure_modes(freq, green)
            self.calibration = Calibration(freq, measured, residual, noise)
            if by_q:
                modes, penalty = measured, self.calibration.penalty
        if robust:
            weights = robust_weights(freq, modes, penalty, weights, residual)
        self._covariance = ResidualCovariance(modes, penalty, weights)
        # The misfit of the data, and that of white noise of variance 1 in each gather.
        self.size = float(freq.team.sum(freq.dots(freq.data, self.solve(freq.data)).real.sum()))
        self._white = freq.spectra.sums(self._covariance.diagonal() * freq.emphasis**2)

    def solve(self, residual: Complex) -> Complex:
        """C⁻¹ r, (n,), where the misfit is rᴴ C⁻¹ r."""
        emphasis = self._freq.emphasis
        return emphasis * self._covariance.solve(emphasis * residual)

    def white(self, residual: Complex) -> float:
        """The part of this rank's misfit that white noise accounts for. Collective."""
        if self.calibration is None:
            return 0.0
        self.calibration.measure(residual)
        return float(self._freq.spectra.noise[0] @ self._white)

    def illumination(self, green: Green, nodes: Index) -> Real:
        """pᴴ C⁻¹ p at the `nodes`, where p holds the data of a point source there."""
        return receiver_illumination(self._freq, self._covariance, green, nodes)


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
