"""A finished run's result, with a quality report that needs no true model."""

import numpy as np

from parwri.arrays import Array
from parwri.inputs.problem import Problem
from parwri.inversion.batch import wavelets
from parwri.inversion.fit import compare
from parwri.inversion.progress import Progress
from parwri.physics.attenuation import LAWS
from parwri.physics.medium import Medium
from parwri.physics.survey import Spectra
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import full_mesh
from parwri.result import Result


def _report(
    problem: Problem, cluster: Cluster, spectra: Spectra, final: Medium, swapped: bool
) -> dict[str, Array]:
    """Misfit (nf,) and phase residuals (nf, ns, nr) of the start and the result, by true solves."""
    earth = problem.earth
    spectra = spectra.select(np.flatnonzero(spectra.damping == spectra.damping.min()).tolist())
    mesh, far = full_mesh(problem.job, earth.grid), spectra.survey.far(earth.grid)
    arrays: dict[str, Array] = {"fit/frequency": spectra.frequency}
    for name, medium in (("start", earth.start), ("result", final)):
        unit = cluster.unit_data(earth.acoustics(mesh, medium), spectra, medium)
        fit = compare(spectra.values, unit, wavelets(problem, spectra), far)
        arrays[f"fit/{name}_misfit"] = fit.misfit
        arrays[f"fit/{name}_phase"] = (fit.phase.swapaxes(1, 2) if swapped else fit.phase).astype(
            np.float32
        )
    return arrays


def _kept(problem: Problem, progress: Progress, sources: int) -> dict[str, Array]:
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
        arrays["wavelet/values"] = np.array(
            [w if problem.wavelet == "each" else np.full(sources, w[0]) for _, w in estimates]
        )
    if "complex/frequency" in kept:
        slowness, frequency = kept["complex/squared_slowness"], kept["complex/frequency"]
        arrays |= {"complex/squared_slowness": slowness, "complex/frequency": frequency}
        for name, law in LAWS.items():
            m, alpha = law(2 * np.pi * problem.job.model.reference_frequency).extract(
                slowness, 2 * np.pi * float(frequency)
            )
            arrays |= {f"complex/{name}/velocity": m**-0.5, f"complex/{name}/alpha": alpha}
    return arrays


def conclude(
    problem: Problem, cluster: Cluster, spectra: Spectra, progress: Progress, swapped: bool
) -> Result:
    """Collective. `swapped` says that `spectra` are the reciprocal survey's."""
    earth, final = problem.earth, progress.medium
    survey = spectra.survey.swapped() if swapped else spectra.survey
    arrays = {"survey/sources": survey.sources, "survey/receivers": survey.receivers}
    for name, medium in (("start", earth.start), ("true", earth.true)):
        if medium is not None:
            arrays[f"{name}/velocity"] = medium.velocity
            arrays |= {} if medium.alpha is None else {f"{name}/alpha": medium.alpha}
    if (density := earth.density_in(final)) is not None:
        arrays["density"] = density
    if earth.floor is not None:
        arrays["sea_floor"] = earth.floor.depth
    arrays |= _kept(problem, progress, len(survey.sources))
    if problem.job.run.report:
        arrays |= _report(problem, cluster, spectra, final, swapped)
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
        arrays,
    )
