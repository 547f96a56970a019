"""Finding the setting that a probe's gathers prefer."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.inputs.setting import Setting
from parwri.inputs.unknowns import Unknown
from parwri.inversion.setting.probe import Probe
from parwri.methods.setting.agreement import Agreement, Gain

_LINEAR = 0.5  # the change of a typical window's data that one step may make
_LAYER_STEP = 0.1  # of the slowness
_STEPS = 8
_LEVELS = 32  # of a step to either side. Rounding to them hides the rank count's last digits.


@dataclass(frozen=True, eq=False)
class Step:
    """The `setting` and `layers` after a step, and the `costs` that are foreseen there.

    drift: by how much a typical window's data have changed since the slopes were taken.
    """

    setting: Setting
    layers: Real
    costs: Real
    drift: float


class Linearized:
    """The probe's data as linear in the `unknowns` and the layers, around a `setting` and `layers`.

    `slopes` are the `Probe.responses` of an earlier one, which have a `drift` as in `Step`.
    """

    def __init__(
        self,
        probe: Probe,
        setting: Setting,
        layers: Real,
        unknowns: list[Unknown],
        slopes: Complex | None = None,
        drift: float = 0.0,
    ) -> None:
        self._probe, self.unknowns = probe, unknowns
        if slopes is None:
            self._responses = probe.responses(setting, layers, unknowns)
        else:
            self._responses = np.concatenate([probe.values(setting, layers)[None], slopes])
        self._agreement = agreement = Agreement(probe.windows, probe.data, self._responses)
        costs = agreement.costs(np.zeros(len(self._responses) - 1))
        self.here = Step(setting, layers, costs, drift)
        most = np.array([unknown.step for unknown in unknowns] + [_LAYER_STEP] * len(layers))
        # A power of two, which rounding seldom changes.
        halvings = np.ceil(np.log2(np.maximum(most * agreement.sensitivities / _LINEAR, 1)))
        self._reach = most / 2**halvings

    def step(self, names: Collection[str]) -> Step:
        """The best one in the layers and the unknowns of these `names`."""
        setting, lower, upper = self.here.setting, -self._reach, self._reach.copy()
        for row, unknown in enumerate(self.unknowns):
            room = np.zeros(2)
            if unknown.name in names:
                room = np.subtract(unknown.limits, getattr(setting, unknown.name))
            lower[row], upper[row] = np.clip(room, lower[row], upper[row])
        x = self._agreement.best(lower, upper)
        x = np.clip(np.rint(x / self._reach * _LEVELS) * self._reach / _LEVELS, lower, upper)
        for unknown, change in zip(self.unknowns, x, strict=False):
            setting = unknown.moved(setting, float(change))
        layers = self.here.layers + x[len(self.unknowns) :]
        drift = self.here.drift + float(np.linalg.norm(x * self._agreement.sensitivities))
        return Step(setting, layers, self._agreement.costs(x), drift)

    def after(self, step: Step) -> "Linearized":
        """Around where a `step` ends. After a short one, the slopes still serve."""
        around = self._probe, step.setting, step.layers, self.unknowns
        if step.drift > _LINEAR:
            return Linearized(*around)
        return Linearized(*around, self._responses[1:], step.drift)

    def gain(self, before: Step, after: Step) -> Gain:
        return Gain.of(self._probe.windows, before.costs, after.costs)

    def next_unknown(self, names: set[str], allowed: set[str], least: float) -> str | None:
        """Of those `allowed` beyond the `names`, the one that surely gains most, and the `least`.

        The unknowns that are not allowed are free meanwhile, so that none is let in only to make up
        for one of those. Two may each be needed to show the other's worth, so all are tried at once
        too.
        """
        if not (others := sorted(allowed - names)):
            return None
        names = names | ({unknown.name for unknown in self.unknowns} - allowed)
        without = self.step(names)
        gains = {name: self.gain(without, self.step({*names, name})) for name in others}
        needed: dict[str, float] = {
            unknown.name: unknown.proof * least for unknown in self.unknowns
        }
        sure = [name for name in others if gains[name].exceeds(needed[name])]
        together = sum(needed[name] for name in others)
        if not sure and self.gain(without, self.step(names | allowed)).exceeds(together):
            sure = others
        return max(sure, key=lambda name: gains[name].mean, default=None)


class Refined(NamedTuple):
    """The last `step`, from the last `linear` model, and the `names` of the unknowns it fitted."""

    step: Step
    linear: Linearized
    names: set[str]


def refine(probe: Probe, first: Linearized, names: set[str], allowed: set[str]) -> Refined:
    """Fits the unknowns of these `names`, and each of those `allowed` that proves its worth.

    A crude model by itself asks for absorption and more. So the layers settle before another
    unknown is let in, and the more they have gained, the more it must.
    """
    linear, names, agreed = first, set(names), probe.cluster.world.broadcast
    least = tuning.WORTHWHILE
    for _ in range(_STEPS):
        step = linear.step(names)
        if not names:
            least = max(least, tuning.BESIDE_LAYERS * linear.gain(first.here, step).mean)
        while agreed(linear.gain(linear.here, step).mean < tuning.SETTLED):
            if (name := agreed(linear.next_unknown(names, allowed, least))) is None:
                return Refined(agreed(step), linear, names)
            names.add(name)
            step = linear.step(names)
        after = linear.after(agreed(step))
        if agreed(linear.gain(linear.here, after.here).mean <= 0):
            break
        linear = after
    return Refined(linear.here, linear, names)
