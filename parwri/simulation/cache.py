"""Data that several steps of a run ask for, kept so that they are solved for once."""

import hashlib
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from parwri.arrays import Complex
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey

Key = tuple[complex, tuple[int, ...]]  # ω, and a mesh's shape


def _feed(digest: Any, thing: Any) -> None:
    if isinstance(thing, np.ndarray):
        digest.update(f"{thing.dtype}{thing.shape}".encode())
        digest.update(np.ascontiguousarray(thing).data)
    elif is_dataclass(thing):
        _feed(digest, (type(thing).__name__, *(getattr(thing, f.name) for f in fields(thing))))
    elif isinstance(thing, tuple | list):
        for part in thing:
            _feed(digest, part)
    else:
        digest.update(f"{thing!r},".encode())


def fingerprint(survey: Survey, *physics: object) -> bytes:
    """Of the `survey`'s stations, and of some dataclasses, arrays and numbers."""
    digest = hashlib.sha256()
    _feed(digest, (replace(survey.where(slice(0)), weights=None, field=None), physics))
    return digest.digest()


class KnownData:
    """This rank's unit data: for each ω and mesh, the last that were put in."""

    def __init__(self) -> None:
        self._rows: dict[Key, tuple[bytes, Survey, Complex]] = {}

    def _row(self, key: Key, mark: bytes, wanted: Survey) -> Complex | None:
        if key not in self._rows or self._rows[key][0] != mark:
            return None
        _, survey, values = self._rows[key]
        if survey is wanted:
            return values
        places = wanted.places_in(survey)  # traces may have been dropped
        return values[places] if (places >= 0).all() else None

    def get(self, spectra: Spectra, shape: tuple[int, ...], mark: bytes) -> list[Complex | None]:
        """For each frequency, if its data have this `fingerprint`."""
        return [self._row((omega, shape), mark, spectra.local) for omega in spectra.omega]

    def put(self, spectra: Spectra, shape: tuple[int, ...], mark: bytes, values: Complex) -> None:
        for omega, row in zip(spectra.omega, values, strict=True):
            self._rows[omega, shape] = mark, spectra.local, row
