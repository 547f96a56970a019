"""A model of the busiest rank's memory."""

from parwri.physics.survey import Survey
from parwri.planning.share import Share
from parwri.solvers.choice import Backend
from parwri.solvers.petsc_direct import at_once

_COMPLEX = 16  # bytes
_STACKS = {2: 3.5, 3: 4.4}  # the room for unfinished fronts, in largest fronts
PROGRAM_BYTES = 190e6  # Python with its libraries, MPI and PETSc
FIGURE_BYTES = 120e6  # matplotlib and its canvases
# A run this small has given no memory back to the system when it draws, so the figures add to it.
RETAINED_BYTES = 1e9


def data_bytes(survey: Survey, frequencies: int, ranks: int) -> float:
    """Its gathers' spectra with their copies, and the lists of traces that every rank has.

    Those are the survey as it is read, stated and inverted, and the result's phase residuals.
    """
    spectra = _COMPLEX * (3 * frequencies + 8) * survey.count / ranks
    positions = 4 * (survey.receivers.nbytes + 8 * len(survey.receivers))
    return spectra + positions + (60 + 8 * frequencies) * survey.count


def _stencil(share: Share) -> float:
    """The operator as a CSR matrix."""
    load = share.load
    return 20.0 * load.mesh.size * (2 * load.width + 1) ** load.mesh.grid.ndim


def factor_bytes(share: Share, backend: Backend) -> float:
    size, group = share.factors, share.group
    if share.strategy.fronts:
        entry = share.entry_bytes
        each, spare = (
            entry * size.entries + 2.2 * _stencil(share) / group,
            _STACKS[share.load.mesh.grid.ndim] * entry * size.largest,
        )
    else:
        workspace = 1.45 + 0.3 * (group > 1)  # measured: its fronts need room
        if share.normal and backend.normal == "cholmod" and group == 1:
            workspace /= 2
        each, spare = (_COMPLEX * size.entries * workspace + 4 * _stencil(share)) / group, 0.0
    return each * (share.turns if share.strategy.keep else 1) + spare


def wavefield_bytes(share: Share) -> float:
    """Those that outlast a block: IR-WRI's with their duals, and FWI's while they are used."""
    load, strategy = share.load, share.strategy
    stored = strategy.store * (share.turns if load.born and strategy.keep else 1)
    each = _COMPLEX * share.turns * load.kept + share.entry_bytes * stored
    return float(load.mesh.size * share.sources * each)


def _mode_bytes(share: Share) -> float:
    """Each frequency's modes, and what one of them takes while it is measured."""
    modes, focusing = share.modes, share.load.method == "irwri"
    fixed = share.fixed_receivers * modes.fixed
    entries = share.moving_traces * modes.moving + fixed
    if focusing and not modes.filtered:
        entries += share.moving_gathers * modes.moving**2 + bool(fixed) * modes.fixed**2
    measuring = 3 * fixed + 3 * bool(fixed) * modes.fixed**2
    if not modes.filtered:  # the lattice's wavefields, around this rank's receivers
        seen = 1.0 if fixed else min(share.part + modes.moving / max(modes.fixed, 1), 1.0)
        around = 8 * share.load.mesh.size / min(share.load.mesh.shape)
        measuring += seen**2 * modes.fixed * min(around, share.stations * share.load.size.entries)
    held = min(share.turns * modes.excess, share.load.frequencies)
    return _COMPLEX * (held * entries + measuring)


def _buffer_bytes(share: Share) -> float:
    load, strategy, n = share.load, share.strategy, share.load.mesh.size
    wri, block = load.method == "irwri", min(strategy.block, share.sources)
    if wri:
        fields = 4.0 * block
    elif load.method == "fwi":
        fields = (1.5 if strategy.store else 3.0) * block * share.entry_bytes / _COMPLEX
    else:
        fields = 0.5 * block
    fields = max(fields, 1.5 * min(strategy.block, share.modes.solves / 2 / share.team))
    if share.group > 1 and strategy.fronts:
        fields += 3 * block * wri
    elif share.group > 1:
        fields += 2 * (block + min(block * share.group, at_once(n)))
    return _COMPLEX * n * fields


def memory(share: Share, backend: Backend) -> dict[str, float]:
    """Bytes at the peak, by what holds them."""
    load, n, ndim = share.load, share.load.mesh.size, share.load.mesh.grid.ndim
    operators = share.turns * (100.0 * n + 4 * _stencil(share) * (load.width > 1 or share.normal))
    models = 30 + 8 * ndim + (load.method == "fwi") * (15 + 75 / share.strategy.layout.ranks)
    return {
        "factors": factor_bytes(share, backend),
        "operators": operators + share.normal * 3 * 20.0 * n * 5**ndim,
        "wavefields and duals": wavefield_bytes(share),
        "receivers": 12 * share.stations * load.size.entries + _mode_bytes(share),
        # Each frequency's data, corrections, duals, weights and weighted residuals.
        "residuals": _COMPLEX * (2 if load.method == "forward" else 8) * share.turns * share.traces,
        "solve buffers": _buffer_bytes(share),
        "models": 8.0 * load.mesh.grid.size * models,
    }
