"""The data that several steps of a run ask for, kept so that they are solved for once."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from parwri.arrays import Complex
from parwri.earth.medium import Medium
from parwri.physics.protocol import WaveEquation
from parwri.simulation.protocol import Terms
from parwri.simulation.windows import cut_windows
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey

Lifetime = Literal["run", "batch"]
# For each frequency and mesh, the run keeps the data of the job's start. A batch keeps those of
# its own start and of one other medium.
_KEPT: dict[Lifetime, int] = {"run": 1, "batch": 2}


def _feed(digest: Any, thing: Any) -> None:
    if isinstance(thing, np.ndarray):
        digest.update(f"{thing.dtype}{thing.shape}".encode())
        digest.update(np.ascontiguousarray(thing).data)
    elif is_dataclass(thing):
        _feed(digest, (type(thing).__name__, *(getattr(thing, f.name) for f in fields(thing))))
    elif isinstance(thing, Mapping):
        _feed(digest, [(name, thing[name]) for name in sorted(thing)])
    elif isinstance(thing, tuple | list):
        for part in thing:
            _feed(digest, part)
    else:
        digest.update(f"{thing!r},".encode())


def _fingerprint(survey: Survey, *physics: object) -> bytes:
    """Return a digest of the `survey`'s stations, and of some dataclasses, arrays and numbers."""
    digest = hashlib.sha256()
    _feed(digest, (replace(survey.where(slice(0)), weights=None, field=None), physics))
    return digest.digest()


class _Entry(NamedTuple):
    fingerprint: bytes
    survey: Survey
    values: Complex


class DataCache:
    """This holds a rank's data for a unit wavelet, and knows them by all that they depend on."""

    def __init__(self) -> None:
        self._entries: dict[Lifetime, dict[object, list[_Entry]]] = {"run": {}, "batch": {}}

    def end_batch(self) -> None:
        self._entries["batch"].clear()

    def _find(self, key: object, fingerprint: bytes, wanted: Survey) -> Complex | None:
        for entries in self._entries.values():
            for entry in entries.get(key, ()):
                if entry.fingerprint != fingerprint:
                    continue
                if entry.survey is wanted:
                    return entry.values
                places = wanted.places_in(entry.survey)  # Traces may have been dropped since.
                if (places >= 0).all():
                    return entry.values[places]
        return None

    def data(
        self,
        equation: WaveEquation,
        spectra: Spectra,
        medium: Medium,
        terms: Terms | None,
        solve: Callable[[list[int]], Complex],
        keep: Lifetime,
    ) -> Complex:
        """Return the data (nf, n) of a `medium`, and `keep` them so long. This is collective.

        `solve(rows)` gives those of the frequencies that are not known yet.
        """
        windows = cut_windows(spectra.survey, equation.mesh)
        fingerprint = _fingerprint(spectra.survey, equation, medium, terms, repr(windows))
        keys = [(omega, equation.shape, terms is None) for omega in spectra.omega]
        found = [self._find(key, fingerprint, spectra.local) for key in keys]
        lacking = np.any(spectra.ranks.gather([row is None for row in found]), axis=0)
        if rows := np.flatnonzero(lacking).tolist():
            for row, values in zip(rows, solve(rows), strict=True):
                found[row] = values
                entries = self._entries[keep].setdefault(keys[row], [])
                entries.append(_Entry(fingerprint, spectra.local, values))
                del entries[: -_KEPT[keep]]
        return np.array(found)
