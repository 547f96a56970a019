"""Q = P G Gᴴ Pᴴ, the covariance of the data of white sources, as its modes on each spread.

Q itself has a row and a column for each receiver, and is never formed. It is measured on a lattice
of the receivers or, where that would be too large, as a filter along them.
"""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Array, Complex, Index, Real, Sparse
from parwri.methods.frequency import Acquisition
from parwri.methods.residuals.spreads import Spread, spreads_of
from parwri.parallel.comm import Comm


@dataclass(frozen=True, eq=False)
class Patch:
    """On a `spread` of m receivers, Q = F Fᴴ. The `factor` F (m, r) has orthogonal columns.

    eigenvalues: (r,), their squared lengths.
    On a lattice, column j holds the data of the sources Gᴴ Pᴴ `strengths`[:, j], where P samples
    the lattice's `points`.
    """

    spread: Spread
    factor: Array
    eigenvalues: Real
    points: Index | None = None
    strengths: Complex | None = None


@dataclass(frozen=True, eq=False)
class Modes:
    """Those of Q/ξ at this rank's gathers. ξ (`xi`) is the largest eigenvalue on any spread.

    `lattice` is P B for the points that the patches name, or None if they hold a filter.
    """

    patches: list[Patch]
    xi: float
    lattice: Sparse | None = None

    @classmethod
    def none(cls, freq: Acquisition) -> "Modes":
        """Q = 0, which leaves plain least squares."""
        spreads = spreads_of(freq)
        return cls([Patch(s, np.zeros((len(s.stations), 0)), np.zeros(0)) for s in spreads], 1.0)

    @classmethod
    def scaled(cls, patches: list[Patch], team: Comm, lattice: Sparse | None = None) -> "Modes":
        """From the `patches` of Q, whose arrays are scaled in place. Collective."""
        xi = max(team.gather(max((p.eigenvalues.max(initial=0) for p in patches), default=0)))
        for patch in patches:
            patch.factor[:] /= np.sqrt(xi)
            if patch.strengths is not None:
                patch.strengths[:] /= np.sqrt(xi)
        return cls([replace(p, eigenvalues=p.eigenvalues / xi) for p in patches], xi, lattice)
