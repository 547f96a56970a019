"""A probe's data as linear in the unknowns of the setting and in the layers of the rock."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.inputs.setting import Setting
from parwri.inputs.unknowns import Unknown
from parwri.inversion.setting.probe import Probe
from parwri.methods.gain import Gain
from parwri.methods.setting.score import Score

_LINEAR = 0.5  # the change of a typical window's data that one step may make
_LEVELS = 32  # of a step to either side. Rounding to them hides the rank count's last digits.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A `setting` and `layers`, and their `costs` (nf, windows), as found or as foreseen.

    drift: by how much a typical window's data have changed since the slopes were taken.
    """

    setting: Setting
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
        setting: Setting,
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
