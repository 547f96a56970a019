"""`info` and `plot` for a survey as a job reads it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parwri.errors import InputError
from parwri.inputs.naming import Naming
from parwri.inputs.picks import pick_table
from parwri.inputs.problem import prepare
from parwri.inputs.schedule import needed
from parwri.inputs.traces.editing import Overview, name_faults, overview
from parwri.inputs.traces.geometry import Recording, scan_without_grid
from parwri.inputs.traces.spectra import blocks, read_spectra, read_stored
from parwri.io.native.data import open_data
from parwri.io.native.hdf5 import kind_of
from parwri.job.data import ColumnFile, DataTable
from parwri.modelling.synthetic import check_target
from parwri.parallel.comm import Comm, Sharing, led_by_root, unshared
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.survey.records import Records, StoredSpectra

_FREQUENCIES = 24  # on the page, which are held in memory as a job's are


def is_job(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


class _Opened(NamedTuple):
    """The data, the traces that are `wanted` of them, a job's frequencies, and the notes."""

    source: Recording | StoredSpectra
    wanted: Survey
    band: list[float]
    notes: list[str]


def _open(
    path: Path, settings: list[str], dt: float | None, sharing: Sharing = unshared
) -> _Opened:
    if is_job(path):
        problem = prepare(path, inverting=True, settings=settings, sharing=sharing)
        if problem.source is None or isinstance(problem.source, Records):
            raise InputError(f"{path} has no `data.path`; `parwri model` writes its data to a file")
        band = [f for f, _ in needed(problem.schedule)]
        return _Opened(problem.source, problem.survey, band, problem.notes)
    if kind_of(path) == "data":
        stored = open_data(path)
        return _Opened(stored, stored.survey, [], [])
    recording = scan_without_grid(DataTable(path=str(path.absolute()), dt=dt), sharing)
    return _Opened(recording, recording.survey, [], recording.notes)


def _spectra(opened: _Opened, world: Comm) -> tuple[Spectra, list[str]]:
    source, band = opened.source, opened.band
    if not isinstance(source, Recording):
        least = float(source.damping.min())
        held = source.frequency[source.damping == least]
        return read_stored(source, [(f, least) for f in np.sort(held)], world), []
    top, duration = 0.45 / source.interval, source.duration
    ends = (min(band) / 2, min(2 * max(band), top)) if band else (min(4 / duration, top / 4), top)
    frequency = np.geomspace(*ends, _FREQUENCIES)
    return read_spectra(source, frequency, 0 * frequency, world)


def _draw(title: str, found: Overview, target: Path) -> None:
    from parwri.plot.survey import survey_figure

    spectrum = found.frequency, found.level, found.noise, found.silent
    figure = survey_figure(
        title, found.survey, found.left_out, spectrum, (found.shots, found.receivers)
    )
    figure.savefig(target, dpi=100)


def describe_survey(
    path: Path, settings: list[str], dt: float | None, target: Path | None, world: Comm
) -> dict[str, Any]:
    """Of a job, or a file of traces or spectra. Draws the page for a `target`. Collective."""
    if target is not None:
        world.on_root(lambda: check_target(target, (".png",)))
    opened = led_by_root(world, lambda sharing: _open(path, settings, dt, sharing))
    source, notes = opened.source, opened.notes
    spectra, more = _spectra(opened, world)
    found = overview(str(path), source.survey, opened.wanted, spectra)
    if target is not None:
        world.on_root(lambda: _draw(path.name, found, target))
    loud = name_faults(source.survey, found.left_out["loud"], "far louder than the neighbours")[1]
    return {
        "shots": len(source.survey.sources),
        "receivers": len(source.survey.receivers),
        "left_out": {reason: int(marked.sum()) for reason, marked in found.left_out.items()},
        "notes": [*notes, *more, *loud, *[f"wrote {target}"] * bool(target)],
    }


def draw_shot(path: Path, shot: int, picks: Path | None, target: Path) -> None:
    """A job's gather, with its delays and shifts. `picks` is a table, as a stage takes it."""
    from parwri.plot.survey import wiggle_figure

    source = _open(path, [], None)[0]
    if not isinstance(source, Recording):
        raise InputError(f"{path}: its data are spectra, which have no gathers")
    survey, ns = source.survey, len(source.survey.sources)
    if shot > ns:
        raise InputError(f"--shot {shot}: {path} has shots 1 to {ns}")
    traces = [
        (int(survey.receiver[trace]) + 1, delay + block.dt * np.arange(len(samples)), samples)
        for block in blocks(source, Comm())
        for trace, samples, delay in zip(*block[:3], strict=True)
        if survey.shot[trace] == shot - 1
    ]
    marks = np.zeros((2, 0))
    if picks is not None:
        table = pick_table(ColumnFile(path=str(picks.absolute())), survey.sources.shape[1])
        shots, receivers = Naming(survey, source, table.warnings).traces(table)
        marks = np.array([receivers + 1, table["time"]])[:, shots == shot - 1]
        for line in table.warnings:
            print(line)
    wiggle_figure(f"{path.name}, shot {shot}", traces, marks).savefig(target, dpi=100)
