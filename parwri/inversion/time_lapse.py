"""The baseline's side of a time-lapse run, and what its result says of the change."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter

from parwri import tuning
from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inversion.products.finished import Finished
from parwri.methods.signature import Signature
from parwri.physics.combining import combination
from parwri.physics.gathers import Spectra
from parwri.planning.cluster import Cluster


@dataclass(frozen=True, eq=False)
class BaselineData:
    """As the baseline's run has edited them, at the monitor's frequencies."""

    spectra: Spectra
    signature: Signature


def baseline_data(problem: Problem, cluster: Cluster, monitor: Spectra) -> BaselineData | None:
    """For a monitor's `problem` and its spectra. Collective."""
    if problem.baseline is None:
        return None
    old, result = problem.baseline
    # The same start puts any windows on the same samples in both surveys.
    earth = replace(problem.earth, true=old.earth.true)
    old = replace(old, earth=earth, pick_delay=problem.pick_delay)
    finished = Finished(old, result, ())
    observed = finished.observe(cluster, problem.schedule, old.survey, lambda line: None)
    spectra = observed.spectra.where(observed.spectra.joined(observed.used))
    with cluster.world.agreeing():
        if min(len(each.survey.sources) for each in (spectra, monitor)) < 2:
            raise InputError(f"{problem.name}: a change needs two gathers or more in each survey")
    averages = combination(spectra.survey, problem.combining_cell)
    fitted = spectra if averages is None else averages.apply(spectra)
    return BaselineData(fitted, finished.signature)


def describe_change(earth: Earth, change: Real, frequency: float) -> str:
    """For the verdict, of a `change` (m/s) that waves of up to this `frequency` (Hz) have found.

    Most of an earth does not change, so what most of it shows is the noise of the method.
    """
    free, velocity, grid = earth.limits.free, earth.start.velocity, earth.grid
    resolved = velocity[free].mean() / frequency / 4 / np.array(grid.spacing)
    shares = uniform_filter(change / velocity * free, resolved.round().clip(1).astype(int)) * free
    node = np.unravel_index(np.argmax(np.abs(shares)), shares.shape)
    place = ", ".join(
        f"{name} = {grid.coordinates(axis)[node[axis]]:.6g}" for axis, name in enumerate(grid.names)
    )
    floor = np.quantile(np.abs(shares[free]), 0.9)
    text = (
        f"The greatest change over a quarter wavelength is {shares[node]:+.2%}, at {place} m. "
        f"Nine tenths of the model change by under {floor:.2%}"
    )
    text += "." if abs(shares[node]) > tuning.OUTLIER * floor else ", so noise could have made it."
    if earth.floor is not None and earth.floor.water.any():
        text += f" The water has changed by {change[earth.floor.water].mean():+.1f} m/s."
    return text
