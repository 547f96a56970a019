"""`parwri info` describes a trace, data, model or result file, or the survey of a job."""

import json
import re
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parwri.errors import InputError
from parwri.inputs.models.load import open_file, placement
from parwri.inputs.problem import prepare
from parwri.inputs.traces.editing import Overview, name_faults, overview
from parwri.inputs.traces.geometry import Recording, find_files, scan_without_grid
from parwri.inputs.traces.headers import doubts
from parwri.inputs.traces.spectra import read_spectra, read_stored
from parwri.io.atomic import check_target, replacing
from parwri.io.models.formats import detect_format, holds_traces, list_arrays
from parwri.io.models.stored import StoredModel
from parwri.io.native.data import open_data
from parwri.io.native.hdf5 import kind_of
from parwri.io.native.result import read_result
from parwri.io.text.cells import reading
from parwri.io.traces.blocks import TraceFile
from parwri.io.traces.formats import open_traces
from parwri.job.data import DataTable
from parwri.job.load import model_table
from parwri.job.model import ModelTable
from parwri.parallel.comm import Comm, Sharing, led_by_root, unshared
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.survey.records import Records, StoredSpectra

Description = dict[str, Any]
_FREQUENCIES = 24  # in a survey's overview: few, because their spectra are all held in memory


def _span(values: Any) -> list[float]:
    return [float(np.min(values)), float(np.max(values))]


def describe_traces(*files: TraceFile) -> Description:
    """Describe the files together, taking the format and the sampling from the first."""
    extremes: dict[str, list[float]] = {}
    records, bad, codes, warnings = set(), 0, Counter[int](), dict[str, None]()
    blocks = ((file, traces) for file in files for _, traces in file.blocks())
    for file, traces in blocks:
        samples = traces.samples()
        finite = np.isfinite(samples)
        bad += int(np.sum(~finite.all(axis=1)))
        records |= set(np.unique(traces.field("fldr")).tolist())
        codes.update(traces.field("trid").tolist())
        warnings |= dict.fromkeys(doubts(file, traces, DataTable()))
        columns = {"samples": samples[finite]} | {
            name: traces.scaled(name, "scalco" if name[-1] in "xy" else "scalel")
            for name in ("sx", "sy", "sdepth", "selev", "gx", "gy", "gelev", "swdep", "gwdep")
        }
        for name, values in columns.items():
            if values.size:
                extremes[name] = _span([*extremes.get(name, ()), *_span(values)])
    low, high = extremes.pop("samples", (None, None))
    file, layout, count = files[0], files[0].layout, sum(file.count for file in files)
    if len({(file.samples, file.dt) for file in files}) > 1:
        warnings["the files differ in their sampling"] = None
    return {
        "kind": "traces",
        "format": layout.kind,
        "byte_order": layout.order,
        "sample_format": layout.code,
        "traces": count,
        "samples": file.samples,
        "dt": file.dt,
        "min": low,
        "max": high,
        "non_finite_traces": bad,
        "field_records": len(records),
        "length_unit": "ft" if layout.feet else "m",
        **({"files": len(files)} if len(files) > 1 else {}),
        "headers": extremes,
        "traces_by_code": {str(code): count for code, count in sorted(codes.items())},
        "notes": [f"warning: {text}" for text in warnings],
    }


def _summary(spec: ModelTable, stored: StoredModel) -> Description:
    with reading(Path(str(spec.path))):
        values = stored.read()
    low, high, finite = np.inf, -np.inf, 0
    # Values are read in pieces, so that a memory-mapped file is never held whole.
    for piece in np.nditer(values, ["external_loop", "buffered"], buffersize=2**20):
        good = np.asarray(piece)[np.isfinite(piece)]
        if good.size:
            low, high = min(low, float(good.min())), max(high, float(good.max()))
        finite += good.size
    spacing, origin = (
        (None, None) if stored.spacing_fault and not spec.spacing else placement(spec, stored)
    )
    known = {
        "dataset": stored.dataset,
        "shape": list(stored.shape),
        "order": stored.order,
        "sample_type": values.dtype.name,
        "unit": spec.unit or stored.unit,
        "spacing": spacing and list(spacing),
        "origin": origin and list(origin),
        **(stored.sampling or {}),
    }
    return {key: value for key, value in known.items() if value is not None} | {
        "min": low if finite else None,
        "max": high if finite else None,
        "not_finite": values.size - finite,
    }


def describe_model(spec: ModelTable) -> Description:
    """Describe a model file in its own unit, omitting whatever the file does not state.

    If the file holds several arrays and `spec` names none, the key "arrays" describes each.
    """
    path = Path(str(spec.path))
    format = spec.format or detect_format(
        path, spec.shape, bool(spec.sample_type or spec.byte_order)
    )
    names = list_arrays(path, format) if spec.dataset is None else {}
    description: Description = {"format": format}
    try:
        stored = open_file(spec)
    except InputError:
        if len(names) < 2 or spec.shape or spec.order:
            raise
    else:
        description |= _summary(spec, stored)
    if len(names) > 1:
        tables = (ModelTable(path=spec.path, format=spec.format, dataset=name) for name in names)
        description["arrays"] = [_summary(table, open_file(table)) for table in tables]
    return description


def describe(path: Path, table: ModelTable, dt: float | None) -> Description:
    """Describe a file or a glob of trace files. `table` says how to read a model file."""
    if not path.exists() and re.search(r"[*?[]", str(path)):
        paths = find_files(str(path))
        return describe_traces(*(open_traces(p, dt=dt, byte_order=table.byte_order) for p in paths))
    kind = kind_of(path)
    if kind == "data":
        spectra = open_data(path)
        survey = spectra.survey
        return {
            "kind": kind,
            "frequencies": spectra.frequency.tolist(),
            "traces": survey.count,
            "sources": len(survey.sources),
            "receivers": len(survey.receivers),
            "source_x": _span(survey.sources[:, -1]),
            "receiver_x": _span(survey.receivers[:, -1]),
        }
    if kind == "result":
        result = read_result(path)
        return {
            "kind": kind,
            "status": result.status,
            "shape": result.velocity.shape,
            "spacing": result.spacing,
            "origin": result.origin,
            "iterations": len(result.history),
            "min": float(result.velocity.min()),
            "max": float(result.velocity.max()),
            "alpha": None if result.alpha is None else _span(result.alpha),
            **({} if result.vs is None else {"vs": _span(result.vs[result.vs > 0])}),
            "model_error": result.error,
            "verdict": result.verdict,
            "verdict_level": result.verdict_level,
            "batches": [f"{row['frequencies']}: {row['stop']}" for row in result.batches],
        }
    if holds_traces(path):
        return describe_traces(open_traces(path, dt=dt, byte_order=table.byte_order))
    return {"kind": "model", **describe_model(table)}


def is_job(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


class OpenedSurvey(NamedTuple):
    """This holds a survey's data, the traces to use, a job's frequencies (Hz) and log notes."""

    source: Recording | StoredSpectra
    wanted: Survey
    band: list[float]
    notes: list[str]


def open_survey(
    path: Path, settings: list[str], dt: float | None, sharing: Sharing = unshared
) -> OpenedSurvey:
    if is_job(path):
        problem = prepare(path, inverting=True, settings=settings, sharing=sharing)
        if problem.source is None or isinstance(problem.source, Records):
            raise InputError(f"{path} has no `data.path`; `parwri model` writes its data to a file")
        band = [f for f, _ in problem.pairs]
        return OpenedSurvey(problem.source, problem.survey, band, problem.notes)
    if kind_of(path) == "data":
        stored = open_data(path)
        return OpenedSurvey(stored, stored.survey, [], [])
    recording = scan_without_grid(DataTable(path=str(path.absolute()), dt=dt), sharing)
    return OpenedSurvey(recording, recording.survey, [], recording.notes)


def _spectra(opened: OpenedSurvey, world: Comm) -> tuple[Spectra, list[str]]:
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
    levels = found.shots, found.receivers
    figure = survey_figure(title, found.survey, found.left_out, spectrum, levels)
    with replacing(target) as temporary:
        figure.savefig(temporary, dpi=100)


def describe_survey(
    path: Path, settings: list[str], dt: float | None, target: Path | None, world: Comm
) -> Description:
    """Describe the survey of a job or data file, and draw it in any `target`. All ranks call it."""
    if target is not None:
        world.on_root(lambda: check_target(target, (".png",)))
    opened = led_by_root(world, lambda sharing: open_survey(path, settings, dt, sharing))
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


def _describe_file(arguments: Namespace) -> Description:
    path, found = arguments.file, dict[str, Any](kind="job")
    if not is_job(path):
        found = describe(path, model_table(path, arguments.set), arguments.dt)
    if arguments.output and found["kind"] not in ("job", "traces", "data"):
        raise InputError(f"--output draws a survey, and {path} holds a {found['kind']}")
    return found


def command(arguments: Namespace, world: Comm) -> None:
    path, found = arguments.file, world.on_root(lambda: _describe_file(arguments))
    if arguments.output or is_job(path):
        found |= describe_survey(path, arguments.set, arguments.dt, arguments.output, world)
    if world.rank:
        return
    if arguments.json:
        print(json.dumps(found))
        return
    notes = found.pop("notes", [])
    for key, value in found.items():
        items: Any = value.items() if isinstance(value, dict) else [("", value)]
        for name, item in items:
            print(f"{key} {name}".replace("_", " ").strip() + f": {item}")
    for note in notes:
        print(note)
