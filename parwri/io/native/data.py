"""The data file: spectra and their geometry, in HDF5."""

from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from parwri.errors import InputError
from parwri.io.native.hdf5 import creating, opening
from parwri.physics.grid import axis_names
from parwri.physics.survey import Kind, Spectra, Survey


def write_data(path: Path, spectra: Spectra, job: str) -> None:
    survey = spectra.survey
    with creating(path, "data", job) as file:
        file["frequency"] = spectra.frequency
        file["data"] = np.where(survey.mask, spectra.values, 0)
        for axis, name in enumerate(axis_names(survey.sources.shape[1])):
            file[f"source_{name}"] = survey.sources[:, axis]
            file[f"receiver_{name}"] = survey.receivers[:, axis]
        if set(survey.kinds) != {"pressure"}:
            file.attrs.update(source=survey.kinds[0], component=survey.kinds[1])
        if not survey.mask.all():
            file["mask"] = survey.mask
        if spectra.damping.any():
            file["damping"] = spectra.damping


def read_data(path: Path, wanted: Sequence[tuple[float, float]] | None = None) -> Spectra:
    """Whole, or at the (frequency, damping) pairs `wanted`. If one lacks, no value is read."""
    with opening(path) as file:
        names = axis_names(3 if "source_y" in file else 2)
        positions = [f"{side}_{name}" for side in ("source", "receiver") for name in names]
        if lacking := [f"/{n}" for n in ("frequency", "data", *positions) if n not in file]:
            raise InputError(f"{path} is not a data file: it lacks {', '.join(lacking)}")
        shape = file["data"].shape
        if len(shape) != 3 or file["data"].dtype.kind != "c" or not all(shape):
            raise InputError(f"{path}: /data must be complex, (frequencies, sources, receivers)")
        if file["data"].nbytes > 1000 * path.stat().st_size:
            raise InputError(f"{path}: /data claims the shape {shape}, which the file cannot hold")
        expected = {"frequency": shape[:1], "damping": shape[:1], "mask": shape[1:]}
        expected |= {n: (shape[1] if n.startswith("source") else shape[2],) for n in positions}
        found = {}
        for name in set(expected) & set(file):
            if file[name].shape != expected[name]:
                raise InputError(f"{path}: /{name} is {file[name].shape}, but /data is {shape}")
            found[name] = np.asarray(file[name], float)
            if not np.isfinite(found[name]).all():
                raise InputError(f"{path}: /{name} holds NaN or infinity")
        sources, receivers = (
            np.stack([found[f"{side}_{name}"] for name in names], axis=1)
            for side in ("source", "receiver")
        )
        source, component = (file.attrs.get(name, "pressure") for name in ("source", "component"))
        if not all(
            isinstance(kind, str) and kind in get_args(Kind) for kind in (source, component)
        ):
            raise InputError(
                f"{path}: `source` and `component` must be of {', '.join(get_args(Kind))}"
            )
        mask = found.get("mask", np.ones(shape[1:])) != 0
        survey = Survey(sources, receivers, mask, kinds=(source, component))
        damping = found.get("damping", np.zeros(shape[0]))
        listed = Spectra(survey, found["frequency"], damping, np.broadcast_to(0j, shape))
        rows = range(shape[0]) if wanted is None else [listed.find(*pair) for pair in wanted]
        if None in rows:
            return listed
        chosen = sorted({row or 0 for row in rows})
        values = np.empty((len(chosen), *shape[1:]), complex)
        for row, value in zip(chosen, values, strict=True):
            value[:] = file["data"][row]
        return Spectra(survey, listed.frequency[chosen], damping[chosen], values)
