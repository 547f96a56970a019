"""The figures of a core and a network that the cost model rests on."""

import json
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from parwri.errors import InputError
from parwri.io.text.files import read_text


@dataclass(frozen=True)
class Machine:
    """For one 2 GHz core. The network and the powers of MUMPS's groups are assumed.

    Only ratios matter for choosing a layout. `solver.machine` names a file of another machine's.
    """

    flops: float = 24e9  # in double precision, of the dense fronts
    memory: float = 5e9  # bytes/s, at which factors stream through a core
    factor_node: float = 8e-7  # s for each unknown, beyond the flops and bytes
    solve_node: float = 4e-9  # s for each unknown and right-hand side, likewise
    sweep_node: float = 5e-8  # s for each unknown of a solve, however few it is for
    field_node: float = 8e-9  # s of products, sums and copies for each unknown and source
    whole_node: float = 1e-7  # s for each unknown, of what every rank repeats
    model_node: float = 8e-7  # s of the model step for each node
    call: float = 1e-4  # s in Python around a collective
    bandwidth: float = 1e10  # bytes/s
    latency: float = 2e-6  # s
    mumps: float = 1.3  # its time for factors over the dense fronts'. Solves take twice that.
    factor_power: float = 0.85  # g ranks of MUMPS, or g threads, factorize g**power times faster
    solve_power: float = 0.7
    entry: float = 2e-9  # s to read one entry of P, or of a gather's modes
    station: float = 1e-5  # s to make a station's row of P in 2D
    sample: float = 4e-8  # s to read, clean and transform one sample of a trace


def read_machine(path: Path) -> Machine:
    known = [each.name for each in fields(Machine)]
    try:
        figures = json.loads(read_text(path))
        if set(figures) <= set(known) and all(0 < x < np.inf for x in figures.values()):
            return Machine(**figures)
    except (ValueError, TypeError, AttributeError):
        pass
    names = ", ".join(known)
    raise InputError(f"{path} must be a JSON table of positive numbers, for any of {names}")
