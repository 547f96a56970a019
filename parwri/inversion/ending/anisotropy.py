"""Whether the job's start asks for an anisotropy that the job does not state.

The result cannot tell, since wrong velocities fit such data as well as the right ones do.
"""

import math
from dataclasses import dataclass, replace

from parwri import tuning
from parwri.inputs.problem import Problem
from parwri.inputs.setting import water_of
from parwri.inversion.batches.band import Bands
from parwri.inversion.batches.validation import Validation
from parwri.methods.gain import Gain
from parwri.physics.acoustics import Thomsen
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import Meshes
from parwri.planning.plan import plan_anisotropy, probe_survey

# Sediments seldom have more. Less would speed the waves up by no more than any start may be off.
_EPSILONS = (0.1, 0.15, 0.2)


@dataclass(frozen=True)
class Anisotropy:
    """With this constant `epsilon` = δ in the rock, the start's misfit falls by this `share`."""

    epsilon: float
    share: float


def likely_anisotropy(
    problem: Problem, cluster: Cluster, spectra: Spectra, final: Medium
) -> Anisotropy | None:
    """Return the constant ε that fits the start far better than none does, if any. Collective.

    Its gain is set against that of the `final` model, so that noise does not hide it.
    """
    earth, rock = problem.earth, ~water_of(problem)
    band = plan_anisotropy(problem, spectra.survey)
    # The anisotropic operator reaches two nodes each way.
    cluster = replace(cluster, planner=replace(cluster.planner, width=2))
    if band is None or not cluster.planner.fits(band.workload):
        return None
    some = spectra.select([spectra.row(*band.pairs[0])])
    some = some.onto(probe_survey(spectra.survey, earth.grid))
    full = Meshes.of(problem.job, earth).full

    def validation(thomsen: Thomsen | None) -> Validation:
        assumed = replace(earth, thomsen=thomsen)
        bands = Bands(cluster, assumed, some, problem.signature, full, earth.start)
        return Validation(bands, band, earth.limits, None)

    isotropic, best, most = validation(None), 0.0, Gain(0.0, 0.0)
    for epsilon in _EPSILONS:
        costs = validation(Thomsen(epsilon * rock, epsilon * rock)).costs(earth.start)
        gain = isotropic.compare(isotropic.costs(earth.start), costs)
        if gain.mean <= most.mean:
            break
        best, most = epsilon, gain
    if not most.wins:
        return None
    share = 1 - math.exp(-most.mean)
    inverted = 1 - math.exp(-isotropic.gain(earth.start, final).mean)
    return Anisotropy(best, share) if share > tuning.ANISOTROPY_GAIN * inverted else None
