"""Elastic inversions of a hammer line over a hill, whose records a separate code has made."""

import bench
import numpy as np
import solid_records

import parwri

FINE, CELL = 1 / 6, 0.5  # m, of the time stepping and of the job's grid
WIDTH, DEPTH = 96.0, 28.0
SHOTS, GEOPHONES = np.arange(4.5, 92, 3.0), np.arange(1.0, 96, 1.0)
INTERVAL, PEAK, QUALITY = 1e-3, 22.0, 25.0
FREQUENCIES = [8.0, 10.0, 12.5, 15.0, 18.0, 22.0, 27.0, 33.0]


def surface(x):
    """A hill of 4 m, whose flanks slope by 14°."""
    return 4.58 - 4 * np.exp(-(((x - 55) / 14) ** 2))


def start(z, x):
    """Vp and Vs grow linearly under the surface."""
    vs = 190 + 14 * np.maximum(z - surface(x), 0).clip(max=22)
    return 2 * vs, vs


def earth(z, x):
    """Soil over weathered rock, with a channel, a stiff block and a soft lens: Vp, Vs, density."""
    under = np.maximum(z - surface(x), 0)
    base = 4.5 + 3 * np.exp(-(((x - 28) / 8) ** 2)) - 1.5 * np.tanh((x - 72) / 6)
    rock = (1 + np.tanh((under - base) / 0.7)) / 2
    vs = (170 + 10 * under) * (1 - rock) + (280 + 9 * under.clip(max=24)) * rock
    vs *= 1 + 0.3 * np.exp(-(((x - 55) / 4) ** 4) - ((under - 3) / 1.5) ** 4)
    vs *= 1 - 0.22 * np.exp(-(((x - 78) / 7) ** 2) - ((under - 7.5) / 2) ** 2)
    return vs * (2.15 - 0.3 * rock), vs, 1750 + 250 * rock


def nodes(step):
    return np.meshgrid(
        *(np.arange(0, end + step / 2, step) for end in (DEPTH, WIDTH)), indexing="ij"
    )


def records():
    """The vertical and the inline traces, which are recorded once."""
    if not (path := bench.OUTPUT / "hill.npy").exists():
        z, x = nodes(FINE)
        vp, vs, density = earth(z, x)
        columns = (np.rint(places / FINE).astype(int) for places in (SHOTS, GEOPHONES))
        models = vp, vs, density * (z > surface(x))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, solid_records.record(FINE, *models, *columns, 0.9, INTERVAL, PEAK, QUALITY))
    return np.load(path)


def data(components):
    chosen = [records()[("vertical", "inline").index(name)] for name in components]
    samples = np.concatenate(chosen, axis=1)
    samples += 0.002 * samples.std() * np.random.default_rng(0).standard_normal(samples.shape)
    x = np.tile(GEOPHONES, len(components))
    places = (np.column_stack([surface(along), along]) for along in (SHOTS, x))
    return parwri.Traces(
        samples, INTERVAL, *places, components=np.repeat(components, len(GEOPHONES))
    )


def job(factor=1.0, **stage):
    """The job knows neither Q nor the wavelet, nor how the density varies."""
    z, x = nodes(CELL)
    vp, vs = start(z, x)
    true = earth(z, x)
    return {
        "grid": {"dx": CELL, "dz": CELL, "surface": surface(x[0])},
        "model": {"start": vp, "start_vs": factor * vs, "true": true[0], "true_vs": true[1]}
        | {"density": 1900.0},
        "survey": {"source": "vertical"},
        "stage": [{"frequencies": FREQUENCIES, "batch": 2, "iterations": 15} | stage],
    }


def errors(result):
    """The errors under the spread, down to the wavelength at the records' peak."""
    z, x = nodes(CELL)
    under, row = z - surface(x), {}
    seen = (under >= 0) & (under <= 12) & (x >= SHOTS[0]) & (x <= SHOTS[-1])
    for name, found in (("vs", result.vs), ("velocity", result.velocity)):
        true = result.arrays[f"true/{name}"][seen]
        for label, model in (("start", result.arrays[f"start/{name}"]), ("result", found)):
            row[f"{name}, {label}"] = np.linalg.norm(model[seen] - true) / np.linalg.norm(true)
    return row


def run(name, tables, components=("vertical",)):
    result = parwri.invert(tables, data=data(components), output=bench.fresh(f"hill-{name}"))
    seconds = result.history[-1]["seconds"]
    return {"run": name, **errors(result), "seconds": seconds, "verdict": result.verdict_level}


def hill():
    return [
        run("default", job()),
        run("two-components", job(), ("vertical", "inline")),
        run("with-q", job(invert=["velocity", "vs", "attenuation"])),
    ]


def starts():
    """FWI and IR-WRI from a Vs that is too slow or too fast, at the four lowest frequencies."""
    rows = []
    for factor in (0.7, 0.85, 1.0, 1.2, 1.35):
        for method in ("fwi", "irwri", "auto"):
            tables = job(factor, method=method, frequencies=FREQUENCIES[2:6])
            tables["model"]["start"] *= factor
            tables["model"] |= {"start_alpha": 1 / QUALITY}
            tables |= {"data": {"measure": False}, "run": {"figures": False}}
            rows.append(run(f"{method}-{factor}", tables))
    return rows


if __name__ == "__main__":
    bench.main(__doc__, {"hill": hill, "starts": starts})
