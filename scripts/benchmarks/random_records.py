"""Seeded small surveys, recorded by time stepping.

Of each 40 seeds, 12 give salt under the sea, 12 marine sediments, 8 two wells, and 8 a land line.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import records
import timedomain
from random_earths import CELL, POINTS, SLOWEST, earth, smooth_field
from scipy.ndimage import gaussian_filter

from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey

FIRST_SEED, SEEDS = 24, 40
MARINE, CROSSWELL = 24, 8  # of those seeds
SALT, SOIL = 4480.0, 1000.0  # m/s
BODIES = ("sheet", "dome", "pillow", "canopy", "pair")
SEDIMENTS = ("layers", "faults", "lenses")
GEOMETRIES = ("surface", "streamer", "nodes")
LACKING = ("nothing", "density", "shear waves", "nothing", "VTI", "nothing")
LACKING_IN_ROCK = ("nothing", "density", "shear waves", "VTI") * 2


def salt(kind: str, shape: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """Where it lies, in a section of sediments of this `shape`."""
    z, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    rough = 0.12 * smooth_field(shape, (6, 8), random)
    middle, top = random.uniform(0.4, 0.6), random.uniform(0.12, 0.35)

    def body(centre: float, half_width: float, half_height: float) -> np.ndarray:
        distance = np.hypot((x - centre) / half_width, (z - top - half_height) / half_height)
        return distance + rough < 1

    if kind == "sheet":
        return body(middle, 0.42, random.uniform(0.1, 0.18))
    if kind == "dome":
        return body(middle, random.uniform(0.12, 0.2), 0.7)
    if kind == "pillow":
        return body(middle, 0.2, random.uniform(0.15, 0.25))
    if kind == "pair":
        return body(middle - 0.2, 0.12, 0.15) | body(middle + 0.2, 0.12, 0.22)
    feeder = (np.abs(x - middle) < 0.04 * (1 + 2 * rough)) & (z > top + 0.1)
    return body(middle, 0.28, 0.12) | feeder


@dataclass(frozen=True)
class Case:
    """`true` and `start` (m/s) include so many rows of `water`."""

    geology: str
    true: np.ndarray
    start: np.ndarray
    water: int


def _case(turn: int, shift: int, random: np.random.Generator) -> Case:
    shape, water = (50, int(random.integers(140, 220))), int(random.integers(5, 12))
    geology = SEDIMENTS[(turn // 2 + shift) % 3]
    true = earth(geology, shape, random)
    start = gaussian_filter(1 / true, 10)
    if turn % 2 == 0 or random.random() < 0.4:
        start = start.mean(axis=1, keepdims=True) + 0 * true
    if turn % 2 == 0:
        body = BODIES[(turn // 2 + 2 * shift) % 5]
        geology, true = f"salt {body}", np.where(salt(body, shape, random), SALT, true)
    sea = np.full((water, shape[1]), SLOWEST)
    return Case(geology, np.vstack([sea, true]), np.vstack([sea, 1 / start]), water)


def _survey(geometry: str, case: Case, random: np.random.Generator) -> Survey:
    """Nodes are recorded as sources, by reciprocity."""
    columns = case.true.shape[1]
    shots = CELL * np.linspace(2, columns - 3, random.integers(14, 29)).round()
    channels = records.line(CELL, CELL * np.arange(1, columns - 1, 2))
    if geometry == "streamer":
        sources = records.line(CELL, shots[shots < 0.85 * CELL * columns])
        behind = channels[:, 1] - sources[:, 1:]
        return Survey.of_mask(sources, channels, (behind >= 100) & (behind <= 0.6 * CELL * columns))
    depth = CELL * (case.water - 1) if geometry == "nodes" else CELL
    return Survey.of_mask(records.line(depth, shots), channels)


def _medium(case: Case, lacking: str, free_surface: bool) -> timedomain.Earth:
    rows = np.indices(case.true.shape)[0] - case.water
    density = records.density(case.true, rows < 0, case.true == SALT)
    medium = timedomain.Earth(CELL, case.true, density, free_surface=free_surface)
    if lacking == "shear waves":
        return replace(medium, vs=(rows >= 0) * case.true * np.clip(0.3 + rows / 200, 0, 0.58))
    if lacking == "VTI":
        shale = np.clip(rows / 10, 0, 1)
        return replace(medium, epsilon=0.06 * shale, delta=0.02 * shale)
    return medium


@dataclass(frozen=True)
class Plan:
    """A survey to record over the `medium`, with a Ricker wavelet of `peak` Hz.

    model: the job's table. snr: in dB, or 0 for no noise. lacking: what the job does not state.
    """

    geology: str
    geometry: str
    lacking: str
    medium: timedomain.Earth
    survey: Survey
    model: dict
    frequencies: np.ndarray
    peak: float
    snr: float


def _bounds(true: np.ndarray, start: np.ndarray, margin: float) -> list[float]:
    both = np.array([true, start])
    return [both.min() / (1 + margin), both.max() * (1 + margin)]


def _marine(number: int, random: np.random.Generator) -> Plan:
    turn, shift = divmod(number, 2)
    case, geometry = _case(turn, shift, random), GEOMETRIES[(turn + turn // 6 + shift) % 3]
    lacking = "nothing" if turn % 2 == 0 else LACKING[(turn // 2 + shift) % 6]
    survey, free_surface = _survey(geometry, case, random), bool(random.random() < 0.6)
    top, count = SLOWEST / POINTS / CELL * random.uniform(0.7, 1), int(random.choice([4, 6, 8]))
    frequencies = np.geomspace(random.uniform(2.5, 4.0), top, count).round(2)
    margin, snr = random.choice([0.02, 0.1, 0.3]), random.choice([0, 20, 6])
    model = {
        "start": case.start,
        "bounds": _bounds(case.true, case.start, margin),
        "sea_floor": CELL * (case.water - 0.5),
    }
    if lacking != "density":
        model["density"] = "gardner"
    medium = _medium(case, lacking, free_surface)
    return Plan(case.geology, geometry, lacking, medium, survey, model, frequencies, top / 2, snr)


def _rock(true: np.ndarray, lacking: str, random: np.random.Generator) -> timedomain.Earth:
    medium = timedomain.Earth(CELL, true, 2000.0)
    if lacking == "density":
        return replace(medium, density=records.density(true, true < 0, true < 0))
    if lacking == "shear waves":
        return replace(medium, vs=true / random.uniform(1.7, 2.2))
    if lacking == "VTI":
        epsilon = random.uniform(0.05, 0.2)
        return replace(medium, epsilon=epsilon, delta=epsilon / 2)
    return medium


def _crosswell(number: int, random: np.random.Generator) -> Plan:
    """The start is a gradient, which may be wrong by a few per cent."""
    shape, geology = (80, int(random.integers(40, 70))), SEDIMENTS[number % 3]
    true, lacking = earth(geology, shape, random), LACKING_IN_ROCK[number]
    rows = np.indices(shape)[0]
    start = np.polyval(np.polyfit(rows.ravel(), true.ravel(), 1), rows) * random.uniform(0.95, 1.05)
    depths = np.linspace(2, shape[0] - 3, random.integers(10, 25)).round()
    sources = CELL * np.column_stack([depths, np.full_like(depths, 2)])
    depths = np.arange(1.0, shape[0] - 1, 2)
    receivers = CELL * np.column_stack([depths, np.full_like(depths, shape[1] - 3)])
    top = true.min() / POINTS / CELL * random.uniform(0.8, 1)
    frequencies = np.geomspace(random.uniform(4, 8), top, random.choice([3, 4, 6])).round(2)
    model = {"start": start, "bounds": _bounds(true, start, random.choice([0.02, 0.1, 0.3]))}
    medium, survey = _rock(true, lacking, random), Survey.of_mask(sources, receivers)
    snr = random.choice([0, 20, 6])
    return Plan(geology, "crosswell", lacking, medium, survey, model, frequencies, top / 2, snr)


def _land(number: int, random: np.random.Generator) -> Plan:
    """Rock under weathered ground of uneven thickness. The stations are buried by one cell."""
    shape, geology = (36, int(random.integers(110, 170))), SEDIMENTS[number % 3]
    rows, lacking = np.indices(shape)[0], LACKING_IN_ROCK[number]
    thickness = random.uniform(2, 4) * np.exp(0.3 * smooth_field((1, shape[1]), (0, 10), random))
    rock = earth(geology, shape, random)
    true = rock - (rock - SOIL) * np.exp(-((rows / thickness) ** 2))
    profile = gaussian_filter(1 / true, 2, mode="nearest").mean(axis=1, keepdims=True)
    start = random.uniform(0.95, 1.05) / profile + 0 * true
    shots = CELL * np.linspace(2, shape[1] - 3, random.integers(12, 25)).round()
    channels = records.line(CELL, CELL * np.arange(1, shape[1] - 1, 2))
    survey = Survey.of_mask(records.line(CELL, shots), channels)
    top = SOIL / POINTS / CELL * random.uniform(0.85, 1)
    frequencies = np.geomspace(random.uniform(2.5, 5), top, random.choice([4, 6])).round(2)
    model = {"start": start, "bounds": _bounds(true, start, random.choice([0.02, 0.1, 0.3]))}
    medium = replace(_rock(true, lacking, random), free_surface=True)
    medium = replace(medium, vs=medium.vs * (rows > 0))  # its free surface needs a fluid
    snr = random.choice([0, 20, 6])
    return Plan(geology, "land", lacking, medium, survey, model, frequencies, top / 2, snr)


def _record(path: Path, plan: Plan, seed: int) -> None:
    """The noise is white. Its level is that of the median trace, up to three times the peak."""
    survey = plan.survey
    traces = timedomain.record(plan.medium, survey.sources, survey.receivers, 5.0, plan.peak)
    traces = traces[survey.shot, survey.receiver]
    if plan.snr:
        band = 3 * plan.peak / (records.RATE / 2)
        level = np.median(traces.std(axis=1)) * 10 ** (-plan.snr / 20) / np.sqrt(band)
        traces = traces + level * np.random.default_rng(seed).standard_normal(traces.shape)
    write_traces(path, survey, timedomain.INTERVAL, np.split(traces, survey.starts[1:-1]))


def generate(seed: int, folder: Path) -> tuple[dict, np.ndarray, dict]:
    """The job, the true model and a description. The traces are recorded once."""
    random, number = np.random.default_rng(seed), (seed - FIRST_SEED) % SEEDS
    if number < MARINE:
        plan = _marine(number, random)
    elif number < MARINE + CROSSWELL:
        plan = _crosswell(number - MARINE, random)
    else:
        plan = _land(number - MARINE - CROSSWELL, random)
    folder.mkdir(parents=True, exist_ok=True)
    if not (path := folder / f"{seed}.sgy").exists():
        _record(path, plan, seed)
    frequencies = plan.frequencies
    job = {
        "grid": {"dx": CELL, "dz": CELL, "free_surface": plan.medium.free_surface},
        "model": plan.model,
        "data": {"path": path, "taper": 0.5},
        "stage": [
            {"frequencies": frequencies, "batch": 1 + (len(frequencies) > 4), "iterations": 20}
        ],
    }
    described = {
        "seed": seed,
        "geology": plan.geology,
        "survey": plan.geometry,
        "Hz": f"{len(frequencies)} from {frequencies[0]:.1f}",
        "dB": int(plan.snr) or "",
        "lacks": "" if plan.lacking == "nothing" else plan.lacking,
    }
    return job, plan.medium.vp, described
