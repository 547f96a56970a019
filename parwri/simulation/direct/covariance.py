"""What the receivers see of their window: the modes of K, and the power of their adjoint fields.

The count of solves follows from the wavelengths, and not from the count of receivers.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.linalg.blas import zherk, ztrmm
from scipy.linalg.lapack import zpotrf, ztrtri
from scipy.spatial import KDTree

from parwri.arrays import Complex, Index, Real, Sparse
from parwri.errors import RunError
from parwri.parallel.comm import Comm, share
from parwri.simulation.covariance import Modes, Patch, Spread, lattice_of, serving
from parwri.simulation.direct.green import Acquisition, Green
from parwri.simulation.filters import FILTER_SAMPLES, filters
from parwri.simulation.protocol import Probes
from parwri.simulation.sampling import point_loads, touched
from parwri.solvers.matrix import pieces
from parwri.solvers.protocol import Loads

PROBES = 48  # They give the curvature to 15%, which is enough for a preconditioner.


def _dealt(
    team: Comm,
    solved: Iterable[tuple[Index, Complex]],
    everywhere: Index,
    nodes: Index,
    wanted: Index,
) -> Complex:
    """Return the `wanted` wavefields at the `nodes`, from the blocks that the ranks `solved`."""
    values, requests = np.empty((len(nodes), len(wanted)), complex), team.gather((nodes, wanted))
    for numbers, fields in solved:
        parts = []
        for their_nodes, their_numbers in requests:
            asked = np.isin(numbers, their_numbers)
            rows = np.searchsorted(everywhere, their_nodes)
            parts.append((numbers[asked], fields[np.ix_(rows, asked)]))
        for found, part in team.alltoall(parts):
            values[:, np.searchsorted(wanted, found)] = part
    return values


class _Wavefields:
    """The window's ranks solve for `count` wavefields in turn, and each keeps what it needs.

    `solve(numbers, nodes)` gives those solutions w (n, k), right at the `nodes`. This rank keeps
    u = B w for the `wanted` numbers, at the `nodes`.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        count: int,
        solve: Callable[[Index, Index], Complex],
        nodes: Index,
        wanted: Index,
    ) -> None:
        team, size = acquisition.ranks, acquisition.size
        everywhere = team.union(nodes, size)
        mass = acquisition.operator.mass.sparse(everywhere)
        blocks = [np.arange(count)[block] for block in acquisition.engine.blocks(count)]
        solved = ((numbers, mass @ solve(numbers, touched(mass))) for numbers in blocks)
        # A rank that has solved would send each other its part, unless all want nearly all.
        sent = sum(team.gather(len(nodes) * len(wanted))) / min(team.size, count)
        if 2 * sent > len(everywhere) * count:
            nodes, wanted = everywhere, np.arange(count)
            self._values = np.zeros((len(nodes), count), complex)
            for numbers, fields in solved:
                self._values[:, numbers] = fields
            team.sum(self._values, in_place=True)
        else:
            self._values = _dealt(team, solved, everywhere, nodes, wanted)
        self._wanted, self._row = wanted, np.empty(size, np.int32)
        self._row[nodes] = np.arange(len(nodes))

    def at(self, sampling: Sparse, numbers: Index) -> Complex:
        """Return the values (m, len(numbers)) that a `sampling` (m, n) reads."""
        rows = self._row[sampling.indices]
        used = np.bincount(rows, minlength=len(self._values)) > 0
        columns = (np.cumsum(used, dtype=np.int32) - 1)[rows]
        shape = sampling.shape[0], used.sum()
        compact = sp.csr_array((sampling.data, columns, sampling.indptr), shape)
        values = self._values[np.ix_(used, np.searchsorted(self._wanted, numbers))]
        if np.iscomplexobj(compact.data):
            return compact @ values
        return (compact @ values.view(float)).view(complex)


def _inverse_root(k: Complex) -> Complex:
    """Return T with T Tᴴ = k⁻¹, for a k that is definite but for the solver's rounding."""
    shift = 1e-14 * np.trace(k).real + np.linalg.norm(k - k.conj().T)
    while True:
        upper, failed = zpotrf((k + k.conj().T) / 2 + shift * np.eye(len(k)))
        if not failed:
            return ztrtri(upper)[0]
        shift = max(10 * shift, np.finfo(float).tiny)


def _nystrom(spread: Spread, points: Index, across: Complex, among: Complex) -> Patch:
    """Return K ≈ across among⁻¹ acrossᴴ, from K across to the `points` and among them.

    It is the exact K of the sources that the points can focus, and so never too large.
    """
    root = _inverse_root(among)
    # Transposed, NumPy's arrays are in the order that BLAS takes without a copy.
    factor = ztrmm(1, root, across.T, trans_a=1, overwrite_b=True).T
    gram = zherk(1, factor.T).conj()
    eigenvalues, vectors = eigh(gram, lower=False, check_finite=False, driver="evd")
    kept = slice(-len(factor), None)  # no more modes than receivers
    eigenvalues, vectors = np.maximum(eigenvalues[kept], 0), vectors[:, kept]
    return Patch(spread, factor @ vectors, eigenvalues, points, root @ vectors)


def _on_lattice(green: Green, rows: Index, focusing: bool) -> tuple[list[Patch], Sparse]:
    """Two solves for each of the `rows` of the survey's receivers give its column of K.

    Return the patches of the window, and P B for those receivers.
    """
    acquisition, window = green.acquisition, green.acquisition.window
    survey, local, sampling = window.survey, window.local, acquisition.sampling
    lattice = acquisition.operator.stations(survey.receivers_alone(rows))[1][:]
    with_mass, tree = acquisition.with_mass(lattice), KDTree(survey.receivers[rows])
    row_of = np.full(len(survey.receivers), -1)
    row_of[rows] = np.arange(len(rows))
    own_rows = row_of[survey.rows_of_receivers(local)]

    def points_for(spread: Spread) -> Index:
        stations = window.rows(spread.stations)
        if (own_rows[stations] >= 0).all():
            return own_rows[stations]
        return serving(tree, local.receivers[stations], acquisition.wavelength)

    def columns(numbers: Index, nodes: Index) -> Complex:
        sources = green.adjoint(point_loads(with_mass[numbers], np.eye(len(numbers))))
        return green.solver.solve_distributed(sources, wanted=nodes).at(nodes)

    spreads = window.spreads
    points = [points_for(spread) for spread in spreads]
    wanted = np.unique(np.concatenate([rows[:0], *points]))
    nodes = np.union1d(sampling.touched(), touched(lattice[wanted]))
    k = _Wavefields(acquisition, len(rows), columns, nodes, wanted)
    on_lattice, patches = k.at(lattice[wanted], wanted), []
    if not np.isfinite(on_lattice).all():
        raise RunError("the wavefields of the receivers are not finite")
    for spread, near in zip(spreads, points, strict=True):
        among = on_lattice[np.ix_(*[np.searchsorted(wanted, near)] * 2)]
        across = k.at(sampling[window.rows(spread.stations)], near)
        patch = _nystrom(spread, near, across, among)
        patches.append(patch if focusing else Patch(spread, patch.factor, patch.eigenvalues))
    return patches, with_mass


def _as_filter(green: Green) -> list[Patch]:
    """Estimate K from the data of a few sources that are white noise throughout the mesh."""
    acquisition, window = green.acquisition, green.acquisition.window
    size, sampling = acquisition.size, acquisition.sampling

    def waves(numbers: Index, nodes: Index) -> Complex:
        sources = np.empty((size, len(numbers)), complex)
        for column, number in enumerate(numbers):
            sources[:, column] = np.exp(2j * np.pi * np.random.default_rng(number).random(size))
        return green.solver.solve(sources, wanted=nodes)

    numbers = np.arange(FILTER_SAMPLES)
    samples = _Wavefields(acquisition, FILTER_SAMPLES, waves, sampling.touched(), numbers)
    return filters(window, lambda rows: samples.at(sampling[rows], numbers), acquisition.wavelength)


def _lattice(acquisition: Acquisition, exact: bool) -> Index | None:
    """Return the survey's receivers that determine a wave in the window, or None for a filter."""
    window, wavelength = acquisition.window, acquisition.wavelength
    survey = window.survey
    # All windows must be of one kind, so the middle one decides.
    if not exact and lattice_of(window.cut.middle(survey), wavelength) is None:
        return None
    inside = survey if len(window.cut) == 1 else survey.part(window.shots)
    rows = survey.rows_of_receivers(inside)
    return rows if exact else rows[lattice_of(inside, wavelength, limited=False)]


def measure_modes(greens: Iterable[Green], exact: bool = False, focusing: bool = False) -> Modes:
    """Return the modes of K, from the `greens` of each of the rank's windows. This is collective.

    If `exact`, every receiver belongs to the lattice. With `focusing`, the patches keep their
    `strengths`.
    """
    patches, lattices = [], []
    for green in greens:
        rows = _lattice(green.acquisition, exact)
        if rows is None:
            patches += _as_filter(green)
        elif len(rows):
            found, lattice = _on_lattice(green, rows, focusing)
            patches += found
            lattices.append(lattice)
        else:  # All of the window's traces have been left out.
            lattices.append(sp.csr_array((0, green.acquisition.size)))
    return Modes.scaled(patches, green.acquisition.engine.place.team, lattices)


def _summed(team: Comm, mine: Loads, size: int) -> Loads:
    """Return this rank's share of the columns of all ranks' loads, on `size` unknowns."""
    count, near = mine.values.shape[1], team.union(mine.nodes, size)
    shares = [share(count, team.size, rank) for rank in range(team.size)]
    sizes = team.gather(len(mine.nodes))
    if sum(sizes) >= len(near) * min(team.size, count):  # they overlap too much to be sent apart
        whole = mine.values
        if len(mine.nodes) < len(near):
            whole = np.zeros((len(near), count), complex)
            whole[np.searchsorted(near, mine.nodes)] = mine.values
        return Loads(near, team.sum(whole, in_place=True)[:, shares[team.rank]].copy())
    parts = team.alltoall([Loads(mine.nodes, mine.values[:, columns]) for columns in shares])
    strengths = np.zeros((len(near), parts[0].values.shape[1]), complex)
    for part in parts:
        strengths[np.searchsorted(near, part.nodes)] += part.values
    return Loads(near, strengths)


def receiver_power(green: Green, probes: Probes, nodes: Index) -> Real:
    """Return Σ |z|² at the `nodes`, for the adjoint fields z of the window's `probes`."""
    acquisition, sampling = green.acquisition, green.acquisition.sampling
    touching, window = sampling.touched(), acquisition.window
    values = np.zeros((len(touching), probes.count), complex)
    for stations, residuals in probes.parts(window.gathers):
        for some in pieces(np.arange(len(stations))):
            loads = point_loads(sampling[window.rows(stations[some])], residuals[some].conj())
            values[np.searchsorted(touching, loads.nodes)] += loads.values
    near, strengths = _summed(acquisition.ranks, Loads(touching, values), acquisition.size)
    mass, total = acquisition.operator.mass.sparse(near), np.zeros(len(nodes))
    first = acquisition.engine.place.own(probes.count).start
    for block in acquisition.engine.blocks(probes.count):
        loads = point_loads(mass, strengths[:, block.start - first : block.stop - first])
        z = green.solver.solve_distributed(loads, True, nodes, rough=True)
        total += z.power()[nodes]
    return acquisition.ranks.sum(total)
