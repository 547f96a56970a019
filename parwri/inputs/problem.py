"""This module reads a job's files and checks them. It solves nothing."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid, MapFrame
from parwri.earth.interfaces import Surface
from parwri.earth.well import Well
from parwri.errors import DISTRUST, Faults, InputError
from parwri.first_breaks.picks import Picks
from parwri.inputs import survey as surveys
from parwri.inputs.dataset import Baseline, Dataset, Source
from parwri.inputs.earth import Earth, build_earth, job_grid
from parwri.inputs.finished import alike_wavelets, monitor_job, open_finished, with_changing_water
from parwri.inputs.interfaces import (
    likely_floor,
    marine_warnings,
    place_stations,
    read_sea_floor,
    read_surface,
)
from parwri.inputs.models.placing import with_models_placed
from parwri.inputs.naming import StationLookup
from parwri.inputs.pick_tables import read_picks, with_stations_of_picks
from parwri.inputs.shear import floor_under_zeros, with_shear
from parwri.inputs.stages import (
    Schedule,
    batches,
    check_resolution,
    check_stages,
    first_margin,
    needed,
)
from parwri.inputs.survey import with_sensors
from parwri.inputs.traces.consistency import check_records
from parwri.inputs.traces.damping import default_damping
from parwri.inputs.traces.geometry import Recording, scan
from parwri.inputs.wavelets import wavelets
from parwri.inputs.weights import apply_exclusions
from parwri.inputs.wells import read_wells
from parwri.io.native.data import DataFile, open_data
from parwri.io.native.hdf5 import kind_of, stored_job
from parwri.io.text.cells import read_text
from parwri.io.traces.blocks import locate_field
from parwri.job.load import parse, validate
from parwri.job.schema import Job
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.comm import Sharing, unshared
from parwri.survey.gathers import find_frequency
from parwri.survey.geometry import Survey
from parwri.survey.records import Records, StoredSpectra, check_nyquist

_SOLID_SEA = "this looks like a marine job, but its water has shear waves: state `model.sea_floor`."
_NO_RECORDS = "is required, since the job has no shot records to pick"


def _frame(source: Source) -> MapFrame | None:
    return source.frame if isinstance(source, Recording) else None


@dataclass(frozen=True, eq=False)
class Problem:
    """This holds all the inputs of a job. Entry points hand its parts to the steps that need them.

    notes: lines for the log.
    unpicked: the traces whose first breaks a tomography needs, if the job has no `picks`.
    """

    job: Job
    earth: Earth
    dataset: Dataset
    schedule: Schedule
    notes: list[str]
    picks: Picks | None = None
    unpicked: Survey | None = None
    wells: Sequence[Well] = ()
    baseline: Baseline | None = None

    @property
    def name(self) -> str:
        return self.dataset.name

    @property
    def survey(self) -> Survey:
        return self.dataset.survey

    @property
    def source(self) -> Source:
        return self.dataset.source

    @property
    def signature(self) -> WaveletEstimation:
        return self.dataset.signature

    @property
    def pairs(self) -> list[tuple[float, float]]:
        return self.schedule.pairs

    @property
    def frame(self) -> MapFrame | None:
        """Only shot records say where the grid lies on the map."""
        return _frame(self.source)

    def reciprocal(self, survey: Survey) -> bool:
        """Decide whether to swap sources and receivers. Each source costs solves and memory."""
        if self.job.solver.reciprocity is not None:
            return self.job.solver.reciprocity
        return len(survey.receivers) < len(survey.sources) and not self.signature.per_shot


def with_keys(job: Job, table: str, **keys: Any) -> Job:
    return job.model_copy(update={table: getattr(job, table).model_copy(update=keys)})


def with_damping(problem: Problem, damping: float) -> Problem:
    """Give this time `damping` (1/s) to the stages that state none, and a margin to match."""
    stages, dataset = problem.job.stage, replace(problem.dataset, damping=damping)
    schedule = Schedule(stages, batches(stages, damping))
    earth = replace(problem.earth, margin=first_margin(problem.job, schedule, problem.earth))
    earth = replace(earth, highest=schedule.highest if schedule else 0.0)
    return replace(problem, earth=earth, dataset=dataset, schedule=schedule)


def _damped(problem: Problem) -> Problem:
    """Give a problem the damping of its records. Both surveys of a change take the greater."""
    datasets = [problem.dataset] + ([problem.baseline.dataset] if problem.baseline else [])
    if any(each.source is not None and each.records is None for each in datasets):
        return with_damping(problem, 0.0)  # Stored spectra cannot be damped any more.
    slowest = float(problem.earth.start.velocity.min())
    found = [
        default_damping(each.records, each.options, each.survey, slowest)
        for each in datasets
        if each.records is not None
    ]
    damping, notes = max(found, default=0.0), list(problem.notes)
    if damping and problem.schedule.takes_default_damping:
        notes.append(f"time damping: {damping:g}/s, so that modelled waves end with the records")
    return replace(with_damping(problem, damping), notes=notes)


def _open_data(job: Job, ndim: int, sharing: Sharing) -> StoredSpectra | Recording:
    assert job.data.path is not None
    path = Path(job.data.path)
    if kind_of(path) is None and path.suffix.lower() not in (".h5", ".hdf5"):
        for _, field in job.data.headers:
            if field != 0:
                locate_field(field)
        return scan(job.data, ndim, min(job.grid.dx, job.grid.dz), sharing)
    if job.data.trace_keys:
        raise InputError(f"{path} holds spectra, so {', '.join(job.data.trace_keys)} cannot apply")
    return open_data(path)


def _check_frequencies(source: Source, wanted: list[tuple[float, float]]) -> None:
    frequencies: Real = np.array([f for f, _ in wanted])
    if isinstance(source, Recording):
        check_nyquist(frequencies, source.interval)
    elif isinstance(source, Records):
        check_nyquist(frequencies, source.dt)
    elif source is not None:
        lacking = [
            f"{f:g} Hz" + f" damped at {d:g}/s" * (d > 0)
            for f, d in wanted
            if find_frequency(source.frequency, source.damping, (f, d)) is None
        ]
        if lacking:
            held = ", ".join(f"{f:g}" for f in np.unique(source.frequency))
            raise InputError(f"the data lack {', '.join(lacking)}; they hold {held} Hz")


def _with_reference(job: Job, notes: list[str]) -> Job:
    """Refer the velocities of radar or ultrasound to the middle of the first stage's band.

    Dispersion from the usual 10 Hz would make them far faster than their models say.
    """
    model = job.model
    band = next((s.frequencies for s in job.stage if s.frequencies), job.synthetic.frequencies)
    if "reference_frequency" in model.model_fields_set or not band or not job.absorbing:
        return job
    if min(band) < 100 * model.reference_frequency:
        return job
    middle = float(f"{np.sqrt(min(band) * max(band)):.2g}")
    notes.append(f"the velocities are those at {middle:g} Hz (`model.reference_frequency`)")
    return with_keys(job, "model", reference_frequency=middle)


def _stations(
    job: Job, grid: Grid, source: Source, planned: bool, faults: Faults, notes: list[str]
) -> tuple[Survey | None, Surface | None]:
    """Return the survey and the topography, either of which may follow the other."""
    survey = None if planned or source is None else source.survey
    surface, spec = None, job.grid.surface
    if survey and job.survey.point_sources and survey.sources.shape[1] > grid.ndim:
        survey = survey.on_line()
    if not planned and (job.survey.sources or job.survey.receivers):
        notes.append("positions come from the data, not from [survey]")
    relative = any(table and table.depth for table in (job.survey.sources, job.survey.receivers))
    if planned and spec == "stations" and not relative:
        survey = surveys.planned_survey(job.survey, grid, None, faults, notes)
    with faults.at("grid.surface"):
        surface = None if spec is None else read_surface(spec, grid, survey, _frame(source), notes)
    if planned:
        survey = surveys.planned_survey(job.survey, grid, surface, faults, notes)
    if survey is not None:
        with faults.at("survey.component"):
            survey = surveys.with_stated_components(survey, job.survey.component, planned)
    if survey is not None and (spec is None or surface is not None):
        survey = place_stations(job, survey, grid, surface, faults, notes)
        survey = with_sensors(job, survey, grid, surface, faults)
    return survey, surface


def _check_keys(job: Job, inverting: bool, source: Source, faults: Faults) -> None:
    """Check that the job has the keys that it needs. The `source` holds any data in memory."""
    recorded = source is not None or job.data.path is not None
    if source is not None and job.data.path is not None:
        faults.add("data", "data were passed in memory too: give one or the other")
    if job.data.path is None and job.data.trace_keys and not isinstance(source, Records):
        faults.add("data", f"`path` is required for `{job.data.trace_keys[0]}`")
    if job.model.start is None and inverting:
        faults.add("model.start", "is required")
    picks_alone = job.stage and not batches(job.stage)
    if job.model.true is None and not (inverting and (recorded or picks_alone)):
        reason = ", since there is no [data]" if inverting else ""
        faults.add("model.true", f"is required to model data{reason}")
    if job.model.true is None and job.model.true_alpha is not None:
        faults.add("model.true_alpha", "needs `model.true`")
    if job.model.elastic and job.model.start_vs is None and (inverting or job.model.start):
        faults.add("model.start_vs", "is required, since `model.true_vs` makes the job elastic")
    if job.model.elastic and job.model.true_vs is None and not (inverting and recorded):
        faults.add("model.true_vs", "is required to model data with shear waves")
    if job.model.start_vs == "estimate" and not (recorded and job.data.measure):
        faults.add("model.start_vs", '"estimate" needs recorded data, and `data.measure`')
    if inverting and not job.stage:
        faults.add("stage", "the job needs at least one [[stage]]")
    timed = isinstance(source, Records) or job.data.path is not None
    if inverting and job.has_tomography and job.stage[0].picks is None and not timed:
        faults.add("stage[0].picks", _NO_RECORDS)


def _placed(
    job: Job, source: Source, planned: bool, faults: Faults, notes: list[str]
) -> tuple[Earth | None, Survey | None]:
    """Return the earth and the stations in it, as far as they have no faults."""
    if (grid := job_grid(job, faults)) is None:
        return None, None
    floor, soundings = None, _soundings(source)
    if job.model.sea_floor is not None:
        with faults.at("model.sea_floor"):
            floor = read_sea_floor(job.model.sea_floor, grid, soundings, _frame(source), notes)
    elif job.model.elastic:
        with suppress(InputError):  # `with_shear` reports it
            floor = floor_under_zeros(job, grid, notes)
    survey, surface = _stations(job, grid, source, planned, faults, notes)
    if (earth := build_earth(job, grid, floor, surface, faults, notes)) is not None:
        earth = with_shear(earth, job, faults, notes)
        sounded = soundings is not None and len(soundings) > 0
        recorded = source is not None or job.data.path is not None
        notes += marine_warnings(job.model, earth.start.velocity, floor, recorded, sounded)
    return earth, survey


def _soundings(source: Source) -> Real | None:
    return source.soundings if isinstance(source, Recording) else None


def _first_breaks(
    job: Job, earth: Earth, naming: StationLookup, survey: Survey, end: float | None, faults: Faults
) -> tuple[Picks | None, Survey | None]:
    """Return a tomography's picks, or else the traces that are to be picked."""
    if not job.has_tomography or survey.sources.shape[1] != earth.grid.ndim:
        return None, None
    if (table := job.stage[0].picks) is None:
        if end is None and job.data.path is not None:
            faults.add("stage[0].picks", _NO_RECORDS)
        inside = earth.grid.contains(survey.sources), earth.grid.contains(survey.receivers)
        return None, survey.where(inside[0][survey.shot] & inside[1][survey.receiver])
    with faults.at("stage[0].picks"):
        return read_picks(table, naming, survey, end, earth.start.velocity), None
    return None, None


def _position_warnings(
    job: Job, earth: Earth, survey: Survey, source: Source, frequency: float
) -> list[str]:
    wavelength, shortening = earth.start.velocity.min() / frequency, np.zeros(1)
    if isinstance(source, Recording) and not (earth.point_sources or job.estimates_source_type):
        shortening = source.shortening
    return surveys.geometry_warnings(survey, earth.grid, wavelength, shortening)


def _build(
    job: Job, name: str, inverting: bool, source: Source, faults: Faults, sharing: Sharing
) -> Problem:
    notes: list[str] = []
    _check_keys(job, inverting, source, faults)
    recorded = source is not None or job.data.path is not None
    schedule = Schedule(job.stage, batches(job.stage))
    if job.data.path is not None:
        with faults.at("data.path"):
            source = _open_data(job, 2 if job.grid.dy is None else 3, sharing)
            notes += source.notes if isinstance(source, Recording) else []
    if inverting and source is None:
        with faults.at("stage[0].picks"):
            job = with_stations_of_picks(job)
    job = _with_reference(job, notes)
    if isinstance(source, DataFile) and source.point_sources and job.survey.point_sources is None:
        job = with_keys(job, "survey", point_sources=True)  # as parwri has modelled that file
    job = with_models_placed(job, _frame(source), faults, notes)
    planned = not (recorded and (inverting or job.survey.sources is None))
    earth, survey = _placed(job, source, planned, faults, notes)
    recording = source if isinstance(source, Recording) and not planned else None
    naming = None if survey is None else StationLookup(survey, recording, notes)
    signature, true_wavelet = wavelets(job, naming, recorded, faults)

    picks = unpicked = end = None
    if inverting:
        with faults.at("stage.frequencies"):
            _check_frequencies(source, schedule.pairs)
        if isinstance(source, Recording | Records) and job.stage:
            end = check_records(job, source, source.survey, faults, notes)
    if earth is not None and survey is not None and naming is not None:
        if inverting:
            with faults.at("data.exclude" if job.data.weights is None else "data"):
                survey = apply_exclusions(naming, job.data, earth.grid)
            picks, unpicked = _first_breaks(job, earth, naming, survey, end, faults)
        survey = surveys.limit_offsets(survey, job.survey.offsets)
        surveys.check_positions(survey, earth.grid, recorded, faults)
        notes += surveys.broadside_warnings(survey, inverting)
    wells: list[Well] = []
    if earth is not None and inverting:
        wells, earth = read_wells(job, earth, _frame(source), faults, notes)
        if not job.has_tomography:  # or it waits for the tomogram
            check_resolution(job, earth, not recorded, faults, notes)
        check_stages(job, earth, survey, signature, faults, notes)
    faults.raise_any()
    assert earth is not None and survey is not None
    if earth.floor is None and earth.surface is None:
        likely = likely_floor(earth.grid, earth.start.velocity, _soundings(source))
        if not earth.elastic:
            earth = replace(earth, likely_floor=likely)
        elif likely is not None:
            notes.append(f"warning: {_SOLID_SEA} {DISTRUST}")
    notes = list(dict.fromkeys(notes))
    if recorded and inverting and schedule:
        job = job.model_copy(update={"synthetic": type(job.synthetic)()})
        notes += _position_warnings(job, earth, survey, source, schedule.highest)
    source, mixed = source if inverting else None, any(stage.sketch for stage in job.stage)
    dataset = Dataset(name, survey, source, job.data, signature, job.synthetic, true_wavelet, mixed)
    return Problem(job, earth, dataset, schedule, notes, picks, unpicked, wells)


def _monitor(job: Job, name: str, source: Source, faults: Faults, sharing: Sharing) -> Problem:
    assert job.model.baseline is not None
    with faults.at("model.baseline"):
        result, tables, _ = open_finished(Path(job.model.baseline))
        if job.model.baseline_data is not None:
            tables["data"]["path"] = job.model.baseline_data
        old = prepare(tables, inverting=True, sharing=sharing, name="its job")
        _check_frequencies(old.source, needed(batches(job.stage)))
    faults.raise_any()
    job, notes = monitor_job(job, old.job, result, faults)
    new = _build(job, name, True, source, faults, sharing)
    delay = float(result.arrays.get("tomography/delay", 0.0))
    signatures = alike_wavelets(old.signature, new.signature, notes)
    # Any windows lie on the same samples in both surveys, so no shot's own trigger moves them.
    first, dataset = (
        replace(each.dataset, signature=signature, pick_delay=delay)
        for each, signature in zip((old, new), signatures, strict=True)
    )
    baseline = Baseline(first, old.earth, result)
    earth = with_changing_water(new.earth)
    return replace(new, earth=earth, dataset=dataset, notes=notes + new.notes, baseline=baseline)


def prepare(
    job: Path | Mapping[str, Any],
    *,
    inverting: bool,
    settings: Sequence[str] = (),
    source: Source = None,
    sharing: Sharing = unshared,
    name: str = "job",
) -> Problem:
    """Read and check a job file, the job of a result, or tables in memory.

    All faults are reported together. By `sharing`, other ranks may help to read the headers.
    """
    faults = Faults()
    name = str(job) if isinstance(job, Path) else name
    if isinstance(job, Path) and kind_of(job) == "result":
        job = stored_job(job)
    text = read_text(job) if isinstance(job, Path) else ""
    try:
        tree, folder = (parse(text), job.parent) if isinstance(job, Path) else (job, Path())
        valid = validate(tree, folder, settings, faults)
        if inverting and valid.model.baseline is not None:
            return _damped(_monitor(valid, name, source, faults, sharing))
        return _damped(_build(valid, name, inverting, source, faults, sharing))
    except InputError as error:
        raise InputError(*(f"{name}: {fault}" for fault in error.faults)) from None
