"""Describing, converting and drawing files of any kind."""

from pathlib import Path
from typing import Any

import numpy as np

from parwri.errors import InputError
from parwri.io.data import read_data
from parwri.io.hdf5 import kind_of
from parwri.io.result import read_result
from parwri.io.segy import SUFFIXES, TraceFile, open_traces
from parwri.job.model import ModelTable
from parwri.workflow.model_files import describe_model

Description = dict[str, Any]


def holds_traces(path: Path) -> bool:
    """SEG-Y or SU, by name, or by content where the name says nothing."""
    from parwri.io.models import detect_format

    return path.suffix.lower() in SUFFIXES or (
        kind_of(path) is None and detect_format(path) == "segy"
    )


def _span(values: Any) -> list[float]:
    return [float(np.min(values)), float(np.max(values))]


def describe_traces(file: TraceFile) -> Description:
    extremes: dict[str, list[float]] = {}
    records, bad = set(), 0
    for _, traces in file.blocks():
        samples = traces.samples()
        finite = np.isfinite(samples)
        bad += int(np.sum(~finite.all(axis=1)))
        records |= set(np.unique(traces.field("fldr")).tolist())
        columns = {"samples": samples[finite]} | {
            name: traces.scaled(name, "scalco" if name[-1] in "xy" else "scalel")
            for name in ("sx", "sy", "sdepth", "selev", "gx", "gy", "gelev")
        }
        for name, values in columns.items():
            if values.size:
                extremes[name] = _span([*extremes.get(name, ()), *_span(values)])
    low, high = extremes.pop("samples", (None, None))
    layout = file.layout
    return {
        **{
            "kind": "traces",
            "format": layout.kind,
            "byte_order": layout.order,
            "sample_format": layout.code,
        },
        **{"traces": file.count, "samples": file.samples, "dt": file.dt, "min": low, "max": high},
        **{
            "non_finite_traces": bad,
            "field_records": len(records),
            "length_unit": "ft" if layout.feet else "m",
        },
        "headers": extremes,
    }


def describe(path: Path, table: ModelTable, dt: float | None) -> Description:
    """`table` says how to read the file if it is a model."""
    kind = kind_of(path)
    if kind == "data":
        spectra = read_data(path)
        survey = spectra.survey
        return {
            **{
                "kind": kind,
                "frequencies": spectra.frequency.tolist(),
                "traces": int(survey.mask.sum()),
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
            "batches": [f"{row['frequencies']}: {row['stop']}" for row in result.batches],
        }
    if holds_traces(path):
        return describe_traces(open_traces(path, dt=dt, byte_order=table.byte_order))
    return {"kind": "model", **describe_model(table)}


def draw_gathers(paths: list[Path], shot: int, dt: float | None, target: Path) -> None:
    """Shots are counted from 1, in the order of their positions and then their field records."""
    from parwri.plot.gathers import Gather, gather_figure

    gathers = []
    for path in paths:
        file = open_traces(path, dt=dt)
        keys = np.concatenate(
            [
                np.stack(
                    [
                        *(t.scaled(n, "scalco") for n in ("sx", "sy")),
                        t.field("fldr"),
                        *(t.scaled(n, "scalco") for n in ("gx", "gy")),
                        -t.scaled("gelev", "scalel"),
                    ],
                    1,
                )
                for _, t in file.blocks()
            ]
        )
        shots, which = np.unique(keys[:, :3], axis=0, return_inverse=True)
        if not 1 <= shot <= len(shots):
            raise InputError(f"--shot {shot}: {path} has shots 1 to {len(shots)}")
        chosen = np.flatnonzero(which.ravel() == shot - 1)
        chosen = chosen[np.lexsort(keys[chosen, 3:].T[::-1])]
        traces = np.concatenate([file.read(i, i + 1) for i in chosen])
        assert file.dt is not None
        gathers.append(
            Gather(
                f"{path.name}, shot {shot}",
                traces,
                file.dt,
                float(file.delays(file.traces(chosen[0], chosen[0] + 1))[0]),
            )
        )
    gather_figure(gathers).savefig(target, dpi=100)
