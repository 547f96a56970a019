"""Reverse-time migration in a result's model, frequency by frequency."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from parwri.arrays import Mask, Real
from parwri.errors import InputError
from parwri.inputs.earth import Earth
from parwri.inputs.traces.geometry import Recording
from parwri.inversion.products.finished import Finished, undamped
from parwri.inversion.products.passband import record_times
from parwri.methods.frequency import Observed
from parwri.methods.migration import ImageSums, balanced, offset_edges, semblance
from parwri.physics.medium import Medium
from parwri.physics.passband import Passband
from parwri.physics.records import Records
from parwri.physics.stand_in import StandIn
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import Meshes
from parwri.planning.workload import SurveySize, Workload
from parwri.result import Log

# Of a wavelength. Smoothing so wide leaves a reflector 4% of its echo, and hardly changes a time.
_SMOOTHING = 0.2
_FINER = 1.5  # an image has twice the wavenumber of its waves, so its mesh must be finer


@dataclass(frozen=True, eq=False)
class Image:
    """On the grid. A velocity that rises with depth makes a positive peak.

    gathers: (k, *grid), from the k ranges between the `offsets` (m), with a gain that evens them.
    flatness: their semblance, from 1/k for noise to 1 where all offsets agree.
    """

    stack: Real
    gathers: Real
    offsets: Real
    flatness: float


def _smoothed(model: Real, rock: Mask, widths: Real) -> Real:
    """Within the rock, so that the sea floor stays sharp."""
    share = gaussian_filter(rock.astype(float), widths)
    return np.where(rock, gaussian_filter(model * rock, widths) / np.where(rock, share, 1), model)


def _background(earth: Earth, medium: Medium, rock: Mask, widths: Real) -> tuple[Earth, Medium]:
    """Without reflectors of its own, whose echoes would be taken out of the data."""
    density = earth.density_in(medium)
    if density is not None:
        density = _smoothed(density, rock, widths)
    slowness = _smoothed(np.sqrt(medium.m), rock, widths)
    return replace(earth, density=density, contrast=0.0), replace(medium, m=slowness**2)


def frequencies_for(finished: Finished, band: Passband) -> Real:
    """So close that no part of a record wraps around. Stored spectra have what they have."""
    source = finished.problem.source
    if source is None or isinstance(source, Recording | Records):
        first, last = record_times(finished.problem)
        return band.comb(last - first + 1 / band.low)
    stored = np.sort(source.frequency[(source.damping == 0) & (band.gain(source.frequency) > 1e-3)])
    if not len(stored):
        raise InputError(f"the data have no undamped frequency from {band}")
    return stored


def _groups(frequency: Real, size: int) -> Iterator[tuple[float, list[int]]]:
    """At most `size` rows at a time, with the top (Hz) of their half octave, which sets a mesh."""
    steps = np.floor(2 * np.log2(frequency.max() / frequency))
    for step in np.unique(steps):
        rows = np.flatnonzero(steps == step).tolist()
        for first in range(0, len(rows), size):
            yield frequency.max() / 2 ** (step / 2), rows[first : first + size]


def migrate(
    finished: Finished,
    cluster: Cluster,
    medium: Medium,
    band: Passband,
    frequency: Real,
    log: Log,
) -> Image:
    """Of the data at each `frequency` (Hz), in a smoothed `medium`. Collective."""
    problem, world = finished.problem, cluster.world
    grid, rock = problem.earth.grid, problem.earth.rock
    rock = np.ones(grid.shape, bool) if rock is None else rock
    # The same for either model, so that their gathers can be compared.
    speed = 1 / np.mean(1 / finished.result.velocity[rock])
    cells = speed / math.sqrt(band.low * band.high) / np.array(grid.spacing)
    earth, medium = _background(problem.earth, medium, rock, _SMOOTHING * cells)
    observed = finished.observe(cluster, undamped(frequency), problem.survey, log)
    spectra = observed.spectra.where(observed.spectra.joined(observed.used))
    stand_in = StandIn.of(grid, medium.velocity) if earth.point_sources else None
    if stand_in is not None:
        spectra.values[:] /= stand_in.scales(spectra.omega, spectra.local)
    sums = ImageSums(grid, offset_edges(spectra.survey, grid))
    meshes, acoustics = Meshes.of(problem.job, earth), None
    for top, rows in _groups(frequency, world.size):
        some, mesh = spectra.select(rows), meshes.matched(_FINER * top)
        if acoustics is None or acoustics.mesh != mesh:
            acoustics = earth.acoustics(mesh, medium)
        load = Workload(mesh, len(rows), SurveySize.of(some.survey, mesh), "fwi", born=True)
        with cluster.engine(load, acoustics) as engine:
            for freq in Observed(some, finished.signature, stand_in=stand_in).slices(engine):
                sums.add(freq, medium, float(band.gain(freq.spectra.frequency)[0]))
    gathers, live = sums.gathers(world, medium.velocity, spectra.survey)
    gathers *= rock
    even = balanced(gathers, live * rock, cells)
    return Image(gathers.sum(axis=0), even, sums.edges, semblance(even, live * rock, cells / 2))
