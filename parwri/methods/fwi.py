"""Full waveform inversion, in which the wave equation holds exactly. The default method is one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real, State, nested, rounded, within
from parwri.earth.medium import Limits, Medium
from parwri.methods.descent import Details, InverseProblem
from parwri.methods.variables import rows, variables_of
from parwri.misfits.least_squares import Misfit
from parwri.optimizers.base import Objective, Optimizer, Point
from parwri.optimizers.gradient import SPG, Bregman, ConjugateGradients
from parwri.optimizers.lbfgs import LBFGS, KnownTerm, NoTerm
from parwri.parallel.comm import Comm
from parwri.parallel.slabs import Slabs
from parwri.physics.protocol import Parameter
from parwri.priors.domain import Domain
from parwri.priors.tv import Differences, LaggedTV

_FLATTEST = 10.0  # the most that one axis may count for against the finest, in a 1D earth
_TINY = np.finfo(float).tiny


class MeasuredTV:
    """Total variation whose weight and direction come from the inversion itself.

    It is for a batch that starts from `start`, in a job that started from `first`.
    TV sees only what has been added to `first`, whose relative change of slowness from node to
    node is the `trend`. An axis along which that addition has varied less so far counts for more,
    so that layers stay layers. `cell` (m) is the grid's finest spacing. The ranks of the `world`
    each work on a slab, and all calls but `cells` are collective.
    """

    def __init__(
        self,
        domain: Domain,
        cell: float,
        first: Medium,
        start: Medium,
        free: Mask,
        world: Comm | None = None,
    ) -> None:
        self._slabs = slabs = Slabs.of_grid(free.shape, world)
        self.first, self._start, self._free = first, start, slabs.part(free)
        velocity = self._velocity(start)
        added = Differences(velocity.shape, slabs, domain)(np.log(velocity / self._velocity(first)))
        *sums, speed, self._count = slabs.sums(*np.abs(added), velocity * self._free, self._free)
        size = np.divide(sums, free.size)
        size = np.maximum(size, max(size.max() / _FLATTEST, 1e-9))
        self.domain = domain.stretched(size / np.exp(np.log(size).mean()))
        self._speed = float(speed / self._count) / cell

    def _velocity(self, medium: Medium) -> Real:
        return 1 / np.sqrt(self._slabs.part(medium.m))

    def gradient(self, x: Real) -> Real:
        """Return the differences of the slab x, of which TV takes the length."""
        return Differences(x.shape, self._slabs, self.domain)(x)

    @property
    def trend(self) -> Real:
        return -self.gradient(self._velocity(self.first)) / self._velocity(self._start)

    def cells(self, omega: float) -> float:
        """Return half a wavelength, in the finest cells."""
        return np.pi * self._speed / omega

    def squared_weights(self, curvature: Real, omega: float) -> Real:
        """Return τ² (2, *slab) for a unit of unexplained misfit, and of the noise's in one datum.

        TV takes about τ/(h ℓ) off a feature ℓ cells wide, where the misfit's curvature is h. That
        is made a fixed share of the contrast that is uncertain, with ℓ half a wavelength. Errors of
        √(unexplained/(N h)) at all N nodes would give the misfit, and noise moves one feature by
        √(noise/(h ℓᵈ)).
        """
        cells, axes = self.cells(omega), curvature.ndim - 1
        typical = (self._slabs.sums(np.sqrt(curvature * self._free))[0] / self._count) ** 2
        by_noise = tuning.DEVIATIONS**2 * np.maximum(curvature, typical) / cells**axes
        by_misfit = np.full_like(by_noise, typical / self._count)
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

    def roughness(self, slabs: Slabs, x: Real) -> tuple[float, Real]:
        """Return the total variation of x, and its gradient. Both arrays are `slabs`."""
        tv = LaggedTV(x, slabs, self.domain, slabs.part(self.spatial), 0.0, tuning.BREGMAN_EPSILON)
        slabs.refresh(tv.gradient)
        return tv.value(), tv.gradient * slabs.part(self.free)


class _TVTerms(NamedTuple):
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
        self.slabs = Slabs.of_grid(start.m.shape, misfit.world)
        power = 1 if optimizer == "spg" else -1
        self.variables = variables_of(start, parameters, limits, power, self.slabs)
        self._preconditioned = optimizer == "lbfgs" and bregman is None
        self._curvature: Real | None = None  # that of the first evaluation
        self._floor = 0.0  # the first evaluation's residual
        self._tv_terms: _TVTerms | None = None

    def _plain_optimizer(self, objective: Objective) -> Optimizer:
        variables, sets = self.variables, self._limits.sets
        if self._optimizer == "spg":
            convex = sets is None or sets.convex
            return SPG(objective, variables.first, variables.project, convex, self.slabs)
        if self._optimizer == "cg":
            return ConjugateGradients(objective, variables.first, *variables.box, self.slabs)
        return LBFGS(objective, variables.first, *variables.box, self.slabs)

    def optimizer(self, objective: Objective) -> Optimizer:
        if (prior := self._bregman) is None:
            return self._plain_optimizer(objective)
        roughness = partial(prior.roughness, self.slabs)
        return Bregman(objective, self._plain_optimizer, roughness, prior.weight, prior.inner)

    def evaluate(
        self, x: Real, background: Medium | None, fitted: Mask | None
    ) -> tuple[float, Real, Details]:
        medium, first = self.medium(x), self._preconditioned and self._curvature is None
        scores, gradient, curvature, data = self._misfit(
            medium, background, fitted, first, self.slabs
        )
        if self._preconditioned:
            scores, gradient = scores.rounded(), rounded(gradient, tuning.SUM_BITS)
        if curvature is not None:
            self._curvature = rounded(curvature, tuning.SUM_BITS) * self.variables.slopes(x) ** 2
            self._floor = float(rounded(scores.residual, tuning.SUM_BITS))
        details = Details(scores, medium, data if self.born else ())
        return scores.value, self.variables.gradient(x, gradient), details

    def medium(self, x: Real) -> Medium:
        return self.variables.unpack(x)

    def preconditioner(self, point: Point) -> Real:
        """Return the curvature, with a floor that keeps the step short where few waves go.

        As in Levenberg and Marquardt's method, the floor is the first model's relative residual.
        So faintly lit rock moves freely only once the loud arrivals are explained.
        """
        assert self._curvature is not None
        free, whole = self._limits.free, self.slabs.whole(self._curvature)  # for the medians
        typical = [np.median(h[free], overwrite_input=True) or h.max() or 1.0 for h in whole]
        pairs = zip(rows(self._curvature), typical, strict=True)
        return np.hstack([h + self._floor * each for h, each in pairs])

    def _terms_of(self, tv: MeasuredTV) -> _TVTerms:
        assert self._curvature is not None
        variables, weights, trends = self.variables, [], []
        stacks = map(rows, (self._curvature, variables.first, variables.pack(tv.first)))
        for (name, parameter), curvature, x, first in zip(
            variables.parameters.items(), *stacks, strict=True
        ):
            weights.append(
                tv.squared_weights(curvature, self._misfit.omega) * parameter.tv_factor**2
            )
            if name == "m":
                trends.append(tv.trend * x)
            else:
                trends.append(tv.gradient(first) * parameter.tv_keeps_start)
        by_misfit, by_noise = np.concatenate(weights, axis=2)
        return _TVTerms(by_misfit, by_noise, np.concatenate(trends, axis=2))

    def prior(self, point: Point, iteration: int) -> KnownTerm:
        """Return TV about the `point`, with the weight that its misfit and noise ask for."""
        if (tv := self._tv) is None:
            return NoTerm()
        self._tv_terms = self._tv_terms or self._terms_of(tv)
        by_misfit, by_noise, trend = self._tv_terms
        scores = point.details.scores
        squared = by_misfit * scores.unexplained + by_noise * scores.white / self._misfit.count
        return LaggedTV(point.x, self.slabs, tv.domain, np.sqrt(squared), trend, tuning.TV_EPSILON)

    def born_distance(self, background: Point, point: Point) -> float:
        if not self.born:
            return 0.0
        error = self._misfit.born_error(background.details.data, point.details.data)
        in_data = error / (tuning.BORN_ERROR * point.details.scores.residual + _TINY)
        squares = np.square(point.x - background.x)
        fourth, second = self.slabs.sums(squares**2, squares)
        largest = fourth / (second + _TINY)  # of the bodies that changed
        contrast = float(rounded(np.sqrt(largest), tuning.SUM_BITS))
        return max(math.sqrt(in_data), contrast / tuning.BORN_CONTRAST[point.x.ndim - 1])

    def state(self) -> State:
        state = nested("sets", self._limits.sets.state()) if self._limits.sets else {}
        if self._curvature is not None:
            state |= {
                "curvature": self.slabs.whole(self._curvature),
                "floor": np.array(self._floor),
            }
        return state

    def restore(self, state: State) -> None:
        if "curvature" in state:
            self._curvature, self._floor = (
                self.slabs.part(state["curvature"]),
                float(state["floor"]),
            )
        if self._limits.sets:
            self._limits.sets.restore(within("sets", state))

    def release(self) -> None:
        self._misfit.release()
