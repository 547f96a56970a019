"""Define the job's [grid] and [model] tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from parwri.job.base import Count, FilePath, Flag, Number, Positive, Table
from parwri.job.model import Density, Model, SeaFloor, StartVs, Topography, TrueVs

LawName = Literal["kolsky-futterman", "sls"]
_VpVs = Annotated[Number, Field(gt=1.155)]  # Less would be a negative bulk modulus.


class GridTable(Table):
    """The highest frequency needs 3.5 nodes per wavelength, and gets a warning below 4.5."""

    dx: Positive
    """The node spacing along x (m)."""
    dy: Positive | None = None
    """The node spacing along y (m). It makes the job 3D."""
    dz: Positive
    """The node spacing in depth (m)."""
    nx: Count | None = None
    """The count of nodes along x.

    Default: from the model file.
    """
    ny: Count | None = None
    """The count of nodes along y.

    Default: from the model file.
    """
    nz: Count | None = None
    """The count of nodes in depth.

    Default: from the model file.
    """
    x0: Number = 0.0
    """The x of the first node (m)."""
    y0: Number = 0.0
    """The y of the first node (m)."""
    z0: Number = 0.0
    """The depth of the first node (m). It is negative for land above the datum."""
    free_surface: Flag = False
    """Whether the first row is a free surface.

    Default: estimated from recorded data, or else false.
    """
    surface: Topography | None = None
    """A free surface with topography. It takes the forms of `model.sea_floor`, or `"stations"` for
    a surface through the receivers. See docs/how-to/land.md.
    """
    pml: Annotated[Count, Field(ge=4, le=1000)] | None = None
    """The count of absorbing cells on each side, outside the grid.

    Default: 10 in 2D, 6 in 3D, and 5 elements with shear waves.
    """

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.dy is None and {"ny", "y0"} & self.model_fields_set:
            raise ValueError("`ny` and `y0` need `dy`")
        refused = "free_surface" in self.model_fields_set and not self.free_surface
        if refused and self.surface is not None:
            raise ValueError("`surface` is a free surface, so leave `free_surface` out")
        return self

    @property
    def reflecting(self) -> bool:
        return self.free_surface or self.surface is not None


class Models(Table):
    """Each model is a number, a file name or a model table. Velocities are in m/s."""

    start: Model | None = None
    """The starting P velocity."""
    baseline: FilePath | None = None
    """An earlier survey's result, in place of `start`. See docs/how-to/time-lapse.md."""
    baseline_data: FilePath | None = None
    """The baseline's data, if they have moved.

    Default: as in its job.
    """
    true: Model | None = None
    """The true velocity, for synthetic data and the reported error. It never steers an inversion.
    """
    bounds: tuple[Model, Model] | None = None
    """The lower and the upper bound on the velocity.

    Default: a quarter of the start's least value, and four times its greatest.
    """
    fixed: Model | None = None
    """A model that is 1 where nothing may change, and 0 elsewhere."""
    fixed_above: Number | None = None
    """The depth (m) above which nothing may change."""
    sea_floor: SeaFloor | None = None
    """The depth of the sea floor (m). It is a number, a file with a depth for each column of the
    grid, a table of soundings, or `"headers"`. See docs/how-to/marine.md.

    Default: estimated from recorded data.
    """
    water_velocity: Model | None = None
    """The velocity above the sea floor, which stays fixed.

    Default: the start's, adjusted to recorded data.
    """
    density: Density | None = None
    """The density (kg/m³), or `"gardner"` for 310 v^¼ under the sea floor and 1000 above it.

    Default: constant, but for an estimated jump at the floor.
    """
    density_bounds: tuple[Model, Model] | None = None
    """The lower and the upper bound on an inverted density.

    Default: 300 and 10,000.
    """
    epsilon: Model | None = None
    """Thomsen's ε. The horizontal velocity is v√(1 + 2ε).

    Default: 0.
    """
    delta: Model | None = None
    """Thomsen's δ. The moveout velocity is v√(1 + 2δ).

    Default: 0.
    """
    start_vs: StartVs | None = None
    """The starting S velocity, which makes the job elastic. It is a model, a ratio such as `{ vp_vs
    = 1.8 }`, or `"estimate"`. See docs/how-to/shear-waves.md.
    """
    true_vs: TrueVs | None = None
    """The true S velocity, as a model or a ratio."""
    vs_bounds: tuple[Model, Model] | None = None
    """The lower and the upper bound on Vs. They overrule `vp_vs_bounds`.

    Default: half of the start's least value, and four times its greatest.
    """
    vp_vs_bounds: tuple[_VpVs, _VpVs] | None = None
    """The lower and the upper bound on Vp/Vs, as two numbers above 1.155.

    Default: 1.4 and 20, or the start's range if that is wider.
    """
    start_alpha: Model | None = None
    """The starting attenuation α = 1/Q. It stays fixed unless a stage inverts for it.

    Default: estimated from recorded data, or else 0.
    """
    true_alpha: Model | None = None
    """The true attenuation."""
    alpha_bounds: tuple[Model, Model] | None = None
    """The lower and the upper bound on α.

    Default: 0 and 0.2.
    """
    law: LawName = "kolsky-futterman"
    """The attenuation law, which is `"kolsky-futterman"`, or `"sls"` for a standard linear solid.
    """
    true_law: LawName | None = None
    """The law with which synthetic data are modelled.

    Default: as `law`.
    """
    reference_frequency: Positive = 10.0
    """The frequency (Hz) at which velocity and Q are stated.

    Default: 10, or the middle of the first band if that lies above 1 kHz.
    """

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.water_velocity is not None and self.sea_floor is None:
            raise ValueError("`water_velocity` needs `sea_floor`")
        if self.baseline_data is not None and self.baseline is None:
            raise ValueError("`baseline_data` needs `baseline`")
        if self.true_vs is not None and self.true is None:
            raise ValueError("`true_vs` needs `true`")
        if self.start_vs is None and (self.vs_bounds or self.vp_vs_bounds):
            raise ValueError("`vs_bounds` and `vp_vs_bounds` need `start_vs`")
        if self.vp_vs_bounds and self.vp_vs_bounds[0] >= self.vp_vs_bounds[1]:
            raise ValueError("`vp_vs_bounds` is [lower, upper], in that order")
        return self

    @property
    def elastic(self) -> bool:
        return self.start_vs is not None or self.true_vs is not None
