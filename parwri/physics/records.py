"""Recorded traces before they are gathers: as a caller or a file lists them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from parwri.arrays import Complex, Index, Real
from parwri.parallel.comm import Comm, share
from parwri.physics.survey import Survey


class TraceSet(NamedTuple):
    """Samples (n, nt) of the survey's `traces`, `dt` (s) apart from each `delay` (s)."""

    traces: Index
    samples: Real
    delay: Real
    dt: float


@dataclass(frozen=True, eq=False)
class Records:
    """Time-domain traces in memory: samples (m, nt), `dt` (s) apart, from `delay` (s) on.

    `trace` (m,) says which of the survey's traces each row is, or is −1 for a row that is none.
    """

    survey: Survey
    trace: Index
    samples: Real
    dt: float
    delay: float

    @property
    def interval(self) -> float:
        return self.dt

    @property
    def sample_count(self) -> int:
        return self.samples.size

    @property
    def duration(self) -> float:
        return self.dt * self.samples.shape[1]


class StoredSpectra(Protocol):
    """Spectra at `frequency` (Hz) and `damping` (1/s), each (nf,), that have yet to be read."""

    @property
    def survey(self) -> Survey: ...

    @property
    def frequency(self) -> Real: ...

    @property
    def damping(self) -> Real: ...

    def blocks(self, rows: Sequence[int], world: Comm) -> Iterator[tuple[Index, Complex]]:
        """This rank's share: the survey's traces (m,), or −1, and their values (len(rows), m)."""


@dataclass(frozen=True, eq=False)
class HeldSpectra:
    """`StoredSpectra` in memory: values (nf, m), with `trace` as in `Records`."""

    survey: Survey
    trace: Index
    frequency: Real
    damping: Real
    values: Complex

    def blocks(self, rows: Sequence[int], world: Comm) -> Iterator[tuple[Index, Complex]]:
        mine = share(len(self.trace), world.size, world.rank)
        yield self.trace[mine], self.values[list(rows), mine]
