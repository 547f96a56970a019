"""The parts of a time step, as Devito operators that serve meshes of any size.

With the squared slowness m, the density's potential q and L = Δ − q, they step m ∂²u/∂t² = L u by
central differences. All arrays hold their own halos, and are in single precision.

Where the anisotropy varies, u has a second component, and the horizontal stress is h = A u₀ + B u₁
with A² = 1 + 2δ and B² = 2(ε − δ). Then L u = (A H h + Z u₀, B H h), where H and Z are the
horizontal and the vertical part of L. That is the system of Duveneck and Bakker (2011), rotated so
that it is symmetric.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from parwri.arrays import Array
from parwri.simulation.stepping import compiler

REACH = 4  # nodes that the second difference reaches each way
LAYER_REACH = 2  # and the staggered first difference in the absorbing layers
Place = tuple[Any, ...]  # an index for each axis


class Calls(Protocol):
    def __call__(self, part: range | None = None) -> Callable[[], object]:
        """Return the call of a bound operator, for all of its outer loop or for a `part`."""


def _shifted(place: Place, axis: int, shift: Any) -> Place:
    return tuple(index + shift if a == axis else index for a, index in enumerate(place))


class Kernel:
    """This collects equations on arrays of `ndim` axes, and compiles them into one operator.

    Its loops run through `here`. Along the axis of any `layer`, they cover only that layer's nodes.
    """

    def __init__(self, ndim: int, layer: int | None = None) -> None:
        self._devito = compiler.load()
        self._axes: Place = self._devito.Grid((2,) * ndim).dimensions
        across = self._devito.Dimension(name="i")
        self.here = tuple(across if a == layer else axis for a, axis in enumerate(self._axes))
        self._symbols: dict[str, Any] = {}
        self._equations: list[Any] = []

    def number(self, name: str, dtype: type = np.float32) -> Any:
        if name not in self._symbols:
            self._symbols[name] = self._devito.Constant(name=name, dtype=dtype)
        return self._symbols[name]

    def array(self, name: str, place: Place | None = None, axes: Place | None = None) -> Any:
        """Return an array's value at a `place`. It spans the mesh, or else these `axes`."""
        axes = axes or self._axes
        if name not in self._symbols:
            self._symbols[name] = self._devito.Function(
                name=name, dimensions=axes, shape=(2,) * len(axes), space_order=0, dtype=np.float32
            )
        return self._symbols[name][place or axes]

    def assign(self, left: Any, right: Any) -> None:
        self._equations.append(self._devito.Eq(left, right, implicit_dims=self.here))

    def temporary(self, name: str, value: Any) -> Any:
        symbol = self._devito.types.Symbol(name=name, dtype=np.float32)
        self.assign(symbol, value)
        return symbol

    def second_difference(self, name: str, weights: str, axis: int, place: Place) -> Any:
        total = self.number(f"{weights}0") * self.array(name, place)
        for j in range(1, REACH + 1):
            ahead, behind = (self.array(name, _shifted(place, axis, s)) for s in (j, -j))
            total += self.number(f"{weights}{j}") * (ahead + behind)
        return total

    def compiled(self, threaded: bool, blocked: bool = False) -> "Kernel":
        passes = ["blocking"] * blocked + ["simd"] + ["openmp"] * threaded
        self._operator = self._devito.Operator(
            self._equations,
            name="step",
            language="openmp" if threaded else "C",
            opt=(*passes, "denormals", {"blockrelax": blocked}),
        )
        self._function = compiler.compiled(self._operator)
        return self

    def bound(self, values: Mapping[str, Array | float], loops: Sequence[range]) -> Calls:
        """Bind the operator to those `values` that it names, and to its `loops`.

        Devito's own `apply` would check them all again at every step.
        """
        names = [parameter.name for parameter in self._operator.parameters]
        given = {name: values[name] for name in names if name in values}
        for axis, loop in zip(self.here, loops, strict=True):
            given |= {f"{axis.name}_m": loop[0], f"{axis.name}_M": loop[-1]}
        if (block := f"{self.here[-1].name}0_blk0_size") in names:  # Rows stay whole.
            given[block] = len(loops[-1])
        with warnings.catch_warnings():  # It does not know that the arrays hold their halos.
            warnings.filterwarnings("ignore", "Shrinking bounds")
            found, outer = self._operator.arguments(**given), self.here[0].name

        def call(part: range | None = None) -> Callable[[], object]:
            ends = {} if part is None else {f"{outer}_m": part[0], f"{outer}_M": part[-1]}
            return partial(self._function, *(ends.get(name, found[name]) for name in names))

        return call


@cache
def stress(ndim: int, threaded: bool) -> Kernel:
    """Return the kernel of h = A u₀ + B u₁."""
    k = Kernel(ndim)
    k.assign(k.array("h"), k.array("A") * k.array("now0") + k.array("B") * k.array("now1"))
    return k.compiled(threaded)


def _forces(k: Kernel, anisotropic: bool) -> list[Any]:
    """Return each component of L u."""
    vertical = k.second_difference("now0", "second0_", 0, k.here) - k.array("q") * k.array("now0")
    name, axes = "h" if anisotropic else "now0", range(1, len(k.here))
    horizontal = sum(k.second_difference(name, f"second{axis}_", axis, k.here) for axis in axes)
    if not anisotropic:
        return [vertical + horizontal]
    horizontal = k.temporary("horizontal", horizontal - k.array("qh") * k.array("h"))
    return [vertical + k.array("A") * horizontal, k.array("B") * horizontal]


def _friction(k: Kernel, component: int, relaxations: int) -> Any:
    """Step the memory variables of a `loss.Relaxation`, and return what it takes off the field."""
    now, before = k.array(f"now{component}"), k.array(f"other{component}")
    total = k.number("friction") * (now - before)
    for j in range(relaxations):
        memory, decay = k.array(f"memory{component}_{j}"), k.number(f"decay{j}")
        share = k.number(f"share{j}")
        mean = k.temporary(f"mean{component}_{j}", memory + share * now)
        k.assign(memory, decay * mean - share * before)
        total -= k.number(f"strength{j}") * mean
    return total


@cache
def interior(ndim: int, anisotropic: bool, relaxations: int | None, threaded: bool) -> Kernel:
    """Return the step from the field `now`, which turns the `other` one from the last to the next.

    A loss has so many `relaxations`, each with a memory variable. None stands for no loss.
    """
    k = Kernel(ndim)
    for component, force in enumerate(_forces(k, anisotropic)):
        now, other = k.array(f"now{component}"), k.array(f"other{component}")
        change = now - other + k.array("gain") * force
        if relaxations is not None:
            change -= k.array("loss") * _friction(k, component, relaxations)
        k.assign(other, now + change)
    return k.compiled(threaded, blocked=ndim == 3)


@cache
def layer(axis: int, threaded: bool) -> Kernel:
    """Return what one absorbing layer adds to the `other` field (Pasalic and McGarry, 2010).

    It lies across this `axis` of three. The memory variables ψ and ζ have the layer's own nodes,
    from an `offset` on.
    """
    k = Kernel(3, axis)
    across, place = k.here[axis : axis + 1], _shifted(k.here, axis, k.number("offset", np.int32))
    slope = bend = 0
    for j in range(1, LAYER_REACH + 1):  # ψ lies half a cell after its node.
        ahead, behind = (k.array("field", _shifted(place, axis, s)) for s in (j, 1 - j))
        slope += k.number(f"first{j}") * (ahead - behind)
        ahead, behind = (k.array("psi", _shifted(k.here, axis, s), k.here) for s in (j - 1, -j))
        bend += k.number(f"first{j}") * (ahead - behind)

    def convolve(name: str, value: Any) -> None:
        decay, gain = (k.array(f"{name}_{each}", axes=across) for each in ("decay", "gain"))
        memory = k.array(name, axes=k.here)
        k.assign(memory, decay * memory + gain * value)

    convolve("psi", slope)
    convolve("zeta", k.second_difference("field", "second", axis, place) + bend)
    added = k.array("gain", place) * (bend + k.array("zeta", axes=k.here))
    k.assign(k.array("other", place), k.array("other", place) + added)
    return k.compiled(threaded)
