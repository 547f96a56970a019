"""GERMAINE and parwri side by side, on the first frequency of GERMAINE's Overthrust benchmark.

PARWRI_GERMAINE names a compiled checkout of GERMAINE, with the benchmark's models in par/start.
"""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import bench

import parwri

ITERATIONS, PUBLISHED = 2, 326


def germaine(work: Path, program: Path, **settings: object) -> float:
    """Seconds of one run with these settings. It may crash on its way out, after its last log."""
    text = (work / "GERMAINE_overthrust.inp").read_text(errors="replace")
    for name, value in settings.items():
        text = re.sub(rf"(?m)^((?:\S*\({name}\)|{name}) =).*$", rf"\1 {value}", text)
    (work / "run.inp").write_text(text)
    line, began = ["mpirun", "-n", "1", "--bind-to", "none", program], time.perf_counter()
    with (work / "run.log").open("a") as log:
        subprocess.run(
            [*line, "run.inp", "first.inp"], cwd=work, env=bench.ENVIRONMENT, stdout=log, stderr=log
        )
    return time.perf_counter() - began


def compare() -> list[dict]:
    root, work = Path(os.environ["PARWRI_GERMAINE"]).resolve(), bench.fresh("germaine") / "par"
    shutil.copytree(root / "par", work)
    stages = (work / "GERMAINE_workflow_overthrust.inp").read_text().splitlines(keepends=True)
    (work / "first.inp").write_text("".join(stages[:2]))
    germaine(work, root / "bin/germaine")
    (work / "seis/overthrust_true").mkdir(exist_ok=True)
    for path in work.glob("seis/overthrust_p_*"):
        path.rename(work / "seis/overthrust_true" / path.name)
    start = "start/overthrust_start_smooth2"
    theirs = germaine(work, root / "bin/germaine", INVMAT=1, MFILE=start, ITERMAX=ITERATIONS)
    assert len((work / "LOG_TEST.dat").read_text().split("\n")) > ITERATIONS, "see run.log"
    job = bench.staged(bench.case("overthrust"), frequencies=[3.5], iterations=5, method="fwi")
    seconds = [row["seconds"] for row in parwri.invert(job | {"run": {"report": False}}).history]
    return [
        {
            "program": "GERMAINE",
            "seconds an iteration": theirs / ITERATIONS,
            "its published run, a projection (h)": theirs / ITERATIONS * PUBLISHED / 3600,
        },
        {"program": "parwri", "seconds an iteration": (seconds[-1] - seconds[0]) / 4},
    ]


if __name__ == "__main__":
    bench.main(__doc__, {"iterations": compare})
