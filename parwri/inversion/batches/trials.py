"""One run of a method within a batch: what is asked, and what came of it."""

from dataclasses import dataclass
from typing import Literal

from parwri.arrays import Complex
from parwri.physics.medium import Medium


@dataclass(frozen=True)
class Attempt:
    """Its `name` is unique in the batch. It goes on `after` another, or from the batch's start.

    method: "reduced" is FWI or the default's descent, "extended" IR-WRI or WRI, and "retry" the
    cautious form of those. "further" is a descent of half the stage's iterations on all shots.
    It does not stop early, so that every model of a comparison gets the same work.
    lower: it leaves out the batch's highest frequency.
    """

    name: str
    method: Literal["reduced", "further", "extended", "retry"]
    misfit: str
    after: "Attempt | None" = None
    lower: bool = False

    @property
    def extended(self) -> bool:
        return self.method in ("extended", "retry")

    def iterations(self, stated: int) -> int:
        return (stated + 1) // 2 if self.method == "further" else stated

    @property
    def path(self) -> list["Attempt"]:
        """From the batch's start to this one."""
        return [*(self.after.path if self.after else []), self]


@dataclass(frozen=True, eq=False)
class Trial:
    """An attempt that has ended. Misfits are those of true solves, and `noise` is ‖noise‖/‖d‖.

    wavelet: (nf, ns). fault: why the model cannot be kept.
    iterations: since the batch's start. rows: how many of them were its own.
    left_out_gain: the share of their misfit that any left-out shots have lost.
    skipped: the model that it started from was cycle-skipped.
    """

    medium: Medium
    wavelet: Complex
    stop: str
    fault: str | None
    iterations: int
    rows: int
    start_misfit: float
    misfit: float
    noise: float
    left_out_gain: float | None = None
    skipped: bool = False

    @property
    def unexplained(self) -> float:
        """The misfit beyond the noise."""
        return max(self.misfit**2 - self.noise**2, 0.0) ** 0.5
