"""Define the job file as a whole, and its smaller tables. docs/job.md describes every key."""

from typing import Annotated, Literal, Self

from pydantic import Field, Strict, ValidationInfo, field_validator, model_validator

from parwri.job.base import Count, FilePath, Flag, NonNegative, Number, Positive, Table, Whole
from parwri.job.data import ColumnSpec, DataTable
from parwri.job.model import Density, Model, Positives, SeaFloor, StartVs, Topography, TrueVs, Unit
from parwri.job.stage import Stage
from parwri.job.survey import SurveyTable, WaveletSpec

LawName = Literal["kolsky-futterman", "sls"]
_VpVs = Annotated[Number, Field(gt=1.155)]  # Less would be a negative bulk modulus.
_MOST_BATCHES, _MOST_FREQUENCIES = 2000, 10_000  # Only a slip of the pen asks for more.
# The models that a time-lapse job takes from its baseline.
INHERITED = ("start", "start_alpha", "density", "sea_floor", "water_velocity", "epsilon", "delta")


class WellTable(Table):
    """This is a vertical well at grid or map coordinates, or a deviated well along a `path`."""

    name: Annotated[str, Strict()] | None = None
    log: FilePath
    curve: str | None = None
    unit: Unit | None = None
    x: Number | None = None
    y: Number | None = None
    easting: Number | None = None
    northing: Number | None = None
    z: Number | None = None  # the z at which the log's depth is zero
    path: ColumnSpec | None = None
    tie: Annotated[Positive, Field(lt=1)] | None = None  # the relative tolerance at the log

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if [self.x, self.easting, self.path].count(None) != 2:
            raise ValueError("give one of `x`, `easting` and `path`")
        if (self.easting is None) != (self.northing is None):
            raise ValueError("`easting` and `northing` go together")
        if self.y is not None and self.x is None:
            raise ValueError("`y` goes with `x`")
        if self.z is not None and self.path is not None:
            raise ValueError("a `path` has its own z")
        return self


class GridTable(Table):
    dx: Positive
    dy: Positive | None = None
    dz: Positive
    nx: Count | None = None
    ny: Count | None = None
    nz: Count | None = None
    x0: Number = 0.0
    y0: Number = 0.0
    z0: Number = 0.0
    free_surface: Flag = False
    surface: Topography | None = None
    pml: Annotated[Count, Field(ge=4, le=1000)] | None = None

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
    start: Model | None = None
    baseline: FilePath | None = None
    baseline_data: FilePath | None = None  # needed if the baseline's data have been moved
    true: Model | None = None
    bounds: tuple[Model, Model] | None = None
    fixed: Model | None = None
    fixed_above: Number | None = None
    sea_floor: SeaFloor | None = None
    water_velocity: Model | None = None
    density: Density | None = None
    density_bounds: tuple[Model, Model] | None = None
    epsilon: Model | None = None
    delta: Model | None = None
    start_vs: StartVs | None = None
    true_vs: TrueVs | None = None
    vs_bounds: tuple[Model, Model] | None = None
    vp_vs_bounds: tuple[_VpVs, _VpVs] | None = None
    start_alpha: Model | None = None
    true_alpha: Model | None = None
    alpha_bounds: tuple[Model, Model] | None = None
    law: LawName = "kolsky-futterman"
    true_law: LawName | None = None
    reference_frequency: Positive = 10.0  # Hz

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


class Synthetic(Table):
    """This says how synthetic data are modelled from `model.true`."""

    refine: Annotated[Count, Field(le=100)] = 1
    snr: Number | None = None  # dB
    seed: Whole = 0
    wavelet: WaveletSpec | None = None
    frequencies: Positives | None = None
    listed: Flag = False  # a list of traces, in place of a table of sources by receivers
    dt: Positive | None = None
    duration: Positive | None = None
    byte_order: Literal["little", "big"] | None = None


class SolverTable(Table):
    name: Literal["auto", "fronts", "mumps", "cholmod", "superlu", "time"] = "auto"
    form: Literal["auto", "normal", "data-space"] = "auto"
    coarsen: Flag = True
    windows: Flag = True
    reuse_factors: Flag = True
    reciprocity: Flag | None = None
    machine: FilePath | None = None
    threads: Count | None = None
    memory: Positive | None = None  # GB per rank
    teams: Count | None = None
    group: Count | None = None
    model_step: Literal["root", "decomposed"] = "root"
    low_rank: Annotated[Positive, Field(lt=1)] | None = None
    precision: Literal["auto", "double", "single"] = "auto"
    sparse_rhs: Flag = True
    out_of_core: FilePath | None = None
    options: dict[str, Flag | int | Number | str] = Field(default_factory=dict)


class Run(Table):
    output: FilePath | None = None
    checkpoint_interval: NonNegative = 900.0  # s
    wall_time: Positive | None = None  # s
    stop_file: FilePath | None = None
    guard: Flag = True
    report: Flag = True
    figures: Flag = True


class Job(Table):
    grid: GridTable
    model: Models
    data: DataTable = DataTable()
    survey: SurveyTable = SurveyTable()
    synthetic: Synthetic = Synthetic()
    stage: list[Stage] = Field([])
    well: list[WellTable] = Field([])
    solver: SolverTable = SolverTable()
    run: Run = Run()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(stage.method == "tomography" for stage in self.stage[1:]):
            raise ValueError('only the first stage can have method "tomography"')
        if (count := sum(stage.batch_count for stage in self.stage)) > _MOST_BATCHES:
            raise ValueError(
                f"the stages make {count} batches, and a run takes at most {_MOST_BATCHES}: lower "
                "`passes`, or list fewer `frequencies`"
            )
        if (count := sum(len(stage.frequencies) for stage in self.stage)) > _MOST_FREQUENCIES:
            raise ValueError(
                f"the stages list {count} `frequencies`, and a run takes at most "
                f"{_MOST_FREQUENCIES}"
            )
        if self.survey.point_sources and self.data.spreading is not None:
            raise ValueError(
                "`data.spreading` turns the traces into a line source's, so leave out either that "
                "or `survey.point_sources`"
            )
        if self.survey.point_sources is False and self.grid.dy is not None:
            raise ValueError("a 3D grid has point sources, so leave `survey.point_sources` out")
        if not self.model.elastic and any("vs" in stage.invert for stage in self.stage):
            raise ValueError('a stage can invert for "vs" only from a `model.start_vs`')
        on_land = self.model.elastic and self.grid.reflecting and self.model.sea_floor is None
        if not on_land and any(stage.surface_waves for stage in self.stage):
            raise ValueError(
                'method "surface-waves" needs `model.start_vs`, a free surface and no sea'
            )
        return self

    @field_validator("stage")
    @classmethod
    def _with_shear(cls, stages: list[Stage], info: ValidationInfo) -> list[Stage]:
        """The stages of an elastic job invert for Vs too, unless they say otherwise."""
        if "model" not in info.data or not info.data["model"].elastic:
            return stages
        found = []
        for stage in stages:
            if "invert" not in stage.model_fields_set and not (
                stage.early or not stage.frequencies
            ):
                invert = (
                    ["velocity", "vs", "attenuation"] if stage.surface_waves else ["velocity", "vs"]
                )
                stage = stage.model_copy(update={"invert": invert})
            found.append(stage)
        return found

    @property
    def has_tomography(self) -> bool:
        return bool(self.stage) and self.stage[0].method == "tomography"

    @property
    def estimates_source_type(self) -> bool:
        """Return whether the recorded data are to decide between point and line sources."""
        unsaid = self.survey.point_sources is None and self.data.spreading is None
        return unsaid and self.data.measure and self.grid.dy is None

    @property
    def absorbing(self) -> bool:
        stated = self.model.start_alpha or self.model.true_alpha
        return bool(stated) or any(stage.inverts_attenuation for stage in self.stage)

    @property
    def ineffective_keys(self) -> list[str]:
        """List the stated keys that have no effect, given the job's other keys."""
        model, lossy = self.model, any(stage.inverts_attenuation for stage in self.stage)
        measured = self.data.path is not None and self.data.measure  # then α may be estimated
        acting = {
            "synthetic.seed": self.synthetic.snr is not None,
            "model.law": self.absorbing or measured,
            "model.reference_frequency": self.absorbing or measured,
            "model.density_bounds": any("density" in stage.invert for stage in self.stage),
            "model.vs_bounds": any("vs" in stage.invert for stage in self.stage),
            "model.true_law": model.true_alpha is not None,
            "model.alpha_bounds": lossy or measured or model.start_alpha is not None,
        }
        idle = [
            name
            for name, acts in acting.items()
            if not acts and name.split(".")[1] in getattr(self, name.split(".")[0]).model_fields_set
        ]
        return idle + [
            f"stage[{i}].{key}" for i, s in enumerate(self.stage) for key in s.ineffective_keys
        ]
