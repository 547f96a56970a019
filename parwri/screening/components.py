"""Hydrophones and geophones are seldom recorded in units that agree, or with one polarity."""

from dataclasses import replace

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Index, Real, rounded
from parwri.inputs.earth import Earth
from parwri.planning.cluster import Cluster
from parwri.planning.plan import probe_survey
from parwri.result import Log
from parwri.screening.conditioning import Edits
from parwri.survey.gathers import Spectra
from parwri.survey.sensors import COMPONENTS


def _factor(data: Complex, unit: Complex, own: tuple[Index, Index], shot: Index) -> float:
    """Return the factor that brings one component's traces into line with another's.

    `own` lists the traces of the other and of the one. `shot` is each trace's real shot.
    """
    count, sizes, phases = int(shot.max()) + 1, [], []
    for traces in own:
        ratios = data[traces] / unit[traces]
        numbers = np.bincount(shot[traces], minlength=count)
        logarithms = np.bincount(shot[traces], np.log(np.abs(ratios)), count)
        sizes.append(logarithms / np.where(numbers > 0, numbers, np.nan))
        summed = np.zeros(count, complex)
        np.add.at(summed, shot[traces], ratios / np.abs(ratios))
        phases.append(summed)
    if not (shared := np.isfinite(sizes[0] - sizes[1])).any():
        return 1.0
    size = np.exp(np.median((sizes[0] - sizes[1])[shared]))
    if 1 / tuning.COMPONENT_LEVEL_OFF < size < tuning.COMPONENT_LEVEL_OFF:
        size = 1.0
    agreement = np.vdot(*phases).real / np.sum(np.abs(phases[0] * phases[1]))
    return float(rounded(size, 8)) * (-1 if agreement < -tuning.AGREEING else 1)


def level_components(
    cluster: Cluster, earth: Earth, spectra: Spectra, edits: Edits, log: Log
) -> Edits:
    """Add a factor for each component that is far out of line with the first. This is collective.

    A few gathers are compared with the start's, at the lowest frequency.
    """
    side = int(not spectra.survey.reciprocal)
    if len(spectra.survey.components_in_use(side)) < 2:
        return edits
    survey = spectra.survey.swapped() if spectra.survey.reciprocal else spectra.survey
    some = spectra.select([int(spectra.frequency.argmin())])
    equation = earth.equation(cluster.meshes(earth).allowed(float(some.frequency[0])), earth.start)
    some = some.onto(probe_survey(survey, earth.grid, equation.mesh.near_field))
    unit = some.joined(cluster.predict(equation, some, earth.start))[0]
    components, data = some.survey.trace_components(), some.joined(some.values)[0]
    first, *others = np.unique(components)
    factors: Real = np.ones(len(COMPONENTS))
    for other in others:
        own = [np.flatnonzero((components == each) & (unit != 0)) for each in (first, other)]
        found = _factor(data, unit, (own[0], own[1]), some.survey.shot)
        factors[other] = found = cluster.world.broadcast(found)
        if found != 1:
            log(
                f"warning: the {COMPONENTS[other]} traces are multiplied by {found:.3g}, to agree "
                f"with the {COMPONENTS[first]} ones. Check their unit and polarity"
            )
    stations = factors[spectra.survey.station_components(side)]
    if side:
        return replace(edits, receiver_factors=edits.receiver_factors * stations)
    return replace(edits, source_factors=edits.source_factors * stations)
