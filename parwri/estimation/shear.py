"""This module estimates one ratio Vp/Vs for all the rock, from which an inversion can start."""

from dataclasses import replace

import numpy as np

from parwri.estimation.estimate import BatchData, EstimationState
from parwri.estimation.parameters import apply_estimates
from parwri.estimation.score import Score
from parwri.result import Log
from parwri.timing import clock

# Each ratio costs as the square of its size. Shear waves' phases turn quickly with it, and give the
# misfit many minima, so the steps are small.
_LOWEST, _HIGHEST, _STEP = 1.45, 4.0, 1.06


def _cost(data: BatchData, state: EstimationState, ratio: float) -> float:
    """Return the misfit of the phases at the lowest frequency. Amplitudes depend on much else."""
    estimates, batch = replace(state.estimates, vp_vs=ratio), data.schedule[0]
    start = apply_estimates(data.earth, estimates).start
    probe = replace(data, medium=start).probe([(min(batch.frequencies), batch.damping)], estimates)
    recorded, predicted = (np.exp(1j * np.angle(x)) for x in (probe.data, probe.plain(estimates)))
    costs = Score(probe.windows, recorded, predicted[None]).costs(np.zeros(0))
    return data.cluster.world.broadcast(float(costs.mean()))


def with_estimated_ratio(data: BatchData, state: EstimationState, log: Log) -> EstimationState:
    """Scan the ratios within the job's bounds, and add the best to the `state`. Collective."""
    bounds = data.earth.limits.vp_vs
    assert bounds is not None
    lowest = float(np.clip(_LOWEST, *bounds))
    highest = float(np.clip(max(_HIGHEST, 2 * lowest), *bounds))
    ratios = np.geomspace(lowest, highest, int(np.log(highest / lowest) / np.log(_STEP)) + 2)
    with clock.task("estimation"):
        costs = {ratio: _cost(data, state, ratio) for ratio in ratios.round(3).tolist()}
        coarse = min(costs, key=costs.__getitem__)
        for ratio in np.clip(coarse * _STEP ** np.array([-0.5, 0.5]), *bounds).round(3).tolist():
            costs[ratio] = _cost(data, state, ratio)
    best = min(costs, key=costs.__getitem__)
    log(f"estimated: Vp/Vs = {best:g} in all the rock, the best from {lowest:g} to {highest:g}")
    if best >= round(highest, 3) < bounds[1]:
        log("warning: that is the end of the scan. State `model.start_vs`, or higher bounds")
    return replace(state, estimates=replace(state.estimates, vp_vs=best))
