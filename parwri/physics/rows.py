"""Stations' rows on a mesh, as sums of fixed matrices whose factors follow the frequency."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Real, Sparse


class Factor(NamedTuple):
    """(iω)^`time` × k_y^`across` × exp(iω `delay`), with the delay in s."""

    time: int = 0
    across: int = 0
    delay: float = 0.0

    def at(self, omega: complex, wavenumber: complex) -> complex:
        late = complex(np.exp(1j * omega * self.delay))
        return (1j * omega) ** self.time * wavenumber**self.across * late


# Real CSR matrices (stations, nodes).
Rows = dict[Factor, Sparse]


def evaluated(rows: Rows, omega: complex, wavenumber: complex) -> Sparse:
    """A matrix that needs no factor stays real, and is not copied."""
    terms = [
        matrix if factor == Factor() else matrix * factor.at(omega, wavenumber)
        for factor, matrix in rows.items()
    ]
    return sum(terms[1:], terms[0])


def scaled(rows: Rows, factors: Real) -> Rows:
    """Each station's row times its own factor, in place."""
    for matrix in rows.values():
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return rows


def added(parts: Iterable[Rows]) -> Rows:
    """For the same stations."""
    total: Rows = {}
    for part in parts:
        for factor, matrix in part.items():
            total[factor] = total[factor] + matrix if factor in total else matrix
    return total


def stacked(parts: list[Rows]) -> Rows:
    """For the stations of all `parts`, one after the other."""
    shapes = [next(iter(part.values())).shape for part in parts]
    total: Rows = {}
    for factor in sorted(set().union(*parts)):
        pieces = [
            part.get(factor, sp.csr_array(shape)) for part, shape in zip(parts, shapes, strict=True)
        ]
        total[factor] = sp.csr_array(sp.vstack(pieces, "csr"))
    return total
