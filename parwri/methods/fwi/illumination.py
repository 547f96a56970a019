"""How strongly the weighted data answer to a source at each node, from a few random probes."""

import numpy as np

from parwri.arrays import Complex, Index, Real
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.modes import Patch
from parwri.methods.sampling import point_loads
from parwri.parallel.comm import Comm, share
from parwri.physics.neighbours import in_cells
from parwri.physics.survey import Survey
from parwri.solvers.matrix import pieces
from parwri.solvers.protocol import Loads

PROBES = 48  # give it to 15%, which is enough for a preconditioner
# However long the line, a cable passes at least about half of what its source lights.
_ONE_SIDE = 0.5
_PHASES = np.exp(2j * np.pi * (np.arange(1024) + 0.5) / 1024)  # quicker to look up than to make


def probe_count(receivers: int) -> int:
    return min(PROBES, receivers)


def _folds(freq: FrequencySlice) -> tuple[Real, float]:
    """How many gathers' spreads pass each of this rank's receivers, and the survey's mean."""
    survey, local = freq.survey, freq.local
    cells, cell = in_cells(survey.receivers, freq.wavelength)
    cell = cell[survey.rows_of_receivers(local)]
    moving = ~survey.fixed_spread[freq.own][local.shot]
    visits = Survey.of_pairs(local.sources, cells, local.shot[moving], cell[local.receiver[moving]])
    folds = survey.fixed_spread.sum() + freq.team.sum(visits[0].folds()[1])
    return np.maximum(folds[cell], 1), float(folds.mean())


def _probes(patch: Patch, penalty: float, count: int, folds: Real) -> Complex:
    """(m, count), whose outer products add up to about (F Fᴴ + λ)⁻¹ over the `folds` (m,)."""
    spread, factor = patch.spread, patch.factor
    if len(spread.stations) <= count and spread.name == (0,):
        white = np.eye(len(spread.stations), count, dtype=complex)
    else:
        draws = np.random.default_rng(spread.name).random((len(spread.stations), count))
        white = _PHASES[(len(_PHASES) * draws).astype(int)] / np.sqrt(count)
    white /= np.sqrt(folds)[:, None]
    root = np.sqrt(patch.eigenvalues + penalty)
    along = (white.conj().T @ factor).conj().T / (root * (root + np.sqrt(penalty)))[:, None]
    return (white - factor @ along) / np.sqrt(penalty)


def _own_loads(
    freq: FrequencySlice, covariance: ResidualCovariance, count: int, folds: Real
) -> Loads:
    """The conjugate probes of this rank's patches, as sources of the wavefield u."""
    nodes = freq.sampling.touched()
    values = np.zeros((len(nodes), count), complex)
    for patch in covariance.modes.patches:
        spread = patch.spread
        # The ranks that share a spread add up the same probes.
        part = len(spread.gathers) / np.sqrt(spread.members)
        probes = part * _probes(patch, covariance.penalty, count, folds[spread.stations]).conj()
        for some in pieces(np.arange(len(probes))):
            loads = point_loads(freq.sampling[spread.stations[some]], probes[some])
            values[np.searchsorted(nodes, loads.nodes)] += loads.values
    return Loads(nodes, values)


def _summed(team: Comm, mine: Loads, size: int) -> Loads:
    """This rank's share of the columns of all ranks' loads, on a mesh of this `size`."""
    count, near = mine.values.shape[1], team.union(mine.nodes, size)
    shares = [share(count, team.size, rank) for rank in range(team.size)]
    sizes = team.gather(len(mine.nodes))
    if sum(sizes) >= len(near) * min(team.size, count):  # they overlap too much to be sent apart
        whole = mine.values
        if len(mine.nodes) < len(near):
            whole = np.zeros((len(near), count), complex)
            whole[np.searchsorted(near, mine.nodes)] = mine.values
        return Loads(near, team.sum(whole, in_place=True)[:, shares[team.rank]].copy())
    parts = team.deal([Loads(mine.nodes, mine.values[:, columns]) for columns in shares])
    strengths = np.zeros((len(near), parts[0].values.shape[1]), complex)
    for part in parts:
        strengths[np.searchsorted(near, part.nodes)] += part.values
    return Loads(near, strengths)


def receiver_illumination(
    freq: FrequencySlice, covariance: ResidualCovariance, green: Green, nodes: Index
) -> Real:
    """pᴴ C⁻¹ p of a gather whose source lights a node, where p is the data of a source there.

    It is taken as that of all spreads together, each receiver once, times the share of them that a
    gather has. The traces' weights count by their mean. Collective.
    """
    folds, mean_fold = _folds(freq)
    covered = max(mean_fold / len(freq.survey.sources), _ONE_SIDE)
    team, count = freq.team, probe_count(len(freq.survey.receivers))
    size = freq.engine.mesh.size
    near, strengths = _summed(team, _own_loads(freq, covariance, count, folds), size)
    mass, total = freq.operator.mass.sparse(near), np.zeros(len(nodes))
    for block in freq.engine.blocks(count):
        total += green.transposed(point_loads(mass, strengths[:, block]), nodes).power()[nodes]
    places = sum(patch.spread.traces.size for patch in covariance.modes.patches)
    weight = np.sum((covariance.weights * freq.emphasis) ** 2)
    weight, places = team.sum(np.array([weight, places]))
    return team.sum(total) * covered * weight / places
