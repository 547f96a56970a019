"""The cost of a whole run, task by task."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from parwri import tuning
from parwri.earth.mesh import Mesh
from parwri.estimation.parameters import choices, numbers
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import angular, needed
from parwri.methods.descent import holds_out
from parwri.planning.cost import Cost, CostModel
from parwri.planning.machine import Machine
from parwri.planning.meshes import Meshes, full_mesh
from parwri.planning.plan import (
    IRWRI,
    SAMPLE_SHOTS,
    BandPlan,
    BandPlanner,
    BatchPlan,
    measures,
    plan_anisotropy,
    plan_batches,
    plan_coverage,
    plan_screening,
    probe_frequencies,
    probe_survey,
    sample_band,
    strategies_of,
)
from parwri.planning.planner import Planner
from parwri.planning.workload import Workload
from parwri.simulation.point_sources import wavenumber_sum
from parwri.survey.combining import combination
from parwri.survey.geometry import Survey

_GRADIENTS = 1.1  # for each quasi-Newton step, with its line search
_SCREENING_PASSES = 30  # of C⁻¹ or the like over all traces
_NEIGHBOURS = 2e-5  # s for each trace, of the searches for its neighbours
_FIGURES = 5.0  # s
Pairs = list[tuple[float, float]]


@dataclass
class Forecast:
    """`tasks` are those of `timing.TASKS`, and "reading". Each batch makes all its iterations.

    `loads` are all that the run computes with.
    `known`: the frequencies and meshes at which the start's data have been kept.
    `guard` is the job's key.
    """

    planner: Planner
    machine: Machine
    plans: list[BatchPlan]
    guard: bool
    tasks: dict[str, Cost] = field(default_factory=lambda: defaultdict(Cost))
    loads: list[Workload] = field(default_factory=list)
    known: set[tuple[float, float, Mesh]] = field(default_factory=set)

    @property
    def seconds(self) -> float:
        return sum(cost.seconds for cost in self.tasks.values())

    def costs(self, load: Workload) -> CostModel:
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
            new = [pair for pair in pairs if (*pair, mesh) not in self.known]
            total += self.modelled(earth, survey, new, mesh)
            self.known.update((*pair, mesh) for pair in pairs)
        return total


def _solutions(earth: Earth, survey: Survey, pairs: Pairs) -> int:
    """How many 2D or 3D solutions give the data at these (frequency, damping) `pairs`."""
    if not earth.point_sources:
        return len(pairs)
    return len(pairs) * len(wavenumber_sum(survey, earth.grid, angular(pairs), earth.speeds))


@dataclass
class _Batch:
    """Adds what `BatchRun` and the loop do to a `forecast`. `at_start`: from the job's start.

    exact: the bands whose first model has had its data solved for, as `Bands` keeps them.
    """

    forecast: Forecast
    earth: Earth
    plan: BatchPlan
    survey: Survey
    at_start: bool
    exact: set[tuple[float, ...]] = field(default_factory=set)

    def _start_data(self, band: BandPlan, *meshes: Mesh) -> Cost:
        return self.forecast.start_data(self.earth, self.survey, band.pairs, *meshes)

    def _opened(self, band: BandPlan, task: str) -> CostModel:
        """As `Bands.open`."""
        mesh, full, costs = band.workload.mesh, self.plan.full, self.forecast.costs(band.workload)
        cost, new = costs.stations(), band.frequencies not in self.exact
        if mesh.coarse or self.earth.point_sources:  # its data are corrected
            cost += costs.modelling()
            if full.grid.ndim == 3:
                cost += self._start_data(band, full, mesh)
            elif new and self.at_start:
                cost += self._start_data(band, full)
            elif new:
                cost += self.forecast.modelled(self.earth, self.survey, band.pairs, full)
        elif self.at_start and full.grid.ndim == 3:
            cost += self._start_data(band, full)
        elif new:
            cost += costs.modelling()
        self.forecast.tasks[task] += cost
        self.exact.add(band.frequencies)
        return costs

    def reduced(self, iterations: int) -> None:
        tasks, plan = self.forecast.tasks, self.plan
        holding = plan.stage.runs == "auto" and holds_out(len(self.survey.sources))
        for band in filter(None, (plan.reduced, plan.carried)):
            costs = self._opened(band, "set-up")
            if band.workload.modes.solves:
                tasks["set-up"] += costs.calibration()
            # The first gradient, and one more when the held-out shots rejoin.
            gradients = _GRADIENTS * iterations + (2 if holding else 1)
            tasks["steps"] += gradients * costs.iteration() + costs.illumination()
        costs = self.forecast.costs(plan.reduced.workload)
        tasks["judging"] += costs.approaching() if plan.reduced.workload.born else costs.data()

    def extended(self, iterations: int) -> None:
        tasks, band = self.forecast.tasks, self.plan.extended
        if self.at_start and self.forecast.guard and band.frequencies not in self.exact:
            tasks["set-up"] += self._start_data(band, self.plan.full)  # to see if it is skipped
            self.exact.add(band.frequencies)
        costs = self._opened(band, "set-up")
        tasks["set-up"] += costs.calibration()
        tasks["steps"] += iterations * costs.iteration()
        tasks["judging"] += costs.modelling()

    def validated(self, band: BandPlan) -> None:
        """The batch's model is compared with its start."""
        costs = self.forecast.costs(band.workload)
        self.forecast.tasks["judging"] += 2 * (costs.stations() + costs.approaching())

    def screened(self, band: BandPlan) -> None:
        costs = self._opened(band, "screening")
        searches = _NEIGHBOURS * self.survey.count / self.forecast.planner.ranks
        work = costs.modes() + _SCREENING_PASSES * costs.weighing() + Cost(0, searches)
        self.forecast.tasks["screening"] += work

    def time_lapse(self) -> None:
        """The baseline is taken to cost as much as the monitor. False gradients come on top."""
        iterations = self.plan.stage.iterations
        for _ in range(2):
            replace(self, exact=set()).reduced(iterations + iterations.bit_length() + 1)

    def own_method(self) -> None:
        if self.plan.time_lapse:
            self.time_lapse()
        elif self.plan.stage.runs in ("auto", "fwi"):
            self.reduced(self.plan.stage.iterations)
        else:
            self.extended(self.plan.stage.iterations)

    def strategies(self) -> None:
        """The data decide whether they run, so only their memory is counted."""
        plan = self.plan.lower or self.plan
        if IRWRI in strategies_of(plan) and self.forecast.planner.fits(plan.extended.workload):
            self.forecast.loads.append(plan.extended.workload)


def _data(forecast: Forecast, problem: Problem, survey: Survey) -> None:
    if problem.source is None:
        mesh = full_mesh(problem.job, problem.earth.grid, problem.job.synthetic.refine)
        solved = survey.with_fewest_sources()
        forecast.tasks["modelling"] += forecast.modelled(problem.earth, solved, problem.pairs, mesh)
    elif problem.records is not None:
        seconds = forecast.machine.sample * problem.records.sample_count / forecast.planner.ranks
        forecast.tasks["reading"] += Cost(0, seconds)


def _measuring(forecast: Forecast, problem: Problem, number: int, survey: Survey) -> None:
    """Before the batch `number`. The data decide how many steps it takes: these are usual."""
    earth, batch = problem.earth, problem.schedule[number]
    pairs = [(frequency, batch.damping) for frequency in probe_frequencies(batch)]
    unknowns = numbers(problem, pairs[-1][0], not problem.alpha_inverted_before(number))
    tried = list(choices(problem)) if number == 0 else []
    if not (unknowns or tried):
        return
    meshes, probed = Meshes.of(problem.job, earth), probe_survey(survey, earth.grid)
    mesh = meshes.allowed(pairs[-1][0])

    def costs(mesh: Mesh, solutions: int) -> CostModel:
        return forecast.costs(Workload.forward(mesh, solutions, probed))

    own, variants = costs(mesh, len(pairs)), len(unknowns) + tuning.LAYERS
    linearizations = 2 + len(tried) if number == 0 else 1
    task = linearizations * (own.modelling() + variants * (own.stations() + own.scattering()))
    summing = earth.point_sources or "point_sources" in tried
    terms = _solutions(replace(earth, point_sources=summing), probed, pairs)
    if summing:
        task += (linearizations if earth.point_sources else 1) * costs(mesh, terms).modelling()
    if mesh.coarse and earth.grid.ndim == 3:
        task += forecast.start_data(earth, survey, pairs, meshes.full, mesh)
    elif mesh.coarse:  # each way of a choice is corrected once
        usual = terms if earth.point_sources else len(pairs)
        for count in [usual] + [terms if way == "point_sources" else usual for way in tried]:
            task += costs(meshes.full, count).modelling()
    forecast.tasks["measuring"] += task


def _report(forecast: Forecast, problem: Problem, survey: Survey) -> None:
    earth, last, run = problem.earth, problem.schedule[-1], problem.job.run
    meshes, pairs = Meshes.of(problem.job, earth), problem.pairs if run.report else needed([last])
    least = min(damping for _, damping in pairs)
    pairs = [pair for pair in pairs if pair[1] == least]
    cost = forecast.start_data(earth, survey, pairs, meshes.full)
    if earth.grid.ndim == 2:
        cost += forecast.modelled(earth, survey, pairs, meshes.full)
    else:
        for pair in pairs:
            mesh = meshes.reported(pair[0], last)
            costs = forecast.costs(Workload.forward(mesh, 1, survey))
            cost += costs.stations() + costs.modelling() if mesh.coarse else costs.approaching()
            cost += forecast.start_data(earth, survey, [pair], mesh)
    if run.report:
        costs = forecast.costs(plan_coverage(meshes, survey, problem.pairs[0][0]))
        cost += costs.stations() + costs.iteration() + costs.illumination()
    if test := plan_anisotropy(problem, survey):  # the start with no ε, and with the first
        costs = forecast.costs(test.workload)
        forecast.tasks["judging"] += 2 * (costs.stations() + costs.modelling())
    band, records = sample_band(problem), problem.records
    if band and records:  # the gather's frequencies are counted on the mesh of the highest one
        count = len(band.comb(records.duration + band.ringing))
        some = survey.of_shots(slice(0, min(SAMPLE_SHOTS, len(survey.sources)))).trimmed()
        costs = forecast.costs(Workload.forward(meshes.allowed(band.high), count, some))
        cost += costs.stations() + costs.modelling()
    forecast.tasks["report"] += cost + Cost(0, _FIGURES if run.figures else 0)


def forecast_run(
    problem: Problem, planner: Planner, survey: Survey, machine: Machine | None = None
) -> Forecast:
    """For the `survey` after any swap. No strategy is taken to be needed.

    Its times are for a `machine`, or for the planner's.
    """
    combined = combination(survey, problem.combining_cell)
    fitted = survey if combined is None else combined.survey
    plans = plan_batches(problem, fitted)
    forecast = Forecast(planner, machine or planner.machine, plans, problem.job.run.guard)
    _data(forecast, problem, survey)
    if measures(problem, 0):
        _measuring(forecast, problem, 0, survey)
    if problem.screened:
        band = plan_screening(BandPlanner.of(problem, survey), problem.pairs)
        _Batch(forecast, problem.earth, plans[0], survey, at_start=True).screened(band)
    known = set(forecast.known)
    if combined is not None:  # the averages have stations of their own
        forecast.known.clear()
    for plan in plans:
        if measures(problem, plan.number) and plan.number.bit_count() == 1:
            _measuring(forecast, problem, plan.number, fitted)
        batch = _Batch(forecast, problem.earth, plan, fitted, at_start=plan.number == 0)
        batch.own_method()
        if plan.number == 0:
            batch.strategies()
        if plan.stage.runs == "auto" and plan.validation:
            batch.validated(plan.validation)
    if combined is not None:
        forecast.known = known - forecast.known
    _report(forecast, problem, survey)
    return forecast
