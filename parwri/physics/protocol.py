"""The interface between a physics and a simulation.

A `Physics` names its parameters and components. On a mesh it becomes a `WaveEquation`, and at one
frequency that gives an `Operator`. The operator's `Derivative` says how it changes with the medium.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

from parwri import tuning
from parwri.arrays import Array, Complex, Index, Mask, Real, Sparse
from parwri.earth.elements import AnyMesh
from parwri.earth.grid import Grid
from parwri.earth.medium import Medium
from parwri.earth.mesh import Box
from parwri.solvers.matrix import GridMatrix, Matrix
from parwri.solvers.protocol import Fields
from parwri.survey.geometry import Survey
from parwri.survey.sensors import Kind

Gradient = dict[str, Real]  # An array on the job's grid for each parameter, by its name.


@dataclass(frozen=True)
class Parameter:
    """A property of the medium that a stage may invert for.

    key: its word in a stage's `invert`.
    dataset: its name in a result, which holds the velocity in place of a squared slowness.
    scale: the change that alters the waves as much as doubling a slowness does. "slowness" marks a
        squared slowness, and "mean" stands for the mean of the parameter's own values.
    tv_factor: the factor on the weight of its total variation.
    tv_keeps_start: whether total variation leaves the variations of the job's start alone.
    """

    key: str
    dataset: str
    scale: float | Literal["slowness", "mean"]
    tv_factor: float = 1.0
    tv_keeps_start: bool = True

    def stored(self, values: Real) -> Real:
        """Return the `values` as a result holds them."""
        return values**-0.5 if self.scale == "slowness" else values

    def loaded(self, stored: Real) -> Real:
        """Undo `stored`."""
        return stored**-2 if self.scale == "slowness" else stored


COMMON_PARAMETERS = {
    "m": Parameter("velocity", "velocity", "slowness"),
    "alpha": Parameter("attenuation", "alpha", 2.0, tuning.ALPHA_TV, tv_keeps_start=False),
    "density": Parameter("density", "density", "mean"),
}


class Derivative(Protocol):
    """How the matrix M of an `Operator` changes with some parameters, at some nodes of the grid.

    The sources' wavefields must be right at the `forward_nodes` among the operator's unknowns, and
    the back-propagated ones at the `adjoint_nodes`. Calls that take `Fields` are collective.
    """

    forward_nodes: Index
    adjoint_nodes: Index

    def incident(self, w: Fields) -> Fields:
        """Return what the other methods need of the solutions w, so that it can be kept."""

    def scattering(self, before: Medium, after: Medium) -> Callable[[Fields], Fields]:
        """Return the function that turns `incident` fields into (M(before) − M(after)) w."""

    def gradient(self, medium: Medium, pairs: Iterable[tuple[Fields, Fields]]) -> Gradient:
        """Return the gradient of Re Σ zᵀ M w in the `medium`, for `pairs` of `incident` and z."""

    def curvature(self, medium: Medium, power: Real) -> Gradient:
        """Return Σ |zᵀ δM w|² for a change half a wavelength wide, from the `power` Σ |z w|²."""


class Operator(Protocol):
    """The wave equation A w = b at one frequency. Its wavefield is u = B w, and G = B A⁻¹.

    `mass` is B, with one table and no scales. Its shape is that of the n unknowns.
    """

    mass: GridMatrix

    def assemble(self, medium: Medium) -> Matrix:
        """Return the sparse matrix M. It is A itself, or Lᵀ A if it has a `left` factor L."""

    def stations(self, survey: Survey) -> tuple[Sparse, Sparse]:
        """Return the sources b for a unit wavelet (ns, n), and the receivers' sampling P (nr, n).

        Each station emits or records its own component. A large P may be `Separable`.
        """

    def derivative(self, names: Sequence[str], free: Mask) -> Derivative:
        """Return the derivative by the parameters `names`, which change where they are `free`."""

    def lump(self, diagonal: Real) -> Real:
        """Return a value for each unknown, summed onto the job's grid."""


class ScalarOperator(Operator, Protocol):
    """An operator that IR-WRI can use, since ∂(A w)/∂m is about diag(`sensitivity` × u).

    Here m is the complex squared slowness on the mesh (s²/m²), as a flat vector.
    """

    sensitivity: Complex

    def on_mesh(self, medium: Medium) -> Array:
        """Return the m of a `medium` at this frequency."""

    def matrix(self, m: Array) -> GridMatrix:
        """Return M for this m."""

    def fold(self, field: Array) -> Array:
        """Apply the transpose of the linear map that takes a model from the grid to the mesh."""


class WaveEquation(Protocol):
    """A physics on a mesh. It is a dataclass, whose fields identify it in the cache of data."""

    @property
    def mesh(self) -> AnyMesh: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the unknowns. It may have an axis more than the mesh's."""

    @property
    def speeds(self) -> tuple[float, float]:
        """The lowest and the highest speed of its waves (m/s)."""

    def cropped(self, mesh: AnyMesh, box: Box) -> "WaveEquation":
        """Return the equation on a `Mesh.window`. Its media are those in this `box` of the grid."""

    def operator(self, omega: complex, wavenumber: complex = 0) -> Operator:
        """Return the operator at ω (rad/s), and in 2D at the `wavenumber` k_y (rad/m)."""


class Physics(Protocol):
    """A kind of waves, with those properties of the earth that stay as the job states them."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The parameters that can be inverted for, by their names in a `Medium`."""

    @property
    def components(self) -> tuple[Kind, ...]:
        """The components that stations can emit and record."""

    @property
    def width(self) -> int:
        """How many nodes the operator reaches each way."""

    def start_of(self, name: str, medium: Medium) -> Real | None:
        """Return the values from which a parameter starts in a `medium` that may lack it."""

    def held(self, name: str, grid: Grid, survey: Survey) -> Mask | None:
        """Return any nodes at which a parameter must not change for the sake of the stations."""

    def unsupported(self, names: Collection[str]) -> str | None:
        """Return why the parameters `names` cannot be inverted for, if they cannot."""

    def discretize(
        self, mesh: AnyMesh, medium: Medium, speeds: tuple[float, float]
    ) -> WaveEquation:
        """Return the equation for models near the `medium`, tuned for this range of `speeds`."""
