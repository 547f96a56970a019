"""What the receivers see of their window, from a few stepped runs that its ranks share."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter

from parwri.arrays import Complex, Index, Real
from parwri.earth.medium import Medium
from parwri.parallel.comm import Comm, share
from parwri.simulation.covariance import Patch
from parwri.simulation.filters import FILTER_SAMPLES, filters
from parwri.simulation.protocol import Probes
from parwri.simulation.stepping.propagator import Ending, Sources
from parwri.simulation.stepping.shots import Shots


def probe_count(sources: float) -> int:
    """Return how many probes serve a window of so many `sources`.

    They cost about one gradient at most. They are few, so their power is smoothed.
    """
    return int(np.clip(2 * sources, 4, 16))


def _around_receivers(shots: Shots, ranks: Comm) -> tuple[Index, Index]:
    """Return this rank's receivers, and the nodes that those of all `ranks` read."""
    receivers = np.arange(len(shots.window.local.receivers))
    return receivers, ranks.union(shots.near(receivers), shots.scheme.mesh.size)


def _ending(shots: Shots) -> Ending:
    return Ending(shots.duration(shots.window.survey.longest))


def _white_noise(shots: Shots, seed: int) -> Complex:
    """Return sources of one size and random phases at all nodes within the absorbing layers."""
    scheme, random = shots.scheme, np.random.default_rng(seed)
    noise = np.zeros((len(scheme.omega), *scheme.shape), np.complex64)
    for plane, inside in enumerate(scheme.mesh.interior.reshape(scheme.mesh.shape) > 0):
        noise[:, :, plane] = inside * np.exp(2j * np.pi * random.random(noise[0, :, 0].shape))
    return noise.reshape(len(noise), -1)


def measure_filters(shots: Shots, medium: Medium, ranks: Comm, threads: int) -> list[list[Patch]]:
    """Return the window's patches of K for each frequency. This is collective."""
    (receivers, near), omega = _around_receivers(shots, ranks), shots.scheme.omega
    fields = np.zeros((FILTER_SAMPLES, len(omega), len(near)), np.complex64)
    if own := range(FILTER_SAMPLES)[share(FILTER_SAMPLES, ranks.size, ranks.rank)]:
        propagator = shots.propagator(medium, threads)
        for number in own:
            noise = Sources(None, _white_noise(shots, number))
            fields[number] = propagator.solve(noise, _ending(shots), near)
        del propagator, noise
    fields = ranks.sum(fields, in_place=True)
    data = np.empty((len(omega), len(receivers), FILTER_SAMPLES), np.complex64)
    for number, field in enumerate(fields):
        data[:, :, number] = shots.read(receivers, near, field)
    wavelengths = 2 * np.pi * shots.scheme.given.speeds[0] / omega.real
    pairs = zip(data, wavelengths, strict=True)
    return [filters(shots.window, x.__getitem__, length, np.float32) for x, length in pairs]


def receiver_power(
    shots: Shots, medium: Medium, probes: Sequence[Probes], ranks: Comm, threads: int
) -> Real:
    """Return Σ |z|² (nf, *mesh), for the adjoint fields z of each row's `probes`. Collective."""
    (receivers, near), window, count = (
        _around_receivers(shots, ranks),
        shots.window,
        probes[0].count,
    )
    table = np.zeros((count, len(probes), len(receivers)), np.complex64)
    for row, own in enumerate(probes):
        for stations, residuals in own.parts(window.gathers):
            table[:, row, window.rows(stations)] += residuals.T.conj()
    loads = np.array([shots.loads(receivers, near, each).values for each in table])
    loads = ranks.sum(loads, in_place=True)[share(count, ranks.size, ranks.rank)].copy()
    del table
    total = np.zeros((len(probes), *shots.scheme.mesh.shape), np.float32)
    if len(loads):
        propagator = shots.propagator(medium, threads)
        for values in loads:
            for power, z in zip(
                total, propagator.solve(Sources(near, values), _ending(shots)), strict=True
            ):
                power += power_of(z, power.shape)
            del z
    return uniform_filter(ranks.sum(total, in_place=True), 3, axes=range(1, total.ndim))


def power_of(field: Complex, shape: tuple[int, ...]) -> Real:
    """Return |u|² on a mesh of this `shape`, summed over the components of the `field`."""
    pairs = field.view(np.float32).reshape(-1, math.prod(shape), 2)
    return np.einsum("cnp,cnp->n", pairs, pairs, dtype=float).reshape(shape)
