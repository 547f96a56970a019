"""The job's [grid] and [model] tables become arrays."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from parwri import tuning
from parwri.arrays import Mask, Real, rounded
from parwri.earth.elements import AnyMesh
from parwri.earth.grid import Grid, axis_names
from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import LAWS, Limits, Medium
from parwri.earth.mesh import Mesh
from parwri.errors import DISTRUST, Faults, InputError
from parwri.first_breaks.traveltimes import Ground
from parwri.inputs.interfaces import read_density
from parwri.inputs.models.load import COPIES, load, model_shape, names_a_log, open_file
from parwri.inputs.models.quantities import Quantity
from parwri.io.models.stored import fits_in_memory
from parwri.job.model import ArrayModel, ModelTable
from parwri.job.schema import Job
from parwri.physics.acoustic.equation import Thomsen
from parwri.physics.acoustic.physics import AcousticPhysics
from parwri.physics.elastic.physics import ElasticPhysics
from parwri.physics.protocol import WaveEquation

Bounds = tuple[Real, Real]
_WIDEST = (0.25, 4.0)  # times the start's extremes, where a job gives no bounds
_PML = {2: 10, 3: 6}  # absorbing cells, in 2D and in 3D
_ALPHA_BOUNDS = (0.0, 0.2)
_DENSITY_BOUNDS = (300.0, 10_000.0)  # kg/m³, which is all that a model file may hold
_THOMSEN = (-0.3, 1.0)  # measured rocks lie within these


@dataclass(frozen=True, eq=False)
class Earth:
    """This holds a job's models, their limits and the boundaries, all on its grid.

    point_sources: whether a 2D grid stands for a 3D earth that is constant along y.
    free_surface: whether the grid's flat top reflects.
    pml: the number of absorbing cells, if the job states it.
    likely_floor: the sea floor that the headers or the start suggest, if the job states none.
    contrast: what is added to the logarithm of the density under the sea floor.
    reached: the range of velocity (m/s) in an inversion's current model.
    usual: that range without its slowest and its fastest tenth.
    margin: how far (m) a window of the model reaches beyond its shots' stations.
    highest, current: the job's highest frequency (Hz) and any current model of an elastic earth,
        which its mesh follows.
    """

    grid: Grid
    start: Medium
    true: Medium | None
    limits: Limits
    density: Real | Literal["gardner"] | None = None  # kg/m³
    floor: SeaFloor | None = None
    surface: Surface | None = None
    thomsen: Thomsen | None = None
    point_sources: bool = False
    free_surface: bool = False
    pml: int | None = None
    likely_floor: SeaFloor | None = None
    contrast: float = 0.0
    reached: tuple[float, ...] = ()
    usual: tuple[float, ...] = ()
    margin: float = math.inf
    highest: float = 0.0
    current: Medium | None = None

    @property
    def elastic(self) -> bool:
        return self.start.vs is not None

    @property
    def sums_wavenumbers(self) -> bool:
        """With shear waves, point sources get their correction for spreading alone."""
        return self.point_sources and not self.elastic

    @property
    def air(self) -> Mask | None:
        return None if self.surface is None else self.surface.air

    @cached_property
    def cover(self) -> Real:
        """This is each node's depth (m) under the topography, or else under the grid's top."""
        flat = Surface(self.grid, np.full(self.grid.shape[1:], self.grid.origin[0]))
        return (self.surface or flat).cover(self.grid)

    @property
    def ground(self) -> Ground:
        return Ground(self.grid, self.surface, self.thomsen)

    @property
    def physics(self) -> AcousticPhysics | ElasticPhysics:
        """The job's physics is chosen here, and nowhere else."""
        if self.elastic:
            return ElasticPhysics(self.density, self.contrast, self.floor, self.surface)
        return AcousticPhysics(self.density, self.contrast, self.floor, self.surface, self.thomsen)

    @property
    def rock(self) -> Mask | None:
        """These are the nodes under the sea floor and the topography, if there is either."""
        if self.floor is None:
            return None if self.air is None else ~self.air
        return ~self.floor.water if self.air is None else ~(self.floor.water | self.air)

    @property
    def water(self) -> Mask:
        """These are the nodes above the sea floor, or above the likely one."""
        floor = self.floor or self.likely_floor
        return np.zeros(self.grid.shape, bool) if floor is None else floor.water

    @property
    def reflecting(self) -> bool:
        return self.free_surface or self.surface is not None

    @cached_property
    def _slowest_waves(self) -> Real:
        """These are the speeds (m/s) that elements must serve, at each node."""
        if self.current is None:
            return self.start.slowest
        # A single slow node slows no wave, but a thin layer does.
        return np.minimum(self.start.slowest, maximum_filter(self.current.slowest, (1, 3)))

    def full_mesh(self, refine: int = 1, frequency: float | None = None) -> AnyMesh:
        """Return the job's grid as a mesh, with each cell cut into `refine` along every axis.

        With shear waves, return the elements for a `frequency` (Hz) or for the job's highest.
        """
        if isinstance(physics := self.physics, ElasticPhysics):
            top = refine * (frequency or self.highest)
            mesh = physics.mesh(self.grid, self._slowest_waves, top, self.reflecting)
            return replace(mesh, pml=self.pml or mesh.pml, margin=self.margin)
        inner = tuple((n - 1) * refine + 1 for n in self.grid.shape)
        pml = self.pml or _PML[self.grid.ndim]
        return Mesh(self.grid, inner, pml, self.reflecting, margin=self.margin)

    def equation(
        self, mesh: AnyMesh, medium: Medium, speeds: tuple[float, float] | None = None
    ) -> WaveEquation:
        """Return the wave equation for models near the `medium`, tuned for any other `speeds`."""
        return self.physics.discretize(mesh, medium, speeds or self.tuned_speeds)

    def _widened(self, found: tuple[float, ...]) -> tuple[float, float]:
        """Return a range of speeds (m/s) from the models, since generous bounds spoil a stencil."""
        v, (lower, upper) = self.start.velocity, self.limits.velocity
        slowest, fastest = 0.9 * v.min(), 3 * v.max()
        if self.elastic:  # Elements are tuned to no speed, and their layers to the fastest.
            return float(rounded(self._slowest_waves.min(), 6)), float(max([v.max(), *found]))
        if found and found[0] < slowest:
            slowest = 0.9 * found[0]
        if found:
            fastest = max(fastest, found[1])
        return float(max(lower.min(), slowest)), float(min(upper.max(), fastest))

    @property
    def speeds(self) -> tuple[float, float]:
        """An inversion's meshes must serve this range of velocity (m/s)."""
        return self._widened(self.reached)

    @property
    def slowest(self) -> float:
        return self.speeds[0]

    @property
    def tuned_speeds(self) -> tuple[float, float]:
        """The stencil is tuned for these, so that a small slow body costs long paths no phase."""
        return self._widened(self.usual)

    def following(self, medium: Medium) -> "Earth":
        usual = tuple(rounded(np.quantile(medium.velocity, [0.1, 0.9]), 6).tolist())
        current = medium if self.elastic else None
        return replace(self, reached=velocity_range(medium.velocity), usual=usual, current=current)


def velocity_range(velocity: Real) -> tuple[float, float]:
    """Return the range over bodies three nodes wide, since a single node slows no wave."""
    extremes = np.array([maximum_filter(velocity, 3).min(), minimum_filter(velocity, 3).max()])
    slowest, fastest = rounded(extremes, 6).tolist()
    return slowest, fastest


def job_grid(job: Job, faults: Faults) -> Grid | None:
    names = axis_names(2 if job.grid.dy is None else 3)
    spacing, origin, stated = (
        tuple(getattr(job.grid, key.format(name)) for name in names)
        for key in ("d{}", "{}0", "n{}")
    )
    found = stated if all(stated) else None
    for key in ("start", "true"):
        if found is None and (spec := getattr(job.model, key)) is not None:
            with faults.at(f"model.{key}"):
                if isinstance(spec, ArrayModel):
                    found = spec.array.shape
                else:
                    found = model_shape(spec, spacing, origin)
    if found is None or len(found) != len(names):
        if found is not None:
            fault = f"the model has {len(found)} axes, and the grid {len(names)}"
            faults.add("model", f"{fault} (3D needs `grid.dy`)")
        elif not any(fault.startswith("model.") for fault in faults.found):
            faults.add("grid", f"no model file gives the shape, so state n{', n'.join(names)}")
        return None
    shape = tuple(n or m for n, m in zip(stated, found, strict=True))
    if min(shape) < 3:
        faults.add("grid", f"{shape} nodes: each axis needs at least 3")
    elif np.prod(shape, dtype=float) >= 2**31:
        faults.add("grid", f"{shape} nodes are more than 32-bit indices can number")
    elif not fits_in_memory(shape, COPIES):
        faults.add("grid", f"models of {shape} nodes do not fit in this machine's memory")
    else:
        return Grid(shape, spacing, origin)
    return None


def _span(values: Real, unit: str = "") -> str:
    low, high = values.min(), values.max()
    return (f"{low:g}" if low == high else f"{low:g} to {high:g}") + unit


def _thomsen(models: dict[str, Real | None], water: Mask, faults: Faults) -> Thomsen | None:
    """Return the checked ε and δ, which are zero in the `water`, or None for an isotropic earth."""
    epsilon, delta = found = [
        np.where(water, 0.0, 0.0 if x is None else x) for x in models.values()
    ]
    for key, values in zip(models, found, strict=True):
        if values.min() < _THOMSEN[0] or values.max() > _THOMSEN[1]:
            fault = f"{_span(values)} is beyond {_THOMSEN[0]:g} to {_THOMSEN[1]:g}"
            faults.add(f"model.{key}", f"{fault}. For per cent, state `scale = 0.01`")
            return None
    return Thomsen(epsilon, delta) if np.any(found) else None


def _check_mask(spec: ModelTable, on_grid: Real, notes: list[str]) -> None:
    """Check a mask by its file's own values, since resampling makes fractions of a valid one."""
    if spec.path is not None and not names_a_log(spec):
        values = np.unique(open_file(spec, "number").read()) * spec.scale
    else:
        values = np.unique(on_grid if isinstance(spec, ArrayModel) else [spec.value or 0.0])
    if len(shares := values[(values > 1e-6) & (values < 1 - 1e-6)]):
        raise InputError(
            f"it has values such as {shares[len(shares) // 2]:.3g}, but a mask has 1 where the "
            "model is fixed and 0 where it may change. A gradient's taper is the other way round"
        )
    if len(values) > 2 or values.min() < 0:
        notes.append(
            f"warning: model.fixed has values from {_span(values)}. All from 1 up are fixed"
        )


def _cut_by_bounds(start: Real, bounds: Bounds, free: Mask, monitor: bool) -> list[str]:
    """Describe how the `bounds` move the start. For a `monitor`, any move falsifies the change."""
    factor = np.maximum(bounds[0] / start, start / bounds[1])
    outside, far = factor > 1 + 1e-6, factor > tuning.NEAR_BOUND
    if not outside.any():
        return []
    text = f"the start is moved inside the bounds at {outside.sum()} nodes"
    if not (monitor or far.any()):
        return [text]
    text = f"warning: {text}, by up to {factor.max() - 1:.1%}. Check `model.bounds`."
    if monitor or far.sum() > tuning.ON_BOUND * free.sum():
        return [f"{text} {DISTRUST}"]
    return [text]


def build_earth(
    job: Job,
    grid: Grid,
    floor: SeaFloor | None,
    surface: Surface | None,
    faults: Faults,
    notes: list[str],
) -> Earth | None:
    """Read the models. A faulty one other than the start is left out, so that later checks run."""
    model = job.model

    def read(key: str, quantity: Quantity, spec: ModelTable | None = None) -> Real | None:
        spec = spec or getattr(model, key)
        with faults.at(f"model.{key}"):
            return None if spec is None else load(spec, grid, quantity, surface)
        return None

    def read_bounds(key: str, quantity: Quantity, start: Real | None = None) -> Bounds | None:
        lower, upper = (read(key, quantity, spec) for spec in getattr(model, key) or (None, None))
        if lower is None or upper is None:
            return None
        if (lower > upper).any() or (lower == upper).all():
            fault = f"the lower bound ({_span(lower)}) is not below the upper ({_span(upper)})"
            faults.add(f"model.{key}", f"{fault}: write [lower, upper]")
            return None
        if start is not None and ((start < lower / 2) | (start > 2 * upper)).all():
            fault = f"the start ({_span(start, ' m/s')}) lies far outside the bounds"
            fault += f" ({_span(lower)}, {_span(upper)}): is one in km/s or ft/s?"
            faults.add(f"model.{key}", fault)
            return None
        return lower, upper

    def constant(lower: float, upper: float, shape: tuple[int, ...] = grid.shape) -> Bounds:
        return np.full(shape, lower), np.full(shape, upper)

    start, true = read("start", "velocity"), read("true", "velocity")
    alpha, true_alpha = read("start_alpha", "alpha"), read("true_alpha", "alpha")
    bounds = read_bounds("bounds", "velocity", start)
    alpha_bounds, fixed = read_bounds("alpha_bounds", "alpha"), read("fixed", "number")
    if fixed is not None and model.fixed is not None:
        with faults.at("model.fixed"):
            _check_mask(model.fixed, fixed, notes)
    water_velocity, density = read("water_velocity", "velocity"), None
    with faults.at("model.density"):
        density = read_density(model.density, grid, floor, surface, notes)
    start = true if model.start is None else start  # `model` needs no start
    if start is None:
        return None

    water = np.zeros(grid.shape, bool) if floor is None else floor.water
    if water_velocity is not None:
        start = np.where(water, water_velocity, start)
        true = None if true is None else np.where(water, water_velocity, true)
    free = ~water if fixed is None else ~water & (fixed < 0.5)
    if surface is not None:
        free &= ~surface.air
    if model.fixed_above is not None:
        free[grid.coordinates(0) < model.fixed_above] = False
    if not free.any():
        faults.add("model.fixed", "the whole model is fixed")
    elif fixed is not None or model.fixed_above is not None:
        notes.append(f"{np.sum(~free)} of {free.size} nodes are fixed")
    if alpha is None and any(stage.inverts_attenuation for stage in job.stage):
        alpha = np.zeros(grid.shape)
    bounds = bounds or constant(_WIDEST[0] * start.min(), _WIDEST[1] * start.max())
    # The bounds are the rock's. The water keeps its velocity, whatever they are.
    bounds = np.where(water, start, bounds[0]), np.where(water, start, bounds[1])
    notes += _cut_by_bounds(start, bounds, free, job.model.baseline is not None)
    start = np.clip(start, *bounds)
    if alpha_bounds is None:
        most = max(_ALPHA_BOUNDS[1], 0 if alpha is None else alpha.max())
        shape = (1,) * grid.ndim if alpha is None else grid.shape
        alpha_bounds = constant(_ALPHA_BOUNDS[0], most, shape)
    alpha = None if alpha is None else np.where(water, alpha, np.clip(alpha, *alpha_bounds))

    def pinned(pair: Bounds, value: Real | None) -> Bounds:
        if value is None:
            return pair
        return np.where(free, pair[0], value), np.where(free, pair[1], value)

    others = {"alpha": pinned(alpha_bounds, alpha)}
    if any("density" in stage.invert for stage in job.stage):
        others["density"] = read_bounds("density_bounds", "density") or constant(*_DENSITY_BOUNDS)
    reference = 2 * np.pi * model.reference_frequency
    law, true_law = (LAWS[name](reference) for name in (model.law, model.true_law or model.law))
    truth = None if true is None else Medium.of(true**-2, true_alpha, true_law)
    medium, limits = Medium.of(start**-2, alpha, law), Limits(pinned(bounds, start), others, free)
    vti = _thomsen({key: read(key, "number") for key in ("epsilon", "delta")}, water, faults)
    earth = Earth(grid, medium, truth, limits, density, floor, surface, vti)
    earth = replace(earth, free_surface=job.grid.free_surface, pml=job.grid.pml)
    return replace(earth, point_sources=grid.ndim == 2 and bool(job.survey.point_sources))
