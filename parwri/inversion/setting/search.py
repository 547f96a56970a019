"""Finding the numbers that a probe's gathers prefer, and which of them gain enough to be kept."""

from dataclasses import dataclass, replace

from parwri import tuning
from parwri.inputs.setting import Setting
from parwri.inputs.unknowns import Unknown
from parwri.inversion.setting.linearized import Linearized
from parwri.inversion.setting.probe import Probe
from parwri.methods.gain import Gain
from parwri.methods.setting.score import typical_misfit

_STEPS, _REFITTING_STEPS = 10, 3
_SCANNED = 6  # depths of the floor to either side, half its doubt apart
_USUAL_CONTRAST = 0.6


def scanned_floor(probe: Probe, setting: Setting, floor: Unknown) -> Setting:
    """The best of several depths: multiples give the cost a minimum for each cycle of theirs."""
    if probe.problem.earth.density is None:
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

    setting: Setting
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
