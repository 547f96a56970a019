"""The start and the result against the data, by true forward solves on the user's grid.

In 3D, the result's lower frequencies are solved on their corrected meshes.
"""

import numpy as np

from parwri.arrays import Array, Complex, Mask, Real, State
from parwri.inputs.problem import Problem
from parwri.inversion.batches.band import phases_alone
from parwri.inversion.batches.defect import start_defect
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
from parwri.planning.plan import plan_coverage, report_mesh

_SHOWN = 300  # traces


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


def _unit_data(problem: Problem, cluster: Cluster, spectra: Spectra, medium: Medium) -> Complex:
    earth, full = problem.earth, full_mesh(problem.job, problem.earth.grid)
    if medium is earth.start or earth.grid.ndim == 2:
        acoustics, keep = earth.acoustics(full, medium), medium is earth.start
        return cluster.unit_data(acoustics, spectra, medium, earth.point_sources, keep)
    data = np.zeros_like(spectra.values)
    for row in reversed(range(len(data))):  # the last batch may have left its factors
        one, mesh = spectra.select([row]), report_mesh(problem, spectra.frequency[row])
        data[row] = cluster.unit_data(earth.acoustics(mesh, medium), one, medium, passing=True)[0]
        if mesh.coarse:
            data[row] += start_defect(cluster, earth, one, mesh, full)[0]
    return data


def _gather(spectra: Spectra, predicted: Complex, far: Mask) -> dict[str, Array]:
    """The middle one of the fuller gathers, as far as a figure can show it. Collective."""
    sizes = spectra.joined(spectra.sums(far))
    full = np.flatnonzero(sizes >= np.median(sizes))
    traces = np.flatnonzero(far & (spectra.listed.shot == full[len(full) // 2]))
    traces = traces[max(len(traces) - _SHOWN, 0) // 2 :][:_SHOWN]
    found = {"recorded": spectra.values, "predicted": predicted}
    return {f"gather/{name}_spectra": spectra.joined(x[:, traces]) for name, x in found.items()}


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
    far = spectra.far(earth.grid, earth.point_sources)
    places = spectra.local.places_in(listed)
    shown = places >= 0
    places = spectra.joined(places[shown])
    arrays: dict[str, Array] = {"fit/frequency": spectra.frequency}
    # The result comes first, while the last batch's factors are there.
    units = {"result": _unit_data(problem, cluster, spectra, final)}
    units["start"] = _unit_data(problem, cluster, spectra, earth.start)
    predicted, observed = {}, Observed(spectra, problem.signature, equalized=problem.ends_early)
    for name in ("start", "result"):
        unit = units[name]
        if phase_only and name == "start":
            observed = phases_alone(observed, unit)
            spectra = observed.spectra if observed.equalized else spectra
        fit = compare(observed.spectra, unit, observed.signature, far, phase_only)
        phase = np.full((len(spectra.frequency), listed.count), np.nan, np.float32)
        phase[:, places] = spectra.joined(fit.phase[:, shown].astype(np.float32))
        arrays |= {f"fit/{name}_misfit": fit.misfit, f"traces/{name}_phase": phase}
        predicted[name] = fit.predicted
        if phase_only:
            predicted[name] = np.abs(spectra.values) * np.exp(1j * np.angle(fit.predicted))
    arrays |= _gather(spectra, predicted["result"], far)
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
