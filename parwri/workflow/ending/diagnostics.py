"""This module diagnoses a result: anisotropy, reach of the waves, model spread and change."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, median_filter, uniform_filter

from parwri import tuning
from parwri.arrays import Mask, Real, State
from parwri.earth.grid import Grid
from parwri.earth.medium import Medium
from parwri.inputs.earth import Earth
from parwri.misfits.gain import Gain
from parwri.modelling.bands import BandFactory
from parwri.physics.acoustic.equation import Thomsen
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BandPlan, probe_survey
from parwri.planning.workload import Workload
from parwri.survey.geometry import Survey
from parwri.workflow.preparation import PreparedData
from parwri.workflow.validation import Validation

# Sediments seldom have more. Less would speed the waves up by no more than any start may be off.
_EPSILONS = (0.1, 0.15, 0.2)

_SPECKLE_NODES, _SPECKLE_SECTIONS = 5, 16  # samples in a wavelength, and of the y axis


@dataclass(frozen=True)
class Anisotropy:
    """With this constant `epsilon` = δ in the rock, the start's misfit falls by this `share`."""

    epsilon: float
    share: float


def likely_anisotropy(
    data: PreparedData, earth: Earth, cluster: Cluster, final: Medium
) -> Anisotropy | None:
    """Return a constant ε that fits the start far better than none does. This is collective.

    The result cannot tell, since wrong velocities fit such data as well as the right ones do. So
    the test takes the user's own isotropic start, and a few recorded gathers at the middle
    frequency. Its gain is set against that of the `final` model, so that noise does not hide it.
    """
    if not data.dataset.estimates_physics or earth.thomsen or data.picks or data.baseline:
        return None
    if earth.elastic:  # It has no anisotropic form to try.
        return None
    spectra, pairs, rock = data.spectra, data.planner.schedule.pairs, ~earth.water
    frequency, damping = pairs[(len(pairs) - 1) // 2]
    probes = probe_survey(spectra.survey, earth.grid)
    mesh = cluster.meshes(earth).allowed(frequency)
    band = BandPlan((frequency,), damping, Workload.forward(mesh, 1, probes))
    # The anisotropic operator reaches two nodes each way.
    cluster = replace(cluster, planner=replace(cluster.planner, width=2))
    if not cluster.planner.fits(band.workload):
        return None
    some = spectra.select([spectra.row(frequency, damping)]).onto(probes)

    def validation(thomsen: Thomsen | None) -> Validation:
        assumed = replace(earth, thomsen=thomsen)
        bands = BandFactory(cluster, assumed, some, data.dataset.signature, earth.start)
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


def turning_depth(profile: Real, spacing: float, offset: float) -> float:
    """Return the depth (m) of the deepest ray that comes back up within this `offset` (m).

    The `profile` holds the velocities under the stations, at this `spacing` (m).
    """
    deepest = 0.0
    for row in np.flatnonzero(profile[1:] > np.maximum.accumulate(profile)[:-1]) + 1:
        sines = profile[:row] / profile[row]
        if 2 * spacing * np.sum(sines / np.sqrt(1 - sines**2)) <= offset:
            deepest = row * spacing
    return deepest


def crossed_share(
    grid: Grid, velocity: Real, free: Mask, survey: Survey, wavelength: float
) -> float:
    """Return the share of the `free` nodes that lie between the stations, or above diving rays.

    Only transmitted waves measure velocity. They also feel half a `wavelength` (m) around them.
    """
    stations = np.vstack([survey.sources, survey.receivers])
    low, high = stations.min(axis=0), stations.max(axis=0)
    top = int(np.searchsorted(grid.coordinates(0), low[0]))
    profile = 1 / np.mean(1 / velocity.reshape(len(velocity), -1), axis=1)
    offset = max(float(slab.distances.max(initial=0)) for _, slab in survey.slabs())
    high[0] = max(high[0], low[0] + turning_depth(profile[top:], grid.spacing[0], offset))
    low, high, inside = low - wavelength / 2, high + wavelength / 2, []
    for axis in range(grid.ndim):
        places = grid.coordinates(axis)
        inside.append((places >= low[axis]) & (places <= high[axis]))
    return float(free[np.ix_(*inside)].sum() / free.sum())


def speckle(grid: Grid, start: Real, result: Real, free: Mask, frequency: float) -> float:
    """Return how much a velocity's relative change oscillates along x, as a mean over the nodes.

    That is its difference from its median over a wavelength at this `frequency` (Hz). The median
    keeps layers and the edges of bodies, and removes the blobs with which any data can be fitted.
    """
    if not (free := free & (start > 0) & (result > 0)).any():
        return 0.0
    wavelength = np.median(result[free]) / frequency
    steps = [max(round(wavelength / _SPECKLE_NODES / h), 1) for h in grid.spacing]
    if grid.ndim == 3:
        steps[1] = max(grid.shape[1] // _SPECKLE_SECTIONS, 1)
    some = tuple(slice(None, None, step) for step in steps)
    free = free[some]
    change = np.log(np.divide(result[some], start[some], np.ones(free.shape), where=free))
    smooth = median_filter(change, (*[1] * (grid.ndim - 1), _SPECKLE_NODES), mode="nearest")
    return float(np.abs(change - smooth)[free].sum() / max(free.sum(), 1))


def with_candidates(outputs: State, best: Medium, candidates: list[tuple[Medium, float]]) -> State:
    """Add one batch's candidate models, with their weights, to the sums in the `outputs`."""
    if not candidates:
        return outputs
    squares, weights = outputs.get("spread/squares", 0.0), outputs.get("spread/weights", 0.0)
    for candidate, weight in candidates:
        squares = squares + weight * (candidate.velocity - best.velocity) ** 2
        weights = weights + weight
    return outputs | {"spread/squares": np.asarray(squares), "spread/weights": np.asarray(weights)}


def model_spread(outputs: State, free: Mask, widths: Real, coverage: Real | None) -> Real | None:
    """Return the rms difference (m/s) between each batch's model and any other candidate models.

    It is averaged over the `widths` (nodes) that the waves resolve. Where the data are blind, the
    candidates agree only because none has moved, so the mean spread is added there.
    """
    if not outputs.get("spread/weights"):
        return None
    squares = outputs["spread/squares"] / outputs["spread/weights"]
    share = gaussian_filter(free.astype(float), widths)
    local = gaussian_filter(squares * free, widths) / np.where(free, share, 1)
    if coverage is not None:
        local += squares[free].mean() * (1 - coverage) ** 2
    return np.sqrt(local) * free


@dataclass(frozen=True)
class ModelSpread:
    """This is the relative rms spread over all free nodes, and over the fifth with the greatest."""

    typical: float
    greatest: float

    @classmethod
    def of(cls, spread: Real, velocity: Real, free: Mask) -> "ModelSpread":
        squares = np.sort((spread / velocity)[free] ** 2)
        fifth = squares[-(len(squares) // 5 + 1) :]
        return cls(float(np.sqrt(squares.mean())), float(np.sqrt(fifth.mean())))


def describe_change(earth: Earth, change: Real, frequency: float) -> str:
    """Describe a time-lapse `change` (m/s) that waves of up to this `frequency` (Hz) have found.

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
