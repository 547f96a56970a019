"""The array types of the package, and small operations on them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Array = NDArray[Any]
Sparse = Any  # a SciPy sparse array; SciPy ships no types
State = dict[str, Array]  # what an iteration needs in order to go on after a restart


def multiply(matrix: Sparse, fields: Complex) -> Complex:
    """The sparse `matrix` times each row of `fields` (k, n), without transposing them."""
    out = np.empty((len(fields), matrix.shape[0]), complex)
    for row, field in zip(out, fields, strict=True):
        row[:] = matrix @ field
    return out


def dots(a: Complex, b: Complex) -> Complex:
    """aᴴb for each row."""
    return np.array([np.vdot(x, y) for x, y in zip(a, b, strict=True)], complex)


def energy(a: Array) -> float:
    return float(np.vdot(a, a).real)


def nested(prefix: str, state: State) -> State:
    return {f"{prefix}.{name}": value for name, value in state.items()}


def within(prefix: str, state: State) -> State:
    """The inverse of `nested`."""
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in state.items() if name.startswith(start)}
