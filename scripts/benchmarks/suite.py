"""The suite of generated surveys, which decides what the default method does.

"development" has the seeds on which the default was designed, and "fresh" those that are reported.
Each compares the default with plain descent and with IR-WRI alone. "iterations" triples the
iterations. A name from switches.toml runs the default without that rule.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial

import bench
import numpy as np
import switches

DEVELOPMENT, FRESH = range(24, 64), range(184, 224)
PROCESSES = 2


def invert(way: str, seeds: list[int]) -> dict[int, dict]:
    """Each survey's description, errors and verdict. Its figure goes to a folder of its own."""
    if way in switches.SWITCHES:
        switches.switch_off(way)
    import random_records

    import parwri
    from parwri.plot.figures import write_figures
    from parwri.result import model_error

    rows = {}
    for seed in seeds:
        job, true, row = random_records.generate(seed, bench.OUTPUT / "records/generated")
        keys = {"irwri": {"method": "irwri"}, "iterations": {"iterations": 60}}.get(way, {})
        with bench.without_strategies() if way == "plain" else nullcontext():
            result = parwri.invert(bench.staged(job, **keys))
        result.arrays["true/velocity"] = true  # only now, so that it cannot steer
        if way == "default":
            write_figures(result, bench.fresh(f"suite-{seed}"), slice(1))
        row |= {"start": model_error(job["model"]["start"], true), "error": result.error}
        rows[seed] = row | {"verdict": result.verdict_level}
    return rows


@cache
def run(way: str, seeds: range) -> list[dict]:
    def part(first: int) -> dict:
        return bench.in_process(__file__, "--worker", way, *seeds[first::PROCESSES])

    with ThreadPoolExecutor(PROCESSES) as pool:
        found = {k: row for rows in pool.map(part, range(PROCESSES)) for k, row in rows.items()}
    return [found[str(seed)] for seed in seeds]


def column(rows: list[dict], name: str = "error") -> np.ndarray:
    return np.array([row[name] for row in rows])


def describe_warnings(rows: list[dict]) -> str:
    share, warned = column(rows) / column(rows, "start"), column(rows, "verdict") != "supported"
    poor, good = share > 1 - 1e-6, share <= 0.8
    return (
        f"warned: {np.sum(warned & poor)} of {poor.sum()} that are no better than their start, "
        f"and {np.sum(warned & good)} of {good.sum()} that cut its error by a fifth"
    )


def compared(seeds: range) -> list[dict]:
    default, plain, irwri = (run(way, seeds) for way in ("default", "plain", "irwri"))
    close = column(default) <= 1.05 * np.minimum(column(plain), column(irwri))
    print(f"within 5% of the better of the two: {close.sum()} of {len(close)}")
    for name, rows in (("default", default), ("plain descent", plain), ("IR-WRI", irwri)):
        share = np.exp(np.mean(np.log(column(rows) / column(rows, "start"))))
        print(f"{name}: {share:.3f} of the start's error; {describe_warnings(rows)}")
    rows = zip(default, plain, irwri, strict=True)
    return [row | {"plain": one["error"], "IR-WRI": other["error"]} for row, one, other in rows]


def changed(way: str) -> list[dict]:
    """The errors of this `way`, over those of the default."""
    ratios = column(run(way, FRESH)) / column(run("default", FRESH))
    print({seed: round(x, 2) for seed, x in zip(FRESH, ratios, strict=True) if abs(x - 1) > 0.05})
    return [
        {
            "way": way,
            "geometric mean": float(np.exp(np.log(ratios).mean())),
            "over 5% worse": int(np.sum(ratios > 1.05)),
            "over 5% better": int(np.sum(ratios < 1 / 1.05)),
        }
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(invert(sys.argv[2], [int(seed) for seed in sys.argv[3:]])))
    else:
        studies = {"development": partial(compared, DEVELOPMENT), "fresh": partial(compared, FRESH)}
        others = ["iterations", *(name for name in sys.argv[1:] if name in switches.SWITCHES)]
        bench.main(__doc__, studies | {way: partial(changed, way) for way in others})
