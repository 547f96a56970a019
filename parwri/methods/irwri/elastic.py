"""IR-WRI with shear waves.

The operator is linear in λ and μ, so the model step is a linear problem ‖L δ − y‖² in them. It is
taken in the squared slowness and Vs/Vp, about the present model. LᴴL has derivatives of δ in it,
but for the changes that scatter travelling waves, it is close to what an equal change of the
density would give. That is diagonal, and stands for it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Real, energy
from parwri.earth.medium import Medium
from parwri.methods.irwri.model_step import ModelStep, Priors, Terms
from parwri.methods.irwri.reconstruction import Block, Dual
from parwri.methods.irwri.wavefields import Wavefields
from parwri.methods.variables import ratio_bounds, with_ratio
from parwri.parallel.comm import Comm
from parwri.physics.elastic.operator import ElasticOperator
from parwri.priors.domain import Quadratic
from parwri.priors.tv import Regularization
from parwri.solvers.matrix import Matrix
from parwri.solvers.protocol import Fields

_NAMES = "m", "vs", "alpha"
ElasticTerm = dict[str, Quadratic]  # for each parameter of the medium, with the others held


class ElasticWavefields(Wavefields[ElasticTerm]):
    """Its model is the stack of the medium's parameters, on the whole grid."""

    # A weaker one lets forces at the geophones fit the errors of the mesh, and the model diverges.
    least_penalty = tuning.MOST_PENALTY
    _kept: tuple[int, Callable[[Complex], Complex]] | None = None

    @cached_property
    def _operators(self) -> list[ElasticOperator]:
        return [cast(ElasticOperator, each.operator) for each in self._acquisitions]

    def _model(self, medium: Medium) -> Array:
        self._names, self._law = sorted(medium.parameters), medium.law
        return np.array([medium[name] for name in self._names])

    def _medium(self, model: Array, place: int | None = None) -> Medium:
        """Return the medium of a `model`, or its part in one of the rank's windows."""
        medium = Medium(dict(zip(self._names, model, strict=True)), self._law)
        return medium if place is None else medium.cropped(self._acquisitions[place].window.box)

    def _matrices(self) -> list[Matrix]:
        operators = enumerate(self._operators)
        return [op.assemble(self._medium(self._factored, place)) for place, op in operators]

    def _slowness_changes(self) -> list[float]:
        now, then = (1 / self._medium(x).slowest for x in (self._now, self._factored))
        return [float(np.mean((now - then) ** 2))]

    def _change(self, place: int, before: Array, after: Array) -> Callable[[Complex], Complex]:
        """Return the function that applies A(`after`) − A(`before`) in a window."""
        operator = self._operators[place]
        matrix = operator.difference(self._medium(after, place), self._medium(before, place))
        return lambda u: matrix.times(u) / operator.left_diagonal[:, None]

    def _drift(self, place: int, u: Complex) -> Complex:
        """Return what the model scatters beyond its factors. One window's matrix is kept."""
        if self._kept is None or self._kept[0] != place:
            self._kept = place, self._change(place, self._factored, self._now)
        return self._kept[1](u)

    def _dual(self, place: int, block: slice) -> Complex:
        if not self._drifting:
            return self.b[:, block].copy()
        return (self.b[:, block] if len(self.b) else 0) - self._drift(place, self.u[:, block])

    def _shifted_dual(self) -> Dual:
        return self._dual

    def _take(self, blocks: Iterator[Block]) -> ElasticTerm:
        names = [name for name in _NAMES if name in self._names]
        descents: dict[str, Array] = {}
        diagonals: dict[str, Array] = {}
        for place, block, w, r in blocks:
            operator, own = self._operators[place], block.sources
            # The step is towards the extension of the source alone, which is a smooth wave. What
            # the model scatters is rough, and the diagonal would overrate it.
            wanted = self._dual(place, own) - r if len(self.b) or self._drifting else -r
            if self._drifting:
                r += self._drift(place, w)
            self.wave_error += energy(r)
            if len(self.b):
                self.b[:, own] -= r
            if len(self.u):
                self.u[:, own] = w
            medium, window = self._medium(self._now, place), self._acquisitions[place].window
            derivative = operator.derivative(names, np.ones(medium.m.shape, bool))
            z = Fields(wanted.conj() / operator.left_diagonal[:, None])
            window.add(descents, derivative.gradient(medium, [(Fields(w), z)]))
            window.add(diagonals, derivative.illumination(medium, Fields(w).power()))
        weight, self._kept = self.weight_of_frequency, None
        return {
            name: Quadratic(weight * descents[name], weight * diagonal, weight * diagonal)
            for name, diagonal in diagonals.items()
        }

    def _move_dual(self, medium: Medium, share: float, leak: float) -> None:
        for place, each in enumerate(self._acquisitions):
            change = self._change(place, self._now, self._model(medium))
            for block in each.blocks:
                self.b[:, block.sources] -= share * change(self.u[:, block.sources])
        self.b *= leak

    def _saved_model(self) -> tuple[slice, bool]:
        return slice(0, self._factored.size), self.freq.team.rank == 0


class ElasticStep(ModelStep[ElasticTerm]):
    """This updates the parameters `names`. Where Vp and Vs both change, it holds Vs/Vp for Vs."""

    def __init__(self, world: Comm, medium: Medium, priors: Priors, names: Sequence[str]) -> None:
        self._together, limits = {"m", "vs"} <= set(names), priors.limits
        super().__init__(world, with_ratio(medium) if self._together else medium, priors)
        bounds = limits.of("vs")
        if self._together:
            bounds = ratio_bounds(limits, medium)

        def project_vs(x: Real) -> Real:
            return np.clip(x, *bounds)

        plain = replace(priors.first, trend=None, one_sided=0.0)
        ways: dict[str, tuple[Regularization, Callable[[Array], Array]]] = {
            "m": (priors.first, limits.project_m),
            "vs": (plain, project_vs),
            "alpha": (priors.second, limits.project_alpha),
        }
        for name in names:
            self._splits[name] = priors.split(self.medium[name], *ways[name])

    def update(self, terms: Terms[ElasticTerm], iteration: int) -> None:
        medium = self.modelled()
        for name in self._splits:
            own = [term[name] for _, term in terms]
            if self._together and name == "vs":
                own = [term.along(medium.velocity) for term in own]
            elif self._together and name == "m":
                slope = -medium["vs"] / (2 * medium.m)
                own = [
                    replace(term["m"], descent=term["m"].descent + slope * term["vs"].descent)
                    for _, term in terms
                ]
            if self._together and name != "alpha":  # Each of the two would mend Vs by itself.
                own = [replace(term, diagonal=2 * term.diagonal) for term in own]
            self._advance(name, own, iteration)

    def physical(self) -> Medium:
        medium = self.medium.having(m=self.priors.limits.clip_m(self.medium.m))
        return medium.having(vs=medium["vs"] * medium.velocity) if self._together else medium

    def modelled(self) -> Medium:
        """Return it within its limits, beyond which there might be no solid."""
        return self.priors.limits.clip(self.physical())
