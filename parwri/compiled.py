"""Compile loops with numba, and cache them once for each installation."""

import pickle
import zlib
from collections.abc import Callable
from functools import cache, cached_property
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numpy.typing import DTypeLike

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "nogil": True,
}
_KERNELS: list["Kernel"] = []


@cache
def _processor() -> str:
    """Return a digest of every feature of this CPU that numba's code depends on."""
    marks = cpu_target.target_context.codegen().magic_tuple()
    return f"{zlib.crc32(repr(marks).encode()):08x}"


def _cached(signature: str, function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except (EOFError, pickle.UnpicklingError):  # a full disk or a crash has cut a file short
        FunctionCache(function).flush()
        return numba.njit(signature, cache=True, **_OPTIONS)(function)


class Kernel:
    """This is a compiled function with one signature.

    Its cache files are named for the kind of CPU, so processes that race to write one all write the
    same bytes. F and C in the signature stand for a real and a complex type. A kernel that has them
    also comes in `single` precision, under a name of its own.
    """

    def __init__(self, signature: str, function: Callable[..., Any], lazy: bool) -> None:
        self._signature, self._function = signature, function
        self.lazy, self.generic = lazy, "F[" in signature or "C[" in signature
        _KERNELS.append(self)

    def _compile(self, real: str, pair: str) -> Callable[..., Any]:
        signature = self._signature.replace("F[", f"{real}[").replace("C[", f"{pair}[")
        twin = FunctionType(self._function.__code__, self._function.__globals__)
        twin.__qualname__ += f"_{real}_{_processor()}"
        try:
            return _cached(signature, twin)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):  # no folder takes a cache
            return numba.njit(signature, **_OPTIONS)(twin)

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        return self._compile("f8", "c16")

    @cached_property
    def single(self) -> Callable[..., Any]:
        return self._compile("f4", "c8")

    def of(self, dtype: DTypeLike) -> Callable[..., Any]:
        """Return the compiled function for the precision of this complex type."""
        return self.single if dtype == np.complex64 else self.compiled

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)


def kernel(signature: str, lazy: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Compile a function on first use, for a numba `signature`. Few jobs need a `lazy` kernel."""
    return lambda function: Kernel(signature, function, lazy)


def helper(function: Callable[..., Any]) -> Any:
    """Compile an inlined function for the kernels of its own file. It must allocate nothing."""
    # Counting references to its arrays would take a quarter of a factorization's time.
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a `helper` that is too long to inline into each of its callers."""
    return numba.njit(_nrt=False, **_OPTIONS)(function)


def start_compiler() -> None:
    """Load numba's own tables, which takes longer than loading all kernels from the cache."""
    cpu_target.target_context.refresh()


def compile_all(single: bool = False, lazy: bool = False, backwards: bool = False) -> None:
    """Compile or load the kernels, including the `single`-precision and `lazy` ones if asked.

    A second process that goes through them `backwards` takes over half of the work.
    """
    for each in reversed(_KERNELS) if backwards else _KERNELS:
        if lazy or not each.lazy:
            each.of(np.complex128)
            if single and each.generic:
                each.of(np.complex64)
