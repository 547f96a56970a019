"""A finished run's result, with a quality report that needs no true model."""

from dataclasses import asdict, replace

import numpy as np

from parwri.arrays import Array, Real, complex_median
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.setting import Setting, settled
from parwri.inversion.batches import guard
from parwri.inversion.batches.band import phases_alone
from parwri.inversion.batches.fit import compare
from parwri.inversion.data.edits import Edits
from parwri.inversion.data.preparation import PreparedData
from parwri.inversion.ending.verdict import Evidence, judge, trace_statistics
from parwri.inversion.restart.progress import Progress
from parwri.methods.frequency import Observed
from parwri.methods.fwi.metric import Metric
from parwri.methods.fwi.misfit import Misfit
from parwri.methods.signature import Signature
from parwri.physics.attenuation import LAWS
from parwri.physics.combining import scaled_noise
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.physics.survey import Survey
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import full_mesh
from parwri.planning.plan import misfit_for, plan_coverage
from parwri.result import Result, with_tables


def _report(
    problem: Problem,
    cluster: Cluster,
    spectra: Spectra,
    final: Medium,
    noise: float,
    phase_only: bool,
    listed: Survey,
) -> tuple[dict[str, Array], Evidence]:
    """The start's and the result's misfits, and their phase residuals at the `listed` traces."""
    earth, spectra = problem.earth, spectra.least_damped()
    mesh, far = full_mesh(problem.job, earth.grid), spectra.far(earth.grid, earth.point_sources)
    places = spectra.survey.places_in(listed)
    arrays: dict[str, Array] = {"fit/frequency": spectra.frequency}
    overall, observed = [], Observed(spectra, problem.signature)
    for name, medium in (("start", earth.start), ("result", final)):
        acoustics = earth.acoustics(mesh, medium)
        unit = cluster.unit_data(acoustics, spectra, medium, earth.point_sources)
        if phase_only and name == "start":
            observed = phases_alone(observed, unit)
        fit = compare(observed.spectra, unit, observed.signature, far, phase_only)
        phase = np.full((len(spectra.frequency), listed.count), np.nan, np.float32)
        phase[:, places] = spectra.joined(fit.phase.astype(np.float32))
        arrays |= {f"fit/{name}_misfit": fit.misfit, f"traces/{name}_phase": phase}
        overall.append(fit.overall)
    traces = trace_statistics(observed.spectra, fit.predicted, far, noise)
    return arrays, Evidence(overall[0], overall[1], noise, *traces)


def _coverage(problem: Problem, cluster: Cluster, spectra: Spectra, final: Medium) -> Real:
    """How strongly the lowest frequency's data answer to a change at each node, from 0 to 1."""
    earth, spectra = problem.earth, spectra.select([int(spectra.frequency.argmin())])
    load = plan_coverage(problem, spectra.survey)
    with cluster.engine(load, earth.acoustics(load.mesh, final)) as engine:
        # Each shot's own wavelet is its true strength, whatever the job assumes.
        slices = Observed(spectra, Signature("each")).slices(engine)
        metrics = [Metric(freq, final, False, False, None) for freq in slices]
        misfit = Misfit(cluster.world, slices, metrics, True, earth.limits.free)
        curvature = misfit(final, ["m"], curvature=True)[2]
    assert curvature is not None
    answer = np.sqrt(curvature[0]) * final.m * earth.limits.free
    return np.minimum(answer / (np.quantile(answer[earth.limits.free], 0.9) or 1.0), 1)


def _lacking(problem: Problem) -> tuple[str, ...]:
    if problem.source is None or problem.earth.speeds[0] > 1e5:  # radar has no density
        return ()
    earth, surface = problem.earth, problem.job.grid.reflecting
    absent = {
        "model.density": earth.density is None and not earth.contrast,
        "grid.free_surface": earth.floor is not None and not surface,
    }
    return tuple(key for key, holds in absent.items() if holds)


def _kept(problem: Problem, progress: Progress, survey: Survey) -> dict[str, Array]:
    kept, arrays = progress.kept, {}
    for name in ("velocity", "alpha"):
        series = [kept.get(f"snapshots/{name}/{n}") for n in range(progress.batch)]
        if series[-1] is not None:  # attenuation may have come in with an added stage
            arrays[f"snapshots/{name}"] = np.array(
                [0 * series[-1] if x is None else x for x in series]
            )
    if estimates := sorted(
        (float(k.partition("/")[2]), w) for k, w in kept.items() if k.startswith("wavelets/")
    ):
        arrays["wavelet/frequency"] = np.array([f for f, _ in estimates])
        values = np.array([w for _, w in estimates])[:, np.argsort(survey.labels[0])]
        own = problem.signature.per_shot
        if own and survey.reciprocal:  # it is the receivers that differ
            arrays["wavelet/receiver_values"] = values
        if survey.reciprocal or not own:
            values = np.tile(complex_median(values)[:, None], survey.shape[survey.reciprocal])
        arrays["wavelet/values"] = values
    if "complex/frequency" in kept:
        slowness, frequency = kept["complex/squared_slowness"], kept["complex/frequency"]
        arrays |= {"complex/squared_slowness": slowness, "complex/frequency": frequency}
        for name, law in LAWS.items():
            m, alpha = law(2 * np.pi * problem.job.model.reference_frequency).extract(
                slowness, 2 * np.pi * float(frequency)
            )
            arrays |= {f"complex/{name}/velocity": m**-0.5, f"complex/{name}/alpha": alpha}
    return arrays


def earth_arrays(earth: Earth, survey: Survey, final: Medium) -> dict[str, Array]:
    """What a result keeps of the job."""
    arrays: dict[str, Array | None] = {
        "survey/sources": survey.sources,
        "survey/receivers": survey.receivers,
        "density": earth.density_in(final),
        "fixed": None if earth.limits.free.all() else ~earth.limits.free,
        "air": earth.air,
    }
    for name, medium in (("start", earth.start), ("true", earth.true)):
        if medium is not None:
            arrays |= {f"{name}/velocity": medium.velocity, f"{name}/alpha": medium.alpha}
    for name, line in (("sea_floor", earth.floor), ("surface", earth.surface)):
        arrays[name] = None if line is None else line.depth
    if earth.thomsen is not None:
        arrays |= {"epsilon": earth.thomsen.epsilon, "delta": earth.thomsen.delta}
    return {name: array for name, array in arrays.items() if array is not None}


def _setting_arrays(setting: Setting) -> dict[str, Array]:
    values = {name: x for name, x in asdict(setting).items() if x is not None}
    return {f"setting/{name}": np.array(x) for name, x in values.items()}


def _edited(edits: Edits, listed: Survey) -> dict[str, Array]:
    """What conditioning did, for the stations and the `listed` traces as they were recorded."""
    survey = edits.survey
    factors = [
        edits.source_factors[np.argsort(survey.labels[0])],
        edits.receiver_factors[np.argsort(survey.labels[1])],
    ]
    if survey.reciprocal:
        factors.reverse()
    return {
        "traces/used": edits.used[listed.places_in(survey)],
        "survey/source_factors": factors[0],
        "survey/receiver_factors": factors[1],
    }


def conclude(
    data: PreparedData, cluster: Cluster, progress: Progress, warnings: list[str]
) -> Result:
    """Collective. `warnings` are those from before the first batch."""
    setting = progress.measurement.setting
    problem, spectra, edits = settled(data.problem, setting), data.spectra, data.edits
    earth, final = problem.earth, progress.medium
    listed = edits.survey.as_recorded()
    start = data.problem.earth.start  # the job's own
    if start.alpha is None and final.alpha is not None:
        start = replace(start, alpha=np.zeros(earth.grid.shape))
    arrays = earth_arrays(replace(earth, start=start), listed, final)
    if problem.measured:
        arrays |= _setting_arrays(setting)
    arrays |= {"traces/source": listed.shot, "traces/receiver": listed.receiver}
    arrays |= _kept(problem, progress, spectra.survey)
    if problem.source is not None:
        arrays |= _edited(edits, listed)
    phase_only = misfit_for(problem, problem.job.stage[problem.schedule[-1].stage]) == "phase"
    noise = float(np.median([row.get("noise", 0.0) for row in progress.batches]))
    evidence = Evidence(progress.batches[0]["start_misfit"], progress.batches[-1]["misfit"], noise)
    if problem.job.run.report:
        noise = scaled_noise(noise, 1 / data.noise_left)  # the report is of the traces themselves
        report, evidence = _report(problem, cluster, spectra, final, noise, phase_only, listed)
        arrays |= report | {"coverage": _coverage(problem, cluster, spectra, final)}
    sunk = guard.sunk(earth.start, final, earth.limits)
    verdict, alarming = judge(
        replace(evidence, sunk=sunk, lacking=_lacking(problem), phase_only=phase_only)
    )
    dropped = all(row["stop"].startswith("dropped") for row in progress.batches)
    # The power's rounding must not take a velocity past its bound.
    velocity = np.clip(final.velocity, *earth.limits.velocity)
    history, batches = cluster.world.broadcast((progress.history, progress.batches))
    status = "diverged" if dropped else "finished"
    return Result(
        velocity,
        final.alpha,
        earth.grid.spacing,
        earth.grid.origin,
        status,
        history,
        batches,
        with_tables(arrays),
        verdict,
        [*warnings, *progress.warnings, *[verdict] * alarming],
    )
