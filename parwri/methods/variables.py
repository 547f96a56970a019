"""The optimizer's variables, and their map to a medium."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from parwri.arrays import Real
from parwri.earth.medium import Limits, Medium
from parwri.parallel.slabs import Slabs
from parwri.physics.protocol import Parameter


def rows(x: Real) -> list[Real]:
    """Return the slab of each parameter, as a stack of one."""
    return np.hsplit(x, x.shape[1])


def _cut(limits: Limits, slabs: Slabs) -> Limits:
    """Return the `limits` of this rank's slab."""

    def parts(ends: tuple[Real, Real]) -> tuple[Real, Real]:
        return slabs.part(ends[0]), slabs.part(ends[1])

    bounds = {name: parts(ends) for name, ends in limits.bounds.items()}
    return Limits(parts(limits.velocity), bounds, slabs.part(limits.free))


class Variables:
    """The optimizer's x stacks some `parameters` of the medium `start`, each scaled to about one.

    For a squared slowness it holds the velocity to the `power` 1, in which constraint sets are
    convex, or −1, on which the data depend more evenly. x and all arrays here are `slabs`, with
    the parameters along their second axis.
    """

    def __init__(
        self,
        start: Medium,
        parameters: Mapping[str, Parameter],
        limits: Limits,
        power: int,
        slabs: Slabs,
    ) -> None:
        self.parameters, self._start, self._sets, self._slabs = (
            parameters,
            start,
            limits.sets,
            slabs,
        )
        own = _cut(limits, slabs)
        self.free, self._values = own.free, self._stack(start)
        # A parameter is its unit times x to its exponent.
        self._scales: list[tuple[float, int]] = []
        for parameter, values in zip(parameters.values(), rows(self._values), strict=True):
            if parameter.scale == "slowness":
                self._scales.append(
                    ((slabs.sums(values**-0.5)[0] / start.m.size) ** -2, -2 * power)
                )
            elif parameter.scale == "mean":
                self._scales.append((slabs.sums(values)[0] / start.m.size, 1))
            else:
                self._scales.append((parameter.scale, 1))
        self._bounds = np.concatenate([own.of(name) for name in parameters], axis=2)
        ends = [self._packed(bound) for bound in self._bounds]
        self.box = np.minimum(*ends), np.maximum(*ends)
        self.first = np.clip(self._packed(self._values), *self.box)

    def _stack(self, medium: Medium) -> Real:
        return np.hstack([self._slabs.part(medium[name]) for name in self.parameters])

    def _by_row(self, function: Callable[[Real, float, int], Real], x: Real) -> Real:
        """Apply a `function` to each parameter's part of x, with its unit and its exponent."""
        pairs = zip(rows(x), self._scales, strict=True)
        return np.hstack([function(row, *scale) for row, scale in pairs])

    def _packed(self, values: Real) -> Real:
        return self._by_row(lambda row, unit, exponent: (row / unit) ** (1 / exponent), values)

    def pack(self, medium: Medium) -> Real:
        return self._packed(self._stack(medium))

    def _unpacked(self, x: Real) -> Real:
        return self._by_row(lambda row, unit, exponent: unit * row**exponent, x)

    def unpack(self, x: Real) -> Medium:
        """Return the whole medium of x, within its bounds. This is collective."""
        values = self._unpacked(x)
        # The first x gives the start to the last bit, so that its factors serve.
        values = np.where(x == self.first, self._values, np.clip(values, *self._bounds))
        return self._start.having(
            **dict(zip(self.parameters, self._slabs.whole(values), strict=True))
        )

    def slopes(self, x: Real) -> Real:
        """Return the derivative of each parameter by its x, and zero where the model is fixed."""
        slopes = self._by_row(lambda row, unit, n: unit * n * row ** (n - 1), x)
        return slopes * self.free

    def gradient(self, x: Real, by_parameters: Real) -> Real:
        """Turn a gradient by the parameters into one by x."""
        return by_parameters * self.slopes(x)

    def project(self, x: Real) -> Real:
        """Return the nearest x within the bounds whose velocity lies in the constraint sets."""
        if self._sets is not None:
            slabs, speed = self._slabs, self._scales[0][0] ** -0.5
            velocity = self._sets.project(slabs.whole(x[:, 0] * speed))
            x = np.hstack([slabs.part(velocity) / speed, x[:, 1:]])
        return np.clip(x, *self.box)


def with_ratio(medium: Medium) -> Medium:
    """Return the medium with Vs/Vp in place of Vs."""
    return medium.having(vs=medium["vs"] * np.sqrt(medium.m))


def ratio_bounds(limits: Limits, start: Medium) -> tuple[Real, Real]:
    """Return the bounds of Vs/Vp. Those of Vs go first, and may have left the `start` beyond."""
    assert limits.vp_vs is not None
    ratio = with_ratio(start)["vs"]
    lower, upper = np.minimum(1 / limits.vp_vs[1], ratio), np.maximum(1 / limits.vp_vs[0], ratio)
    return np.where(limits.free, lower, ratio), np.where(limits.free, upper, ratio)


class ShearVariables(Variables):
    """These are for "m" and "vs" together, in that order. x holds Vs/Vp in place of Vs.

    The two velocities mostly change together, so what the data show of one then serves the other.
    The bounds of Vp/Vs are those of x, and the bounds of Vs act in `unpack`.
    """

    def __init__(
        self,
        start: Medium,
        parameters: Mapping[str, Parameter],
        limits: Limits,
        power: int,
        slabs: Slabs,
    ) -> None:
        assert list(parameters)[:2] == ["m", "vs"]
        self._given, self._vs_bounds = start, limits.of("vs")
        limits = replace(limits, bounds={**limits.bounds, "vs": ratio_bounds(limits, start)})
        super().__init__(with_ratio(start), parameters, limits, power, slabs)
        self._own_bounds = [slabs.part(bound) for bound in self._vs_bounds]

    def pack(self, medium: Medium) -> Real:
        return super().pack(with_ratio(medium))

    def unpack(self, x: Real) -> Medium:
        medium, start = super().unpack(x), self._start
        vs = np.clip(medium["vs"] * medium.velocity, *self._vs_bounds)
        unchanged = (medium.m == start.m) & (medium["vs"] == start["vs"])
        return medium.having(vs=np.where(unchanged, self._given["vs"], vs))

    def slopes(self, x: Real) -> Real:
        slopes = super().slopes(x)
        slopes[:, 1] /= np.sqrt(self._unpacked(x)[:, 0])
        return slopes

    def gradient(self, x: Real, by_parameters: Real) -> Real:
        (m, ratio, *_), slopes = rows(self._unpacked(x)), self.slopes(x)
        vs, (lower, upper) = ratio / np.sqrt(m), self._own_bounds
        by_parameters = by_parameters.copy()
        by_m, by_vs, *_ = rows(by_parameters)
        by_vs *= (vs >= lower * (1 - 1e-12)) & (vs <= upper * (1 + 1e-12))
        by_m -= by_vs * vs / (2 * m)
        return by_parameters * slopes


def variables_of(
    start: Medium, parameters: Mapping[str, Parameter], limits: Limits, power: int, slabs: Slabs
) -> Variables:
    kind = ShearVariables if {"m", "vs"} <= parameters.keys() else Variables
    return kind(start, parameters, limits, power, slabs)
