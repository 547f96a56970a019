"""result.h5 and history.csv."""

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
    """Every dataset below `group` `but` some, by its path."""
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


def read_result(path: Path) -> Result:
    if path.exists() and kind_of(path) != "result":
        raise InputError(f"{path} is not a result file")
    with opening(path) as file:
        found = datasets(file, but=PAIR_TABLES if "traces" in file else ())
        arrays = with_tables({k: v for k, v in found.items() if k.partition("/")[0] not in _TABLES})
        tables = []
        for table in _TABLES:
            columns = {
                n: (c.asstr() if c.dtype == object else c)[()].tolist()
                for n, c in file[table].items()
            }
            tables.append(
                [
                    dict(zip(columns, row, strict=True))
                    for row in zip(*columns.values(), strict=True)
                ]
            )
        spacing, origin = (tuple(file.attrs[name].tolist()) for name in ("spacing", "origin"))
        velocity, alpha = arrays.pop("velocity"), arrays.pop("alpha", None)
        status, verdict = file.attrs["status"], file.attrs.get("verdict", "")
        warnings, (history, batches) = json.loads(file.attrs.get("warnings", "[]")), tables
        return Result(
            velocity,
            alpha,
            spacing,
            origin,
            status,
            history,
            batches,
            arrays,
            verdict,
            warnings,
            file.attrs.get("verdict_level"),
        )


def write_history(path: Path, history: list[Row]) -> None:
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, _columns(history), lineterminator="\n")
        writer.writeheader()
        writer.writerows(history)
