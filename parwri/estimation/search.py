"""Finding the numbers that a probe's gathers prefer, and which of them gain enough to be kept.

A probe's data as linear in the unknowns of the setting and in the layers of the rock.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.estimation.parameters import EstimatedPhysics, Unknown
from parwri.estimation.probe import Probe
from parwri.estimation.score import Score, typical_misfit
from parwri.misfits.gain import Gain

_LINEAR = 0.5  # the change of a typical window's data that one step may make
_LEVELS = 32  # of a step to either side. Rounding to them hides the rank count's last digits.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A `setting` and `layers`, and their `costs` (nf, windows), as found or as foreseen.

    drift: by how much a typical window's data have changed since the slopes were taken.
    """

    setting: EstimatedPhysics
    layers: Real
    costs: Real
    drift: float


class Linearized:
    """Around a `setting` and `layers`. All calls that solve are collective.

    `slopes` are the `Probe.responses` of an earlier one, which have a `drift` as in `Estimate`.
    """

    def __init__(
        self,
        probe: Probe,
        setting: EstimatedPhysics,
        layers: Real,
        unknowns: list[Unknown],
        slopes: Complex | None = None,
        drift: float = 0.0,
    ) -> None:
        self.probe, self.unknowns = probe, unknowns
        self._steps: dict[tuple[frozenset[str], bool, float], Estimate] = {}
        if slopes is None:
            self._responses = probe.responses(setting, layers, unknowns)
        else:
            self._responses = np.concatenate([probe.values(setting, layers)[None], slopes])
        self._score = Score(probe.windows, probe.data, self._responses)
        self._values = np.append([getattr(setting, u.name) for u in unknowns], layers)
        self._doubts = np.array([u.doubt for u in unknowns] + [tuning.LAYER_DOUBT] * len(layers))
        self.here = Estimate(setting, layers, self._costs(0 * self._values), drift)
        # By a power of two, which rounding seldom changes.
        halvings = np.log2(np.maximum(self._doubts * self._score.sensitivities / _LINEAR, 1))
        self._reach = self._doubts / 2 ** np.ceil(halvings)

    def _prior(self, x: Real) -> tuple[float, Real]:
        """Without it, layers of any velocity would stand in for a floor at another depth."""
        away = (self._values + x) / self._doubts
        return tuning.WORTHWHILE * float(away @ away), 2 * tuning.WORTHWHILE * away / self._doubts

    def _costs(self, x: Real) -> Real:
        return self._score.costs(x) + self._prior(x)[0]

    @property
    def phases(self) -> Estimate:
        """`here`, with the costs of the phases alone."""
        data, values = (np.exp(1j * np.angle(x)) for x in (self.probe.data, self._responses[:1]))
        return replace(self.here, costs=Score(self.probe.windows, data, values).costs(np.zeros(0)))

    def reaches_zero(self, unknown: Unknown) -> bool:
        """Whether the data are still about linear where this `unknown` is as the job has it."""
        row = self.unknowns.index(unknown)
        return bool(abs(self._values[row]) <= 2 * self._reach[row])

    def step(self, names: Collection[str], layered: bool = True, share: float = 1.0) -> Estimate:
        """The best, within a `share` of the linear range, in the unknowns of these `names` and if
        `layered` in the layers. The other unknowns go back to zero."""
        key = frozenset(names), layered, share
        if key not in self._steps:
            self._steps[key] = self._step(*key)
        return self._steps[key]

    def _step(self, names: Collection[str], layered: bool, share: float) -> Estimate:
        count, reach = len(self.unknowns), share * self._reach
        lower, upper = -reach, reach.copy()
        for row, unknown in enumerate(self.unknowns):
            if unknown.name in names:
                room = np.subtract(unknown.limits, self._values[row])
                lower[row], upper[row] = np.clip(room, lower[row], upper[row])
            else:
                lower[row] = upper[row] = -self._values[row]
        if not layered:
            lower[count:] = upper[count:] = 0
        x = self._score.best(lower, upper, self._prior)
        x = np.clip(np.rint(x / reach * _LEVELS) * reach / _LEVELS, lower, upper)
        setting = self.here.setting
        for unknown, change in zip(self.unknowns, x[:count].tolist(), strict=True):
            setting = unknown.moved(setting, change)
        drift = self.here.drift + float(np.linalg.norm(x * self._score.sensitivities))
        found = Estimate(setting, self.here.layers + x[count:], self._costs(x), drift)
        return self.probe.cluster.world.broadcast(found)

    def at(self, estimate: Estimate) -> "Linearized":
        """Around another `estimate`. If it is near, the slopes still serve."""
        around = self.probe, estimate.setting, estimate.layers, self.unknowns
        if estimate.drift > _LINEAR:
            return Linearized(*around)
        return Linearized(*around, self._responses[1:], estimate.drift)

    def gain(self, before: Estimate, after: Estimate) -> Gain:
        """Rank 0's, as every `step` is, so that all ranks decide alike.

        A mean of 0.1 is a tenth less of the misfit's energy, in a typical window.
        """
        gain = Gain.of(self.probe.windows.shot, before.costs, after.costs)
        return self.probe.cluster.world.broadcast(gain)


_STEPS, _REFITTING_STEPS = 10, 3
_SCANNED = 6  # depths of the floor to either side, half its doubt apart
_USUAL_CONTRAST = 0.6


def scanned_floor(probe: Probe, setting: EstimatedPhysics, floor: Unknown) -> EstimatedPhysics:
    """The best of several depths: multiples give the cost a minimum for each cycle of theirs."""
    if probe.earth.density is None:
        setting = replace(setting, contrast=_USUAL_CONTRAST)
    tried = [floor.moved(setting, n * floor.doubt / 2) for n in range(-_SCANNED, _SCANNED + 1)]
    return min(tried, key=probe.cost)


def converged(linear: Linearized, names: set[str], steps: int) -> Linearized:
    """With the layers and the unknowns of these `names` fitted, but for a last small step."""
    if any(getattr(linear.here.setting, u.name) for u in linear.unknowns if u.name not in names):
        linear = linear.at(linear.step(names))
    share = 1.0
    for _ in range(steps):
        step = linear.step(names, share=share)
        if linear.gain(linear.here, step).mean < tuning.SETTLED:
            break
        after = linear.at(step)
        if linear.gain(linear.here, after.here).mean > 0:
            linear = after
        else:
            share /= 2
    return linear


@dataclass(frozen=True)
class Fitted:
    """The best `setting` with the numbers that have proved their worth, stated or not.

    doubted: the stated ones that the data clearly contradict, with what each would gain.
    """

    setting: EstimatedPhysics
    doubted: dict[Unknown, Gain]


class _Selection:
    """The `linear` model at the best fit of the unknowns whose `names` are still in."""

    def __init__(self, begin: Linearized) -> None:
        self.names: set[str] = {unknown.name for unknown in begin.unknowns}
        self.linear = converged(begin, self.names, _STEPS)
        self._refitted: dict[frozenset[str], Linearized] = {}

    def _without(self, unknown: Unknown, solving: bool) -> Linearized:
        names = frozenset(self.names - {unknown.name})
        if names not in self._refitted and (solving or not self.linear.reaches_zero(unknown)):
            self._refitted[names] = converged(self.linear, set(names), _REFITTING_STEPS)
        return self._refitted.get(names, self.linear)

    def worth(self, unknown: Unknown, solving: bool = False) -> Gain:
        """What it adds to the others. With `solving`, no linear model is trusted for that."""
        without = self._without(unknown, solving).step(self.names - {unknown.name})
        return self.linear.gain(without, self.linear.step(self.names))

    def drop(self, unknown: Unknown) -> None:
        self.linear = self._without(unknown, False)
        self.names.remove(unknown.name)

    def among(self, names: set[str]) -> list[Unknown]:
        return [unknown for unknown in self.linear.unknowns if unknown.name in names & self.names]


def fitted(begin: Linearized, known: set[str], sea: set[str], unfitted: bool) -> Fitted:
    """The `known` numbers have been found before. Those of the `sea` stay or go together.

    All are fitted at once, the stated ones too, or one would make up for another. Then the least
    useful go back to zero one by one. The more the layers have to gain, the cruder is the model,
    and the more a number must add.

    A start that is `unfitted` to any data is cruder still. It lacks what scatters and defocuses
    the waves, and asks for a Q of 20 in a lossless earth. So it adds to α only if it is nearly
    right.
    """
    selection = _Selection(begin)
    everything = set(selection.names)
    crude = begin.gain(begin.step(everything, layered=False), begin.step(everything)).mean
    least = max(tuning.WORTHWHILE, tuning.BESIDE_LAYERS * crude)
    barred = set()
    best = selection.linear.step(everything)
    if unfitted and typical_misfit(best.costs) > tuning.CRUDE_START:
        least = max(least, tuning.CLEAR)
        if best.setting.alpha >= 0:
            barred = {"alpha"}
    while True:
        worth = {each: selection.worth(each) for each in selection.among(everything - known)}
        setting = selection.linear.step(selection.names).setting
        idle = [
            unknown
            for unknown, gain in worth.items()
            if not gain.exceeds(least) or abs(getattr(setting, unknown.name)) < unknown.least
        ]
        if any(u.name in sea and u not in idle for u in selection.among(everything)):
            idle = [unknown for unknown in idle if unknown.name not in sea]
        if not idle:
            break
        selection.drop(min(idle, key=lambda unknown: worth[unknown].mean))
    doubted = {}
    for unknown in (unknown for unknown in worth if unknown.key and unknown.name not in barred):
        gain = selection.worth(unknown, solving=worth[unknown].exceeds(tuning.CLEAR))
        if gain.exceeds(tuning.CLEAR):
            doubted[unknown] = gain
        else:  # it is only a little off, and the others make the best of it
            selection.drop(unknown)
    setting = selection.linear.step(selection.names).setting
    return Fitted(replace(setting, alpha=0.0) if barred else setting, doubted)
