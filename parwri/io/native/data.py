"""Read and write spectra and their geometry in HDF5, as a source-receiver table or a trace list."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import h5py
import numpy as np

from parwri.arrays import Complex, Index, Real
from parwri.earth.grid import axis_names
from parwri.errors import InputError
from parwri.io.native.hdf5 import creating, opening
from parwri.parallel.comm import Comm, share
from parwri.result import PairTable, slabs
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Kind, Kinds, Survey
from parwri.survey.pairs import pairs_of, slabs_of
from parwri.survey.sensors import COMPONENTS, component_numbers

_LISTED_VERSION, _COMPONENTS_VERSION = 3, 8


def write_data(
    path: Path, spectra: Spectra, job: str, listed: bool = False, point_sources: bool = False
) -> None:
    """Write `spectra` that this rank holds whole. `point_sources` marks 3D data on a 2D grid."""
    survey = spectra.survey
    sources, receivers = survey.sources, survey.receivers
    with creating(path, "data", job) as file:
        file["frequency"] = spectra.frequency
        if listed:
            file.attrs["format_version"] = _LISTED_VERSION
            file["data"] = spectra.values
            sources, receivers = survey.ends()
        else:
            pairs = survey.shape, survey.shot, survey.receiver
            PairTable(*pairs, spectra.values, 0).write(file, "data", compressed=False)
            if not survey.complete:
                PairTable(*pairs, np.ones(survey.count, bool), False).write(file, "mask")
        for axis, name in enumerate(axis_names(sources.shape[1])):
            file[f"source_{name}"] = sources[:, axis]
            file[f"receiver_{name}"] = receivers[:, axis]
        if set(survey.kinds) != {"pressure"}:
            file.attrs.update(source=survey.kinds[0], component=survey.kinds[1])
        if (own := survey.components[1]) is not None:
            file.attrs["format_version"] = _COMPONENTS_VERSION
            names = np.array(COMPONENTS, "S")[own[survey.receiver] if listed else own]
            file["receiver_component"] = names
        if point_sources:
            file.attrs["point_sources"] = True
        if spectra.damping.any():
            file["damping"] = spectra.damping


@dataclass(frozen=True, eq=False)
class DataFile:
    """This reads `StoredSpectra`. For a trace list, `trace` maps each entry to a survey trace."""

    path: Path
    survey: Survey
    frequency: Real
    damping: Real
    trace: Index | None
    point_sources: bool

    def blocks(self, rows: Sequence[int], world: Comm) -> Iterator[tuple[Index, Complex]]:
        survey = self.survey
        with opening(self.path) as file:
            data = file["data"]
            if self.trace is not None:
                mine = share(len(self.trace), world.size, world.rank)
                yield self.trace[mine], np.array([data[row, mine] for row in rows], complex)
                return
            own = share(len(survey.sources), world.size, world.rank)
            for shots in slabs(own, len(survey.receivers)):
                span, listed = survey.span(shots), survey.pairs.of(shots)
                pairs = listed.shot - shots.start, listed.receiver
                values = np.array([data[row, shots][pairs] for row in rows], complex)
                yield np.arange(span.start, span.stop), values


def _finite(path: Path, name: str, values: h5py.Dataset | Real) -> Real:
    found = np.asarray(values, float)
    if not np.isfinite(found).all():
        raise InputError(f"{path}: /{name} holds NaN or infinity")
    return found


def _check_shapes(path: Path, file: h5py.File, positions: list[str]) -> None:
    if lacking := [f"/{n}" for n in ("frequency", "data", *positions) if n not in file]:
        raise InputError(f"{path} is not a data file: it lacks {', '.join(lacking)}")
    shape = file["data"].shape
    if len(shape) not in (2, 3) or file["data"].dtype.kind != "c" or not all(shape):
        raise InputError(
            f"{path}: /data must be complex, (frequencies, sources, receivers) or "
            "(frequencies, traces)"
        )
    if file["data"].nbytes > 1000 * path.stat().st_size:
        raise InputError(f"{path}: /data claims the shape {shape}, which the file cannot hold")
    expected = {"frequency": shape[:1], "damping": shape[:1], "mask": shape[1:]}
    expected |= {n: (shape[1] if n.startswith("source") else shape[-1],) for n in positions}
    expected["receiver_component"] = shape[-1:]
    for name, wanted in expected.items():
        if name in file and file[name].shape != wanted:
            raise InputError(f"{path}: /{name} is {file[name].shape}, but /data is {shape}")


def _kinds(path: Path, file: h5py.File) -> Kinds:
    source, component = (file.attrs.get(name, "pressure") for name in ("source", "component"))
    if not all(isinstance(kind, str) and kind in get_args(Kind) for kind in (source, component)):
        raise InputError(f"{path}: `source` and `component` must be of {', '.join(get_args(Kind))}")
    return source, component


def _components(path: Path, file: h5py.File) -> Index | None:
    if (stored := file.get("receiver_component")) is None:
        return None
    try:
        return component_numbers(stored.asstr()[()] if stored.dtype.kind in "SO" else stored[()])
    except InputError as error:
        raise InputError(f"{path}: /receiver_component: {error}") from None


def open_data(path: Path) -> DataFile:
    """Read the geometry and the frequencies of a data file, but none of its spectra."""
    with opening(path) as file:
        names = axis_names(3 if "source_y" in file else 2)
        sides = [[f"{side}_{name}" for name in names] for side in ("source", "receiver")]
        _check_shapes(path, file, sides[0] + sides[1])
        sources, receivers = (
            np.stack([_finite(path, name, file[name]) for name in side], axis=1) for side in sides
        )
        frequency = _finite(path, "frequency", file["frequency"])
        damping = _finite(path, "damping", file.get("damping", 0 * frequency))
        kinds, trace, own = _kinds(path, file), None, _components(path, file)
        if file["data"].ndim == 2:
            live = _finite(path, "mask", file.get("mask", np.ones(len(sources)))) != 0
            trace = np.full(len(live), -1)
            survey, trace[live] = Survey.of_positions(
                sources[live], receivers[live], kinds, None if own is None else own[live]
            )
        elif "mask" in file:
            mask = file["mask"]
            rows = (_finite(path, "mask", mask[shots]) != 0 for shots in slabs_of(mask.shape))
            survey = Survey(sources, receivers, pairs_of(mask.shape, rows), kinds=kinds)
        else:
            survey = Survey.of_mask(sources, receivers, kinds=kinds)
        if trace is None:
            survey = replace(survey, components=(None, own))
        point_sources = bool(file.attrs.get("point_sources", False))
    return DataFile(path, survey, frequency, damping, trace, point_sources)
