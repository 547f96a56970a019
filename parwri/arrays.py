"""Define the array types of the package, and small operations on arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs infer the dtype of arithmetic differently in each release, and often wrongly. So
# these names tell the reader what an array holds, and leave the type checker out of it.
Real = NDArray[Any]
Complex = NDArray[Any]
Mask = NDArray[np.bool_]
Index = NDArray[Any]
Array = NDArray[Any]
Sparse = Any  # a SciPy sparse array; SciPy ships no types
State = dict[str, Array]  # what an iteration needs in order to go on after a restart


def dots(a: Complex, b: Complex) -> Complex:
    """Return the inner product aᴴb of each pair of rows."""
    return np.einsum("ij,ij->i", a.conj(), b)


def product(values: Complex, matrix: Array) -> Complex:
    """Return values @ matrix, without the complex copy of a real matrix that doubles the work."""
    if np.iscomplexobj(matrix):
        return values @ matrix
    real, imaginary = np.stack([values.real, values.imag]) @ matrix
    return real + 1j * imaginary


def segment_sums(values: Array, starts: Index) -> Array:
    """Sum along the last axis from each of the `starts` to the next. A segment may be empty."""
    filled = np.flatnonzero(np.diff(starts))
    sums = np.zeros((*values.shape[:-1], len(starts) - 1), np.result_type(values, int))
    if len(filled):
        sums[..., filled] = np.add.reduceat(values, starts[filled], axis=-1, dtype=sums.dtype)
    return sums


def energy(a: Array) -> float:
    return float(np.vdot(a, a).real)


def robust_deviation(errors: Real) -> float:
    """Estimate the standard deviation of zero-mean normal `errors` from their median size."""
    return 1.48 * float(np.median(np.abs(errors)))


def complex_median(values: Array) -> Complex:
    """Return the medians of the real and the imaginary parts along the last axis."""
    return np.median(values.real, axis=-1) + 1j * np.median(values.imag, axis=-1)


def rounded(values: Array | float, bits: int) -> Real:
    """Round the values to `bits` significant binary digits."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(fraction, bits)), exponent - bits)


def nested(prefix: str, state: State) -> State:
    return {f"{prefix}.{name}": value for name, value in state.items()}


def within(prefix: str, state: State) -> State:
    """Return the entries under `prefix` without that prefix, which undoes `nested`."""
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in state.items() if name.startswith(start)}
