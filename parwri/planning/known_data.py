"""Data that several steps of a run ask for, kept so that they are solved for once."""

import hashlib
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from parwri.arrays import Complex
from parwri.physics.gathers import Spectra
from parwri.physics.survey import Survey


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
        self._rows: dict[tuple[complex, tuple[int, ...]], tuple[bytes, Survey, Complex]] = {}

    def get(self, spectra: Spectra, shape: tuple[int, ...], mark: bytes) -> list[Complex | None]:
        """For each frequency, if its data have this `fingerprint`. Traces may have been dropped."""
        found: list[Complex | None] = []
        for omega in spectra.omega:
            known, survey, values = self._rows.get((omega, shape), (None, None, None))
            if known != mark or survey is None or values is None:
                found.append(None)
            elif survey is spectra.local:
                found.append(values)
            else:
                places = spectra.local.places_in(survey)
                found.append(values[places] if (places >= 0).all() else None)
        return found

    def put(self, spectra: Spectra, shape: tuple[int, ...], mark: bytes, values: Complex) -> None:
        for omega, row in zip(spectra.omega, values, strict=True):
            self._rows[omega, shape] = mark, spectra.local, row
