"""This module does reverse-time migration in a result's model, for each range of offset.

The adjoint-state gradient of the reflected data is a band-limited step at each reflector. A quarter
turn of its phase makes that a peak. The Laplacian then removes the low wavenumbers of waves that
run the same way. The sources' illumination divides the sum.

Shot records are migrated with the run's time damping, and a gain gives back what that has taken.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter
from scipy.spatial import KDTree

from parwri.arrays import Complex, Mask, Real, energy
from parwri.earth.elements import AnyMesh
from parwri.earth.grid import Grid
from parwri.earth.medium import Medium
from parwri.errors import InputError
from parwri.inputs.earth import Earth
from parwri.inputs.traces.damping import NEPERS
from parwri.inputs.traces.geometry import Recording
from parwri.misfits.slices import FrequencySlice
from parwri.modelling.bands import BandFactory
from parwri.parallel.comm import Comm
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BandPlan, Meshes
from parwri.planning.workload import SurveySize, Workload
from parwri.products.finished import Finished, as_pairs, record_times
from parwri.result import Log
from parwri.simulation.protocol import Jacobian
from parwri.survey.geometry import Survey
from parwri.survey.records import Records, ramp
from parwri.survey.wavelet import Passband

_RANGES = 8
# Offsets over the depth, between which the mute closes. Wider angles are stretched or refracted.
_MUTE = 1.5, 2.5
_DIMMEST = 0.01  # of the mean illumination, under which the image is left faint
_SAMPLE = 100_000  # traces
# Of a wavelength. Smoothing so wide leaves a reflector 4% of its echo, and hardly changes a time.
_SMOOTHING = 0.2
_FINER = 1.5  # an image has twice the wavenumber of its waves, so its mesh must be finer


def offset_edges(survey: Survey, grid: Grid) -> Real:
    """Return the edges (m) of equal ranges of offset, which span as much as the grid is deep."""
    offsets = survey.thinned(_SAMPLE).offsets
    nearest, deepest = offsets.min(), grid.end[0] - grid.origin[0]
    farthest = min(offsets.max(), nearest + deepest)
    count = int(np.clip((farthest - nearest) / max(grid.spacing) / 2, 1, _RANGES))
    return np.linspace(nearest, farthest, count + 1)


def _nearest(grid: Grid, stations: Real) -> Real:
    """Return each node's distance (m) from the nearest of the `stations`."""
    axes = (grid.coordinates(axis) for axis in range(grid.ndim))
    return KDTree(stations).query(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))[0]


class ImageSums:
    """This sums a rank's shots and frequencies, in the ranges of offset between the `edges` (m).

    The data and the waves have this time `damping` (1/s).
    """

    def __init__(self, grid: Grid, edges: Real, damping: float) -> None:
        self._grid, self.edges, self._damping = grid, edges, damping
        self._images, self._power = np.zeros((len(edges) - 1, *grid.shape)), np.zeros(grid.shape)

    def _share(self, offsets: Real, number: int) -> Real:
        """Return each trace's share in a range. Ranges overlap, as a sharp end leaves a smile."""
        width = self.edges[1] - self.edges[0]
        if len(self._images) == 1:
            return np.ones(len(offsets))
        place = np.maximum((offsets - self.edges[0]) / width - 0.5, 0)
        return np.maximum(1 - np.abs(place - number), 0)

    def _reflected(self, freq: FrequencySlice, jacobian: Jacobian, weight: float) -> Complex:
        """Return what one frequency sends back, and add its illumination. This is collective."""
        reflected = freq.residual(jacobian.data(freq.row))
        # A frequency counts as far as its wavelet explains it, and so little where all is noise.
        explained = freq.team.sum(np.array([energy(freq.data * freq.far - reflected)]))[0]
        weight *= min(explained / freq.energy, 1.0)
        wavelet = freq.wavelet[freq.local.shot]
        power = np.where(wavelet == 0, 1, np.abs(wavelet) ** 2)
        reflected *= freq.weight**2 * wavelet.conj() / power
        # A step's echo and the Laplacian bring in three powers of ω, whose phase damping turns.
        reflected *= (freq.omega / abs(freq.omega)) ** 3
        # These powers of ω leave a flat reflector the spectrum of the band.
        omega, ndim = freq.omega.real, self._grid.ndim
        self._power += weight * omega ** (3 - ndim) * jacobian.illumination(freq.row)
        return 1j * weight / omega**ndim * reflected

    def add(self, slices: list[FrequencySlice], jacobian: Jacobian, band: Passband) -> None:
        """Add frequencies that are solved for together, each divided by its wavelet. Collective."""
        weights = band.gain(np.array([freq.hertz for freq in slices])).tolist()
        pairs = zip(slices, weights, strict=True)
        reflected = {freq.row: self._reflected(freq, jacobian, weight) for freq, weight in pairs}
        for number, total in enumerate(self._images):
            share = self._share(slices[0].local.offsets, number)
            total += jacobian.adjoint((row, share * x) for row, x in reflected.items())["m"]

    def _gains(self, velocity: Real, survey: Survey) -> tuple[Real, Real]:
        """Return the gains that give the images and the illumination back what damping has taken.

        Each is a product of two damped factors. Straight rays time them well enough for a gain.
        """
        grid = self._grid
        slowness = np.cumsum(1 / velocity, axis=0) / np.cumsum(np.ones(grid.shape), axis=0)
        down, up = (_nearest(grid, each) for each in (survey.sources, survey.receivers))

        def gain(path: Real) -> Real:
            # Nothing was recorded of a longer path, so a greater gain would only raise noise.
            return np.exp(2 * np.minimum(self._damping * slowness * path, NEPERS))

        middles = (self.edges[:-1] + self.edges[1:]) / 2
        return np.array([gain(np.hypot(down + up, offset)) for offset in middles]), gain(down)

    def gathers(self, world: Comm, velocity: Real, survey: Survey) -> tuple[Real, Real]:
        """Return all ranks' images (k, *grid), whose sum has a peak of 1, and their mute."""
        grid, images, power = self._grid, world.sum(self._images), world.sum(self._power)
        laplacian = np.zeros_like(images)
        for axis, h in enumerate(grid.spacing, 1):
            laplacian -= correlate1d(images, [1, -2, 1], axis, mode="nearest") / h**2
        if self._damping:
            gains = self._gains(velocity, survey)
            laplacian, power = laplacian * gains[0], power * gains[1]
        # The layers' share is folded onto the edges.
        inner = np.pad(np.ones(np.maximum(np.subtract(grid.shape, 4), 0)), 2)
        power = gaussian_filter(power * inner, 1)
        top = min(survey.sources[:, 0].min(), survey.receivers[:, 0].min())
        depth = np.maximum(grid.coordinates(0) - top, grid.spacing[0])
        angles = (self.edges[:-1, None] - self.edges[0]) / depth
        live = ramp(_MUTE[1] - angles, _MUTE[1] - _MUTE[0])
        live = live.reshape(*angles.shape, *[1] * (grid.ndim - 1)) * inner
        laplacian *= live * velocity**2 / (power + _DIMMEST * power.mean() + np.finfo(float).tiny)
        return laplacian / (np.abs(laplacian.sum(axis=0)).max() or 1.0), live


def balanced(gathers: Real, live: Real, widths: Real) -> Real:
    """Scale the `live` parts of the gathers to an rms of about 1 in windows of `widths` nodes."""
    power = gaussian_filter(gathers**2, (0, *widths))
    power /= np.maximum(gaussian_filter(live**2, (0, *widths)), 1e-3)
    return gathers / np.sqrt(power + _DIMMEST**2 * power.mean() + np.finfo(float).tiny)


def semblance(gathers: Real, live: Real, widths: Real) -> float:
    """Return the stack's energy over that of its parts, in windows of these `widths` (nodes).

    It is a mean over the nodes that have two `live` ranges or more.
    """
    count = live.sum(axis=0)
    stacked = gaussian_filter(gathers.sum(axis=0) ** 2, widths)
    apart = gaussian_filter(count * np.sum(gathers**2 / np.maximum(live, 1e-9), axis=0), widths)
    counted = (count >= 2) & (apart > 0)
    return float(np.mean(stacked[counted] / apart[counted])) if counted.any() else math.nan


@dataclass(frozen=True, eq=False)
class Image:
    """This is a migrated image on the grid. A velocity that rises with depth makes a positive peak.

    gathers: (k, *grid), from the k ranges between the `offsets` (m), with a gain that evens them.
    flatness: their semblance, from 1/k for noise to 1 where all offsets agree.
    """

    stack: Real
    gathers: Real
    offsets: Real
    flatness: float


def _smoothed(model: Real, rock: Mask, widths: Real) -> Real:
    """Smooth a model within the rock, so that the sea floor stays sharp."""
    share = gaussian_filter(rock.astype(float), widths)
    return np.where(rock, gaussian_filter(model * rock, widths) / np.where(rock, share, 1), model)


def _background(earth: Earth, medium: Medium, rock: Mask, widths: Real) -> tuple[Earth, Medium]:
    """Smooth the reflectors away, since their echoes would be taken out of the data."""
    density = earth.physics.density_in(medium)
    if density is not None:
        density = _smoothed(density, rock, widths)
    slowness = _smoothed(np.sqrt(medium.m), rock, widths)
    if medium.vs is not None:
        medium = medium.having(vs=_smoothed(medium.vs / medium.velocity, rock, widths) / slowness)
    return replace(earth, density=density, contrast=0.0), medium.having(m=slowness**2, density=None)


def frequencies_for(finished: Finished, band: Passband) -> Real:
    """Return frequencies so close that no record wraps around, or else those that are stored."""
    source = finished.dataset.source
    if source is None or isinstance(source, Recording | Records):
        first, last = record_times(finished, Comm())
        return band.frequencies(last - first + 1 / band.low)
    stored = np.sort(source.frequency[(source.damping == 0) & (band.gain(source.frequency) > 1e-3)])
    if not len(stored):
        raise InputError(f"the data have no undamped frequency from {band}")
    return stored


def _groups(frequency: Real, size: int) -> Iterator[tuple[float, list[int]]]:
    """Yield up to `size` rows at a time, with the top (Hz) of their half octave to set a mesh."""
    steps = np.floor(2 * np.log2(frequency.max() / frequency))
    for step in np.unique(steps):
        rows = np.flatnonzero(steps == step).tolist()
        for first in range(0, len(rows), size):
            yield frequency.max() / 2 ** (step / 2), rows[first : first + size]


def _workload(mesh: AnyMesh, count: int, survey: Survey) -> Workload:
    return Workload(mesh, count, SurveySize.of(survey, mesh), "fwi", born=True)


def _frequencies_at_once(cluster: Cluster, finest: AnyMesh, survey: Survey) -> int:
    """Return one for each rank, or as many as fit in memory if they are stepped in time."""
    for count in (32, 16, 8, 4, 2, 1):
        load = _workload(finest, count, survey)
        if cluster.planner.steps(load) and cluster.planner.fits(load):
            return count
    return cluster.world.size


def migrate(
    finished: Finished,
    cluster: Cluster,
    medium: Medium,
    band: Passband,
    frequency: Real,
    log: Log,
) -> Image:
    """Migrate the data at each `frequency` (Hz) in the smoothed `medium`. This is collective."""
    world = cluster.world
    grid, rock = finished.earth.grid, finished.earth.rock
    rock = np.ones(grid.shape, bool) if rock is None else rock
    # The same for either model, so that their gathers can be compared.
    speed = 1 / np.mean(1 / finished.result.velocity[rock])
    cells = speed / math.sqrt(band.low * band.high) / np.array(grid.spacing)
    damping = finished.damping
    # A window would cut the aperture short, and its absorbing layers would print a line.
    earth = replace(finished.earth, margin=np.inf)
    earth, medium = _background(earth, medium, rock, _SMOOTHING * cells)
    pairs = as_pairs(frequency, damping)
    spectra = finished.observe(cluster, pairs, finished.dataset.survey, log).fitted
    bands = BandFactory(cluster, earth, spectra, finished.signature, medium)
    sums = ImageSums(grid, offset_edges(spectra.survey, grid), damping)
    meshes, equation = Meshes.of(earth), None
    together = _frequencies_at_once(
        cluster, meshes.matched(_FINER * frequency.max()), spectra.survey
    )
    for top, rows in _groups(frequency, together):
        mesh = meshes.matched(_FINER * top)
        if equation is None or equation.mesh != mesh:
            equation = earth.equation(mesh, medium)
        load = _workload(mesh, len(rows), spectra.survey)
        recorded = bands.observed(BandPlan(tuple(frequency[rows]), damping, load))
        with cluster.simulation(load, equation, recorded.spectra) as simulation:
            jacobian = simulation.linearize(medium, ["m"], np.ones(grid.shape, bool), True)
            slices, count = recorded.slices(simulation), simulation.rows_at_once
            for first in range(0, len(slices), count):
                sums.add(slices[first : first + count], jacobian, band)
    gathers, live = sums.gathers(world, medium.velocity, spectra.survey)
    gathers *= rock
    even = balanced(gathers, live * rock, cells)
    return Image(gathers.sum(axis=0), even, sums.edges, semblance(even, live * rock, cells / 2))
