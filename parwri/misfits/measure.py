"""Measuring the modes of Q, with a count of solves that the wavelengths set."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.linalg.blas import zherk, ztrmm
from scipy.linalg.lapack import zpotrf, ztrtri
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from parwri.arrays import Complex, Index, Real, Sparse
from parwri.errors import RunError
from parwri.misfits.modes import Modes, Patch, Spread, lattice_of, serving, spreads_of
from parwri.misfits.slices import Acquisition, Green
from parwri.parallel.comm import Comm
from parwri.simulation.direct.sampling import point_loads, touched
from parwri.survey.neighbours import tiles

# Solves for a filter, and the modes that each gain is averaged over. They give it to 11%.
FILTER_SAMPLES, _AVERAGED = 16, 5
_TILES = 125, 1000  # the fewest and the most receivers that are filtered together
_FILTER_ENTRIES = 2**25  # on a spread, beyond which its tiles shrink
_FAINT = 1e-6  # of the strongest mode: far under any penalty


def _dealt(
    team: Comm,
    solved: Iterable[tuple[Index, Complex]],
    everywhere: Index,
    nodes: Index,
    wanted: Index,
) -> Complex:
    """The `wanted` wavefields at the `nodes`, from blocks that the ranks have `solved` for."""
    values, requests = np.empty((len(nodes), len(wanted)), complex), team.gather((nodes, wanted))
    for numbers, fields in solved:
        parts = []
        for their_nodes, their_numbers in requests:
            asked = np.isin(numbers, their_numbers)
            rows = np.searchsorted(everywhere, their_nodes)
            parts.append((numbers[asked], fields[np.ix_(rows, asked)]))
        for found, part in team.deal(parts):
            values[:, np.searchsorted(wanted, found)] = part
    return values


class _Wavefields:
    """`count` wavefields that the team's ranks solve for in turn, where this rank needs them.

    `solve(numbers, nodes)` gives those solutions w (n, k), right at the `nodes`. This rank keeps
    u = B w for the `wanted` numbers, at the `nodes`.
    """

    def __init__(
        self,
        freq: Acquisition,
        count: int,
        solve: Callable[[Index, Index], Complex],
        nodes: Index,
        wanted: Index,
    ) -> None:
        team, size = freq.team, freq.engine.mesh.size
        everywhere = team.union(nodes, size)
        mass, first = freq.operator.mass.sparse(everywhere), freq.engine.place.own(count).start
        blocks = [first + np.arange(each.start, each.stop) for each in freq.engine.blocks(count)]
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
        """(m, len(numbers)), for `sampling` (m, n)."""
        rows = self._row[sampling.indices]
        used = np.bincount(rows, minlength=len(self._values)) > 0
        columns = (np.cumsum(used, dtype=np.int32) - 1)[rows]
        shape = sampling.shape[0], used.sum()
        compact = sp.csr_array((sampling.data, columns, sampling.indptr), shape)
        values = self._values[np.ix_(used, np.searchsorted(self._wanted, numbers))]
        if np.iscomplexobj(compact.data):
            return compact @ values
        return (compact @ values.view(float)).view(complex)


def _inverse_root(q: Complex) -> Complex:
    """T with T Tᴴ = q⁻¹, for a q that is definite but for the solver's rounding."""
    shift = 1e-14 * np.trace(q).real + np.linalg.norm(q - q.conj().T)
    while True:
        upper, failed = zpotrf((q + q.conj().T) / 2 + shift * np.eye(len(q)))
        if not failed:
            return ztrtri(upper)[0]
        shift = max(10 * shift, np.finfo(float).tiny)


def _nystrom(spread: Spread, points: Index, across: Complex, among: Complex) -> Patch:
    """Q ≈ across among⁻¹ acrossᴴ, from Q between the receivers and the `points`, and among those.

    It is the exact Q of the sources that the points can focus, and so never too large.
    """
    root = _inverse_root(among)
    # Transposed, NumPy's arrays are in the order that BLAS takes without a copy.
    factor = ztrmm(1, root, across.T, trans_a=1, overwrite_b=True).T
    gram = zherk(1, factor.T).conj()
    eigenvalues, vectors = eigh(gram, lower=False, check_finite=False, driver="evd")
    kept = slice(-len(factor), None)  # no more modes than receivers
    eigenvalues, vectors = np.maximum(eigenvalues[kept], 0), vectors[:, kept]
    return Patch(spread, factor @ vectors, eigenvalues, points, root @ vectors)


def _on_lattice(freq: Acquisition, green: Green, rows: Index, focusing: bool) -> Modes:
    """Two solves for each of the `rows` of the survey's receivers give its column of Q."""
    survey, local, sampling = freq.survey, freq.local, freq.sampling
    lattice = freq.operator.stations(survey.receivers_alone(rows))[1][:]
    with_mass, tree = freq.with_mass(lattice), KDTree(survey.receivers[rows])
    row_of = np.full(len(survey.receivers), -1)
    row_of[rows] = np.arange(len(rows))
    own_rows = row_of[survey.rows_of_receivers(local)]

    def points_for(spread: Spread) -> Index:
        if (own_rows[spread.stations] >= 0).all():
            return own_rows[spread.stations]
        return serving(tree, local.receivers[spread.stations], freq.wavelength)

    def columns(numbers: Index, nodes: Index) -> Complex:
        sources = green.adjoint(point_loads(with_mass[numbers], np.eye(len(numbers))))
        return green.solver.hold(sources, wanted=nodes).at(nodes)

    spreads = spreads_of(freq)
    points = [points_for(spread) for spread in spreads]
    wanted = np.unique(np.concatenate([rows[:0], *points]))
    nodes = np.union1d(sampling.touched(), touched(lattice[wanted]))
    q = _Wavefields(freq, len(rows), columns, nodes, wanted)
    on_lattice, patches = q.at(lattice[wanted], wanted), []
    if not np.isfinite(on_lattice).all():
        raise RunError("the wavefields of the receivers are not finite")
    for spread, near in zip(spreads, points, strict=True):
        among = on_lattice[np.ix_(*[np.searchsorted(wanted, near)] * 2)]
        patch = _nystrom(spread, near, q.at(sampling[spread.stations], near), among)
        patches.append(patch if focusing else Patch(spread, patch.factor, patch.eigenvalues))
    return Modes.scaled(patches, freq.team, with_mass)


def _filter(spread: Spread, receivers: Real, samples: Complex, wavelength: float) -> Patch:
    """The power of the `samples` (m, count) in patterns of rising wavenumber along the receivers.

    The eigenvectors of any kernel whose spectrum falls are such patterns, on any geometry. This
    one's falls steeply where waves turn evanescent, as Q's does, so that little leaks across.
    """
    phase = np.maximum(2 * np.pi * cdist(receivers, receivers) / wavelength, 1e-2)
    travelling = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
    kernel = travelling + 1e-3 / (1 + phase**2 / 4)
    patterns = eigh(kernel, check_finite=False, driver="evd")[1]
    power = np.mean(np.abs(patterns.T @ samples) ** 2, axis=1)
    power = uniform_filter1d(power, _AVERAGED, mode="reflect")
    kept = power > _FAINT * power.max()
    return Patch(spread, patterns[:, kept] * np.sqrt(power[kept]), power[kept])


def tile_size(receivers: int) -> int:
    """For a spread of so many. A tile's patterns take memory like its square."""
    return int(np.clip(_FILTER_ENTRIES // max(receivers, 1), *_TILES))


def _as_filter(freq: Acquisition, green: Green) -> Modes:
    """From the data of a few sources that are white noise throughout the mesh."""
    size, sampling = freq.engine.mesh.size, freq.sampling

    def waves(numbers: Index, nodes: Index) -> Complex:
        sources = np.empty((size, len(numbers)), complex)
        for column, number in enumerate(numbers):
            sources[:, column] = np.exp(2j * np.pi * np.random.default_rng(number).random(size))
        return green.solver.solve(sources, wanted=nodes)

    numbers = np.arange(FILTER_SAMPLES)
    samples = _Wavefields(freq, FILTER_SAMPLES, waves, sampling.touched(), numbers)
    patches = []
    for spread in spreads_of(freq):
        points = freq.local.receivers[spread.stations]
        for number, columns in enumerate(tiles(points, tile_size(len(points)))):
            tile = spread.tile(number, columns)
            data = samples.at(sampling[tile.stations], numbers)
            patches.append(_filter(tile, points[columns], data, freq.wavelength))
    return Modes.scaled(patches, freq.team)


def measure_modes(
    freq: Acquisition, green: Green, exact: bool = False, focusing: bool = False
) -> Modes:
    """In the model of `green`. Collective.

    exact: every receiver belongs to the lattice. focusing: the patches keep their `strengths`.
    """
    survey = freq.survey
    rows = np.arange(len(survey.receivers)) if exact else lattice_of(survey, freq.wavelength)
    if rows is None:
        return _as_filter(freq, green)
    return _on_lattice(freq, green, rows, focusing)
