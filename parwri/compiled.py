"""Loops that numba compiles, once for each installation."""

from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_KERNELS: list["Kernel"] = []


class Kernel:
    """Has one signature, so processes that race to cache it all write the same code.

    F and C in the signature stand for a real and a complex number. Such a kernel also comes in
    `single` precision, under a name of its own.
    """

    def __init__(self, signature: str, function: Callable[..., Any], lazy: bool) -> None:
        self._signature, self._function = signature, function
        self.lazy, self.generic = lazy, "F[" in signature or "C[" in signature
        _KERNELS.append(self)

    def _compile(self, function: Callable[..., Any], real: str, pair: str) -> Callable[..., Any]:
        signature = self._signature.replace("F[", f"{real}[").replace("C[", f"{pair}[")
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # no folder takes the cache
            return numba.njit(signature, **_OPTIONS)(function)

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        return self._compile(self._function, "f8", "c16")

    @cached_property
    def single(self) -> Callable[..., Any]:
        twin = FunctionType(self._function.__code__, self._function.__globals__)
        twin.__qualname__ += "_single"
        return self._compile(twin, "f4", "c8")

    def of(self, dtype: DTypeLike) -> Callable[..., Any]:
        """In the precision of this complex type."""
        return self.single if dtype == np.complex64 else self.compiled

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)


def kernel(signature: str, lazy: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Compiles a function when it is first needed. `signature` is in numba's notation.

    Few jobs need a `lazy` one.
    """
    return lambda function: Kernel(signature, function, lazy)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only the kernels of its own file call. It may allocate nothing."""
    # Counting references to its arrays would take a quarter of a factorization's time.
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A `helper` that is too long to copy into each of its callers."""
    return numba.njit(_nrt=False, **_OPTIONS)(function)


def compile_all(single: bool = False, lazy: bool = False) -> None:
    """Fill the cache, or load from it: also in `single` precision, and the `lazy` kernels too."""
    for each in _KERNELS:
        if lazy or not each.lazy:
            each.of(np.complex128)
            if single and each.generic:
                each.of(np.complex64)
