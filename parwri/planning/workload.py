"""This module describes the size of a piece of work, and the busiest rank's share of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from parwri.earth.elements import ORDER, AnyMesh
from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.stations import is_separable
from parwri.simulation.covariance import lattice_of, serving
from parwri.simulation.direct.engine import SolvePlan
from parwri.simulation.filters import FILTER_SAMPLES, tile_count
from parwri.simulation.windows import ShotWindows, cut_windows
from parwri.solvers.ordering import FactorSize, factor_size
from parwri.survey.geometry import Survey

_LOOKED_AT = 64  # receivers, whose rows of P stand for all


@dataclass(frozen=True)
class SurveySize:
    """These counts are all that the cost and memory models know of a survey.

    fixed: the number of sources that are recorded on the whole spread.
    moving_traces: the number of traces of the other sources.
    entries: the mean number of entries in a receiver's row of the sampling operator P.
    separable: on a flat surface, P is a product of one factor for each axis.
    windows: the parts of the model in which the sources are solved for.
    """

    sources: int
    receivers: int
    traces: int
    fixed: int
    moving_traces: int
    entries: float
    separable: bool = False
    windows: ShotWindows = field(default_factory=ShotWindows)

    @classmethod
    def of(cls, survey: Survey, mesh: AnyMesh) -> "SurveySize":
        fixed = survey.fixed_spread
        moving = int(np.diff(survey.starts)[~fixed].sum())
        some = survey.receivers[:: len(survey.receivers) // _LOOKED_AT + 1]
        entries = (
            mesh.sampling(some).nnz / len(some) if isinstance(mesh, Mesh) else (ORDER + 1) ** 2
        )
        counts = *survey.shape, survey.count, int(fixed.sum()), moving
        return cls(*counts, entries, is_separable(survey), cut_windows(survey, mesh))


@dataclass(frozen=True)
class ModeCount:
    """These are the sizes of the covariance K = P G Gᴴ Pᴴ in a window, as means over frequencies.

    solves: the number of solves that measure K.
    filtered: the fraction of the frequencies at which a filter approximates K.
    fixed, moving: the number of modes of K on the fixed spread, and on a moving gather.
    excess: the largest number of modes at any of the frequencies, divided by the mean.
    """

    solves: float = 0.0
    filtered: float = 0.0
    fixed: float = 0.0
    moving: float = 0.0
    excess: float = 1.0

    @classmethod
    def of(cls, survey: Survey, windows: ShotWindows, wavelengths: Sequence[float]) -> "ModeCount":
        counts = np.array([_counted(survey, windows, length) for length in wavelengths], float)
        solves, filtered, fixed, moving = counts.mean(axis=0).tolist()
        excess = counts[:, 3].max() / moving if moving else counts[:, 2].max() / max(fixed, 1)
        return cls(solves, filtered, fixed, moving, float(excess))

    @classmethod
    def exact(cls, size: SurveySize) -> "ModeCount":
        """Return the sizes of the exact K, which takes two solves for every receiver."""
        each = size.moving_traces / max(size.sources - size.fixed, 1)
        receivers = min(size.receivers, size.receivers / len(size.windows) + each)
        return cls(2.0 * receivers, 0.0, receivers, each)


def _counted(
    whole: Survey, windows: ShotWindows, wavelength: float
) -> tuple[float, float, float, float]:
    """Return the first four fields of a `ModeCount` at one wavelength (m)."""
    survey = windows.middle(whole)
    rows, sizes = lattice_of(survey, wavelength), np.diff(survey.starts)
    fixed = whole.fixed_spread[windows.shots(len(windows) // 2, len(whole.sources))]
    moving = np.flatnonzero(~fixed & (sizes > 0))
    typical = np.zeros(0, int)
    if len(moving):
        shot = int(moving[np.argsort(sizes[moving], kind="stable")[len(moving) // 2]])
        typical = survey.receivers_of(shot)
    if rows is None:
        return FILTER_SAMPLES, 1.0, tile_count(len(survey.receivers)), tile_count(len(typical))
    own = len(typical)
    if not np.isin(typical, rows).all():
        own = len(serving(KDTree(survey.receivers[rows]), survey.receivers[typical], wavelength))
    return 2.0 * len(rows), 0.0, len(rows), own


@dataclass(frozen=True)
class Workload:
    """A workload is the solving of some frequencies on one mesh.

    method: one of "irwri" (which includes WRI), "fwi", "screening" and "forward".
    stored_fields: the number of mesh-sized arrays that a source keeps between iterations.
    estimating: the wavelet is estimated.
    shared: all shots have the same receivers and weights.
    reuse: the most iterations of IR-WRI that one factorization serves.
    decomposed: all ranks share IR-WRI's model step.
    beside: a further workload that is fitted at the same time, on a mesh of its own.
    born: Born data are asked for, as FWI does between factorizations.
    factorized: it cannot be stepped in time.
    width, threads, flat: the `Planner` sets these to its own.
    """

    mesh: AnyMesh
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
    factorized: bool = False
    width: int = 1
    threads: int = 1
    flat: bool = True

    @property
    def once(self) -> bool:
        """This says whether each factorization serves one solve of the sources, and no more."""
        return self.method == "forward" and not self.born

    @cached_property
    def window(self) -> AnyMesh:
        """This is the mesh of one factorization."""
        return self.size.windows.of_mesh(self.mesh)[0]

    def factors(self, ranks: int = 1) -> FactorSize:
        """Return the size of a window's dense fronts on the busiest of so many `ranks`."""
        if isinstance(mesh := self.window, Mesh):
            return factor_size(mesh.shape, self.width, ranks)
        # The edges of elements are separators one node thick, as those of a 9-point stencil are.
        nodes = tuple(ORDER * count + 1 for count in mesh.elements)
        size, fields = factor_size(nodes, 1, ranks), mesh.size / math.prod(nodes)
        return FactorSize(*(fields**2 * x for x in size))._replace(work=fields**3 * size.work)

    @classmethod
    def forward(cls, mesh: AnyMesh, frequencies: int, survey: Survey) -> "Workload":
        return cls(mesh, frequencies, SurveySize.of(survey, mesh), "forward")


_BORN_STEPS = {2: 3, 3: 8}  # steps on one factorization, as measured in the benchmarks
# The order that MUMPS finds for a group multiplies the entries and the work by these factors.
_OTHER_ORDER = {2: (1.2, 1.4), 3: (1.33, 1.85)}


@dataclass(frozen=True)
class Share:
    """A share is the busiest rank's part of a workload, when it is solved by this plan."""

    load: Workload
    plan: SolvePlan

    @cached_property
    def team(self) -> int:
        layout = self.plan.layout
        return layout.ranks // layout.teams

    @cached_property
    def windows(self) -> int:
        """Return the number of windows that the rank solves in."""
        layout = self.plan.layout
        return math.ceil(layout.windows / layout.parts(self.team))

    @cached_property
    def sharing(self) -> int:
        """Return the number of ranks that share those windows."""
        return self.team // self.plan.layout.parts(self.team)

    @cached_property
    def group(self) -> int:
        return min(self.plan.layout.group, self.sharing)

    @cached_property
    def held(self) -> int:
        """Return the number of factorizations that the rank holds at once."""
        if self.plan.keep:
            return self.turns * self.windows
        return self.windows if self.plan.together else 1

    @cached_property
    def passes(self) -> int:
        """Return how often an iteration factorizes a window: again for the adjoint, unless held."""
        if self.load.once or self.held >= self.windows:
            return 1
        return 2 if self.load.method == "fwi" and not self.load.born else 3

    @cached_property
    def turns(self) -> int:
        """Return the number of frequencies that the rank solves in turn."""
        return math.ceil(self.load.frequencies / self.plan.layout.teams)

    @cached_property
    def sources(self) -> int:
        size = self.load.size
        return math.ceil(size.sources / len(size.windows) * self.windows / self.sharing)

    @cached_property
    def part(self) -> float:
        return self.sources / self.load.size.sources

    @cached_property
    def traces(self) -> float:
        return self.part * self.load.size.traces

    @cached_property
    def moving_gathers(self) -> float:
        return self.part * (self.load.size.sources - self.load.size.fixed)

    @cached_property
    def moving_traces(self) -> float:
        return self.part * self.load.size.moving_traces

    @cached_property
    def fixed_receivers(self) -> int:
        return self.load.size.receivers if self.load.size.fixed else 0

    @cached_property
    def stations(self) -> float:
        """Return the number of the rank's rows of the sampling operator P."""
        size = self.load.size
        passed = self.windows * ModeCount.exact(size).fixed
        return self.fixed_receivers or min(self.traces, passed)

    @cached_property
    def modes(self) -> ModeCount:
        """Return the sizes of the covariance K that the iterations use."""
        if self.load.method == "irwri" and self.plan.exact:
            return ModeCount.exact(self.load.size)
        return self.load.modes

    @cached_property
    def entry_bytes(self) -> int:
        """Return the bytes of one entry of the factors, or of a wavefield in the solver."""
        return 8 if self.plan.single else 16

    @cached_property
    def reuse(self) -> float:
        """Return the number of iterations that a factorization usually serves."""
        if not self.plan.keep:
            return 1
        return _BORN_STEPS[self.load.mesh.grid.ndim] if self.load.born else self.load.reuse

    @cached_property
    def factors(self) -> FactorSize:
        """Return the size of one rank's dense fronts, or of another solver's whole factors."""
        load, ranks = self.load, self.group if self.plan.fronts else 1
        size = load.factors(ranks)
        if not self.plan.fronts and self.group > 1:
            fill, work = _OTHER_ORDER[load.mesh.grid.ndim]
            size = size._replace(entries=fill * size.entries, work=work * size.work)
        return size
