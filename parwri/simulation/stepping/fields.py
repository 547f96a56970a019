"""The arrays of a stepped wavefield in one medium, and the calls that advance them."""

import math
from collections.abc import Callable

import numpy as np

from parwri.arrays import Array, Index, Real
from parwri.earth.medium import Medium
from parwri.simulation.stepping import kernels
from parwri.simulation.stepping.kernels import LAYER_REACH, REACH
from parwri.simulation.stepping.loss import relaxation_for
from parwri.simulation.stepping.scheme import FIRST_DIFFERENCE, Scheme

_VECTOR, _LINE = 8, 16  # numbers in one of the processor's vectors, and in a line of its cache
# On a coarse mesh m rings beside a sharp contrast. It keeps this share of its least on the grid.
_LEAST = 0.5
_CACHED = 2**18  # nodes
Call = Callable[[], object]


def _in_vectors(count: int) -> int:
    return -(-count // _VECTOR) * _VECTOR


def padded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape with halos, in which the last axis also has whole vectors."""
    return tuple(n + 2 * REACH for n in (*shape[:-1], _in_vectors(shape[-1])))


def _zeros(shape: tuple[int, ...], lines: int = 0) -> Real:
    """Return an aligned array that begins so many `lines` of the cache into a page of memory."""
    size = math.prod(shape)
    room = np.zeros(size + 1024 + _LINE * lines, np.float32)
    first = -room.ctypes.data % 4096 // 4 + _LINE * lines
    return room[first : first + size].reshape(shape)


class Fields:
    """This steps the `scheme`'s equation in a `medium` on its grid, with steps of `dt` (s).

    A source f adds `gain` × f to the field that a step has made.
    """

    def __init__(self, scheme: Scheme, medium: Medium, threads: int = 1) -> None:
        self.scheme, self._threads = scheme, threads
        self._shape = padded_shape(scheme.mesh.shape)
        self._inside = tuple(slice(REACH, REACH + n) for n in scheme.mesh.shape)
        self._values: dict[str, Array | float] = {"nthreads": threads}
        self._changing: list[Real] = []
        self._relaxations: int | None = None
        self.gain = self._hold("gain", self._with_medium(medium))
        for name in ("q", "qh")[: scheme.shape[0]]:
            self._hold(name, scheme.potentials.get(name))
        for name, values in scheme.stresses.items():
            self._hold(name, values)
        for axis, weights in enumerate(scheme.weights):
            self._values |= {f"second{axis}_{j}": weight for j, weight in enumerate(weights)}
        components = range(scheme.shape[0])
        self._fields = [[self._variable(self._shape) for _ in components] for _ in range(2)]
        for name in (f"memory{c}_{j}" for c in components for j in range(self._relaxations or 0)):
            self._values[name] = self._variable(self._shape)
        layer_gain = self.gain
        if scheme.anisotropic:
            self._hold("h", None)
            layer_gain = self._hold(
                "horizontal gain", self.gain[self._inside] * scheme.stresses["A"]
            )
        self._layers = [
            (axis, self._layer(axis, side, layer_gain if axis else self.gain))
            for axis in range(len(self._shape))
            for side in range(int(scheme.mesh.free_surface and not axis), 2)
        ]
        self._calls, self._turn = [self._step_from(0), self._step_from(1)], 0

    def _hold(self, name: str, values: Real | None) -> Real:
        array = self._values[name] = _zeros(self._shape, 7 * len(self._values) % 64)
        if values is not None:  # Zeros that are never written take no memory.
            array[self._inside] = values
        return array

    def _variable(self, shape: tuple[int, ...]) -> Real:
        self._changing.append(_zeros(shape, (3 + 11 * len(self._changing)) % 64))
        return self._changing[-1]

    def _with_medium(self, medium: Medium) -> Real:
        """Choose the step and hold any loss. Return the gain."""
        scheme = self.scheme

        def on_mesh(model: Real, least: float = -np.inf) -> Real:
            values = scheme.equation.extend(model).astype(np.float32)
            return np.maximum(values, least, out=values).reshape(scheme.mesh.shape)

        least = _LEAST * float(medium.m.min())
        m = on_mesh(medium.m, least)
        self.dt = scheme.time_step(m)
        if medium.alpha is None:
            return self.dt**2 / m
        while True:  # The highest frequencies are faster, by as much as the relaxations say.
            relaxation = relaxation_for(medium.law, tuple(scheme.omega), self.dt)  # type: ignore[arg-type]
            first, second = relaxation.factors(medium.alpha)
            m = on_mesh(medium.m * first, least * float(first.min()))
            if (stable := scheme.time_step(m)) >= self.dt:
                break
            self.dt = stable
        loss = on_mesh(medium.m * second)
        m += relaxation.numbers["friction"] / 2 * loss
        self._hold("loss", loss / m)
        self._values |= relaxation.numbers
        self._relaxations = relaxation.count
        return self.dt**2 / m

    def _layer(self, axis: int, side: int, gain: Real) -> dict[str, Array | float]:
        """Return the values of one absorbing layer's kernel, but for the fields."""
        scheme, count = self.scheme, self._shape[axis] - 2 * REACH
        nodes, width = scheme.mesh.shape[axis], scheme.mesh.pml + LAYER_REACH
        first = max(nodes - width, 0) if side else 0
        if axis == len(self._shape) - 1:
            width = _in_vectors(width)
        width = min(width, count)
        first = min(first, count - width)
        shape = [width + 2 * LAYER_REACH if a == axis else n for a, n in enumerate(self._shape)]
        values: dict[str, Array | float] = {"offset": REACH + first - LAYER_REACH, "gain": gain}
        for name, shift in (("psi", 0.5), ("zeta", 0.0)):
            decays, gains = scheme.convolution(axis, self.dt, shift)
            # On a small mesh this layer's nodes reach into the other one.
            gains = gains * ((np.array(scheme.mesh.nodes(axis)) >= 0) == side)
            values[name] = self._variable(tuple(shape))
            for key, profile in (("decay", decays), ("gain", gains)):
                array = values[f"{name}_{key}"] = _zeros((shape[axis],))
                own = profile[first : first + width]
                array[LAYER_REACH : LAYER_REACH + len(own)] = own
        values |= {f"first{j}": x / scheme.spacing[axis] for j, x in enumerate(FIRST_DIFFERENCE, 1)}
        return values | {f"second{j}": weight for j, weight in enumerate(scheme.weights[axis])}

    def _layer_call(self, axis: int, values: dict[str, Array | float]) -> kernels.Calls:
        """A mesh in 2D is one plane of one in 3D."""
        added = 3 - len(self._shape)
        loops = [range(1)] * added + [range(REACH, n - REACH) for n in self._shape]
        loops[added + axis] = range(LAYER_REACH, np.size(values["psi_gain"]) - LAYER_REACH)
        if added:
            values = {k: x[None] if np.ndim(x) == 2 else x for k, x in values.items()}  # type: ignore[index]
        return kernels.layer(added + axis, self._threads > 1).bound(values, loops)

    def _step_from(self, turn: int) -> list[Call]:
        """Return the calls of a step in which the field with this number is the present one."""
        now, other, threaded = self._fields[turn], self._fields[1 - turn], self._threads > 1
        values = self._values | {f"now{c}": u for c, u in enumerate(now)}
        values |= {f"other{c}": u for c, u in enumerate(other)}
        calls: list[Call] = []
        if self.scheme.mesh.free_surface:  # It lies on the halo's last row.
            below, above = now[0][2 * REACH - 2 : REACH - 1 : -1], now[0][: REACH - 1]
            calls.append(lambda: np.negative(below, out=above))
        loops = [range(REACH, n - REACH) for n in self._shape]
        if self.scheme.anisotropic:
            calls.append(kernels.stress(len(loops), threaded).bound(values, loops)())
        kernel = kernels.interior(len(loops), self.scheme.anisotropic, self._relaxations, threaded)
        by_planes, whole = [kernel.bound(values, loops)], list[kernels.Calls]()
        for axis, own in self._layers:
            field = values["h"] if axis and self.scheme.anisotropic else now[0]
            own = own | {"field": field, "other": other[0], "nthreads": self._threads}
            (by_planes if axis and len(loops) == 3 else whole).append(self._layer_call(axis, own))
        # The layers at the sides follow a few planes at a time, while those are in the cache.
        planes = max(_CACHED * self._threads // math.prod(self._shape[1:]), 1)
        for first in range(0, len(loops[0]), planes):
            calls += [bound(loops[0][first : first + planes]) for bound in by_planes]
        return calls + [bound() for bound in whole]

    @property
    def now(self) -> list[Real]:
        """These are the components of the present field, with their halos."""
        return self._fields[self._turn]

    def places(self, nodes: Index) -> Index:
        """Return the flat indices, in an array with halos, of some of the mesh's `nodes`."""
        indices = np.unravel_index(nodes, self.scheme.mesh.shape)
        return np.ravel_multi_index(tuple(index + REACH for index in indices), self._shape)

    def clear(self) -> None:
        for array in self._changing:
            array.fill(0)

    def step(self) -> None:
        for call in self._calls[self._turn]:
            call()
        self._turn = 1 - self._turn
