"""The size of a piece of work, as the cost model sees it.

The busiest rank's share of a workload.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.stations import is_separable
from parwri.simulation.covariance import lattice_of, serving
from parwri.simulation.direct.covariance import FILTER_SAMPLES, tile_size
from parwri.simulation.direct.engine import SolvePlan
from parwri.solvers.ordering import FactorSize, factor_size
from parwri.survey.geometry import Survey

_LOOKED_AT = 64  # receivers, whose rows of P stand for all


@dataclass(frozen=True)
class SurveySize:
    """`fixed` of the sources share the whole spread, and the others have `moving_traces`.

    entries: in a receiver's row of P. separable: P is, unless there is topography.
    """

    sources: int
    receivers: int
    traces: int
    fixed: int
    moving_traces: int
    entries: float
    separable: bool = False

    @classmethod
    def of(cls, survey: Survey, mesh: Mesh) -> "SurveySize":
        fixed = survey.fixed_spread
        moving = int(np.diff(survey.starts)[~fixed].sum())
        some = survey.receivers[:: len(survey.receivers) // _LOOKED_AT + 1]
        entries = mesh.sampling(some).nnz / len(some)
        separable = is_separable(survey)
        return cls(*survey.shape, survey.count, int(fixed.sum()), moving, entries, separable)


@dataclass(frozen=True)
class ModeCount:
    """Of Q, as means over some frequencies.

    solves: that measure it. filtered: the share of the frequencies that have a filter.
    fixed, moving: its modes on the fixed spread, and on a gather's own.
    excess: the highest frequency has so many times the mean's modes.
    """

    solves: float = 0.0
    filtered: float = 0.0
    fixed: float = 0.0
    moving: float = 0.0
    excess: float = 1.0

    @classmethod
    def of(cls, survey: Survey, wavelengths: Sequence[float]) -> "ModeCount":
        counts = np.array([_counted(survey, length) for length in wavelengths], float)
        solves, filtered, fixed, moving = counts.mean(axis=0).tolist()
        excess = counts[:, 3].max() / moving if moving else counts[:, 2].max() / max(fixed, 1)
        return cls(solves, filtered, fixed, moving, float(excess))

    @classmethod
    def exact(cls, size: SurveySize) -> "ModeCount":
        """With every receiver in the lattice."""
        each = size.moving_traces / max(size.sources - size.fixed, 1)
        return cls(2.0 * size.receivers, 0.0, size.receivers, each)


def _tile(receivers: int) -> float:
    """Those that are filtered together."""
    most = tile_size(receivers)
    while receivers > most:
        receivers = -(-receivers // 2)
    return receivers


def _counted(survey: Survey, wavelength: float) -> tuple[float, float, float, float]:
    rows, sizes = lattice_of(survey, wavelength), np.diff(survey.starts)
    moving = np.flatnonzero(~survey.fixed_spread & (sizes > 0))
    typical = np.zeros(0, int)
    if len(moving):
        shot = int(moving[np.argsort(sizes[moving], kind="stable")[len(moving) // 2]])
        typical = survey.receivers_of(shot)
    if rows is None:
        return FILTER_SAMPLES, 1.0, _tile(len(survey.receivers)), _tile(len(typical))
    own = len(typical)
    if not np.isin(typical, rows).all():
        own = len(serving(KDTree(survey.receivers[rows]), survey.receivers[typical], wavelength))
    return 2.0 * len(rows), 0.0, len(rows), own


@dataclass(frozen=True)
class Workload:
    """Some frequencies on one mesh. `method` is "irwri" (WRI too), "fwi", "screening" or "forward".

    stored_fields: the mesh-sized arrays that a source keeps between iterations.
    shared: all shots have the same receivers and weights.
    beside: a further frequency that is fitted on a mesh of its own.
    born: FWI takes Born data between factorizations.
    width: how many nodes the operator reaches each way. threads: those of a rank.
    flat: there is no topography.
    """

    mesh: Mesh
    frequencies: int
    size: SurveySize
    method: str
    modes: ModeCount = ModeCount()
    stored_fields: int = 0
    estimating: bool = False
    shared: bool = True
    reuse: int = 1
    decomposed: bool = False
    beside: "Workload | None" = None
    born: bool = False
    width: int = 1
    threads: int = 1
    flat: bool = True

    @classmethod
    def forward(cls, mesh: Mesh, frequencies: int, survey: Survey) -> "Workload":
        return cls(mesh, frequencies, SurveySize.of(survey, mesh), "forward")


_BORN_STEPS = {2: 3, 3: 8}  # as the benchmarks have them: the 2D ones make the larger changes
# Of the order that MUMPS finds for a group, over the grid's own: entries and work, in 2D and 3D.
_OTHER_ORDER = {2: (1.2, 1.4), 3: (1.33, 1.85)}


@dataclass(frozen=True)
class Share:
    """Of the `load`, under a `strategy`."""

    load: Workload
    strategy: SolvePlan

    @property
    def team(self) -> int:
        layout = self.strategy.layout
        return layout.ranks // layout.teams

    @property
    def group(self) -> int:
        return min(self.strategy.layout.group, self.team)

    @property
    def turns(self) -> int:
        """Its frequencies."""
        return math.ceil(self.load.frequencies / self.strategy.layout.teams)

    @property
    def sources(self) -> int:
        return math.ceil(self.load.size.sources / self.team)

    @property
    def part(self) -> float:
        return self.sources / self.load.size.sources

    @property
    def traces(self) -> float:
        return self.part * self.load.size.traces

    @property
    def moving_gathers(self) -> float:
        return self.part * (self.load.size.sources - self.load.size.fixed)

    @property
    def moving_traces(self) -> float:
        return self.part * self.load.size.moving_traces

    @property
    def fixed_receivers(self) -> int:
        return self.load.size.receivers if self.load.size.fixed else 0

    @property
    def stations(self) -> float:
        """Its rows of P."""
        return self.fixed_receivers or min(self.traces, self.load.size.receivers)

    @property
    def separable(self) -> bool:
        """Whether P is held as a product of one factor for each axis."""
        return self.load.size.separable and self.load.flat

    @property
    def normal(self) -> bool:
        return self.strategy.form == "normal" and self.load.method == "irwri"

    @property
    def modes(self) -> ModeCount:
        """Those that its iterations work with."""
        if self.load.method == "irwri" and self.strategy.exact and not self.normal:
            return ModeCount.exact(self.load.size)
        return self.load.modes

    @property
    def entry_bytes(self) -> int:
        """Of its factors, and of the wavefields that stay with its solver."""
        return 8 if self.strategy.single else 16

    @property
    def reuse(self) -> float:
        """The iterations that a factorization usually serves."""
        if not self.strategy.keep:
            return 1
        return _BORN_STEPS[self.load.mesh.grid.ndim] if self.load.born else self.load.reuse

    @property
    def factors(self) -> FactorSize:
        """The dense fronts' are one rank's, and other solvers' the whole group's.

        Off-grid receivers couple a strip of nodes in the normal matrix.
        """
        load, ranks = self.load, self.group if self.strategy.fronts else 1
        size = factor_size(load.mesh.shape, 2 * load.width if self.normal else load.width, ranks)
        if not self.strategy.fronts and self.group > 1:
            fill, work = _OTHER_ORDER[load.mesh.grid.ndim]
            size = size._replace(entries=fill * size.entries, work=work * size.work)
        if self.normal and load.size.entries > 2:
            strip = min(load.size.receivers * 2.0 * 100**load.mesh.grid.ndim / 10, size.entries)
            return size._replace(entries=size.entries + strip, work=size.work * 1.3)
        return size
