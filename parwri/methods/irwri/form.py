"""What the two forms of the wavefield reconstruction share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from parwri.arrays import Array, Complex
from parwri.methods.sampling import ShotBlock

Dual = Callable[[slice], Complex]  # a fresh copy (nodes, k) of a block of the sources' dual


class Block(NamedTuple):
    """For some of a rank's `shots`: w, where u = B w, and r = A w − b, each (nodes, k)."""

    shots: ShotBlock
    w: Complex
    r: Complex


class Reconstruction(Protocol):
    def factor(self, m: Array) -> None:
        """Take the model `m`, on the mesh."""

    def wavefields(self, data: Complex, dual: Dual | None) -> Iterator[Block]:
        """Minimise ‖P u − data‖² + λ ‖A u − b − dual‖², over an unknown wavelet too."""
