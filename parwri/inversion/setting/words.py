"""What the log says of the setting."""

import numpy as np

from parwri.errors import DISTRUST
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import angular
from parwri.inputs.setting import Setting, settled, water_of
from parwri.inputs.unknowns import NUMBERS, Choice, Number, Unknown
from parwri.methods.gain import Gain
from parwri.physics.point_sources import ACCURACY, wavenumber_sum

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


def point_sources(problem: Problem) -> str:
    """How they are summed."""
    earth, pairs = problem.earth, problem.pairs
    if not pairs:
        return "point sources"
    terms = wavenumber_sum(problem.survey, earth.grid, angular(pairs), earth.speeds)
    text = f"point sources: a sum over {len(terms)} wavenumbers is within {terms.error:.2%}"
    if terms.error > ACCURACY:
        return f"warning: {text} only, since stations lie far off the line"
    return text


def undecided(choice: Choice) -> str:
    default, other, key = _WAYS[choice]
    return f"the data cannot yet tell {other} from {default}, which is kept (`{key}`)"


def _contradicted(key: str | None, value: str, gain: Gain) -> str:
    return f"warning: `{key}` stands, but the data prefer {value} ({_better(gain)}). {DISTRUST}"


def doubted_choice(choice: Choice, way: bool, key: str, gain: Gain) -> str:
    return _contradicted(key, _WAYS[choice][way], gain)


def _value(problem: Problem, name: Number, setting: Setting) -> str:
    problem = settled(problem, setting)
    earth, water = problem.earth, water_of(problem)
    if name == "alpha":
        alpha = 0.0 if earth.start.alpha is None else earth.start.alpha[~water].mean()
        return f"Q = {1 / alpha:.3g}" if alpha > 1e-3 else "Q over 1000"
    assert earth.floor is not None
    wet = water[0]
    if name == "floor":
        return f"the sea floor at a mean depth of {earth.floor.depth[wet].mean():.4g} m"
    if name == "water":
        return f"water at {earth.start.velocity[water].mean():.0f} m/s"
    density = earth.density_in(earth.start)
    jump = 0.0 if density is None else earth.floor.jump(np.log(density))[wet].mean()
    return f"a density {np.exp(jump):.2f} times the water's under the floor"


def doubted_number(problem: Problem, unknown: Unknown, setting: Setting, gain: Gain) -> str:
    return _contradicted(unknown.key, _value(problem, unknown.name, setting), gain)


def measured(problem: Problem, before: Setting, setting: Setting) -> str | None:
    names = [name for name in NUMBERS if getattr(setting, name) or getattr(before, name)]
    if setting.sea and "floor" not in names:
        names.append("floor")
    if not names:
        return None
    return "measured: " + "; ".join(_value(problem, name, setting) for name in names)
