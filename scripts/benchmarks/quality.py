"""Model errors on one set of defaults. No inversion here sees its true model."""

from functools import partial

import bench


def noisy(snr: float) -> dict:
    return bench.case("bp-central") | {"synthetic": {"snr": snr}}


def finer_data() -> dict:
    job = bench.case("bp-central")
    job["synthetic"] = {"refine": 2, "wavelet": job["survey"]["wavelet"]}
    job["survey"]["wavelet"] = "estimate"
    return job


def box() -> dict:
    job = bench.example("box")
    stage = {key: job["stage"][0][key] for key in ("frequencies", "iterations")}
    return job | {"stage": [stage], "run": {}}


def wide(name: str) -> dict:
    job = bench.case(name)
    job["model"]["bounds"] = [1400.0, 6000.0]
    return job


SALT = ("bp-central", "bp-left")
OTHERS = ("marmousi", "overthrust", "marmousi2", "compass", "marmousi-streamer")
CASES = {
    **{name: partial(bench.case, name) for name in (*SALT, *OTHERS)},
    **{f"{name}-wide": partial(wide, name) for name in SALT},
    "bp-central-irwri": lambda: bench.staged(bench.case("bp-central"), method="irwri"),
    "bp-central-finer-data": finer_data,
    "bp-central-10dB": partial(noisy, 10),
    "box": box,
    "box-published": partial(bench.example, "box"),
    "box-published-wri": partial(bench.example, "box", "wri-tv.toml"),
}


def study(name: str) -> list[dict]:
    return [bench.blind_run(name, CASES[name]())[0]]


if __name__ == "__main__":
    bench.main(__doc__, {name: partial(study, name) for name in CASES})
