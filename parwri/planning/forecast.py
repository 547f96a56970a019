"""The cost of a whole run, task by task."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from parwri import tuning
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import angular, needed
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.unknowns import choices, numbers
from parwri.methods.fwi.validated import holds_out
from parwri.physics.combining import combination
from parwri.physics.mesh import Mesh
from parwri.physics.point_sources import wavenumber_sum
from parwri.physics.records import Records
from parwri.physics.survey import Survey
from parwri.planning.cost import Cost, Costs
from parwri.planning.machine import Machine
from parwri.planning.meshes import full_mesh
from parwri.planning.plan import (
    SAMPLE_SHOTS,
    BandPlan,
    BatchPlan,
    measures,
    plan_batches,
    plan_coverage,
    plan_screening,
    probe_frequencies,
    probe_mesh,
    probe_survey,
    report_mesh,
    sample_band,
)
from parwri.planning.planner import Planner
from parwri.planning.tries import FLOODING, IRWRI, judged, kinds_of_try, leg_iterations
from parwri.planning.workload import Workload

_GRADIENTS = 1.1  # for each quasi-Newton step, with its line search
_SCREENING_PASSES = 30  # of C⁻¹ or the like over all traces
_NEIGHBOURS = 2e-5  # s for each trace, of the searches for its neighbours
_FIGURES = 5.0  # s
Pairs = list[tuple[float, float]]


@dataclass
class Forecast:
    """`tasks` are those of `timing.TASKS`, and "reading". Each batch makes all its iterations.

    `loads` are all that the run computes with. `tried`: other ways have a try.
    `known`: the frequencies and meshes at which the start's data have been kept.
    """

    planner: Planner
    machine: Machine
    plans: list[BatchPlan]
    tasks: dict[str, Cost] = field(default_factory=lambda: defaultdict(Cost))
    loads: list[Workload] = field(default_factory=list)
    tried: bool = False
    known: set[tuple[float, float, Mesh]] = field(default_factory=set)

    @property
    def seconds(self) -> float:
        return sum(cost.seconds for cost in self.tasks.values())

    def costs(self, load: Workload) -> Costs:
        self.loads.append(load)
        return self.planner.costs(load, machine=self.machine)

    def modelled(self, earth: Earth, survey: Survey, pairs: Pairs, mesh: Mesh) -> Cost:
        """A model's data at these (frequency, damping) `pairs`."""
        if not pairs:
            return Cost()
        costs = self.costs(Workload.forward(mesh, _solutions(earth, survey, pairs), survey))
        return costs.stations() + costs.modelling()

    def start_data(self, earth: Earth, survey: Survey, pairs: Pairs, *meshes: Mesh) -> Cost:
        """Those of the job's start, which are solved for once."""
        total = Cost()
        for mesh in meshes:
            total += self.modelled(
                earth, survey, [p for p in pairs if (*p, mesh) not in self.known], mesh
            )
            self.known.update((*pair, mesh) for pair in pairs)
        return total


def _solutions(earth: Earth, survey: Survey, pairs: Pairs) -> int:
    """How many 2D or 3D solutions give the data at these (frequency, damping) `pairs`."""
    if not earth.point_sources:
        return len(pairs)
    return len(pairs) * len(wavenumber_sum(survey, earth.grid, angular(pairs), earth.speeds))


class _Batch:
    """Adds what `BatchRun` and the loop do to a `forecast`."""

    def __init__(self, forecast: Forecast, earth: Earth, plan: BatchPlan, survey: Survey) -> None:
        self._forecast, self._earth, self._plan, self._survey = forecast, earth, plan, survey
        self._known: set[tuple[float, ...]] = set()  # as `Bands` keeps the start's data
        self._first = plan.number == 0  # it starts from the job's start
        self._guard = forecast.planner.job.run.guard

    def _opened(self, band: BandPlan, task: str) -> Costs:
        forecast, load = self._forecast, band.workload
        costs = forecast.costs(load)
        forecast.tasks[task] += costs.stations()
        earth, survey, full = self._earth, self._survey, self._plan.full
        corrected, new = (
            load.mesh.coarse or earth.point_sources,
            band.frequencies not in self._known,
        )
        pairs = [(frequency, band.damping) for frequency in band.frequencies]
        if not corrected and self._first and full.grid.ndim == 3:
            forecast.tasks[task] += forecast.start_data(earth, survey, pairs, full)
        elif corrected or new:
            forecast.tasks[task] += costs.modelling()
        if corrected and full.grid.ndim == 3:
            forecast.tasks[task] += forecast.start_data(earth, survey, pairs, full, load.mesh)
        elif corrected and new and self._first:
            forecast.tasks[task] += forecast.start_data(earth, survey, pairs, full)
        elif corrected and new:
            forecast.tasks[task] += forecast.modelled(earth, survey, pairs, full)
        self._known.add(band.frequencies)
        return costs

    def reduced(self, iterations: int) -> None:
        tasks, plan = self._forecast.tasks, self._plan
        holding = plan.stage.runs == "auto" and holds_out(len(self._survey.sources))
        for band in filter(None, (plan.reduced, plan.carried)):
            costs = self._opened(band, "set-up")
            if band.workload.modes.solves:
                tasks["set-up"] += costs.calibration()
            # The first gradient, and one more when the held-out shots rejoin.
            gradients = _GRADIENTS * iterations + 1 + holding
            tasks["steps"] += gradients * costs.iteration() + costs.illumination()
        costs = self._forecast.costs(plan.reduced.workload)
        tasks["judging"] += costs.approaching() if plan.reduced.workload.born else costs.data()

    def extended(self, iterations: int) -> None:
        tasks, band = self._forecast.tasks, self._plan.extended
        if self._first and self._guard and band.frequencies not in self._known:  # is it skipped?
            pairs = [(frequency, band.damping) for frequency in band.frequencies]
            tasks["set-up"] += self._forecast.start_data(
                self._earth, self._survey, pairs, self._plan.full
            )
            self._known.add(band.frequencies)
        costs = self._opened(band, "set-up")
        tasks["set-up"] += costs.calibration()
        tasks["steps"] += iterations * costs.iteration()
        tasks["judging"] += costs.modelling()

    def judged(self, models: int) -> None:
        costs = self._forecast.costs(self._plan.judged.workload)
        self._forecast.tasks["judging"] += models * (costs.stations() + costs.approaching())

    def screened(self, band: BandPlan) -> None:
        costs = self._opened(band, "screening")
        searches = _NEIGHBOURS * self._survey.count / self._forecast.planner.ranks
        work = costs.modes() + _SCREENING_PASSES * costs.weighing() + Cost(0, searches)
        self._forecast.tasks["screening"] += work

    def time_lapse(self) -> None:
        """The baseline is taken to cost as much as the monitor. A false pull takes a gradient."""
        iterations = self._plan.stage.iterations
        for _ in range(2):
            survey = _Batch(self._forecast, self._earth, self._plan, self._survey)
            survey.reduced(iterations + iterations.bit_length() + 1)

    def own_method(self) -> None:
        if self._plan.time_lapse:
            self.time_lapse()
        elif self._plan.stage.runs in ("auto", "fwi"):
            self.reduced(self._plan.stage.iterations)
        else:
            self.extended(self._plan.stage.iterations)

    def going_on(self) -> None:
        """Quasi-Newton steps from another attempt's model."""
        other = _Batch(self._forecast, self._earth, self._plan, self._survey)
        other._first = False
        other.reduced(leg_iterations(self._plan.stage.iterations))

    def tried(self) -> None:
        """Each kind once."""
        kinds, misfits = kinds_of_try(self._plan), len(self._plan.misfits) - 1
        if FLOODING in kinds:
            self.going_on()
            self.judged(1)
            self._forecast.tried = True
        if IRWRI in kinds and self._forecast.planner.fits(self._plan.extended.workload):
            self.extended(leg_iterations(self._plan.stage.iterations))
            self.going_on()
            self.judged(1)
        for _ in range(misfits):
            self.own_method()
            self.judged(1)


def _data(forecast: Forecast, problem: Problem, survey: Survey) -> None:
    source, ranks, machine = problem.source, forecast.planner.ranks, forecast.machine
    if source is None:
        mesh = full_mesh(problem.job, problem.earth.grid, problem.job.synthetic.refine)
        solved = survey.with_fewest_sources()
        count = _solutions(problem.earth, solved, needed(problem.schedule))
        costs = forecast.costs(Workload.forward(mesh, count, solved))
        forecast.tasks["modelling"] += costs.stations() + costs.modelling()
    elif isinstance(source, Recording):
        samples = sum(file.count * file.samples for file in source.files)
        forecast.tasks["reading"] += Cost(0, machine.sample * samples / ranks)
    elif isinstance(source, Records):
        seconds = machine.sample * source.samples.size / ranks
        forecast.tasks["reading"] += Cost(0, seconds)


def _measuring(forecast: Forecast, problem: Problem, number: int, survey: Survey) -> None:
    """Before the batch `number`. The data decide how many steps it takes: these are usual."""
    earth, batch = problem.earth, problem.schedule[number]
    pairs = [(frequency, batch.damping) for frequency in probe_frequencies(batch)]
    unknowns = numbers(problem, pairs[-1][0], not problem.alpha_inverted_before(number))
    tried = list(choices(problem)) if number == 0 else []
    if not (unknowns or tried):
        return
    mesh, whole, survey = (
        probe_mesh(problem, pairs[-1][0]),
        survey,
        probe_survey(survey, earth.grid),
    )
    costs = forecast.costs(Workload.forward(mesh, len(pairs), survey))
    variants = len(unknowns) + tuning.LAYERS
    slopes = costs.modelling() + variants * (costs.stations() + costs.scattering())
    linearizations = 1 + len(tried) + (number == 0)
    task = linearizations * slopes
    summing = earth.point_sources or "point_sources" in tried
    terms = _solutions(replace(earth, point_sources=summing), survey, pairs)
    if summing:
        sums = linearizations if earth.point_sources else 1
        task += sums * forecast.costs(Workload.forward(mesh, terms, survey)).modelling()
    full = full_mesh(problem.job, earth.grid)
    if mesh.coarse and earth.grid.ndim == 3:
        task += forecast.start_data(earth, whole, pairs, full, mesh)
    elif mesh.coarse:  # each way of a choice is corrected once
        usual = terms if earth.point_sources else len(pairs)
        for count in [usual] + [terms if way == "point_sources" else usual for way in tried]:
            task += forecast.costs(Workload.forward(full, count, survey)).modelling()
    forecast.tasks["measuring"] += task


def _report(forecast: Forecast, problem: Problem, survey: Survey) -> None:
    pairs = needed(problem.schedule if problem.job.run.report else problem.schedule[-1:])
    least = min(damping for _, damping in pairs)
    earth, full = problem.earth, full_mesh(problem.job, problem.earth.grid)
    pairs, tasks = [pair for pair in pairs if pair[1] == least], forecast.tasks
    tasks["report"] += forecast.start_data(earth, survey, pairs, full)
    if earth.grid.ndim == 2:
        tasks["report"] += forecast.modelled(earth, survey, pairs, full)
    for pair in pairs if earth.grid.ndim == 3 else ():
        mesh = report_mesh(problem, pair[0])
        if mesh.coarse:
            tasks["report"] += forecast.modelled(earth, survey, [pair], mesh)
        else:
            tasks["report"] += forecast.costs(Workload.forward(mesh, 1, survey)).approaching()
        tasks["report"] += forecast.start_data(earth, survey, [pair], mesh)
    if not problem.job.run.report:
        return
    coverage = forecast.costs(plan_coverage(problem, survey))
    forecast.tasks["report"] += coverage.stations() + coverage.iteration() + coverage.illumination()


def _sample_gather(forecast: Forecast, problem: Problem, survey: Survey) -> None:
    """Its frequencies are counted on the mesh of the highest inverted one."""
    if (band := sample_band(problem)) is None:
        return
    assert isinstance(problem.source, Recording | Records)
    count = len(band.comb(problem.source.duration + band.ringing))
    some = survey.of_shots(slice(0, min(SAMPLE_SHOTS, len(survey.sources)))).trimmed()
    costs = forecast.costs(Workload.forward(probe_mesh(problem, band.high), count, some))
    forecast.tasks["report"] += costs.stations() + costs.modelling()


def forecast_run(
    problem: Problem, planner: Planner, survey: Survey, machine: Machine | None = None
) -> Forecast:
    """For the `survey` after any swap. The first batch makes each kind of try once.

    Its times are for a `machine`, or for the planner's.
    """
    combined = combination(survey, problem.combining_cell)
    fitted = survey if combined is None else combined.survey
    plans = plan_batches(problem, fitted)
    forecast = Forecast(planner, machine or planner.machine, plans)
    _data(forecast, problem, survey)
    if measures(problem, 0):
        _measuring(forecast, problem, 0, survey)
    if problem.screened:
        _Batch(forecast, problem.earth, plans[0], survey).screened(plan_screening(problem, survey))
    known = set(forecast.known)
    if combined is not None:  # the averages have stations of their own
        forecast.known.clear()
    for plan in plans:
        if measures(problem, plan.number) and plan.number.bit_count() == 1:
            _measuring(forecast, problem, plan.number, fitted)
        batch = _Batch(forecast, problem.earth, plan, fitted)
        batch.own_method()
        if plan.number == 0 and judged(plan):
            batch.tried()
        if plan.stage.runs == "auto" and judged(plan):
            batch.judged(2)  # against its start
    if combined is not None:
        forecast.known = known - forecast.known
    _report(forecast, problem, survey)
    _sample_gather(forecast, problem, survey)
    if problem.job.run.figures:
        forecast.tasks["report"] += Cost(0, _FIGURES)
    return forecast
