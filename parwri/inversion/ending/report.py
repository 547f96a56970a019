"""The start and the result against the data, by true forward solves on the user's grid."""

import numpy as np

from parwri.arrays import Array, Real, State
from parwri.inputs.problem import Problem
from parwri.inversion.batches.band import phases_alone
from parwri.inversion.batches.fit import compare
from parwri.inversion.ending.evidence import Evidence, weigh
from parwri.methods.frequency import Observed
from parwri.methods.fwi.metric import Metric
from parwri.methods.fwi.misfit import Misfit
from parwri.methods.signature import Signature
from parwri.physics.combining import scaled_noise
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.physics.stand_in import StandIn
from parwri.physics.survey import Survey
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import full_mesh
from parwri.planning.plan import plan_coverage


def noise_variances(
    problem: Problem, spectra: Spectra, kept: State, noise_left: float
) -> Real | None:
    """(nf,): of one trace, from the stated level or from those that the batches have `kept`.

    Those are of averaged traces, which have `noise_left`, and for point sources of scaled ones.
    """
    earth, stated, gains = problem.earth, problem.job.data.noise, np.ones(spectra.values.shape)
    if stated is not None:
        levels = np.full(len(spectra.frequency), stated)
    else:
        measured = [kept.get(f"noise/{float(f)!r}") for f in spectra.frequency]
        if all(level is None for level in measured):
            return None
        levels = np.array([scaled_noise(float(x or 0), 1 / noise_left) for x in measured])
        if earth.point_sources:
            stand_in = StandIn.of(earth.grid, earth.start.velocity)
            gains = np.abs(stand_in.scales(spectra.omega, spectra.local)) ** -2
    gains = gains * spectra.far(earth.grid, earth.point_sources)
    sums = [np.sum(gains * np.abs(spectra.values) ** 2, axis=1), gains.sum(axis=1)]
    energy, count = spectra.ranks.sum(np.array(sums))
    return levels**2 * energy / count


def fits(
    problem: Problem,
    cluster: Cluster,
    spectra: Spectra,
    variances: Real | None,
    phase_only: bool,
    listed: Survey,
    final: Medium,
) -> tuple[dict[str, Array], Evidence]:
    """The start's and the result's misfits, and their phase residuals at the `listed` traces."""
    earth = problem.earth
    mesh, far = full_mesh(problem.job, earth.grid), spectra.far(earth.grid, earth.point_sources)
    places = spectra.survey.places_in(listed)
    arrays: dict[str, Array] = {"fit/frequency": spectra.frequency}
    predicted, observed = {}, Observed(spectra, problem.signature, equalized=problem.ends_early)
    for name, medium in (("start", earth.start), ("result", final)):
        acoustics = earth.acoustics(mesh, medium)
        unit = cluster.unit_data(acoustics, spectra, medium, earth.point_sources)
        if phase_only and name == "start":
            observed = phases_alone(observed, unit)
            spectra = observed.spectra if observed.equalized else spectra
        fit = compare(observed.spectra, unit, observed.signature, far, phase_only)
        phase = np.full((len(spectra.frequency), listed.count), np.nan, np.float32)
        phase[:, places] = spectra.joined(fit.phase.astype(np.float32))
        arrays |= {f"fit/{name}_misfit": fit.misfit, f"traces/{name}_phase": phase}
        predicted[name] = fit.predicted
        if phase_only:
            predicted[name] = np.abs(spectra.values) * np.exp(1j * np.angle(fit.predicted))
    return arrays, weigh(spectra, far, predicted["start"], predicted["result"], variances)


def coverage(problem: Problem, cluster: Cluster, spectra: Spectra, final: Medium) -> Real:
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
