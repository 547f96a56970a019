"""Single traces that make no sense."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from parwri import tuning
from parwri.arrays import Mask
from parwri.methods.residuals.robust import usual
from parwri.methods.screening.screen import Screen
from parwri.methods.screening.statistics import FEWEST
from parwri.physics.neighbours import spacing

_PASSES = 6
_SPOILT = 4  # neighbours, whose predictions a bad trace spoils most


def find_outliers(screen: Screen) -> None:
    """The worst of each neighbourhood at a time, since it makes its neighbours look bad too."""
    spectra, gathers = screen.spectra, screen.spectra.gathers
    for _ in range(_PASSES):
        screen.predict()
        live = screen.live
        studentized = screen.total(lambda p: p.studentized) * live
        error = screen.total(lambda p: np.abs(p.data - p.predicted) ** 2)
        size = usual(gathers, live, screen.total(lambda p: np.abs(p.data) ** 2))
        found = studentized > tuning.OUTLIER**2 * usual(gathers, live, studentized)
        found &= error > size / 4
        found &= (spectra.sums(live) > FEWEST)[spectra.local.shot]
        for gather in gathers:
            if found[gather.traces].any():
                own = studentized[gather.traces]
                found[gather.traces] &= own >= own[gather.neighbours[:, :_SPOILT]].max(axis=1)
        if not any(spectra.ranks.gather(found.any())):
            return
        screen.bad |= found
    screen.predict()


def clearly_bad(screen: Screen) -> Mask:
    """Of the bad traces, those that are far from their prediction by its own size too.

    Next to a source, a trace is by right much larger than its neighbours, and so is its error.
    """
    error = screen.total(lambda p: np.abs(p.data - p.predicted) ** 2)
    return screen.bad & (error > screen.total(lambda p: np.abs(p.predicted) ** 2) / 4)


def keep_scatterers(screen: Screen) -> None:
    """Faults follow a shot or a channel. A patch of both is a scatterer near the stations."""
    spectra, survey = screen.spectra, screen.spectra.survey
    everywhere = spectra.joined(screen.bad)
    bad = np.flatnonzero(everywhere)
    if not len(bad):
        return
    steps = spectra.joined(np.array([spacing(gather.receivers) for gather in spectra.gathers]))
    faulty = survey.where(bad)
    shot, receiver = faulty.shot, faulty.receiver
    sources = survey.sources[shot] / (spacing(survey.sources) or 1.0)
    receivers = survey.receivers[receiver] / (np.median(steps[shot]) or 1.0)
    pairs = KDTree(np.hstack([sources, receivers])).query_pairs(
        1.5, p=np.inf, output_type="ndarray"
    )
    touching = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(bad), len(bad)))
    count, patch = connected_components(touching, directed=False)
    rows, traces = np.unique(np.column_stack([patch, shot]), axis=0, return_counts=True)
    wide_shots = np.bincount(rows[traces > 1, 0], minlength=count)
    everywhere[bad[wide_shots[patch] > 1]] = False
    screen.bad = everywhere[spectra.span]
