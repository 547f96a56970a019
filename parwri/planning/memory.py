"""This module estimates the memory of the busiest rank, in bytes."""

import numpy as np

from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.stages import Schedule
from parwri.inputs.traces.geometry import Recording
from parwri.io.native.data import DataFile
from parwri.misfits.least_squares import probe_count
from parwri.parallel.slabs import held_share
from parwri.planning.workload import Share
from parwri.result import MOST_LISTED
from parwri.solvers.mumps import at_once
from parwri.survey.combining import may_combine
from parwri.survey.geometry import Survey

_COMPLEX = 16  # bytes
_STACKS = {2: 3.5, 3: 4.4}  # the room for unfinished fronts, in largest fronts
_COMBINING = 60  # bytes for each trace, while they are averaged
_SEPARABLE = 300  # bytes of a row of P
_ANALYSIS = 40  # bytes for each unknown, of the tree and the order on every rank of MUMPS
_LOW_RANK = 0.85  # of full rank's memory, as measured at 100,000 unknowns. Larger meshes gain more.
PROGRAM_BYTES = 190e6  # Python with its libraries, MPI and PETSc
FIGURE_BYTES = 120e6  # matplotlib and its canvases
# A run this small has given no memory back to the system when it draws, so the figures add to it.
RETAINED_BYTES = 1e9


def data_bytes(dataset: Dataset, earth: Earth, schedule: Schedule, ranks: int) -> float:
    """Return the bytes that the data take on a rank throughout a run.

    A rank holds the spectra of its own gathers. It also holds the whole survey's geometry as it is
    read, stated, inverted and reported, and a record of which traces are used.
    """
    survey, source = dataset.survey, dataset.source
    spectra = _COMPLEX * (3 * len(schedule.pairs) + 8) * survey.count / ranks
    positions = 4 * sum(x.nbytes + 8 * len(x) for x in (survey.sources, survey.receivers))
    values = sum(x.nbytes for x in (survey.weights, survey.aside) if x is not None)
    traces = 3 * (survey.pairs.nbytes + values) + survey.count
    if isinstance(source, Recording):
        traces += source.trace.nbytes + source.record.nbytes + source.channel.nbytes
    elif isinstance(source, DataFile) and source.trace is not None:
        traces += source.trace.nbytes
    many = int(np.argmax(survey.shape))
    if schedule and may_combine(survey, dataset.combining_cell(earth, schedule), many):
        traces += _COMBINING * survey.count
    return spectra + positions + traces


def result_bytes(survey: Survey, frequencies: int) -> float:
    """Return the bytes of the result's lists of traces, which are made after the last batch."""
    return (35 + 8 * frequencies) * min(survey.count, MOST_LISTED)


def _stencil(share: Share) -> float:
    """Return the bytes of the wave operator as a CSR matrix."""
    load = share.load
    return 20.0 * load.mesh.size * (2 * load.width + 1) ** load.mesh.grid.ndim


def factor_bytes(share: Share) -> float:
    size, group, mesh = share.factors, share.group, share.load.mesh
    sets = share.turns if share.plan.keep else 1
    if share.plan.fronts:
        each = share.entry_bytes * size.entries + 2.2 * _stencil(share) / group
        return sets * each + _STACKS[mesh.grid.ndim] * share.entry_bytes * size.largest
    workspace = 1.45 if group == 1 else 1.75  # measured: its fronts need room
    if share.plan.compressed:
        workspace *= _LOW_RANK
    each = (_COMPLEX * size.entries * workspace + 4 * _stencil(share)) / group
    return sets * (each + (_ANALYSIS * mesh.size if group > 1 else 0))


def wavefield_bytes(share: Share) -> float:
    """Return the bytes of the wavefields and dual variables that outlast a block of sources."""
    load, plan = share.load, share.plan
    each = _COMPLEX * share.turns * load.stored_fields
    if plan.store:
        each += share.entry_bytes * (share.turns if load.born and plan.keep else 1)
    return float(load.mesh.size * share.sources * each)


def _around_receivers(share: Share) -> float:
    """Return how many nodes a rank's receivers read, which is at most eight layers of the mesh."""
    mesh = share.load.mesh
    return min(8 * mesh.size / min(mesh.shape), share.stations * share.load.size.entries)


def _mode_bytes(share: Share) -> float:
    """Return the bytes of each frequency's covariance K, and of the work of measuring one."""
    modes = share.modes
    held = min(share.turns * modes.excess, share.load.frequencies)
    fixed = share.fixed_receivers * modes.fixed
    entries = share.moving_traces * modes.moving + fixed
    if modes.filtered == 1:  # its patterns are real, and made tile by tile
        return 8 * held * entries
    square = modes.fixed**2 if fixed else 0
    measuring = 3 * (fixed + square)
    if not modes.filtered:  # the lattice's wavefields
        seen = 1.0 if fixed else min(share.part + modes.moving / max(modes.fixed, 1), 1.0)
        measuring += seen**2 * modes.fixed * _around_receivers(share)
        if share.load.method == "irwri":  # and its strengths
            entries += share.moving_gathers * modes.moving**2 + square
    return _COMPLEX * (held * entries + measuring)


def _buffer_bytes(share: Share) -> float:
    load, plan, n = share.load, share.plan, share.load.mesh.size
    block = min(plan.block, share.sources)
    fields, probes = 0.5 * block, 0.0
    if load.method == "irwri":
        fields = 4.0 * block
    elif load.method == "fwi":
        fields = (1.5 if plan.store else 3.0) * block * share.entry_bytes / _COMPLEX
        probes = _around_receivers(share) * probe_count(load.size.receivers)  # at another time
    fields = max(fields, 1.5 * min(plan.block, share.modes.solves / 2 / share.team))
    if share.group > 1 and not plan.fronts:
        fields += 1.5 * (block + min(block * share.group, at_once(n, block)))
    elif share.group > 1 and load.method == "irwri":
        fields += 3 * block
    return _COMPLEX * max(n * fields, probes)


def _model_arrays(share: Share) -> float:
    """Return the number of arrays of the grid's size that the method holds."""
    load, grid = share.load, share.load.mesh.grid
    if load.method == "irwri":  # on the rank that takes the model step
        return 30 + 8 * grid.ndim
    if load.method == "fwi":  # with the slabs of L-BFGS and of TV
        return 25 + 75 * held_share(grid.shape, share.plan.layout.ranks)
    return 20


def memory(share: Share) -> dict[str, float]:
    """Return the bytes at the peak, itemised by what holds them."""
    load, n = share.load, share.load.mesh.size
    # Each frequency's sensitivity, kinds of node and model, and then the lists of nodes.
    each = (70.0 if load.method == "irwri" else 29.0) * n
    if load.width > 1:
        each += 4 * _stencil(share)
    operators = share.turns * each + 26.0 * n
    row = _SEPARABLE if load.size.separable and load.flat else 12 * load.size.entries
    return {
        "factors": factor_bytes(share),
        "operators": operators,
        "wavefields and duals": wavefield_bytes(share),
        "receivers": row * share.stations + _mode_bytes(share),
        # Each frequency's data, corrections, duals, weights and weighted residuals.
        "residuals": _COMPLEX * (2 if load.method == "forward" else 8) * share.turns * share.traces,
        "solve buffers": _buffer_bytes(share),
        "models": 8.0 * load.mesh.grid.size * _model_arrays(share),
    }
