"""One measurement of the setting, before a batch."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from parwri import tuning
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import needed
from parwri.inputs.setting import Setting
from parwri.inputs.unknowns import Choice, Unknown, choices, numbers
from parwri.inversion.setting import words
from parwri.inversion.setting.probe import Probe
from parwri.inversion.setting.search import Linearized, refine
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.planning.cluster import Cluster
from parwri.planning.plan import probe_frequencies, probe_survey
from parwri.timing import clock

Log = Callable[[str], None]


@dataclass(frozen=True)
class Measurement:
    """The `setting` so far.

    undecided: the choices that have yet to be tried, or that the data could not yet tell.
    doubted: the stated numbers that have had their warning.
    """

    setting: Setting
    undecided: tuple[Choice, ...] = ()
    doubted: tuple[str, ...] = ()

    @classmethod
    def before_any(cls, problem: Problem) -> "Measurement":
        setting = Setting.stated(problem)
        if not problem.measured:
            return cls(setting)
        job = problem.job
        if not job.absorbing and "reference_frequency" not in job.model.model_fields_set:
            band = needed(problem.schedule)
            setting = replace(setting, reference=float(f"{np.sqrt(band[0][0] * band[-1][0]):.2g}"))
        return cls(setting, tuple(choices(problem)))

    def saved(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, record: dict[str, Any]) -> "Measurement":
        return cls(
            Setting(**record["setting"]), tuple(record["undecided"]), tuple(record["doubted"])
        )


class _Measuring:
    """Holds the `linear` model of the best setting so far."""

    def __init__(self, probe: Probe, unknowns: list[Unknown], log: Log) -> None:
        self._probe, self._unknowns, self._log = probe, unknowns, log
        self._agreed = probe.cluster.world.broadcast
        self._unsaid: set[str] = {unknown.name for unknown in unknowns if unknown.key is None}
        self._linear = self._linearized(probe.now)

    def _linearized(self, setting: Setting) -> Linearized:
        problem = self._probe.problem
        if problem.likely_floor is not None and "sea" not in choices(problem):
            setting = replace(setting, sea=True)  # which changes nothing until it has a contrast
        return Linearized(self._probe, setting, np.zeros(tuning.LAYERS), self._unknowns)

    def choose(self, choice: Choice, key: str | None) -> bool:
        """Tries the other way. Returns whether the data can tell."""
        linear, setting = self._linear, self._linear.here.setting
        changes: dict[str, Any] = {choice: not getattr(setting, choice)}
        other = self._linearized(replace(setting, **changes))
        gain = self._agreed(linear.gain(linear.step(self._unsaid), other.step(self._unsaid)))
        if key is not None:
            if gain.exceeds(tuning.CLEAR):
                self._log(words.doubted_choice(choice, changes[choice], key, gain))
            return True
        if gain.exceeds(tuning.WORTHWHILE):
            self._linear = other
            self._log(words.chosen(choice, changes[choice], gain))
            return True
        if (-gain).exceeds(tuning.WORTHWHILE):
            self._log(words.chosen(choice, not changes[choice], -gain))
            return True
        self._log(words.undecided(choice))
        return False

    def fit(self, doubted: list[str]) -> Setting:
        """The unsaid numbers. Stated ones that the data contradict are added to the `doubted`."""
        probe, unknowns, now = self._probe, self._unknowns, self._probe.now
        fitted = {name for name in self._unsaid if getattr(now, name)}
        found = refine(probe, self._linear, fitted, self._unsaid)
        setting, linear = found.step.setting, found.linear
        everything: set[str] = {unknown.name for unknown in unknowns}
        hope = self._agreed(linear.gain(found.step, linear.step(everything)))
        if everything == self._unsaid or not hope.exceeds(tuning.CLEAR / 2):
            return setting
        free = refine(probe, linear, found.names, everything)
        gain = self._agreed(linear.gain(found.step, free.step))
        stated = [u for u in unknowns if u.key and getattr(free.step.setting, u.name)]
        if not stated or not gain.exceeds(tuning.CLEAR):
            return setting
        # The unsaid numbers must not make up for a stated one that is wrong.
        setting = free.step.setting
        for unknown in stated:
            if unknown.name not in doubted:
                doubted.append(unknown.name)
                self._log(words.doubted_number(probe.problem, unknown, free.step.setting, gain))
            setting = unknown.moved(setting, -getattr(setting, unknown.name))
        return setting


def measure_setting(
    problem: Problem,
    cluster: Cluster,
    spectra: Spectra,
    number: int,
    medium: Medium,
    before: Measurement,
    log: Log,
) -> Measurement:
    """For the batch `number` of the job's `problem`, which starts from `medium`. Collective.

    It is done at that batch's frequencies, to which the medium has not been fitted.
    """
    if not problem.measured:
        return before
    batch, own_alpha = problem.schedule[number], problem.alpha_inverted_before(number)
    frequencies = probe_frequencies(batch)
    unknowns = numbers(problem, frequencies[-1], not own_alpha)
    if not (unknowns or before.undecided):
        return before
    spectra = spectra.select([spectra.row(f, batch.damping) for f in frequencies])
    spectra = spectra.onto(probe_survey(spectra.survey, problem.earth.grid))
    probe = Probe(problem, cluster, spectra, medium, before.setting, own_alpha)
    keys, undecided, doubted = choices(problem), [], list(before.doubted)
    with clock.task("measuring"):
        measuring = _Measuring(probe, unknowns, log)
        for choice in before.undecided:
            if choice in keys and not measuring.choose(choice, keys[choice]):
                undecided.append(choice)
        setting = measuring.fit(doubted)
    if "sea" not in keys and not before.setting.sea:
        marine = bool(setting.floor or setting.contrast or setting.water)
        setting = replace(setting, sea=setting.sea and marine)
    if setting.point_sources and not before.setting.point_sources:
        log(words.point_sources(problem))
    if line := words.measured(problem, before.setting, setting):
        log(line)
    return Measurement(setting, tuple(undecided), tuple(doubted))
