"""A checkpoint is a folder with rank 0's state.h5, and a file from each rank that has rows.

The folder is written under a hidden name and renamed once rank 0 has opened every file in it.
Only then do older checkpoints go. No rank gathers another's rows, and any number of ranks can read
them back.
"""

import json
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parwri.arrays import Array
from parwri.errors import InputError, RunError
from parwri.io.atomic import sync
from parwri.io.native.hdf5 import creating, opening
from parwri.io.native.result import datasets
from parwri.io.native.upgrades import by_trace, upgraded
from parwri.parallel.comm import Comm
from parwri.survey.geometry import Survey


def _hidden(folder: Path) -> Path:
    """Return a name that was never used, since an NFS client may remember where an old one led."""
    return folder / f".partial-checkpoint-{uuid.uuid4().hex}"


def checkpoints(folder: Path) -> list[Path]:
    """Return the whole checkpoints in a `folder`, oldest first."""
    found = [p for p in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", p.name)]
    return sorted(found, key=_number)


def _number(path: Path) -> int:
    return int(path.name.partition("-")[2])


@contextmanager
def _writing(world: Comm, partial: Path) -> Iterator[None]:
    with world.sharing_errors():
        try:
            yield
        except OSError as error:
            shutil.rmtree(partial, ignore_errors=True)
            cause = error.strerror or str(error).rpartition(": ")[2]
            raise RunError(
                f"cannot write a checkpoint in {partial.parent} ({cause}). The last one is "
                "intact: free some space and run again with --resume."
            ) from None


def write_checkpoint(
    world: Comm,
    folder: Path,
    record: Mapping[str, Any],
    arrays: Mapping[str, Array],
    rows: Mapping[str, tuple[int, Array]],
    job: str,
) -> None:
    """Write rank 0's `record` and `arrays`, and every rank's `rows` with the first one's index."""
    partial = world.broadcast(_hidden(folder))
    with world.sharing_errors():
        every = *arrays.values(), *(array for _, array in rows.values())
        if not all(array.dtype == bool or np.isfinite(array).all() for array in every):
            raise RunError("the state is not finite, so the last checkpoint is left as it is")
    with _writing(world, partial):
        if world.rank == 0:
            partial.mkdir()
    index = world.gather({name: (first, len(array)) for name, (first, array) in rows.items()})
    with _writing(world, partial):
        if rows:
            with creating(partial / f"rank-{world.rank}.h5", "checkpoint", job) as file:
                file.update({name: array for name, (_, array) in rows.items()})
    with _writing(world, partial):
        if world.rank == 0:
            with creating(partial / "state.h5", "checkpoint", job) as file:
                file["record"] = json.dumps({**record, "rows": index})
                file.create_group("arrays").update(arrays)
            for rank, held in enumerate(index):
                if held:
                    h5py.File(partial / f"rank-{rank}.h5", "r", locking=False).close()
            sync(partial)
            older = checkpoints(folder)
            partial.rename(folder / f"checkpoint-{_number(older[-1]) + 1 if older else 1:06d}")
            sync(folder)
            for path in older:
                shutil.rmtree(path.rename(_hidden(folder)))  # a kill must not leave half of one


@dataclass(frozen=True, eq=False)
class Checkpoint:
    path: Path
    record: dict[str, Any]
    arrays: dict[str, Array]
    job: dict[str, Any]
    version: int

    def complete(self, survey: Survey) -> None:
        """Finish the upgrade, once the `survey` is arranged as the checkpoint's run had it."""
        self.arrays.update(by_trace(self.record, self.arrays, self.version, survey, self.read_rows))

    def read_rows(self, name: str, rows: slice) -> Array:
        """Read some rows of an array from the files of the ranks that held them."""
        if (whole := self.arrays.get(f"rows.{name}")) is not None:
            return whole[rows].copy()
        held = [
            (*index[name], rank) for rank, index in enumerate(self.record["rows"]) if name in index
        ]
        if not held:
            raise InputError(f"{self.path} lacks the array {name}")
        wanted = [h for h in sorted(held) if h[0] < rows.stop and h[0] + h[1] > rows.start]
        parts = []
        for first, _, rank in wanted or held[:1]:  # no rows still have a shape
            with opening(self.path / f"rank-{rank}.h5") as file:
                parts.append(file[name][max(rows.start - first, 0) : max(rows.stop - first, 0)])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """Return the newest checkpoint in a `folder`, if there is one, in today's format."""
    if not (found := checkpoints(folder)):
        return None
    with opening(found[-1] / "state.h5") as file:
        record, job = json.loads(file["record"][()]), json.loads(file.attrs["job"])
        arrays, version = datasets(file["arrays"]), int(file.attrs["format_version"])
    return Checkpoint(found[-1], *upgraded(record, arrays, job, version), job, version)
