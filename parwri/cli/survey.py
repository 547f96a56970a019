"""`info` and `plot` for a survey as a job reads it."""

from pathlib import Path
from typing import Any

import numpy as np

from parwri.errors import InputError
from parwri.inputs.problem import prepare
from parwri.inputs.schedule import needed
from parwri.inputs.traces.editing import name_faults
from parwri.inputs.traces.geometry import Recording, scan_without_grid
from parwri.inputs.traces.overview import Overview, overview
from parwri.inputs.traces.spectra import blocks, read_spectra
from parwri.io.native.data import read_data
from parwri.io.native.hdf5 import kind_of
from parwri.io.text.tables import read_columns
from parwri.job.data import DataTable
from parwri.modelling.simulate import check_target
from parwri.parallel.comm import Comm
from parwri.physics.survey import Spectra

_FREQUENCIES = 24  # on the page, which are held in memory as a job's are


def is_job(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def _open(
    path: Path, settings: list[str], dt: float | None
) -> tuple[Any, Any, list[float], list[str]]:
    """The data, the traces that are wanted of them, the job's frequencies, and its notes."""
    if is_job(path):
        problem = prepare(path, inverting=True, settings=settings)
        if problem.source is None:
            raise InputError(f"{path} has no `data.path`; `parwri model` writes its data to a file")
        return (
            problem.source,
            problem.survey.mask,
            [f for f, _ in needed(problem.schedule)],
            problem.notes,
        )
    if kind_of(path) == "data":
        return (spectra := read_data(path)), spectra.survey.mask, [], []
    options = DataTable(path=str(path.absolute()), dt=dt)
    recording = scan_without_grid(options)
    return recording, recording.survey.mask, [], recording.notes


def _spectra(source: Recording | Spectra, band: list[float]) -> tuple[Spectra, list[str]]:
    if isinstance(source, Spectra):
        undamped = np.flatnonzero(source.damping == source.damping.min())
        return source.select(undamped[np.argsort(source.frequency[undamped])].tolist()), []
    top, duration = 0.45 / source.interval, source.duration
    ends = (min(band) / 2, min(2 * max(band), top)) if band else (min(4 / duration, top / 4), top)
    frequency = np.geomspace(*ends, _FREQUENCIES)
    return read_spectra(source, frequency, 0 * frequency, Comm())


def _draw(title: str, found: Overview, target: Path) -> None:
    from parwri.plot.survey import survey_figure

    spectrum = found.frequency, found.level, found.noise, found.silent
    figure = survey_figure(
        title, found.survey, found.left_out, spectrum, (found.shots, found.receivers)
    )
    figure.savefig(target, dpi=100)


def describe_survey(
    path: Path, settings: list[str], dt: float | None, target: Path | None
) -> dict[str, Any]:
    """Of a job, or a file of traces or spectra. Draws the page if there is a `target`."""
    if target is not None:
        check_target(target, (".png",))
    source, wanted, band, notes = _open(path, settings, dt)
    spectra, more = _spectra(source, band)
    if not (wanted & spectra.survey.mask & spectra.values.any(axis=0)).any():
        raise InputError(f"{path}: all traces are zero or not finite")
    found = overview(source.survey, wanted, spectra)
    if target is not None:
        _draw(path.name, found, target)
    loud = name_faults(source.survey, found.left_out["loud"], "far louder than the neighbours")[1]
    return {
        "shots": len(source.survey.sources),
        "receivers": len(source.survey.receivers),
        "left_out": {reason: int(marked.sum()) for reason, marked in found.left_out.items()},
        "notes": [*notes, *more, *loud, *[f"wrote {target}"] * bool(target)],
    }


def draw_shot(path: Path, shot: int, picks: Path | None, target: Path) -> None:
    """A job's gather, with its delays and shifts. `picks` has rows of shot, receiver and time."""
    from parwri.plot.gathers import wiggle_figure

    source = _open(path, [], None)[0]
    if not isinstance(source, Recording):
        raise InputError(f"{path}: its data are spectra, which have no gathers")
    ns, nr = source.survey.mask.shape
    if shot > ns:
        raise InputError(f"--shot {shot}: {path} has shots 1 to {ns}")
    traces = [
        (int(pair % nr) + 1, delay + block.dt * np.arange(len(samples)), samples)
        for block in blocks(source, Comm())
        for pair, samples, delay in zip(*block[:3], strict=True)
        if pair // nr == shot - 1
    ]
    marks = np.zeros((2, 0))
    if picks is not None:
        names = ("shot", "receiver", "time")
        table = read_columns(picks, names, names)
        marks = np.array([table["receiver"], table["time"]])[:, table["shot"] == shot]
    wiggle_figure(f"{path.name}, shot {shot}", traces, marks).savefig(target, dpi=100)
