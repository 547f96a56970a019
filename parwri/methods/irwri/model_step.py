"""IR-WRI's model steps: for velocity, for velocity and attenuation, and for a complex model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Real, State, nested, within
from parwri.earth.medium import Limits, Medium
from parwri.errors import Diverged
from parwri.methods.irwri.wavefields import Term
from parwri.parallel.comm import Comm
from parwri.priors.domain import Domain, Quadratic
from parwri.priors.tv import MagnitudePhaseSplit, Regularization, Split
from parwri.timing import clock


class Relaxation:
    """This lengthens the model step by a factor that finds its own level.

    diag(LᴴL) is the curvature that receivers all around would see.
    A surface survey sees a fraction of it, so the published step is several times too short. But
    with full coverage a longer one is unstable, and then successive steps point opposite ways.
    So the factor grows while they agree and shrinks when they do not. A `stated` one stays.
    """

    def __init__(self, stated: float | None, x: Array) -> None:
        self._adapts = stated is None
        self.factor, self.last = np.array(stated or tuning.FIRST_RELAXATION), np.zeros_like(x)

    def observe(self, step: Array, illumination: Real) -> None:
        step = step * np.sqrt(illumination)
        size = np.linalg.norm(step) * np.linalg.norm(self.last)
        if self._adapts and size > 0:
            cosine = np.vdot(step, self.last).real / size
            growth = np.exp(tuning.RELAXATION_RATE * (cosine - tuning.RELAXATION_NEUTRAL))
            self.factor = np.array(np.clip(self.factor * growth, *tuning.RELAXATION_RANGE))
        self.last = step


Terms = list[tuple[complex, Term]]  # this rank's part of eq. 18, for each of its ω


@dataclass(frozen=True)
class Priors:
    """The prior `first` acts on m or its magnitude, and `second` on α or the phase.

    `relaxation` is the factor on the model step, or None to adapt it.
    """

    first: Regularization
    second: Regularization
    limits: Limits
    domain: Domain
    half_steps: bool
    relaxation: float | None = 1.0

    def split(self, x: Array, prior: Regularization, project: Callable[[Array], Array]) -> Split:
        return Split(x, prior, self.domain, project, self.limits.free, self.half_steps)


class ModelStep(ABC, Generic[Term]):
    """Allreduce assembles each parameter's step, which rank 0 or a decomposed domain takes."""

    def __init__(self, world: Comm, medium: Medium, priors: Priors) -> None:
        self._world, self.medium, self.priors = world, medium, priors
        self._splits: dict[str, Split | MagnitudePhaseSplit] = {}
        fields = {
            name: x for name in ("m", "vs", "alpha") if (x := getattr(medium, name)) is not None
        }
        self._relaxations = {name: Relaxation(priors.relaxation, x) for name, x in fields.items()}

    @abstractmethod
    def update(self, terms: Terms[Term], iteration: int) -> None: ...

    @abstractmethod
    def physical(self) -> Medium:
        """Return the current model as m and α, which need not obey their limits yet."""

    def modelled(self) -> Medium:
        """Return the medium in which the wavefields are reconstructed."""
        return self.medium

    def extras(self) -> State:
        return {}

    def _advance(self, name: str, terms: list[Quadratic], iteration: int) -> None:
        x, world = getattr(self.medium, name), self._world
        sums = np.zeros((3, *x.shape), x.dtype)
        for term in terms:
            sums += term.descent, term.diagonal, term.scale
        sums = world.sum(sums)
        with world.sharing_errors():
            if not np.isfinite(sums).all():
                raise Diverged("the wavefields are no longer finite")
        relaxation = self._relaxations[name]
        with clock.phase("model_step"):
            if self.priors.domain.decomposed or world.rank == 0:
                term = Quadratic(sums[0], sums[1].real / relaxation.factor, sums[2].real)
                old, x = x, self._splits[name].step(x, term, iteration)
                relaxation.observe(x - old, term.scale)
        self.medium = self.medium.having(**{name: world.broadcast(x)})

    def result(self, exact: bool) -> Medium:
        limits = self.priors.limits
        medium = limits.clip(self.physical())
        if exact and limits.sets is not None and self._world.rank == 0:
            # Looking at the result must not disturb the warm starts of the iteration.
            kept = limits.sets.state()
            medium = medium.having(m=limits.project_m(medium.m, None))
            limits.sets.restore(kept)
        return medium.having(m=self._world.broadcast(medium.m)) if exact else medium

    def state(self) -> State:
        sets = self.priors.limits.sets
        state = nested("sets", sets.state()) if sets else {}
        for name, split in self._splits.items():
            relaxation = self._relaxations[name]
            state |= {name: getattr(self.medium, name), **nested(name, split.state())}
            state |= {f"{name}_relaxation": relaxation.factor, f"{name}_step": relaxation.last}
        return state

    def restore(self, state: State) -> None:
        if sets := self.priors.limits.sets:
            sets.restore(within("sets", state))
        for name, split in self._splits.items():
            self.medium = self.medium.having(**{name: state[name]})
            split.restore(within(name, state))
            relaxation = self._relaxations[name]
            relaxation.factor, relaxation.last = state[f"{name}_relaxation"], state[f"{name}_step"]


class RealStep(ModelStep[Quadratic]):
    """This updates m, and then α if asked (Aghamiry, Gholami and Operto, 2020, eq. 14 and 19).

    The α step is linearised about the current α.
    """

    def __init__(self, world: Comm, medium: Medium, priors: Priors, names: list[str]) -> None:
        super().__init__(world, medium, priors)
        limits = priors.limits
        if "m" in names:
            self._splits["m"] = priors.split(medium.m, priors.first, limits.project_m)
        if "alpha" in names and medium.alpha is not None:
            self._splits["alpha"] = priors.split(medium.alpha, priors.second, limits.project_alpha)

    def update(self, terms: Terms[Quadratic], iteration: int) -> None:
        start = self.medium
        for name in self._splits:
            now, own = self.medium, []
            for omega, term in terms:
                moved = term.moved(now.squared_slowness(omega) - start.squared_slowness(omega))
                own.append(moved.along(now.slope(name, omega)))
            self._advance(name, own, iteration)

    def physical(self) -> Medium:
        return self.medium


class ComplexStep(ModelStep[Quadratic]):
    """This updates one complex m for a band around `omega` (Aghamiry et al. 2021, eq. 31)."""

    def __init__(
        self, world: Comm, medium: Medium, priors: Priors, omega: float, polar: bool
    ) -> None:
        slowness = medium.squared_slowness(omega).astype(complex)
        super().__init__(world, Medium.of(slowness, None, medium.law), priors)
        self._omega = omega
        if not polar:
            self._splits["m"] = priors.split(slowness, priors.first, self._project)
            return
        # The phase depends on α alone, and grows with it. The magnitude depends on α only weakly.
        law, limits = medium.law, priors.limits
        factors = [law.factor(alpha, omega) for alpha in limits.alpha]
        gain = np.abs(factors)
        least = gain.min(axis=0) * limits.velocity[1] ** -2
        most = gain.max(axis=0) * limits.velocity[0] ** -2
        phases = np.angle(factors)

        def magnitude(a: Array) -> Array:
            a = np.clip(a, least, most)
            if limits.sets is None:
                return a
            # At a fixed phase the magnitude is proportional to m, whose velocity the sets hold.
            m = self._extract(a * np.exp(1j * polar_form.theta)).m
            return a * limits.project_m(m) / m

        def split(name: str, x: Array) -> Split:
            if name == "magnitude":
                return priors.split(x, priors.first, magnitude)
            return priors.split(x, priors.second, lambda theta: np.clip(theta, *phases))

        self._splits["m"] = polar_form = MagnitudePhaseSplit(slowness, split)

    def _extract(self, slowness: Complex) -> Medium:
        law = self.medium.law
        # Far outside the bounds a law has no inverse.
        real = np.maximum(slowness.real, 0.5 * self.priors.limits.velocity[1] ** -2)
        return Medium.of(*law.extract(real + 1j * slowness.imag, self._omega), law)

    def _project(self, slowness: Complex) -> Complex:
        limits = self.priors.limits
        medium = limits.clip(self._extract(slowness))
        return medium.having(m=limits.project_m(medium.m)).squared_slowness(self._omega)

    def update(self, terms: Terms[Quadratic], iteration: int) -> None:
        self._advance("m", [term for _, term in terms], iteration)

    def physical(self) -> Medium:
        return self._extract(self.medium.m)

    def extras(self) -> State:
        slowness = self.result(exact=False).squared_slowness(self._omega)
        return {
            "complex/squared_slowness": slowness,
            "complex/frequency": np.array(self._omega / (2 * np.pi)),
        }
