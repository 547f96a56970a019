"""Marine surveys, recorded by timedomain.py and pointsource.py over public models, with jobs."""

from dataclasses import replace
from pathlib import Path

import bench
import numpy as np
import pointsource
import timedomain
from scipy.ndimage import convolve1d, gaussian_filter
from scipy.signal import butter, sosfilt

from parwri.inputs.problem import prepare
from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey

MARMOUSI = ("point", "surface", "streamer", "spoilt", "vti", "elastic", "hard-floor")
WATER = 23  # rows of Marmousi2
RATE = 1 / timedomain.INTERVAL


def line(depth: float, x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full(len(x), depth), x])


def density(vp: np.ndarray, water: np.ndarray, salt: np.ndarray) -> np.ndarray:
    """Rocks lie 4% off Gardner's rule, to a side that changes with the layer. Salt is light."""
    rock = 310 * vp**0.25 * (1 + 0.04 * np.tanh(4 * np.sin(vp / 97)))
    return np.select([water, salt], [1000.0, 2150.0], rock)


def quality(vp: np.ndarray, water: np.ndarray) -> np.ndarray:
    """Q at 10 Hz: 34 in rock of 1500 m/s, 157 at 3000 m/s, and no loss in the water."""
    return np.where(water, np.inf, 14 * (vp / 1000) ** 2.2)


def halved(model: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        model = convolve1d(model, [0.25, 0.5, 0.25], axis, mode="nearest")
    return model[::2, ::2]


def _spoilt(traces: np.ndarray) -> np.ndarray:
    """Gains that scatter by 15%, reversed and loud channels, bursts, hiss, swell and a low cut."""
    random, (ns, nr, _) = np.random.default_rng(1), traces.shape
    gains = np.exp(0.15 * random.standard_normal((ns, 1)) + 0.15 * random.standard_normal(nr))
    reversed_, ringing = random.permutation(nr)[:6].reshape(2, 3)
    gains[:, reversed_] *= -1
    hiss = np.where(random.random((ns, nr)) < 0.01, 20.0, 0.1)
    hiss[:, ringing] = 20.0
    swell = sosfilt(butter(4, 2.0, fs=RATE, output="sos"), 3 * random.standard_normal(traces.shape))
    noise = hiss[..., None] * random.standard_normal(traces.shape) + swell
    mixed = gains[..., None] * traces + np.median(traces.std(axis=2)) * noise
    return sosfilt(butter(4, 2.5, "high", fs=RATE, output="sos"), mixed)


def _marmousi(name: str, folder: Path) -> dict:
    """10 km of Marmousi2. Hydrophones lie 30 m above the floor, or are towed at 20 m."""
    file = bench.public_data() / "models/marmousi2/marmousi_vp_20m_176x851.bin"
    vp = np.fromfile(file, "<f4").reshape(851, 176).T[:175, 200:701].astype(float)
    rows = np.indices(vp.shape)[0] - WATER
    start = np.vstack([vp[:WATER], gaussian_filter(1 / vp[WATER:], 15, mode="nearest") ** -1])
    rock = rows >= 0
    shale = rock * np.clip((3800 - start) / 1800, 0, 1) * np.clip(rows / 10, 0, 1)
    earth = timedomain.Earth(20.0, vp, density(vp, ~rock, vp == 4500), free_surface=True)
    beyond = {
        "vti": {"epsilon": 0.15 * shale, "delta": 0.05 * shale},
        "elastic": {"vs": rock * vp * np.clip(0.3 + rows / 200, 0, 0.58)},
        "hard-floor": {"vs": rock * vp * 0.58},
    }
    sources, x = line(20.0, np.arange(200.0, 9900.0, 320.0)), np.arange(80.0, 9940.0, 40.0)
    fixed, towed = line(420.0, x), line(20.0, x)
    kept = folder.parent / f"{name if name in (*beyond, 'point') else 'surface'}.npy"
    if not kept.exists():
        receivers = np.vstack([fixed, towed])
        if name == "point":
            lossy = pointsource.Earth(20.0, vp, earth.density, quality(vp, ~rock), reference=10.0)
            np.save(kept, pointsource.record(lossy, sources, receivers, 8.0, 6.0))
        else:
            earth = replace(earth, **beyond.get(name, {}))
            np.save(kept, timedomain.record(earth, sources, receivers, 8.0, 6.0))
    traces, behind = np.split(np.load(kept), 2, axis=1)[name == "streamer"], sources[:, 1:] - x
    survey = Survey.of_mask(sources, fixed)
    if name == "streamer":
        cable = (behind >= 200) & (behind <= 6000)
        survey = Survey.of_mask(sources, towed, cable)
        traces = [shot[live] for shot, live in zip(traces, cable, strict=True)]
    if not (path := folder / "shots.sgy").exists():
        write_traces(path, survey, 1 / RATE, _spoilt(traces) if name == "spoilt" else traces)
    known = {key: halved(x) for key, x in beyond["vti"].items() if name == "vti"}
    models = {key: halved(v**-2) ** -0.5 for key, v in (("start", start), ("true", vp))}
    return {
        "grid": {"dx": 40.0, "dz": 40.0},
        "model": models | known | {"bounds": [1400.0, 5000.0], "sea_floor": 20 * (WATER - 0.5)},
        "stage": [{"frequencies": [3.0, 3.5, 4.2, 5.0, 6.0, 7.0], "batch": 2, "iterations": 15}],
    }


def _salt(folder: Path) -> dict:
    """The BP model's central salt under a sloping sea floor, from a 1D start."""
    models = prepare(bench.case("bp-central"), inverting=True).earth
    water = np.logical_and.accumulate(models.true.velocity < 1520, axis=0)
    vp, start = (np.where(water, 1500.0, m.velocity) for m in (models.true, models.start))
    sources, receivers = (line(25.0, np.arange(a, 5950.0, b)) for a, b in ((100, 175), (25, 50)))
    if not (path := folder / "shots.sgy").exists():
        earth = timedomain.Earth(25.0, vp, density(vp, water, vp > 4700), free_surface=True)
        traces = timedomain.record(earth, sources, receivers, 7.0, 6.0)
        survey = Survey.of_mask(sources, receivers)
        write_traces(path, survey, 1 / RATE, traces)
    floor = 25.0 * (water.sum(axis=0) - 0.5)
    return {
        "grid": {"dx": 25.0, "dz": 25.0},
        "model": {"start": start, "true": vp, "bounds": [1400.0, 5200.0], "sea_floor": floor},
        "stage": [
            {"frequencies": [3.0, 3.5], "iterations": 40},
            {"frequencies": np.arange(4.0, 10.0), "batch": 2, "iterations": 15},
        ],
    }


def job(name: str) -> dict:
    """Records the survey, unless an earlier call has."""
    folder = bench.OUTPUT / "records" / name
    folder.mkdir(parents=True, exist_ok=True)
    tables = _salt(folder) if name == "salt" else _marmousi(name, folder)
    tables["grid"]["free_surface"], tables["model"]["density"] = True, "gardner"
    return tables | {"data": {"path": folder / "shots.sgy", "taper": 1.0}}
