"""The experiments of the two visco-acoustic papers, and a gas chimney."""

import bench
import numpy as np
from matplotlib.figure import Figure

from parwri import complex_tv
from parwri.result import model_error


def inclusion() -> list[dict]:
    """Cross-talk: the false anomaly in each disk, as a share of the other disk's true one."""
    rows = []
    for prior in ("default", "tv", "bounds", "none"):
        job = bench.staged(
            bench.example("inclusion"), **{"prior": prior} if prior != "default" else {}
        )
        row, result = bench.blind_run(f"inclusion-{prior}", job)
        v, alpha = result.arrays["true/velocity"], result.arrays["true/alpha"]
        fast, lossy = v > 1500.1, (alpha > 0.05) & np.isclose(v, 1500)
        row["false α in the fast disk"] = (result.alpha - alpha)[fast].mean() / np.ptp(alpha)
        row["false v in the lossy disk"] = (result.velocity - v)[lossy].mean() / (v.max() - 1500)
        rows.append(row)
    return rows


def complex_priors() -> list[dict]:
    rows = []
    polar = ("tv-magnitude-phase", "tv-magnitude-smooth-phase")
    for prior in ("none", "tv", "tv-real-imaginary", *polar):
        job = bench.staged(bench.example("inclusion", "complex.toml"), prior=prior)
        arrays = bench.blind_run(f"complex-{prior}", job)[1].arrays
        errors = {
            f"{name}, {law}": model_error(arrays[f"complex/{law}/{name}"], arrays[f"true/{name}"])
            for name in ("velocity", "alpha")
            for law in ("sls", "kolsky-futterman")
        }
        rows.append({"prior": prior} | errors)
    return rows


def sensing() -> list[dict]:
    """Figure 3 of the complex-valued paper, for five random operators."""
    t = np.linspace(0, 1, 500)
    magnitude = np.array([1.0, 2.0, 1.4, 0.7, 1.6])[np.digitize(t, [0.2, 0.36, 0.6, 0.78])]
    truth, rows = magnitude * np.exp(1j * np.sin(2 * np.pi * t)), []
    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, 2)
    for prior in (
        "joint",
        "real-imaginary",
        "magnitude",
        "magnitude-phase",
        "magnitude-smooth-phase",
    ):
        errors = []
        for seed in range(5):
            g = np.random.default_rng(seed).standard_normal((50, 500, 2)).view(complex)[..., 0]
            x = complex_tv.solve(g, g @ truth, (500,), prior)
            errors.append(model_error(x, truth))
        rows.append({"prior": prior, "median error": np.median(errors), "worst": max(errors)})
        for axes, part in zip(panels, (np.abs, np.angle), strict=True):
            axes.plot(part(x), label=prior, lw=1)
    for axes, part, title in zip(panels, (np.abs, np.angle), ("magnitude", "phase"), strict=True):
        axes.plot(part(truth), "k--", label="true")
        axes.set_title(title)
    panels[1].legend()
    figure.savefig(bench.fresh("sensing") / "signal.png")
    return rows


def chimney() -> list[dict]:
    job, rows = bench.case("gas-chimney"), []
    for name, synthetic in (("clean", {}), ("10dB", {"snr": 10.0})):
        row, result = bench.blind_run(f"gas-chimney-{name}", job | {"synthetic": synthetic})
        cloud = result.arrays["true/alpha"] > 0.035
        row["mean α in the cloud"] = result.alpha[cloud].mean()
        row["mean α outside"] = result.alpha[~cloud].mean()
        rows.append(row)
    return rows


def north_sea() -> list[dict]:
    return [bench.blind_run("north-sea", bench.example("north-sea"))[0]]


if __name__ == "__main__":
    studies = {"inclusion": inclusion, "complex": complex_priors, "sensing": sensing}
    bench.main(__doc__, studies | {"chimney": chimney, "north-sea": north_sea})
