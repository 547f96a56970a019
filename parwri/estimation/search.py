"""This module fits the parameters of the physics to a probe, and keeps those that gain enough."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.estimation.parameters import EstimatedPhysics, PhysicsParameter
from parwri.estimation.probe import Probe
from parwri.estimation.score import Score, typical_misfit
from parwri.misfits.gain import Gain

_LINEAR = 0.5  # the change of a typical window's data that one step may make
_LEVELS = 32  # of a step to either side. Rounding to them hides the rank count's last digits.
_STEPS, _REFITTING_STEPS = 10, 3
_SCANNED = 6  # depths of the floor to either side, half its uncertainty apart
_USUAL_CONTRAST = 0.6


@dataclass(frozen=True, eq=False)
class SearchPoint:
    """This holds some `estimates` and `layers`, with their true or predicted `costs` (nf, windows).

    `drift` is the relative change of a typical window's data since the slopes were taken.
    """

    estimates: EstimatedPhysics
    layers: Real
    costs: Real
    drift: float


class Linearized:
    """This is a probe's data as a linear function of the parameters and the layers of the rock.

    It may reuse the `slopes` of an earlier one, with their `drift`. Calls that solve are
    collective.
    """

    def __init__(
        self,
        probe: Probe,
        estimates: EstimatedPhysics,
        layers: Real,
        parameters: list[PhysicsParameter],
        slopes: Complex | None = None,
        drift: float = 0.0,
    ) -> None:
        self.probe, self.parameters = probe, parameters
        self._steps: dict[tuple[frozenset[str], bool, float], SearchPoint] = {}
        if slopes is None:
            self._responses = probe.responses(estimates, layers, parameters)
        else:
            self._responses = np.concatenate([probe.values(estimates, layers)[None], slopes])
        self._score = Score(probe.windows, probe.data, self._responses)
        self._values = np.append([getattr(estimates, u.name) for u in parameters], layers)
        of_layers = [tuning.LAYER_ERROR] * len(layers)
        self._scales = np.array([each.uncertainty for each in parameters] + of_layers)
        self.here = SearchPoint(estimates, layers, self._costs(0 * self._values), drift)
        # By a power of two, which rounding seldom changes.
        halvings = np.log2(np.maximum(self._scales * self._score.sensitivities / _LINEAR, 1))
        self._reach = self._scales / 2 ** np.ceil(halvings)

    def _prior(self, x: Real) -> tuple[float, Real]:
        """Penalize large values, or layers of any velocity would mimic a floor at another depth."""
        away = (self._values + x) / self._scales
        return tuning.WORTHWHILE * float(away @ away), 2 * tuning.WORTHWHILE * away / self._scales

    def _costs(self, x: Real) -> Real:
        return self._score.costs(x) + self._prior(x)[0]

    @property
    def phases(self) -> SearchPoint:
        """This is `here`, with the costs of the phases alone."""
        data, values = (np.exp(1j * np.angle(x)) for x in (self.probe.data, self._responses[:1]))
        return replace(self.here, costs=Score(self.probe.windows, data, values).costs(np.zeros(0)))

    def reaches_zero(self, parameter: PhysicsParameter) -> bool:
        """Return whether the data are still about linear at the job's value of a `parameter`."""
        row = self.parameters.index(parameter)
        return bool(abs(self._values[row]) <= 2 * self._reach[row])

    def step(self, names: Collection[str], layered: bool = True, share: float = 1.0) -> SearchPoint:
        """Return the best point within a `share` of the linear range.

        It fits the parameters `names`, and the layers if `layered`. The others go back to zero.
        """
        self.prepare_steps([names], layered, share)
        return self._steps[frozenset(names), layered, share]

    def prepare_steps(
        self, choices: Sequence[Collection[str]], layered: bool = True, share: float = 1.0
    ) -> None:
        """Find the `step` for several `choices` of names, each on one rank for all."""
        world, keys = self.probe.cluster.world, [(frozenset(x), layered, share) for x in choices]
        if missing := [key for key in keys if key not in self._steps]:
            mine = {key: self._step(*key) for key in missing[world.rank :: world.size]}
            for found in world.gather(mine):
                self._steps |= found

    def _step(self, names: Collection[str], layered: bool, share: float) -> SearchPoint:
        count, reach = len(self.parameters), share * self._reach
        lower, upper = -reach, reach.copy()
        for row, parameter in enumerate(self.parameters):
            if parameter.name in names:
                room = np.subtract(parameter.limits, self._values[row])
                lower[row], upper[row] = np.clip(room, lower[row], upper[row])
            else:
                lower[row] = upper[row] = -self._values[row]
        if not layered:
            lower[count:] = upper[count:] = 0
        x = self._score.best(lower, upper, self._prior)
        x = np.clip(np.rint(x / reach * _LEVELS) * reach / _LEVELS, lower, upper)
        estimates = self.here.estimates
        for parameter, change in zip(self.parameters, x[:count].tolist(), strict=True):
            estimates = parameter.moved(estimates, change)
        drift = self.here.drift + float(np.linalg.norm(x * self._score.sensitivities))
        return SearchPoint(estimates, self.here.layers + x[count:], self._costs(x), drift)

    def at(self, point: SearchPoint) -> "Linearized":
        """Linearize about another `point`. If it is near, the slopes still serve."""
        around = self.probe, point.estimates, point.layers, self.parameters
        if point.drift > _LINEAR:
            return Linearized(*around)
        return Linearized(*around, self._responses[1:], point.drift)

    def gain(self, before: SearchPoint, after: SearchPoint) -> Gain:
        """Return rank 0's gain. A mean of 0.1 is a tenth less misfit energy in a typical window."""
        gain = Gain.of(self.probe.windows.shot, before.costs, after.costs)
        return self.probe.cluster.world.broadcast(gain)


def scanned_floor(
    probe: Probe, estimates: EstimatedPhysics, floor: PhysicsParameter
) -> EstimatedPhysics:
    """Return the best of several depths, since multiples give the cost a minimum for each cycle."""
    if probe.earth.density is None:
        estimates = replace(estimates, contrast=_USUAL_CONTRAST)
    tried = [
        floor.moved(estimates, n * floor.uncertainty / 2) for n in range(-_SCANNED, _SCANNED + 1)
    ]
    return min(tried, key=probe.cost)


def converged(linear: Linearized, names: set[str], steps: int) -> Linearized:
    """Fit the layers and the parameters of these `names`, but for a last small step."""
    others = [each.name for each in linear.parameters if each.name not in names]
    if any(getattr(linear.here.estimates, name) for name in others):
        linear = linear.at(linear.step(names))
    share = 1.0
    for _ in range(steps):
        step = linear.step(names, share=share)
        if linear.gain(linear.here, step).mean < tuning.CONVERGED_GAIN:
            break
        after = linear.at(step)
        if linear.gain(linear.here, after.here).mean > 0:
            linear = after
        else:
            share /= 2
    return linear


class _Selection:
    """This keeps the `linear` model at the best fit of the parameters whose `names` remain."""

    def __init__(self, begin: Linearized) -> None:
        self.names: set[str] = {parameter.name for parameter in begin.parameters}
        self.linear = converged(begin, self.names, _STEPS)
        self._refitted: dict[frozenset[str], Linearized] = {}

    def _without(self, parameter: PhysicsParameter, solving: bool) -> Linearized:
        names = frozenset(self.names - {parameter.name})
        if names not in self._refitted and (solving or not self.linear.reaches_zero(parameter)):
            self._refitted[names] = converged(self.linear, set(names), _REFITTING_STEPS)
        return self._refitted.get(names, self.linear)

    def worth(self, parameter: PhysicsParameter, solving: bool = False) -> Gain:
        """Return what a `parameter` adds to the others. With `solving`, true data decide."""
        without = self._without(parameter, solving).step(self.names - {parameter.name})
        return self.linear.gain(without, self.linear.step(self.names))

    def drop(self, parameter: PhysicsParameter) -> None:
        self.linear = self._without(parameter, False)
        self.names.remove(parameter.name)

    def among(self, names: set[str]) -> list[PhysicsParameter]:
        return [
            parameter
            for parameter in self.linear.parameters
            if parameter.name in names & self.names
        ]


def fitted(
    begin: Linearized, known: set[str], sea: set[str], unfitted: bool
) -> tuple[EstimatedPhysics, dict[PhysicsParameter, Gain]]:
    """Return the best estimates, and the gain of each stated parameter that the data dispute.

    The `known` parameters stay, and those of the `sea` stay or go together. All are fitted at once,
    the stated ones too, or one would make up for another. Then the least useful go back to zero one
    by one. The more the layers gain, the cruder is the model, and the more a parameter must add.

    A start that is `unfitted` lacks what scatters and defocuses the waves, and asks for a Q of 20
    in a lossless earth. So it adds to α only if it is nearly right.
    """
    selection = _Selection(begin)
    everything = set(selection.names)
    crude = begin.gain(begin.step(everything, layered=False), begin.step(everything)).mean
    least = max(tuning.WORTHWHILE, tuning.BESIDE_LAYERS * crude)
    barred = set()
    best = selection.linear.step(everything)
    if unfitted and typical_misfit(best.costs) > tuning.CRUDE_START:
        least = max(least, tuning.CLEAR)
        if best.estimates.alpha >= 0:
            barred = {"alpha"}
    while True:
        doubtful = selection.among(everything - known)
        selection.linear.prepare_steps([selection.names - {each.name} for each in doubtful])
        worth = {each: selection.worth(each) for each in doubtful}
        estimates = selection.linear.step(selection.names).estimates
        idle = [
            parameter
            for parameter, gain in worth.items()
            if not gain.exceeds(least) or abs(getattr(estimates, parameter.name)) < parameter.least
        ]
        if any(u.name in sea and u not in idle for u in selection.among(everything)):
            idle = [parameter for parameter in idle if parameter.name not in sea]
        if not idle:
            break
        selection.drop(min(idle, key=lambda parameter: worth[parameter].mean))
    disputed = {}
    for parameter in (each for each in worth if each.key and each.name not in barred):
        gain = selection.worth(parameter, solving=worth[parameter].exceeds(tuning.CLEAR))
        if gain.exceeds(tuning.CLEAR):
            disputed[parameter] = gain
        else:  # it is only a little off, and the others make the best of it
            selection.drop(parameter)
    estimates = selection.linear.step(selection.names).estimates
    return replace(estimates, alpha=0.0) if barred else estimates, disputed
