"""One measurement of the setting, before a batch.

What the log says of the setting.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parwri import tuning
from parwri.earth.medium import Medium
from parwri.errors import DISTRUST
from parwri.estimation.parameters import (
    NUMBERS,
    Choice,
    EstimatedPhysics,
    Number,
    StatedPhysics,
    Unknown,
    apply_estimates,
)
from parwri.estimation.probe import Probe
from parwri.estimation.search import Linearized, fitted, scanned_floor
from parwri.inputs.earth import Earth
from parwri.inputs.schedule import angular
from parwri.inputs.stages import Schedule
from parwri.misfits.gain import Gain
from parwri.planning.cluster import Cluster
from parwri.planning.plan import probe_frequencies, probe_survey
from parwri.result import Log
from parwri.simulation.point_sources import ACCURACY, wavenumber_sum
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.timing import clock

# Each choice's two ways, false and true, and the key that would state it.
_WAYS: dict[Choice, tuple[str, str, str]] = {
    "point_sources": ("line sources", "point sources", "survey.point_sources"),
    "free_surface": ("an absorbing top", "a free surface", "grid.free_surface"),
    "sea": ("no sea floor", "a sea floor", "model.sea_floor"),
}


def _better(gain: Gain) -> str:
    return f"{1 - np.exp(-gain.mean):.0%} less misfit"


def chosen(choice: Choice, way: bool, gain: Gain) -> str:
    ways = _WAYS[choice]
    text = f"the data prefer {ways[way]} to {ways[not way]} ({_better(gain)})"
    if way and choice != "point_sources":
        return f"warning: {text}, so one is modelled. State `{ways[2]}`"
    return text


def point_sources(earth: Earth, survey: Survey, pairs: list[tuple[float, float]]) -> str:
    """How they are summed."""
    if not pairs:
        return "point sources"
    terms = wavenumber_sum(survey, earth.grid, angular(pairs), earth.speeds)
    text = f"point sources: a sum over {len(terms)} wavenumbers is within {terms.error:.2%}"
    if terms.error > ACCURACY:
        return f"warning: {text} only, since stations lie far off the line"
    return text


def _undecided_line(choice: Choice) -> str:
    default, other, key = _WAYS[choice]
    return f"the data cannot yet tell {other} from {default}, which is kept (`{key}`)"


def _contradicted(key: str | None, value: str, gain: Gain) -> str:
    return f"warning: `{key}` stands, but the data prefer {value} ({_better(gain)}). {DISTRUST}"


def doubted_choice(choice: Choice, way: bool, key: str, gain: Gain) -> str:
    return _contradicted(key, _WAYS[choice][way], gain)


def _value(earth: Earth, name: Number, setting: EstimatedPhysics) -> str:
    earth = apply_estimates(earth, setting)
    water = earth.water
    if name == "alpha":
        alpha = 0.0 if earth.start.alpha is None else earth.start.alpha[~water].mean()
        return f"Q = {1 / alpha:.3g}" if alpha > 1e-3 else "Q over 1000"
    assert earth.floor is not None
    wet = water[0]
    if name == "floor":
        return f"the sea floor at a mean depth of {earth.floor.depth[wet].mean():.4g} m"
    if name == "water":
        return f"water at {earth.start.velocity[water].mean():.0f} m/s"
    density = earth.physics.density_in(earth.start)
    jump = 0.0 if density is None else earth.floor.jump(np.log(density))[wet].mean()
    return f"a density {np.exp(jump):.2f} times the water's under the floor"


def doubted_number(earth: Earth, unknown: Unknown, setting: EstimatedPhysics, gain: Gain) -> str:
    return _contradicted(unknown.key, _value(earth, unknown.name, setting), gain)


def measured(earth: Earth, before: EstimatedPhysics, setting: EstimatedPhysics) -> str | None:
    names = [name for name in NUMBERS if getattr(setting, name) or getattr(before, name)]
    if setting.sea and "floor" not in names:
        names.append("floor")
    if not names:
        return None
    return "measured: " + "; ".join(_value(earth, name, setting) for name in names)


@dataclass(frozen=True)
class Measurement:
    """The `setting` so far.

    undecided: the choices that have yet to be tried, or that the data could not yet tell.
    doubted: the stated numbers that have had their warning.
    ended: the data contradict a stated choice, for which anything measured would only make up.
    """

    setting: EstimatedPhysics
    undecided: tuple[Choice, ...] = ()
    doubted: tuple[str, ...] = ()
    ended: bool = False

    @property
    def idle(self) -> bool:
        """Whether no number has been found so far."""
        return not any(getattr(self.setting, name) for name in NUMBERS)

    def saved(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, record: dict[str, Any]) -> "Measurement":
        lists = tuple(record["undecided"]), tuple(record["doubted"])
        return cls(EstimatedPhysics(**record["setting"]), *lists, record["ended"])


class _Measuring:
    """Holds the `linear` model of the best setting so far.

    contradicted: the data clearly speak against a choice that the job states.
    """

    def __init__(
        self, probe: Probe, stated: StatedPhysics, log: Log, setting: EstimatedPhysics
    ) -> None:
        self._probe, self._stated, self._log = probe, stated, log
        unknowns = stated.parameters(probe.earth, probe.frequency, not probe.own_alpha)
        if "density" in probe.medium.parameters:  # It has been inverted for, floor and all.
            unknowns = [unknown for unknown in unknowns if unknown.name != "contrast"]
        self._unknowns = unknowns
        self._unsaid: set[str] = {unknown.name for unknown in unknowns if unknown.key is None}
        self._linear = self._linearized(setting)
        self.contradicted = False

    @property
    def setting(self) -> EstimatedPhysics:
        return self._linear.here.setting

    def _linearized(self, setting: EstimatedPhysics) -> Linearized:
        if self._probe.earth.likely_floor is not None and "sea" not in self._stated.choices:
            setting = replace(setting, sea=True)  # which changes nothing until it has a contrast
        return Linearized(self._probe, setting, np.zeros(tuning.LAYERS), self._unknowns)

    def _other_way(self, choice: Choice) -> tuple[Linearized, Gain]:
        linear, setting = self._linear, self.setting
        other = self._linearized(setting.switched(choice))
        gain = linear.gain(linear.step(self._unsaid), other.step(self._unsaid))
        # A gain on the traces may look like a ghost's amplitudes, but it has no ghost's phases.
        turned = linear.gain(linear.phases, other.phases)
        if choice == "free_surface" and (-turned).exceeds(tuning.WORTHWHILE):
            return other, turned
        return other, gain

    def _plainly_right(self, choice: Choice) -> bool:
        """In 3D, the other way is worth factorizing the job's grid only if it fits better."""
        probe, setting = self._probe, self.setting
        if probe.earth.grid.ndim == 2:
            return False
        stated, other = (
            probe.cost(s, corrected=False) for s in (setting, setting.switched(choice))
        )
        return stated < other

    def _choose(self, choice: Choice, key: str | None, highest: Callable[[], Probe] | None) -> bool:
        """Tries the other way. Returns whether the data can tell.

        A close call also goes to the probe of the `highest` frequency, if there is one. Its near
        traces see little but the top of the model, where even a crude one is right.
        """
        setting = self.setting
        if key is not None and self._plainly_right(choice):
            return True
        other, gain = self._other_way(choice)
        close = not (gain.exceeds(tuning.CLEAR) or (-gain).exceeds(tuning.CLEAR))
        if close and key is None and highest is not None:
            again = _Measuring(highest(), self._stated, self._log, setting)
            gain = gain.with_another(again._other_way(choice)[1])
        way = not getattr(setting, choice)
        if key is not None:
            if gain.exceeds(tuning.CLEAR):
                self.contradicted = True
                self._log(doubted_choice(choice, way, key, gain))
            return True
        if gain.exceeds(tuning.SWITCH):
            self._linear = other
            self._log(chosen(choice, way, gain))
            return True
        if (-gain).exceeds(tuning.WORTHWHILE):
            self._log(chosen(choice, not way, -gain))
            return True
        return False

    def choose_all(
        self, open_choices: tuple[Choice, ...], highest: Callable[[], Probe] | None
    ) -> list[Choice]:
        """Returns those that the data cannot tell."""
        keys, undecided = self._stated.choices, []
        for choice in open_choices:
            if choice in keys and not self._choose(choice, keys[choice], highest):
                undecided.append(choice)
            if self.contradicted:
                break
        return undecided

    def fit(self, doubted: list[str], unfitted: bool) -> EstimatedPhysics:
        """The unsaid numbers. Stated ones that the data contradict are added to the `doubted`.

        `unfitted`: no batch has shaped the medium yet.
        """
        probe, first = self._probe, self._linear
        begin, floor = first, next((u for u in self._unknowns if u.name == "floor"), None)
        if unfitted and floor is not None and floor.key is None:
            scanned = self._linearized(scanned_floor(probe, self.setting, floor))
            if first.gain(first.step(self._unsaid), scanned.step(self._unsaid)).mean > 0:
                begin = scanned
        known = {name for name in self._unsaid if getattr(probe.now, name)} | set(doubted)
        # A floor that was only guessed is no better known than any other depth.
        sea = {"floor", "contrast"} & self._unsaid if probe.earth.likely_floor else set()
        found = fitted(begin, known, sea, unfitted)
        for unknown, gain in found.doubted.items():
            doubted.append(unknown.name)
            self._log(doubted_number(probe.earth, unknown, found.setting, gain))
        stated: dict[str, Any] = {u.name: 0.0 for u in self._unknowns if u.key}
        return replace(found.setting, **stated)


@dataclass(frozen=True, eq=False)
class BatchData:
    """The batch `number` of the job's `problem`, which starts from `medium`."""

    schedule: Schedule
    number: int
    cluster: Cluster
    spectra: Spectra
    earth: Earth
    medium: Medium

    def probe(self, pairs: list[tuple[float, float]], now: EstimatedPhysics) -> Probe:
        """At these (frequency, damping) `pairs`."""
        earth, spectra = self.earth, self.spectra
        whole = spectra.select([spectra.row(*pair) for pair in pairs])
        some = whole.onto(probe_survey(spectra.survey, earth.grid))
        own_alpha = self.schedule.alpha_inverted_before(self.number)
        return Probe(earth, self.cluster, whole, some, self.medium, now, own_alpha)


def estimate_physics(
    data: BatchData, stated: StatedPhysics, before: Measurement, log: Log
) -> Measurement:
    """At the batch's frequencies, to which its medium has not been fitted. Collective."""
    earth, schedule, number = data.earth, data.schedule, data.number
    if before.ended:
        return before
    if before.idle and number.bit_count() > 1:  # it is then looked at before 1, 2, 4, 8, …
        return before
    batch, own_alpha = schedule[number], schedule.alpha_inverted_before(number)
    frequencies = probe_frequencies(batch)
    if not (before.undecided or stated.parameters(earth, frequencies[-1], not own_alpha)):
        return before
    top, highest = schedule.pairs[-1], None
    if earth.grid.ndim == 2 and top[0] > frequencies[-1]:
        highest = partial(data.probe, [top], before.setting)
    doubted = list(before.doubted)
    with clock.task("measuring"):
        probe = data.probe([(f, batch.damping) for f in frequencies], before.setting)
        measuring = _Measuring(probe, stated, log, before.setting)
        undecided = measuring.choose_all(before.undecided, highest)
        if number == 0:
            for choice in undecided:
                log(_undecided_line(choice))
        setting = measuring.setting
        if not measuring.contradicted:
            setting = measuring.fit(doubted, unfitted=number == 0)
    if "sea" not in stated.choices and not before.setting.sea:
        marine = bool(setting.floor or setting.contrast or setting.water)
        setting = replace(setting, sea=setting.sea and marine)
        # A guessed floor turns all above it back into water, where earlier batches found rock.
        with clock.task("measuring"):
            if setting.sea and number > 0 and probe.cost(setting) > probe.cost(before.setting):
                setting = replace(setting, sea=False, floor=0.0, contrast=0.0, water=0.0)
    if setting.point_sources and not before.setting.point_sources:
        log(point_sources(earth, stated.survey, schedule.pairs))
    if line := measured(earth, before.setting, setting):
        log(line)
    return Measurement(setting, tuple(undecided), tuple(doubted), measuring.contradicted)
