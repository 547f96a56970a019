"""One batch: its mesh, its data, and the method that fits them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Complex, Mask
from parwri.errors import closing_together
from parwri.inputs.models.load import load
from parwri.inputs.problem import Problem
from parwri.inversion import choices
from parwri.inversion.fit import Fit, compare
from parwri.job.stage import Stage
from parwri.methods.engine import Engine
from parwri.methods.forward import unit_data
from parwri.methods.frequency import Estimate, Observed
from parwri.methods.fwi.method import FWI, BregmanTV
from parwri.methods.fwi.misfit import Misfit
from parwri.methods.irwri.method import IRWRI
from parwri.methods.irwri.model_step import ComplexStep, ModelStep, Priors, RealStep
from parwri.methods.limits import Limits
from parwri.methods.protocol import Method
from parwri.physics.medium import Medium
from parwri.physics.mesh import Mesh
from parwri.physics.survey import Spectra, Survey
from parwri.planning.cluster import Cluster
from parwri.planning.cost import Workload
from parwri.planning.meshes import full_mesh, matched_mesh
from parwri.priors.decomposed import DecomposedDomain
from parwri.priors.domain import Domain

_PARAMETERS = {"velocity": "m", "attenuation": "alpha"}


def batch_mesh(problem: Problem, number: int) -> Mesh:
    """Matched to the batch's top frequency. The last batch runs on the user's grid."""
    job, earth = problem.job, problem.earth
    if not job.solver.coarsen or number == len(problem.schedule) - 1:
        return full_mesh(job, earth.grid)
    return matched_mesh(job, earth.grid, earth.speeds[0], max(problem.schedule[number].frequencies))


def batch_load(
    problem: Problem, number: int, mesh: Mesh, survey: Survey, offset: float | None = None
) -> Workload:
    """`offset` (m) is where an automatic offset window opens, if there is one."""
    batch = problem.schedule[number]
    stage = problem.job.stage[batch.stage]
    window = choices.offset_window(stage, batch.before, survey.offsets[survey.mask], offset)
    ns, nr = survey.mask.shape
    reuse = 1 if stage.method == "fwi" else stage.reuse
    return Workload(
        mesh,
        len(batch.frequencies),
        min(stage.sketch or ns, ns),
        nr,
        "fwi" if stage.method == "fwi" else "irwri",
        kept=2 * (stage.method == "irwri" or reuse > 1),
        estimating=isinstance(problem.wavelet, str),
        shared=bool(survey.mask.all()) and window is None,
        reuse=reuse,
        off_grid=mesh.sampling(survey.receivers[:64]).nnz > 2 * min(nr, 64),
        decomposed=problem.job.solver.model_step == "decomposed",
    )


def wavelets(problem: Problem, spectra: Spectra) -> list[complex | Estimate]:
    if isinstance(problem.wavelet, str):
        return [problem.wavelet] * len(spectra.frequency)
    return problem.wavelet.spectrum(spectra.omega).tolist()


@dataclass
class BatchRun:
    """Batch `number` of the schedule, from the model `start`. All calls are collective."""

    problem: Problem
    cluster: Cluster
    number: int
    mesh: Mesh
    spectra: Spectra
    start: Medium
    limits: Limits

    def __post_init__(self) -> None:
        problem, grid = self.problem, self.problem.earth.grid
        self.batch = problem.schedule[self.number]
        self.stage: Stage = problem.job.stage[self.batch.stage]
        self.spectra = self.spectra.select(
            [self.spectra.find(f, self.batch.damping) or 0 for f in self.batch.frequencies]
        )
        self._wavelets = wavelets(problem, self.spectra)
        self._far = self.spectra.survey.far(grid)
        self.choices: dict[str, float] = {}  # what was chosen for the batch as a whole
        self._exact: Complex | None = None
        if self.mesh.coarse or self.number == 0:
            full = full_mesh(problem.job, grid)
            self._exact = self.cluster.unit_data(
                problem.earth.acoustics(full, self.start), self.spectra, self.start
            )

    def _begin(self, engine: Engine) -> Observed:
        own = unit_data(engine, self.spectra, self.start)
        # Defect correction: in the batch's first model, a coarse mesh gives the fine grid's data.
        self._correction = np.zeros_like(own) if self._exact is None else self._exact - own
        self.start_fit = compare(
            self.spectra.values, own + self._correction, self._wavelets, self._far
        )
        return Observed(self.spectra, self._wavelets, self._correction)

    def fit(self, engine: Engine, medium: Medium) -> Fit:
        """By a true forward solve."""
        engine.release(keep_plain=True)
        unit = unit_data(engine, self.spectra, medium) + self._correction
        return compare(self.spectra.values, unit, self._wavelets, self._far)

    def _opening_offset(self, retry: bool) -> float | None:
        """Offsets grow on a second try, and in a run's first batch if that is cycle-skipped."""
        survey, stage = self.spectra.survey, self.stage
        if stage.method == "fwi" or self.problem.job.solver.form == "normal":
            return None
        if retry:
            return float(np.quantile(survey.offsets[survey.mask], 0.25))
        if self._exact is None or self.number > 0 or not self.problem.job.run.guard:
            return None
        phase = compare(self.spectra.values, self._exact, self._wavelets, self._far).phase
        return choices.skipping_offset(survey.offsets, phase[np.argmin(self.spectra.frequency)])

    @contextmanager
    def method(self, retry: bool) -> Iterator[tuple[Method, Engine]]:
        problem, stage, survey = self.problem, self.stage, self.spectra.survey
        grid, offset = problem.earth.grid, self._opening_offset(retry)
        size = batch_load(problem, self.number, self.mesh, survey, offset)
        size = replace(size, reuse=1) if retry else size
        offsets = survey.offsets[survey.mask]
        self.window = choices.offset_window(stage, self.batch.before, offsets, offset)
        with self.cluster.engine(size, problem.earth.acoustics(self.mesh, self.start)) as engine:
            observed = self._begin(engine)
            if stage.sketch and stage.sketch < len(survey.sources):
                # Orthonormal mixtures leave white noise white. The batch's number is the seed.
                random = np.random.default_rng(self.number).standard_normal(
                    (len(survey.sources), stage.sketch)
                )
                observed = replace(observed, mixing=np.linalg.qr(random)[0].T)
            if stage.method == "fwi":
                yield self._fwi(engine, observed), engine
                return
            world = self.cluster.world
            domain = (
                DecomposedDomain(grid.spacing, grid.shape, world, problem.earth.rock)
                if size.decomposed
                else Domain(grid.spacing, problem.earth.rock)
            )
            with closing_together(domain.close):
                yield self._irwri(engine, observed, domain, offset is not None, retry), engine

    def _names(self) -> list[str]:
        return [name for key, name in _PARAMETERS.items() if key in self.stage.invert]

    def _fwi(self, engine: Engine, observed: Observed) -> Method:
        stage, grid, bregman = self.stage, self.problem.earth.grid, None
        if table := stage.bregman:
            spatial = 1.0 if table.map is None else load(table.map, grid, "number")
            bregman = BregmanTV(
                table.weight, table.inner, spatial, Domain(grid.spacing, self.problem.earth.rock)
            )
        optimizer = stage.optimizer or (
            "spg" if stage.constraints else "cg" if bregman else "lbfgs"
        )
        return FWI(
            Misfit(engine, observed, stage.balance),
            self.start,
            self._names(),
            self.limits,
            optimizer,
            bregman,
        )

    def _irwri(
        self, engine: Engine, observed: Observed, domain: Domain, skipped: bool, retry: bool
    ) -> Method:
        problem, stage, survey = self.problem, self.stage, self.spectra.survey
        earth = problem.earth
        points = earth.speeds[0] / max(self.batch.frequencies) / min(earth.grid.spacing)
        now = choices.BatchStart(
            self.start.velocity, float(self.start_fit.misfit.min()), points, skipped, retry
        )
        stated = problem.job.data.noise if problem.job.data else None
        settings = choices.iteration_settings(stage, stated, now)
        offsets, window = survey.offsets, self.window

        def mask(iteration: int) -> Mask:
            return survey.mask if window is None else window.mask(offsets, survey.mask, iteration)

        def model_step(noise: float) -> ModelStep:
            first, second = choices.regularizations(stage, earth, noise, now)
            relaxation, world = 1.0 if retry else stage.relaxation, engine.place.world
            priors = Priors(first, second, self.limits, domain, settings.half_steps, relaxation)
            self.choices = {"leak": settings.leak}
            if first.penalty not in ("none", "bounds"):
                self.choices |= {"TV weight": first.weight, "threshold": first.threshold}
            if window is not None:
                self.choices["first offset limit (m)"] = window.start
            if stage.invert == ["complex"]:
                omega = float(self.spectra.omega.real.mean())
                return ComplexStep(world, self.start, priors, omega, "magnitude" in stage.prior)
            return RealStep(world, self.start, priors, self._names())

        return IRWRI(engine, observed, self.start, settings, model_step, mask)
