"""This module chooses how far the windows of a run reach beyond their shots' stations."""

from dataclasses import replace

import numpy as np

from parwri import tuning
from parwri.arrays import rounded
from parwri.earth.medium import Medium
from parwri.inputs.earth import Earth
from parwri.planning.cluster import Cluster
from parwri.result import Log
from parwri.simulation.windows import cut_windows
from parwri.survey.gathers import Spectra

_WIDER = 4  # times the margin, which stands for the whole mesh


def left_out(cluster: Cluster, earth: Earth, spectra: Spectra, medium: Medium) -> float:
    """Return the greatest share of a gather's data that its window leaves out. Collective.

    It is measured against far wider ones, in the `medium` and at the `spectra`'s one frequency.
    """
    mesh = cluster.meshes(earth).allowed(float(spectra.frequency[0]))
    if cut_windows(spectra.survey, mesh).whole:
        return 0.0
    wide = replace(mesh, margin=_WIDER * mesh.margin)
    found, whole = (
        cluster.predict(earth.equation(m, medium), spectra, medium) for m in (mesh, wide)
    )
    # Spreading is undone, or the traces next to a source would hide all others.
    weights = spectra.far(earth.grid) * spectra.local.distances ** (earth.grid.ndim - 1)
    missed, sizes = (spectra.sums(weights * np.abs(x[0]) ** 2) for x in (found - whole, whole))
    worst = np.max(missed / np.maximum(sizes, np.finfo(float).tiny), initial=0)
    return float(rounded(np.sqrt(max(spectra.ranks.gather(worst))), tuning.SUM_BITS))


def wide_enough(
    cluster: Cluster, earth: Earth, spectra: Spectra, medium: Medium, log: Log
) -> float:
    """Double the `earth`'s margin until what is `left_out` is small, and return it. Collective."""
    while (share := left_out(cluster, earth, spectra, medium)) > tuning.MESH_ERROR:
        earth = replace(earth, margin=2 * earth.margin)
        log(f"windows leave out up to {share:.1%} of a gather, so their margin is doubled")
    if share:
        log(
            f"windows reach {earth.margin:.0f} m beyond their stations, and leave out at most "
            f"{share:.1%} of a gather at {spectra.frequency[0]:g} Hz"
        )
    return earth.margin
