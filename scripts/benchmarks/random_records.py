"""Seeded marine surveys, recorded by time stepping. Half of them are of salt, from a 1D start."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import records
import timedomain
from random_earths import CELL, POINTS, SLOWEST, earth, smooth_field
from scipy.ndimage import gaussian_filter

from parwri.io.traces.write import write_traces
from parwri.physics.survey import Survey

FIRST_SEED, SALT = 24, 4480.0
BODIES = ("sheet", "dome", "pillow", "canopy", "pair")
SEDIMENTS = ("layers", "faults", "lenses")
GEOMETRIES = ("surface", "streamer", "nodes")
LACKING = ("nothing", "density", "shear waves", "nothing", "VTI", "nothing")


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


def _record(
    path: Path, medium: timedomain.Earth, survey: Survey, peak: float, snr: float, seed: int
) -> None:
    """`snr` (dB) compares the median trace with white noise, up to three times the `peak`."""
    traces = timedomain.record(medium, survey.sources, survey.receivers, 5.0, peak)
    traces = traces[survey.shot, survey.receiver]
    if snr:
        band = 3 * peak / (records.RATE / 2)
        level = np.median(traces.std(axis=1)) * 10 ** (-snr / 20) / np.sqrt(band)
        traces = traces + level * np.random.default_rng(seed).standard_normal(traces.shape)
    write_traces(path, survey, timedomain.INTERVAL, np.split(traces, survey.starts[1:-1]))


def generate(seed: int, folder: Path) -> tuple[dict, dict]:
    """The job, with its true model, and a description. The traces are recorded once."""
    random, (turn, shift) = np.random.default_rng(seed), divmod(seed - FIRST_SEED, 2)
    case, geometry = _case(turn, shift, random), GEOMETRIES[(turn + turn // 6 + shift) % 3]
    lacking = "nothing" if turn % 2 == 0 else LACKING[(turn // 2 + shift) % 6]
    survey, free_surface = _survey(geometry, case, random), bool(random.random() < 0.6)
    top, count = SLOWEST / POINTS / CELL * random.uniform(0.7, 1), int(random.choice([4, 6, 8]))
    frequencies = np.geomspace(random.uniform(2.5, 4.0), top, count).round(2)
    margin, snr = random.choice([0.02, 0.1, 0.3]), random.choice([0, 20, 6])
    folder.mkdir(parents=True, exist_ok=True)
    if not (path := folder / f"{seed}.sgy").exists():
        _record(path, _medium(case, lacking, free_surface), survey, top / 2, snr, seed)
    model = {
        "start": case.start,
        "true": case.true,
        "bounds": [SLOWEST / (1 + margin), case.true.max() * (1 + margin)],
        "sea_floor": CELL * (case.water - 0.5),
    }
    if lacking != "density":
        model["density"] = "gardner"
    job = {
        "grid": {"dx": CELL, "dz": CELL, "free_surface": free_surface},
        "model": model,
        "data": {"path": path, "taper": 0.5},
        "stage": [{"frequencies": frequencies, "batch": 1 + (count > 4), "iterations": 20}],
    }
    described = {
        "seed": seed,
        "geology": case.geology,
        "survey": geometry,
        "Hz": f"{count} from {frequencies[0]:.1f}",
        "bounds": f"+{margin:.0%}",
        "dB": snr or "",
        "lacks": lacking * (lacking != "nothing"),
    }
    return job, described
