"""The interface between a simulation and all that fits or predicts data.

Data are those of a unit wavelet. A simulation shares its frequencies and sources out among the
ranks in its own way. Each of a rank's frequencies is a `row`, and holds the n traces of the rank's
k sources. All calls are collective.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from parwri.arrays import Complex, Index, Mask, Real
from parwri.earth.medium import Medium
from parwri.parallel.comm import Comm
from parwri.physics.protocol import Gradient, WaveEquation
from parwri.simulation.covariance import Modes
from parwri.simulation.windows import ShotWindows
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey

_STEP = 1e-5  # of a parameter's largest value, over which the operator is differenced


@dataclass(frozen=True, eq=False)
class Mixture:
    """Sources that are the combinations `matrix` (ns', ns) of those of a `survey`."""

    matrix: Real
    survey: Survey


class Terms(Protocol):
    """Data as a sum of 2D solutions, each at a wavenumber k_y and with a factor for each trace."""

    def __len__(self) -> int: ...

    def wavenumber(self, term: int, omega: complex) -> complex:
        """Return k_y (rad/m)."""

    def factors(self, term: int, omega: complex, survey: Survey) -> Complex:
        """Return the factors (n,) for the traces of the `survey`."""


@dataclass(frozen=True, eq=False)
class Probes:
    """`count` sets of residuals, whose outer products add up to the weight W of a misfit.

    `parts(gathers)` serve this rank's gathers in one window. Each has m of the rank's receivers,
    and their residuals (m, count).
    """

    count: int
    parts: Callable[[slice], Iterable[tuple[Index, Complex]]]


class RowWeights(NamedTuple):
    """These are the `wavelet` (k,) and the `probes` of one `row` of a misfit."""

    row: int
    wavelet: Complex
    probes: Probes


def differenced(medium: Medium, change: Mapping[str, Real]) -> tuple[Medium, Medium, float]:
    """Return media just before and after a `medium` along a `change`, and the step between them."""
    sizes = (np.abs(x).max() / (np.abs(medium[name]).max() or 1) for name, x in change.items())
    step = _STEP / (max(sizes) or 1.0)
    before = medium.having(**{name: medium[name] - step * x for name, x in change.items()})
    after = medium.having(**{name: medium[name] + step * x for name, x in change.items()})
    return before, after, 2 * step


class Jacobian(Protocol):
    """The data of a `background` medium, and their derivative J by some of its parameters.

    Nothing is solved until it is asked for. A caller should finish one row before it turns to the
    next, since there may be room for the factors of just one frequency.
    """

    background: Medium

    def data(self, row: int) -> Complex:
        """Return the background's data, (n,)."""

    def scattered(self, row: int, medium: Medium, equation: WaveEquation | None = None) -> Complex:
        """Return what another `medium` adds to the data in the Born approximation, (n,).

        It may come with another `equation` on the same mesh, such as one with a deeper sea floor.
        That needs a Jacobian whose parameters are free at every node.
        """

    def apply(self, row: int, change: Mapping[str, Real]) -> Complex:
        """Return J times a `change` of the parameters, (n,)."""

    def adjoint(
        self, residuals: Iterable[tuple[int, Complex]], medium: Medium | None = None
    ) -> Gradient:
        """Return this rank's part of Re Jᴴ r, summed over the rows and their `residuals` r (n,).

        The `residuals` may be made one at a time from `data`. With a `medium`, J is the
        derivative of the `scattered` data in that medium.
        """

    def illumination(self, row: int) -> Real:
        """Return this rank's part of the sources' wavefield power, integrated over each cell."""

    def curvature(self, rows: Sequence[RowWeights]) -> Gradient:
        """Return this rank's part of the answer of Jᴴ W J to a change half a wavelength wide."""

    def covariance(self, row: int) -> Modes:
        """Return the covariance K of the data of random sources throughout the background."""


class Simulation(Protocol):
    """This predicts the data of a survey at the frequencies of some `spectra`.

    team: the ranks that share this rank's frequencies, and split their sources in order.
    sources: this rank's share of them.
    windows: the parts of the model in which they are solved for.
    frequencies: the index in the `spectra` of each of this rank's rows.
    rows_at_once: how many rows one solve serves, so that a caller can ask for those together.
    probes: the most `Probes` that are worth their solves.
    """

    equation: WaveEquation
    spectra: Spectra
    team: Comm
    sources: slice
    windows: ShotWindows
    frequencies: Sequence[int]
    rows_at_once: int
    probes: int

    def predict(
        self, medium: Medium, allow_approximate: bool = False, keep_current_factors: bool = False
    ) -> Complex:
        """Return the data (nf, n) at this rank's traces of the `spectra`.

        With `allow_approximate` they may be 0.1% off. With `keep_current_factors`, a Jacobian that
        is in use loses none of its work.
        """

    def linearize(
        self, medium: Medium, names: Sequence[str], free: Mask, keep_wavefields: bool = False
    ) -> Jacobian:
        """Return the Jacobian by the parameters `names`, which change where they are `free`.

        Asking for the same one again costs nothing. With `keep_wavefields` it holds those of its
        sources, as far as the memory allows, for many products.
        """

    def mixed(self, spectra: Spectra, mixture: Mixture) -> "Simulation":
        """Return the simulation of other `spectra`, whose sources are a `mixture` of these."""

    def to_rows(self, values: Complex) -> Complex:
        """Send `values` (nf, n), which the ranks hold as they hold the `spectra`, to their rows."""

    def from_rows(self, rows: Complex) -> Complex:
        """Undo `to_rows`."""

    def cost(self) -> float:
        """Return the projected seconds of one iteration of the method that it was opened for."""

    def describe(self) -> str:
        """Return a few words for the log on how it computes."""
