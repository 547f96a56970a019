"""The data that a small change of the equation adds, from one stepped run of secondary sources."""

import numpy as np

from parwri.arrays import Complex
from parwri.earth.medium import Medium
from parwri.simulation.stepping.propagator import Sources
from parwri.simulation.stepping.scheme import Scheme
from parwri.simulation.stepping.shots import Gather, Shots


def _potential_change(old: Scheme, new: Scheme, u: Complex) -> Complex:
    """Return the change of the density's potential times a field u (components, *mesh)."""
    vertical, horizontal = (
        new.potentials.get(name, 0.0) - old.potentials.get(name, 0.0) for name in ("q", "qh")
    )
    change = np.zeros_like(u)
    change[0] = vertical * u[0]
    if old.anisotropic:
        factors = np.array([old.stresses["A"], old.stresses["B"]])
        change += factors * horizontal * np.sum(factors * u, axis=0)
    return change


def born_data(
    gather: Gather,
    fields: Complex,
    before: Medium,
    after: Medium,
    other: Shots,
) -> Complex:
    """Return what a `gather`'s data (nf, m) gain from one medium to another, to first order.

    The source has the wavefields `fields` (nf, n). The second medium comes with the equation and
    the stations of the `other` shots, which may be the same.
    """
    shots, propagator = gather.shots, gather.propagator
    old, new, box = shots.scheme, other.scheme, shots.window.box
    sources = np.empty_like(fields)
    for row, omega in enumerate(old.omega):
        u = fields[row].reshape(old.shape)
        contrast = old.equation.extend(before.cropped(box).squared_slowness(omega))
        contrast = contrast - new.equation.extend(after.cropped(box).squared_slowness(omega))
        change = contrast.reshape(old.mesh.shape) * u
        if other is not shots:
            change += _potential_change(old, new, u) / omega**2
        sources[row] = (change * old.sensitivity(row, propagator.dt)).ravel()
    if other is shots:
        return gather.record(Sources(None, sources))
    # The stations differ by little, so their difference is taken in double precision.
    given, moved = shots.source(gather.number), other.source(gather.number)
    assert given.nodes is not None and moved.nodes is not None
    nodes = np.union1d(given.nodes, moved.nodes)
    difference = np.zeros((len(fields), len(nodes)), complex)
    difference[:, np.searchsorted(nodes, moved.nodes)] = moved.values
    difference[:, np.searchsorted(nodes, given.nodes)] -= given.values
    sources[:, nodes] += difference
    read = Gather(other, propagator, gather.number).read(fields) - gather.read(fields)
    return read + gather.record(Sources(None, sources))
