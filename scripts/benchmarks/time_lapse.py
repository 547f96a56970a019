"""A reservoir's change between two time-stepped surveys: jointly, and by two separate runs."""

import time
from dataclasses import dataclass
from functools import partial

import bench
import numpy as np
import random_earths
import records
import timedomain
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation, gaussian_filter

import parwri
from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey

CELL, WATER, SNR = 20.0, records.WATER, 20.0  # m, rows, dB


@dataclass(frozen=True)
class Case:
    """The reservoir's velocity changes by `change`, and the water's by `water` (m/s).

    Shots move by `moved` (m) and up to 60 m more. The monitor has none within `gap` (m) of it.
    """

    earth: str = "marmousi"
    change: float = -0.05
    moved: float = 100.0
    water: float = 0.0
    gap: float = 0.0
    towed: bool = False


CASES = {
    "Marmousi2": Case(),
    "no change": Case(change=0.0),
    "warmer water": Case(water=10.0),
    "a platform's gap": Case(gap=700.0),
    "faults, streamer, +5%": Case("faults", 0.05, 60.0, towed=True),
    "lenses, shots midway": Case("lenses", moved=160.0),
}


def _velocity(name: str) -> np.ndarray:
    """(126, 301)."""
    if name == "marmousi":
        file = bench.public_data() / "models/marmousi2/marmousi_vp_20m_176x851.bin"
        return np.fromfile(file, "<f4").reshape(851, 176).T[:126, 240:541].astype(float)
    rock = random_earths.earth(name, (126 - WATER, 301), np.random.default_rng(len(name)))
    return np.vstack([np.full((WATER, 301), 1500.0), rock])


def _reservoir() -> np.ndarray:
    """A tilted lens 900 m wide and 140 m thick, at a depth of 1300 m."""
    z, x = CELL * np.indices((126, 301))
    return np.hypot((x - 2900) / 450, (z - 1300 + 0.1 * (x - 2900)) / 70) < 1


def _recorded(name: str, case: Case, vp: np.ndarray, x: np.ndarray) -> dict:
    """The job of a survey with shots at `x`. The noise is `SNR` under the rms of all traces."""
    first = _velocity(case.earth)
    water = np.indices(vp.shape)[0] < WATER
    path = bench.OUTPUT / "records" / f"lapse-{name}.sgy"
    if not path.exists():
        density = records.density(first, water, first == 4500)
        sources = records.line(20.0, CELL * np.rint(x / CELL))
        receivers = records.line(20.0 if case.towed else 420.0, np.arange(80.0, 5940.0, 40.0))
        behind = sources[:, 1:] - receivers[:, 1]
        live = (behind >= 100) & (behind <= 4000) | (not case.towed)
        earth = timedomain.Earth(CELL, vp, density, free_surface=True)
        traces = timedomain.record(earth, sources, receivers, 6.0, 6.0)
        noise = np.random.default_rng(list(name.encode())).standard_normal(traces.shape)
        traces = traces + noise * _in_band(traces[live]) / _in_band(noise[live]) / 10 ** (SNR / 20)
        path.parent.mkdir(parents=True, exist_ok=True)
        shots = [shot[kept] for shot, kept in zip(traces, live, strict=True)]
        write_traces(path, Survey.of_mask(sources, receivers, live), timedomain.INTERVAL, shots)
    start = np.vstack([first[:WATER], gaussian_filter(1 / first[WATER:], 12, mode="nearest") ** -1])
    model = {key: records.halved(v**-2) ** -0.5 for key, v in (("start", start), ("true", vp))}
    model |= {"bounds": [1400.0, 5000.0], "sea_floor": CELL * (WATER - 0.5), "density": "gardner"}
    return {
        "grid": {"dx": 2 * CELL, "dz": 2 * CELL, "free_surface": True},
        "model": model,
        "data": {"path": path, "taper": 1.0},
        "stage": [{"frequencies": [3.0, 3.5, 4.2, 5.0, 6.0, 7.0], "batch": 2, "iterations": 20}],
    }


def _in_band(traces: np.ndarray) -> float:
    """The rms from 3 to 7 Hz, where the noise counts."""
    frequency = np.fft.rfftfreq(traces.shape[-1], timedomain.INTERVAL)
    return float(np.std(np.fft.rfft(traces)[:, (frequency >= 3) & (frequency <= 7)]))


def jobs(name: str) -> tuple[dict, dict]:
    """The baseline's, and the monitor's as a run of its own."""
    case, x = CASES[name], np.arange(300.0, 5700.0, 320.0)
    first = _velocity(case.earth)
    later = first * (1 + case.change * _reservoir())
    later[:WATER] += case.water
    moved = x + case.moved + np.random.default_rng(0).uniform(-60, 60, len(x))
    moved = moved[np.abs(moved - 2900) >= case.gap]
    return _recorded(case.earth, case, first, x), _recorded(name, case, later, moved)


def _run(name: str, job: dict, again: bool = False) -> parwri.Result:
    folder = bench.OUTPUT / "runs" / f"lapse-{name}"
    if again or not (folder / "result.h5").exists():
        parwri.invert(job, output=bench.fresh(folder.name))
    return parwri.load_result(folder)


def _draw(name: str, changes: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(8, 2.8 * len(changes)), layout="constrained")
    for axes, (title, change) in zip(figure.subplots(len(changes)), changes.items(), strict=True):
        image = axes.imshow(100 * change, "RdBu", vmin=-5, vmax=5, extent=(0, 6, 2.5, 0))
        axes.set(title=title, xlabel="x (km)", ylabel="z (km)", aspect="auto")
        axes.label_outer()
    figure.colorbar(image, ax=figure.axes, label="change (%)", shrink=0.5)
    figure.savefig(bench.OUTPUT / f"lapse-{name}.png", dpi=80)


def compared(name: str) -> dict:
    """A false change is an rms over the rock that lies 200 m or more from the reservoir."""
    first, later = jobs(name)
    baseline, separate = _run(CASES[name].earth, first), _run(f"{name} alone", later)
    monitor = later["model"] | {"baseline": bench.OUTPUT / "runs" / f"lapse-{CASES[name].earth}"}
    began = time.perf_counter()
    joint = _run(name, later | {"model": monitor}, again=True)
    row = {"case": name, "seconds": round(time.perf_counter() - began)}
    changes = {"true": later["model"]["true"] / first["model"]["true"] - 1}
    inside = records.halved(_reservoir().astype(float)) > 0.5
    outside = ~binary_dilation(inside, iterations=5) & ~joint.arrays["fixed"]
    for way, result in (("separate", separate), ("joint", joint)):
        changes[way] = change = result.velocity / baseline.velocity - 1
        row[f"{way}: reservoir (%)"] = 100 * change[inside].mean()
        row[f"{way}: false (%)"] = 100 * np.sqrt(np.mean(change[outside] ** 2))
    _draw(name, changes)
    print(row, joint.verdict, sep="\n", flush=True)
    return {"case": name, "true (%)": 100 * changes["true"][inside].mean()} | row


if __name__ == "__main__":
    studies = {str(n): partial(lambda name: [compared(name)], name) for n, name in enumerate(CASES)}
    bench.main(__doc__, studies)
