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


def from_three_hertz() -> dict:
    job = bench.case("marmousi")
    job["stage"][0]["frequencies"] = [3.0]
    job["stage"][1]["frequencies"]["first"] = 3.0
    return job


def published(variant: str) -> dict:
    """The box case with the stage of one of the box example's jobs."""
    example = bench.example("box", f"{variant}.toml")
    return bench.case("box") | {"stage": example["stage"], "run": example["run"]}


def shipped(name: str) -> dict:
    bench.public_data()
    return bench.load_job(bench.JOBS / f"{name}.toml")


def wide(name: str) -> dict:
    job = bench.case(name)
    job["model"]["bounds"] = [1400.0, 6000.0]
    return job


REFERENCE = ("bp-central", "bp-left", "marmousi", "box", "overthrust")
CASES = {
    **{name: partial(bench.case, name) for name in REFERENCE},
    **{f"{name}-wide": partial(wide, name) for name in REFERENCE[:2]},
    "bp-central-irwri": lambda: bench.staged(bench.case("bp-central"), method="irwri"),
    "marmousi-3Hz": from_three_hertz,
    "bp-central-finer-data": finer_data,
    **{f"bp-central-{snr}dB": partial(noisy, snr) for snr in (0, 10, 20, 40)},
    **{name: partial(shipped, name) for name in ("marmousi2", "compass", "marmousi-streamer")},
    "box-published": partial(published, "job"),
    "box-published-wri": partial(published, "wri-tv"),
}


def study(name: str) -> list[dict]:
    return [bench.blind_run(name, CASES[name]())[0]]


if __name__ == "__main__":
    bench.main(__doc__, {name: partial(study, name) for name in CASES})
