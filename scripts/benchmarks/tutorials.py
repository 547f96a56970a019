"""Run each tutorial's commands as they stand, at full size. scripts/fetch.py must have run."""

import re
import subprocess
import time
from functools import partial
from pathlib import Path

import bench
import gallery

import parwri

_BLOCK = re.compile(r"(?s)(?:as `([\w.]+)`:\n\n)?```(sh|toml)\n(.*?)```")
_ELSEWHERE = re.compile(r"(?m)^(sbatch|python scripts/fetch.py) .*$")
SALT = {
    "fwi": "FWI",
    "wri": "WRI with TV and bounds",
    "bounds": "IR-WRI with bounds alone",
    "irwri": "IR-WRI with TV and bounds",
}


def script_of(name: str) -> str:
    """The page's commands, with one more for each file that the reader is to save."""
    page, lines = (bench.ROOT / f"docs/tutorials/{name}.md").read_text("utf-8"), []
    for file, _, text in _BLOCK.findall(page):
        lines.append(f"cat >{file} <<'END'\n{text}END" if file else _ELSEWHERE.sub("", text))
    return "\n".join(lines)


def draw_salt(folder: Path) -> None:
    results = {title: parwri.load_result(folder / name) for name, title in SALT.items()}
    last = results[SALT["irwri"]]
    models = {"The start": last.arrays["start/velocity"]}
    models |= {title: result.velocity for title, result in results.items()}
    models["The true model"] = last.arrays["true/velocity"]
    gallery.draw_six(models, last.spacing, 4500, bench.OUTPUT / "salt-methods.png")


def follow(name: str) -> list[dict]:
    bench.public_data()
    folder, began = bench.fresh(f"tutorial-{name}"), time.perf_counter()
    for linked in ("jobs", "scripts"):
        (folder / linked).symlink_to(bench.ROOT / linked)
    with (folder / "log").open("w") as log:
        line = ["bash", "-euc", script_of(name)]
        subprocess.run(line, cwd=folder, env=bench.ENVIRONMENT, stdout=log, check=True)
    rows = [{"run": "the whole tutorial", "seconds": round(time.perf_counter() - began)}]
    for path in sorted([*folder.glob("*/result.h5"), *folder.glob("tutorial/*/result.h5")]):
        result = parwri.load_result(path)
        rows.append(
            {"run": path.parent.name, "error": result.error, "verdict": result.verdict_level}
        )
    if name == "salt":
        draw_salt(folder)
    return rows


if __name__ == "__main__":
    bench.main(__doc__, {name: partial(follow, name) for name in ("marine", "land", "salt")})
