"""Define the job file as a whole, and its [synthetic] and [[well]] tables.

scripts/reference.py makes the manual's reference from the docstrings of the tables and their keys.
A last paragraph that begins with "Default:" describes a default that is not a plain value.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, Strict, ValidationInfo, field_validator, model_validator

from parwri.job.base import Count, FilePath, Flag, Number, Positive, Table, Whole
from parwri.job.data import ColumnSpec, DataTable
from parwri.job.earth import GridTable, Models
from parwri.job.model import Positives, Unit
from parwri.job.running import Run, SolverTable
from parwri.job.stage import Stage
from parwri.job.survey import SurveyTable, WaveletSpec

_MOST_BATCHES, _MOST_FREQUENCIES = 2000, 10_000  # Only a slip of the pen asks for more.
# The models that a time-lapse job takes from its baseline.
INHERITED = ("start", "start_alpha", "density", "sea_floor", "water_velocity", "epsilon", "delta")


class WellTable(Table):
    """A well lies at `x`, at `easting` and `northing`, or along a `path`. See
    docs/how-to/checking.md.
    """

    name: Annotated[str, Strict()] | None = None
    """The well's name.

    Default: that of its log.
    """
    log: FilePath
    """A LAS file, or a table of depths and velocities."""
    curve: str | None = None
    """The name of the velocity or sonic curve.

    Default: found by its name.
    """
    unit: Unit | None = None
    """The unit of that curve, as in a model table.

    Default: the file's.
    """
    x: Number | None = None
    """The x of a vertical well (m)."""
    y: Number | None = None
    """Its y (m)."""
    easting: Number | None = None
    """The easting of a vertical well, on the map of the shot records. A 2D grid moves the well onto
    the line.
    """
    northing: Number | None = None
    """Its northing."""
    z: Number | None = None
    """The depth of the log's zero (m). A rig floor 30 m above z = 0 has −30.

    Default: 0.
    """
    path: ColumnSpec | None = None
    """A table of the corners of a deviated hole. Its columns are `md`, `z`, and either `x` and `y`
    or `easting` and `northing`.
    """
    tie: Annotated[Positive, Field(lt=1)] | None = None
    """The result is held within this fraction of the log, so that the well is no longer a check."""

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


class Synthetic(Table):
    """These keys say how data are modelled in `model.true`."""

    refine: Annotated[Count, Field(le=100)] = 1
    """The data are modelled on a grid that is this many times finer."""
    snr: Number | None = None
    """White noise is added, this many dB below the data."""
    seed: Whole = 0
    """The seed of that noise."""
    wavelet: WaveletSpec | None = None
    """The true wavelet, if the inversion is to estimate it.

    Default: as `survey.wavelet`.
    """
    frequencies: Positives | None = None
    """The frequencies (Hz) that `parwri model` writes to a data file.

    Default: those of the stages.
    """
    listed: Flag = False
    """Whether spectra come as a list of traces, in place of a table of sources by receivers."""
    dt: Positive | None = None
    """The sample interval of modelled traces (s).

    Default: from the wavelet.
    """
    duration: Positive | None = None
    """The length of modelled traces (s).

    Default: from the grid.
    """
    byte_order: Literal["little", "big"] | None = None
    """The byte order of modelled traces.

    Default: big.
    """


class Job(Table):
    """A job is one TOML file with these tables."""

    grid: GridTable
    """The grid on which the models lie."""
    model: Models
    """The starting model, its bounds, and what else is known of the earth."""
    data: DataTable = DataTable()
    """The recorded data. Without them, the data are modelled in `model.true`."""
    survey: SurveyTable = SurveyTable()
    """The stations and the wavelet."""
    synthetic: Synthetic = Synthetic()
    """How data are modelled."""
    stage: list[Stage] = Field([])
    """The stages of the inversion. Each starts from the model that the one before it found."""
    well: list[WellTable] = Field([])
    """The wells to compare the result with."""
    solver: SolverTable = SolverTable()
    """How the wave equation is solved."""
    run: Run = Run()
    """The output and the checkpoints."""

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
