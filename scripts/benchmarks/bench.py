"""What the benchmarks share. Import it first: it sets one BLAS thread before NumPy loads."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from unittest import mock

if TYPE_CHECKING:
    from parwri import Result

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
ROOT = Path(__file__).resolve().parents[2]
os.environ["PARWRI_DATA"] = str(Path(os.environ.get("PARWRI_DATA", ROOT / "public")).resolve())
# As it was before this process started MPI, inside whose environment no launcher runs.
ENVIRONMENT = dict(os.environ)


OUTPUT = Path("benchmarks").resolve()
JOBS = ROOT / "jobs"
_TINY = """grid = {{ dx = 25.0, dz = 25.0, nx = 12, nz = 12 }}
model = {{ start = 2000.0, true = 2050.0, bounds = [1500.0, 2500.0] }}
survey = {{ sources = {{ x = 25.0, z = 100.0 }}, receivers = {{ x = 250.0, z = [50.0, 200.0] }} }}
solver = {{ precision = "{}" }}
stage = [{{ frequencies = [8.0], iterations = 2 }}]
"""


def public_data() -> Path:
    if not (folder := Path(os.environ["PARWRI_DATA"])).is_dir():
        sys.exit(f"{folder} does not exist: run scripts/fetch.py.")
    return folder


def case(name: str) -> dict:
    """One of the jobs on public models."""
    public_data()
    return load_job(JOBS / f"{name}.toml")


def load_job(path: Path | str) -> dict:
    """A job file's tables, to be varied. Its plain file names are made absolute."""
    path = Path(path)
    job = tomllib.loads(path.read_text(encoding="utf-8"))
    for keys in (job.get(table, {}) for table in ("model", "survey", "data")):
        for key, value in keys.items():
            if isinstance(value, str) and (path.parent / value).is_file():
                keys[key] = str((path.parent / value).resolve())
    return job


def example(name: str, file: str = "job.toml") -> dict:
    from parwri.examples.catalogue import write_example

    folder = OUTPUT / "examples" / name
    if not folder.exists():
        write_example(name, folder)
    return load_job(folder / file)


def staged(job: dict, **keys: object) -> dict:
    """`job` with `keys` in each of its stages."""
    return job | {"stage": [stage | keys for stage in job["stage"]]}


def fresh(name: str) -> Path:
    """An empty folder for the run `name`, in place of that run's last one."""
    folder = OUTPUT / "runs" / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def blind_run(name: str, job: dict) -> tuple[dict, "Result"]:
    """Model the data into a file, and invert that with no true model in the job.

    Returns a table row, and the result with the true model added. Its figures go beside it.
    """
    import parwri
    from parwri.inputs.problem import prepare
    from parwri.modelling.synthetic import write_modelled
    from parwri.parallel.comm import Comm
    from parwri.plot.figures import write_figures
    from parwri.result import model_error

    folder, problem = fresh(name), prepare(job, inverting=False)
    write_modelled(problem, Comm(), folder / "data.h5", lambda line: None)
    grid = problem.earth.grid
    blind = job | {
        "grid": job["grid"] | {f"n{a}": n for a, n in zip(grid.names, grid.shape, strict=True)},
        "model": {key: x for key, x in job["model"].items() if not key.startswith("true")},
        "data": job.get("data", {}) | {"path": folder / "data.h5"},
        "run": job.get("run", {}) | {"figures": False},
    }
    began = time.perf_counter()
    result = parwri.invert(blind, output=folder)
    seconds, true, arrays = time.perf_counter() - began, problem.earth.true, result.arrays
    arrays["true/velocity"] = true.velocity
    row = {"case": name, "start": model_error(arrays["start/velocity"], true.velocity)}
    row["error"] = f"{result.error:.4f}"
    if true.alpha is not None:
        arrays["true/alpha"] = true.alpha
        row["α error"] = model_error(result.alpha, true.alpha)
    write_figures(result, folder)
    row |= {"solves": result.history[-1]["solves"], "seconds": round(seconds)}
    if retried := sum(batch["retried"] for batch in result.batches):
        row["batches retried"] = retried
    return row, result


def main(description: str, studies: dict[str, Callable[[], list[dict]]]) -> None:
    """Run the studies that the command line names, or all. Each leaves a table in OUTPUT."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}")
    chosen = parser.parse_args().studies or list(studies)
    if unknown := set(chosen) - set(studies):
        parser.error(f"there is no study {', '.join(unknown)}")
    OUTPUT.mkdir(exist_ok=True)
    for name in chosen:
        text = table(studies[name]())
        (OUTPUT / f"{Path(sys.argv[0]).stem}-{name}.md").write_text(text + "\n", encoding="utf-8")
        print(text, flush=True)


def table(rows: list[dict]) -> str:
    """In Markdown."""
    names = list(dict.fromkeys(name for row in rows for name in row))

    def cell(value: object) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [
        names,
        ["---"] * len(names),
        *([cell(row.get(name, "")) for name in names] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def mpirun(ranks: int) -> list[str]:
    """Open MPI must be asked for more ranks than cores, and MPICH does not know that flag."""
    version = subprocess.check_output(["mpirun", "--version"], env=ENVIRONMENT, text=True)
    flags = [] if "HYDRA" in version else ["--oversubscribe"]
    return ["mpirun", *flags, "--bind-to", "none", "-n", str(ranks)]


def in_process(script: str, *arguments: object, ranks: int = 0) -> dict:
    """Run a script afresh, under mpirun if `ranks`, and read the JSON of its last line."""
    launcher = mpirun(ranks) if ranks else []
    line = [*launcher, sys.executable, script, *map(str, arguments)]
    done = subprocess.run(line, env=ENVIRONMENT, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


@contextmanager
def release(commit: str = "28fb781") -> Iterator[Path]:
    """A folder that holds a release's package, by default the first's."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "parwri"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        yield Path(folder)


def command(tree: Path, *arguments: object, ranks: int = 0, prelude: str = "") -> tuple[float, int]:
    """Seconds from start to exit of the program in `tree`, and its largest process's peak bytes."""
    code = f"{prelude}import sys; from parwri.cli.main import main; sys.exit(main())"
    launcher, began = ["mpirun", "-n", str(ranks)] if ranks else [], time.perf_counter()
    line = [*launcher, sys.executable, "-c", code, *map(str, arguments)]
    process = subprocess.Popen(line, cwd=tree, env=ENVIRONMENT, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, line
    return time.perf_counter() - began, 1024 * usage.ru_maxrss


def compile_in(tree: Path) -> None:
    """So that no timed run of the program in `tree` has to."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder) / "job.toml"
        for precision in ("double", "single"):
            job.write_text(_TINY.format(precision))
            command(tree, "run", job, "--output", Path(folder) / precision)


def peak_bytes() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def own_and_shared_bytes() -> tuple[int, int]:
    """This process's peak, and apart from it the libraries, which a node holds once."""
    status = Path("/proc/self/status").read_text()
    libraries = 1024 * int(status.partition("RssFile:")[2].split()[0])
    return peak_bytes() - libraries, libraries


def warm_up(world: object) -> None:
    """Load the libraries and the compiled kernels."""
    import parwri
    from parwri.compiled import compile_all

    world.on_root(lambda: compile_all(single=True))
    compile_all(single=True)
    parwri.invert(surface_job([8, 8], 2, 2, [5.0], 1))


def surface_job(
    shape: list[int], sources: int, receivers: int, frequencies: list[float], iterations: int
) -> dict:
    """A fast lens in a gradient on a 25 m grid, of any size and number of axes, for timings."""
    import numpy as np

    position = np.indices(shape) / np.reshape(shape, (-1, *[1] * len(shape)))
    start = 1500 + 2000 * position[0]
    true = start + 300 * np.exp(-np.sum((position - 0.5) ** 2, axis=0) / 0.02)

    def spread(count: int) -> dict:
        """On nodes: `count` along x, or about so many on a carpet."""
        each = round(count ** (1 / (len(shape) - 1)))
        axes = {
            name: 25.0 * np.linspace(1, n - 2, each).round()
            for name, n in zip("xy", shape[:0:-1], strict=False)
        }
        return {**axes, "z": 25.0, "carpet": True}

    return {
        "grid": {f"d{name}": 25.0 for name in "zxy"[: len(shape)]},
        "model": {"start": start, "true": true, "bounds": [1500.0, 4000.0]},
        "survey": {"sources": spread(sources), "receivers": spread(receivers)},
        "stage": [{"frequencies": frequencies, "iterations": iterations}],
        "run": {"report": False},
    }


def without_strategies() -> AbstractContextManager:
    """The default method takes its quasi-Newton steps alone."""
    return mock.patch("parwri.workflow.strategies.strategies_of", return_value=())


def timed_iterations(job: dict, comm: object = None) -> dict:
    """Seconds of the mean iteration by phase, on rank 0. The first is left out, but for its
    factorizations and those of the set-up, which all share.

    The default method runs no other strategy.
    """
    import parwri
    from parwri.methods.descent import Descent
    from parwri.methods.irwri.method import IRWRI
    from parwri.timing import PHASES, clock
    from parwri.workflow.batch import BatchContext

    kind = IRWRI if job["stage"][0].get("method") == "irwri" else Descent
    step, spans, opening = kind.step, [], []
    set_up = BatchContext.set_up

    def opened(*arguments: object) -> object:
        opening.append(clock.read()["factorization"])
        return set_up(*arguments)

    def timed(method: object, iteration: int) -> object:
        before = clock.read()
        report = step(method, iteration)
        spans.append({name: t - before[name] for name, t in clock.read().items()})
        opening.append(clock.read()["factorization"])
        return report

    with (
        mock.patch.object(kind, "step", timed),
        mock.patch.object(BatchContext, "set_up", opened),
        without_strategies(),
    ):
        parwri.invert(job, comm=comm)
    later = spans[1:] or spans
    found = {name: sum(span[name] for span in later) / len(later) for name in PHASES}
    return found | {"factorization": (opening[-1] - opening[0]) / len(spans)}
