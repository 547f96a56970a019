"""Read and write result.h5, and write history.csv."""

import csv
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parwri.arrays import Array
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.native.hdf5 import creating, kind_of, opening
from parwri.result import PAIR_TABLES, LazyArrays, PairTable, Result, Row, with_tables

_TABLES = ("history", "batches")


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def datasets(group: h5py.Group, but: Collection[str] = ()) -> dict[str, Array]:
    """Read every dataset below `group`, keyed by its path, except those named in `but`."""
    found: dict[str, Array] = {}

    def take(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name not in but:
            found[name] = item[()]

    group.visititems(take)
    return found


def write_result(path: Path, result: Result, job: str) -> None:
    with creating(path, "result", job) as file:
        file.attrs.update(spacing=result.spacing, origin=result.origin, status=result.status)
        file.attrs.update(verdict=result.verdict, warnings=json.dumps(result.warnings))
        if result.verdict_level is not None:
            file.attrs["verdict_level"] = result.verdict_level
        file["velocity"] = result.velocity
        if result.alpha is not None:
            file["alpha"] = result.alpha
        arrays = result.arrays
        for name, array in (arrays.data if isinstance(arrays, LazyArrays) else arrays).items():
            if isinstance(array, PairTable):
                array.write(file, name)
            else:
                file[name] = array
        for table in _TABLES:
            rows = getattr(result, table)
            group = file.create_group(table, track_order=True)
            for name in _columns(rows):
                text = any(isinstance(row.get(name), str) for row in rows)
                column = [row.get(name, "" if text else np.nan) for row in rows]
                group.create_dataset(name, data=column, dtype=h5py.string_dtype() if text else None)


def result_file(path: Path) -> Path:
    """Return the result.h5 in an output folder, or `path` itself if it is not a folder."""
    return path / "result.h5" if path.is_dir() else path


def _read_rows(group: h5py.Group) -> list[Row]:
    columns = {n: (c.asstr() if c.dtype == object else c)[()].tolist() for n, c in group.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def read_result(path: Path) -> Result:
    if path.exists() and kind_of(path) != "result":
        raise InputError(f"{path} is not a result file")
    with opening(path) as file:
        found = datasets(file, but=PAIR_TABLES if "traces" in file else ())
        arrays = with_tables({k: v for k, v in found.items() if k.partition("/")[0] not in _TABLES})
        return Result(
            velocity=arrays.pop("velocity"),
            alpha=arrays.pop("alpha", None),
            spacing=tuple(file.attrs["spacing"].tolist()),
            origin=tuple(file.attrs["origin"].tolist()),
            status=file.attrs["status"],
            history=_read_rows(file["history"]),
            batches=_read_rows(file["batches"]),
            arrays=arrays,
            verdict=file.attrs.get("verdict", ""),
            warnings=json.loads(file.attrs.get("warnings", "[]")),
            verdict_level=file.attrs.get("verdict_level"),
        )


def write_history(path: Path, history: list[Row]) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, _columns(history), lineterminator="\n")
        writer.writeheader()
        writer.writerows(history)
