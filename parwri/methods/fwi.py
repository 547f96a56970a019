"""Full waveform inversion, in which the wave equation holds exactly. The default method is one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real, State, nested, rounded, within
from parwri.earth.medium import Limits, Medium
from parwri.methods.descent import InverseProblem
from parwri.misfits.least_squares import Evaluation, Misfit
from parwri.optimizers.base import Objective, Optimizer, Point
from parwri.optimizers.gradient import SPG, Bregman, ConjugateGradients
from parwri.optimizers.lbfgs import LBFGS, KnownTerm, NoTerm
from parwri.parallel.slabs import Slabs
from parwri.physics.protocol import Parameter
from parwri.priors.domain import Domain
from parwri.priors.tv import LaggedTV

_FLATTEST = 10.0  # the most that one axis may count for against the finest, in a 1D earth
_TINY = np.finfo(float).tiny


class Variables:
    """The optimizer's x stacks some `parameters` of the medium `start`, each scaled to about one.

    For a squared slowness it holds the velocity to the `power` 1, in which constraint sets are
    convex, or −1, on which the data depend more evenly.
    """

    def __init__(
        self, start: Medium, parameters: Mapping[str, Parameter], limits: Limits, power: int
    ) -> None:
        self.parameters, self._start, self._limits = parameters, start, limits
        # A parameter is its unit times x to its exponent.
        self._units, self._exponents = dict[str, float](), dict.fromkeys(parameters, 1)
        for name, parameter in parameters.items():
            if parameter.scale == "slowness":
                self._units[name] = float(np.mean(start[name] ** -0.5)) ** -2
                self._exponents[name] = -2 * power
            elif parameter.scale == "mean":
                self._units[name] = float(start[name].mean())
            else:
                self._units[name] = parameter.scale
        ends = [[self._row(name, bound) for bound in limits.of(name)] for name in parameters]
        self.box = np.min(ends, axis=1), np.max(ends, axis=1)
        self.first = np.clip(self.pack(start), *self.box)

    def _row(self, name: str, values: Real) -> Real:
        return (values / self._units[name]) ** (1 / self._exponents[name])

    def pack(self, medium: Medium) -> Real:
        return np.array([self._row(name, medium[name]) for name in self.parameters])

    def unpack(self, x: Real) -> Medium:
        if np.array_equal(x, self.first):
            return self._start  # to the last bit, so that its factors serve
        rows = zip(self.parameters, x, strict=True)
        values = {name: self._units[name] * row ** self._exponents[name] for name, row in rows}
        return self._start.having(**values)

    def slopes(self, x: Real) -> Real:
        """Return the derivative of each parameter by its x, and zero where the model is fixed."""
        slopes = []
        for name, row in zip(self.parameters, x, strict=True):
            exponent = self._exponents[name]
            slopes.append(self._units[name] * exponent * row ** (exponent - 1))
        return np.array(slopes) * self._limits.free

    def project(self, x: Real) -> Real:
        """Return the nearest x within the bounds whose velocity lies in the constraint sets."""
        if (sets := self._limits.sets) is not None:
            speed = self._units["m"] ** -0.5
            x = np.array([sets.project(x[0] * speed) / speed, *x[1:]])
        return np.clip(x, *self.box)


class MeasuredTV:
    """Total variation whose weight and direction come from the inversion itself.

    It is for a batch that starts from `start`, in a job that started from `first`.
    TV sees only what has been added to `first`, whose relative change of slowness from node to
    node is the `trend`. An axis along which that addition has varied less so far counts for more,
    so that layers stay layers. `cell` (m) is the grid's finest spacing.
    """

    def __init__(
        self, domain: Domain, cell: float, first: Medium, start: Medium, free: Mask
    ) -> None:
        added = domain.gradient(np.log(start.velocity / first.velocity))
        size = np.abs(added).reshape(len(added), -1).mean(axis=1)
        size = np.maximum(size, max(size.max() / _FLATTEST, 1e-9))
        self.domain = domain.stretched(size / np.exp(np.log(size).mean()))
        self.first, self._start = first, start
        self._free, self._speed = free, float(start.velocity[free].mean()) / cell

    @property
    def trend(self) -> Real:
        return -self.domain.gradient(self.first.velocity) / self._start.velocity

    def cells(self, omega: float) -> float:
        """Return half a wavelength, in the finest cells."""
        return np.pi * self._speed / omega

    def squared_weights(self, curvature: Real, omega: float) -> Real:
        """Return τ² (2, *grid) for a unit of unexplained misfit, and of the noise's in one datum.

        TV takes about τ/(h ℓ) off a feature ℓ cells wide, where the misfit's curvature is h. That
        is made a fixed share of the contrast that is uncertain, with ℓ half a wavelength. Errors of
        √(unexplained/(N h)) at all N nodes would give the misfit, and noise moves one feature by
        √(noise/(h ℓᵈ)).
        """
        cells, free = self.cells(omega), self._free
        typical = np.mean(np.sqrt(curvature[free])) ** 2
        by_noise = tuning.DEVIATIONS**2 * np.maximum(curvature, typical) / cells**free.ndim
        by_misfit = np.full_like(by_noise, typical / free.sum())
        return (tuning.TV_SHARE * cells) ** 2 * np.array([by_misfit, by_noise])


@dataclass(frozen=True, eq=False)
class BregmanTV:
    """The prior of a Bregman iteration, with its `weight` and its count of `inner` iterations.

    `spatial` is the weight w(x) of its total variation, which may act where the model is `free`.
    """

    weight: float
    inner: int
    spatial: Real | float
    domain: Domain
    free: Mask

    def roughness(self, x: Real) -> tuple[float, Real]:
        """Return the total variation of x, and its gradient."""
        slabs = Slabs(x.shape)
        x, weight = slabs.part(x), slabs.part(self.spatial)
        tv = LaggedTV(x, slabs, self.domain, weight, 0.0, tuning.BREGMAN_EPSILON)
        return tv.value(x), slabs.whole(tv.gradient) * self.free


class _TVSlabs(NamedTuple):
    """What stays the same in a batch: `MeasuredTV.squared_weights`, and its trend in x."""

    by_misfit: Real
    by_noise: Real
    trend: Real


class FWI(InverseProblem):
    """This fits a `misfit` by some `parameters` of the medium `start`.

    `optimizer` is the stage's key. There is at most one of the priors `tv` and `bregman`.
    """

    def __init__(
        self,
        misfit: Misfit,
        start: Medium,
        parameters: Mapping[str, Parameter],
        limits: Limits,
        optimizer: str,
        tv: MeasuredTV | None = None,
        bregman: BregmanTV | None = None,
    ) -> None:
        self.choices, self.noise, self.born = misfit.choices, misfit.noise, misfit.born
        self._misfit, self._limits, self._tv, self._bregman = misfit, limits, tv, bregman
        self._optimizer = optimizer
        self.variables = Variables(start, parameters, limits, 1 if optimizer == "spg" else -1)
        self._preconditioned = optimizer == "lbfgs" and bregman is None
        self._measured: State = {}  # the first evaluation's "curvature" and residual, or "floor"
        self._tv_slabs: _TVSlabs | None = None

    def _plain_optimizer(self, objective: Objective) -> Optimizer:
        variables, sets = self.variables, self._limits.sets
        if self._optimizer == "spg":
            convex = sets is None or sets.convex
            return SPG(objective, variables.first, variables.project, convex)
        if self._optimizer == "cg":
            return ConjugateGradients(objective, variables.first, *variables.box)
        return LBFGS(objective, variables.first, *variables.box, self._misfit.world)

    def optimizer(self, objective: Objective) -> Optimizer:
        if (prior := self._bregman) is None:
            return self._plain_optimizer(objective)
        return Bregman(objective, self._plain_optimizer, prior.roughness, prior.weight, prior.inner)

    def evaluate(
        self, x: Real, background: Real | None, fitted: Mask | None
    ) -> tuple[float, Real, Evaluation]:
        variables, first = self.variables, self._preconditioned and not self._measured
        about = None if background is None else variables.unpack(background)
        scores, gradient, curvature, data = self._misfit(variables.unpack(x), about, fitted, first)
        slopes = variables.slopes(x)
        if self._preconditioned:
            scores, gradient = scores.rounded(), rounded(gradient, tuning.SUM_BITS)
        if curvature is not None:
            self._measured["curvature"] = rounded(curvature, tuning.SUM_BITS) * slopes**2
            self._measured["floor"] = rounded(np.array(scores.residual), tuning.SUM_BITS)
        gradient = gradient * slopes
        return scores.value, gradient, Evaluation(scores, gradient, None, data if self.born else [])

    def medium(self, x: Real) -> Medium:
        return self._limits.clip(self.variables.unpack(x))

    def preconditioner(self, point: Point) -> Real:
        """Return the curvature, with a floor that keeps the step short where few waves go.

        As in Levenberg and Marquardt's method, the floor is the first model's relative residual.
        So faintly lit rock moves freely only once the loud arrivals are explained.
        """
        curvature, floor = self._measured["curvature"], self._measured["floor"]
        typical = [np.median(h[self._limits.free]) or h.max() or 1.0 for h in curvature]
        return np.array([h + floor * each for h, each in zip(curvature, typical, strict=True)])

    def _cut_tv(self, tv: MeasuredTV, slabs: Slabs) -> _TVSlabs:
        variables, curvature = self.variables, self._measured["curvature"]
        weights = np.array([tv.squared_weights(h, self._misfit.omega) for h in curvature])
        trend = np.zeros((curvature.ndim - 1, *curvature.shape))
        for row, (name, parameter) in enumerate(variables.parameters.items()):
            weights[row] *= parameter.tv_factor**2
            if name == "m":
                trend[:, row] = tv.trend * variables.first[row]
            elif parameter.tv_keeps_start:
                trend[:, row] = tv.domain.gradient(variables.pack(tv.first)[row])
        trend = np.array([slabs.part(slope) for slope in trend])
        return _TVSlabs(slabs.part(weights[:, 0]), slabs.part(weights[:, 1]), trend)

    def prior(self, point: Point, slabs: Slabs, iteration: int) -> KnownTerm:
        """Return TV about the `point`, with the weight that its misfit and noise ask for."""
        if (tv := self._tv) is None:
            return NoTerm()
        self._tv_slabs = self._tv_slabs or self._cut_tv(tv, slabs)
        by_misfit, by_noise, trend = self._tv_slabs
        scores, x = point.details.scores, slabs.part(point.x)
        squared = by_misfit * scores.unexplained + by_noise * scores.white / self._misfit.count
        return LaggedTV(x, slabs, tv.domain, np.sqrt(squared), trend, tuning.TV_EPSILON)

    def born_distance(self, background: Point, point: Point) -> float:
        if not self.born:
            return 0.0
        error = self._misfit.born_error(background.details.data, point.details.data)
        in_data = error / (tuning.BORN_ERROR * point.details.scores.residual + _TINY)
        squares = np.square(point.x - background.x)
        largest = np.vdot(squares, squares) / (squares.sum() + _TINY)  # of the bodies that changed
        contrast = float(rounded(np.sqrt(largest), tuning.SUM_BITS))
        return max(math.sqrt(in_data), contrast / tuning.BORN_CONTRAST[point.x.ndim - 1])

    def state(self) -> State:
        sets = self._limits.sets
        return self._measured | (nested("sets", sets.state()) if sets else {})

    def restore(self, state: State) -> None:
        self._measured = {name: state[name] for name in ("curvature", "floor") if name in state}
        if self._limits.sets:
            self._limits.sets.restore(within("sets", state))

    def release(self) -> None:
        self._misfit.release()
