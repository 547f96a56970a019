"""`parwri info`: what a file of any kind holds."""

import json
import re
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from parwri.cli.survey import describe_survey, is_job
from parwri.errors import InputError
from parwri.inputs.models.load import open_file, placement
from parwri.inputs.traces.geometry import find_files
from parwri.inputs.traces.headers import doubts
from parwri.io.models.formats import detect_format, holds_traces, list_arrays
from parwri.io.models.stored import Stored
from parwri.io.native.data import open_data
from parwri.io.native.hdf5 import kind_of
from parwri.io.native.result import read_result
from parwri.io.text.cells import reading
from parwri.io.traces.blocks import TraceFile
from parwri.io.traces.formats import open_traces
from parwri.job.data import DataTable
from parwri.job.load import model_table
from parwri.job.model import ModelTable
from parwri.parallel.comm import Comm

Description = dict[str, Any]


def _span(values: Any) -> list[float]:
    return [float(np.min(values)), float(np.max(values))]


def describe_traces(*files: TraceFile) -> Description:
    """The format and the sampling are the first file's."""
    extremes: dict[str, list[float]] = {}
    records, bad, codes, doubtful = set(), 0, Counter[int](), dict[str, None]()
    blocks = ((file, traces) for file in files for _, traces in file.blocks())
    for file, traces in blocks:
        samples = traces.samples()
        finite = np.isfinite(samples)
        bad += int(np.sum(~finite.all(axis=1)))
        records |= set(np.unique(traces.field("fldr")).tolist())
        codes.update(traces.field("trid").tolist())
        doubtful |= dict.fromkeys(doubts(file, traces, DataTable()))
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
        doubtful["the files differ in their sampling"] = None
    return {
        **{
            "kind": "traces",
            "format": layout.kind,
            "byte_order": layout.order,
            "sample_format": layout.code,
        },
        **{"traces": count, "samples": file.samples, "dt": file.dt, "min": low, "max": high},
        **{
            "non_finite_traces": bad,
            "field_records": len(records),
            "length_unit": "ft" if layout.feet else "m",
        },
        **({"files": len(files)} if len(files) > 1 else {}),
        "headers": extremes,
        "traces_by_code": {str(code): count for code, count in sorted(codes.items())},
        "notes": [f"warning: {text}" for text in doubtful],
    }


def _summary(spec: ModelTable, stored: Stored) -> dict[str, Any]:
    with reading(Path(str(spec.path))):
        values = stored.read()
    low, high, finite = np.inf, -np.inf, 0
    # In pieces, so that a mapped file is never held whole.
    for piece in np.nditer(values, ["external_loop", "buffered"], buffersize=2**20):
        good = np.asarray(piece)[np.isfinite(piece)]
        if good.size:
            low, high = min(low, float(good.min())), max(high, float(good.max()))
        finite += good.size
    spacing, origin = (None, None) if stored.doubt and not spec.spacing else placement(spec, stored)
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


def describe_model(spec: ModelTable) -> dict[str, Any]:
    """What the file holds, in its own unit and ready for JSON. What it does not say is left out.

    `arrays` describes each array of a file that has several, unless `spec` names one.
    """
    path = Path(str(spec.path))
    format = spec.format or detect_format(
        path, spec.shape, bool(spec.sample_type or spec.byte_order)
    )
    names = list_arrays(path, format) if spec.dataset is None else {}
    description: dict[str, Any] = {"format": format}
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
    """`table` says how to read the file if it is a model."""
    if not path.exists() and re.search(r"[*?[]", str(path)):
        paths = find_files(str(path))
        return describe_traces(*(open_traces(p, dt=dt, byte_order=table.byte_order) for p in paths))
    kind = kind_of(path)
    if kind == "data":
        spectra = open_data(path)
        survey = spectra.survey
        return {
            **{
                "kind": kind,
                "frequencies": spectra.frequency.tolist(),
                "traces": survey.count,
            },
            **{"sources": len(survey.sources), "receivers": len(survey.receivers)},
            **{
                "source_x": _span(survey.sources[:, -1]),
                "receiver_x": _span(survey.receivers[:, -1]),
            },
        }
    if kind == "result":
        result = read_result(path)
        return {
            **{"kind": kind, "status": result.status, "shape": result.velocity.shape},
            **{
                "spacing": result.spacing,
                "origin": result.origin,
                "iterations": len(result.history),
            },
            **dict(zip(("min", "max"), _span(result.velocity), strict=True)),
            **{
                "alpha": None if result.alpha is None else _span(result.alpha),
                "model_error": result.error,
            },
            "verdict": result.verdict,
            "verdict_level": result.verdict_level,
            "batches": [f"{row['frequencies']}: {row['stop']}" for row in result.batches],
        }
    if holds_traces(path):
        return describe_traces(open_traces(path, dt=dt, byte_order=table.byte_order))
    return {"kind": "model", **describe_model(table)}


def _first_look(arguments: Namespace) -> Description:
    path, found = arguments.file, dict[str, Any](kind="job")
    if not is_job(path):
        found = describe(path, model_table(path, arguments.set), arguments.dt)
    if arguments.output and found["kind"] not in ("job", "traces", "data"):
        raise InputError(f"--output draws a survey, and {path} holds a {found['kind']}")
    return found


def command(arguments: Namespace, world: Comm) -> None:
    path, found = arguments.file, world.on_root(lambda: _first_look(arguments))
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
