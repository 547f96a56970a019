"""This module estimates the physics before a batch, and reports the estimates in the log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parwri import tuning
from parwri.earth.medium import Medium
from parwri.errors import DISTRUST
from parwri.estimation.parameters import (
    PARAMETERS,
    Choice,
    EstimatedPhysics,
    ParameterName,
    StatedPhysics,
    apply_estimates,
)
from parwri.estimation.probe import Probe
from parwri.estimation.search import Linearized, fitted, scanned_floor
from parwri.inputs.earth import Earth
from parwri.inputs.stages import Schedule, angular
from parwri.misfits.gain import Gain
from parwri.planning.cluster import Cluster
from parwri.planning.plan import probe_survey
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


def _chosen(choice: Choice, way: bool, gain: Gain) -> str:
    ways = _WAYS[choice]
    text = f"the data prefer {ways[way]} to {ways[not way]} ({_better(gain)})"
    if way and choice != "point_sources":
        return f"warning: {text}, so one is modelled. State `{ways[2]}` to settle it."
    return text


def point_sources(earth: Earth, survey: Survey, pairs: list[tuple[float, float]]) -> str:
    """Describe the sum over wavenumbers that models point sources on a 2D grid."""
    if not pairs:
        return "point sources"
    if earth.elastic:
        return "point sources: each trace is corrected for their wider spreading"
    terms = wavenumber_sum(survey, earth.grid, angular(pairs), earth.speeds)
    text = f"point sources: a sum over {len(terms)} wavenumbers is within {terms.error:.2%}"
    if terms.error > ACCURACY:
        advice = "Leave those stations out, or use a 3D grid."
        return f"warning: {text} only, since stations lie far off the line. {advice}"
    return text


def _contradicted(key: str | None, value: str, gain: Gain) -> str:
    return (
        f"warning: `{key}` is used as stated, but the data prefer {value} ({_better(gain)}). "
        f"Check that key, or leave it out so that it is estimated. {DISTRUST}"
    )


def _value(earth: Earth, name: ParameterName, estimates: EstimatedPhysics) -> str:
    earth = apply_estimates(earth, estimates)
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


def _estimates_line(
    earth: Earth, before: EstimatedPhysics, estimates: EstimatedPhysics
) -> str | None:
    names = [name for name in PARAMETERS if getattr(estimates, name) or getattr(before, name)]
    if estimates.sea and "floor" not in names:
        names.append("floor")
    if not names:
        return None
    return "estimated: " + "; ".join(_value(earth, name, estimates) for name in names)


@dataclass(frozen=True)
class EstimationState:
    """This holds the `estimates` so far.

    undecided: the choices that are untested, or that the data could not yet decide.
    disputed: the stated parameters that have had their warning.
    ended: whether the data contradict a stated choice, which any estimate would only make up for.
    """

    estimates: EstimatedPhysics
    undecided: tuple[Choice, ...] = ()
    disputed: tuple[str, ...] = ()
    ended: bool = False

    @property
    def idle(self) -> bool:
        """Whether every parameter is still as the job has it."""
        return not any(getattr(self.estimates, name) for name in PARAMETERS)

    @classmethod
    def restored(cls, record: dict[str, Any]) -> "EstimationState":
        lists = tuple(record["undecided"]), tuple(record["disputed"])
        return cls(EstimatedPhysics(**record["estimates"]), *lists, record["ended"])


class _Estimator:
    """This improves the estimates, and notes if the data have `contradicted` a stated choice."""

    def __init__(
        self, probe: Probe, stated: StatedPhysics, log: Log, estimates: EstimatedPhysics
    ) -> None:
        self._probe, self._stated, self._log = probe, stated, log
        parameters = stated.parameters(probe.earth, probe.frequency, not probe.own_alpha)
        if "density" in probe.medium.parameters:  # It has been inverted for, floor and all.
            parameters = [parameter for parameter in parameters if parameter.name != "contrast"]
        self._parameters = parameters
        self._unstated: set[str] = {each.name for each in parameters if each.key is None}
        self._linear = self._linearized(estimates)
        self.contradicted = False

    @property
    def estimates(self) -> EstimatedPhysics:
        return self._linear.here.estimates

    def _linearized(self, estimates: EstimatedPhysics) -> Linearized:
        if self._probe.earth.likely_floor is not None and "sea" not in self._stated.choices:
            estimates = replace(estimates, sea=True)  # It changes nothing without a contrast.
        return Linearized(self._probe, estimates, np.zeros(tuning.LAYERS), self._parameters)

    def _other_way(self, choice: Choice) -> tuple[Linearized, Gain]:
        linear, estimates = self._linear, self.estimates
        other = self._linearized(estimates.switched(choice))
        gain = linear.gain(linear.step(self._unstated), other.step(self._unstated))
        # A gain on the traces may look like a ghost's amplitudes, but it has no ghost's phases.
        turned = linear.gain(linear.phases, other.phases)
        if choice == "free_surface" and (-turned).exceeds(tuning.WORTHWHILE):
            return other, turned
        return other, gain

    def _plainly_right(self, choice: Choice) -> bool:
        """Return whether a stated choice in 3D fits better even on an uncorrected mesh."""
        probe, estimates = self._probe, self.estimates
        if probe.earth.grid.ndim == 2:
            return False
        cost = partial(probe.cost, corrected=False)
        return cost(estimates) < cost(estimates.switched(choice))

    def _choose(self, choice: Choice, key: str | None, highest: Callable[[], Probe] | None) -> bool:
        """Test the other way of a choice, and return whether the data can decide.

        A close call also goes to any probe of the `highest` frequency. Its near traces see little
        but the top of the model, where even a crude model is right.
        """
        estimates = self.estimates
        if key is not None and self._plainly_right(choice):
            return True
        other, gain = self._other_way(choice)
        close = not (gain.exceeds(tuning.CLEAR) or (-gain).exceeds(tuning.CLEAR))
        if close and key is None and highest is not None:
            again = _Estimator(highest(), self._stated, self._log, estimates)
            gain = gain.with_another(again._other_way(choice)[1])
        way = not getattr(estimates, choice)
        if key is not None:
            if gain.exceeds(tuning.CLEAR):
                self.contradicted = True
                self._log(_contradicted(key, _WAYS[choice][way], gain))
            return True
        if gain.exceeds(tuning.SWITCH):
            self._linear = other
            self._log(_chosen(choice, way, gain))
            return True
        if (-gain).exceeds(tuning.WORTHWHILE):
            self._log(_chosen(choice, not way, -gain))
            return True
        return False

    def choose_all(
        self, open_choices: tuple[Choice, ...], highest: Callable[[], Probe] | None
    ) -> list[Choice]:
        """Test the open choices, and return those that the data cannot decide."""
        keys, undecided = self._stated.choices, []
        for choice in open_choices:
            if choice in keys and not self._choose(choice, keys[choice], highest):
                undecided.append(choice)
            if self.contradicted:
                break
        return undecided

    def fit(self, disputed: list[str], unfitted: bool) -> EstimatedPhysics:
        """Fit the unstated parameters, and add the stated ones that are wrong to the `disputed`.

        The medium is `unfitted` if no batch has shaped it yet.
        """
        probe, first = self._probe, self._linear
        begin, floor = first, next((u for u in self._parameters if u.name == "floor"), None)
        if unfitted and floor is not None and floor.key is None:
            scanned = self._linearized(scanned_floor(probe, self.estimates, floor))
            if first.gain(first.step(self._unstated), scanned.step(self._unstated)).mean > 0:
                begin = scanned
        known = {name for name in self._unstated if getattr(probe.now, name)} | set(disputed)
        # A floor that was only guessed is no better known than any other depth.
        sea = {"floor", "contrast"} & self._unstated if probe.earth.likely_floor else set()
        found, gains = fitted(begin, known, sea, unfitted)
        for parameter, gain in gains.items():
            disputed.append(parameter.name)
            value = _value(probe.earth, parameter.name, found)
            self._log(_contradicted(parameter.key, value, gain))
        stated: dict[str, Any] = {u.name: 0.0 for u in self._parameters if u.key}
        return replace(found, **stated)


@dataclass(frozen=True, eq=False)
class BatchData:
    """This is batch `number`, which starts from the `medium`. The `earth` is the job's own."""

    schedule: Schedule
    number: int
    cluster: Cluster
    spectra: Spectra
    earth: Earth
    medium: Medium

    def probe(self, pairs: list[tuple[float, float]], now: EstimatedPhysics) -> Probe:
        earth, spectra = self.earth, self.spectra
        whole = spectra.select([spectra.row(*pair) for pair in pairs])
        near = self.cluster.meshes(earth).allowed(max(pairs)[0]).near_field
        some = whole.onto(probe_survey(spectra.survey, earth.grid, near))
        own_alpha = self.schedule.alpha_inverted_before(self.number)
        return Probe(earth, self.cluster, whole, some, self.medium, now, own_alpha)


def estimate_physics(
    data: BatchData, stated: StatedPhysics, before: EstimationState, log: Log
) -> EstimationState:
    """Estimate the physics at a batch's frequencies, before they are fitted. This is collective."""
    earth, schedule, number = data.earth, data.schedule, data.number
    # While nothing is found, the physics is looked at only before batches 1, 2, 4, 8, …
    if before.ended or (before.idle and number.bit_count() > 1):
        return before
    batch, own_alpha = schedule[number], schedule.alpha_inverted_before(number)
    frequencies = sorted({min(batch.frequencies), max(batch.frequencies)})
    if not (before.undecided or stated.parameters(earth, frequencies[-1], not own_alpha)):
        return before
    top, highest = schedule.pairs[-1], None
    if earth.grid.ndim == 2 and top[0] > frequencies[-1]:
        highest = partial(data.probe, [top], before.estimates)
    disputed = list(before.disputed)
    with clock.task("estimation"):
        probe = data.probe([(f, batch.damping) for f in frequencies], before.estimates)
        estimator = _Estimator(probe, stated, log, before.estimates)
        undecided = estimator.choose_all(before.undecided, highest)
        if number == 0:
            for default, other, key in (_WAYS[choice] for choice in undecided):
                log(f"the data cannot yet tell {other} from {default}, which is kept (`{key}`)")
        estimates = estimator.estimates
        if not estimator.contradicted:
            estimates = estimator.fit(disputed, unfitted=number == 0)
        if "sea" not in stated.choices and estimates.sea and not before.estimates.sea:
            marine = estimates.changes_the_sea
            # A guessed floor turns all above it back into water, where earlier batches found rock.
            if not marine or (number > 0 and probe.cost(estimates) > probe.cost(before.estimates)):
                estimates = replace(estimates, sea=False, floor=0.0, contrast=0.0, water=0.0)
    if estimates.point_sources and not before.estimates.point_sources:
        log(point_sources(earth, stated.survey, schedule.pairs))
    if line := _estimates_line(earth, before.estimates, estimates):
        log(line)
    return EstimationState(estimates, tuple(undecided), tuple(disputed), estimator.contradicted)
