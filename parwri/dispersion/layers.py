"""This module models Rayleigh waves in flat layers: their modes, and the whole wavefield.

The modes come from disba. Which of them a shot excites, and what it adds near the source or where
they leak, follows from the integral u(r) = 1/2π ∫ W(k) J₀(kr) k dk. W is the vertical motion of the
surface under a vertical load of wavenumber k.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import j0

from parwri.arrays import Complex, Real
from parwri.compiled import helper, kernel
from parwri.survey.records import ramp

_Matrix = tuple[complex, complex, complex, complex]  # 2 × 2, by rows
_FADED = 6.0  # nepers, beyond which a wave no longer feels the layers under it
_POLES = 1.3  # times the slowest wave's wavenumber, beyond which W is smooth
_TAIL, _TAIL_POINTS = (
    14.0,
    8,
)  # k × the nearest offset up to which it is then followed, and in how many steps


def middles(top: Real) -> Real:
    """Return the depths (m) that layers with these tops stand for."""
    return np.append(top[:-1] + np.diff(top) / 2, 1.3 * top[-1])


@dataclass(frozen=True, eq=False)
class Layers:
    """Each layer reaches from its `top` (m) to the next, and the last one is a half-space.

    They have the velocities `vp` and `vs` (m/s), `alpha` = 1/Q, and one density.
    """

    top: Real
    vp: Real
    vs: Real
    alpha: Real | float = 0.0

    def modes(self, frequency: Real, count: int) -> Real:
        """Return the phase velocities (count, nf) in m/s of the first modes, or NaN for none."""
        from disba import DispersionError, surf96  # It takes a second to load.

        # Its root search wants the slowest wave near 1, and the periods in rising order.
        unit, order = self.vs.min(), np.argsort(-frequency)
        model = np.append(np.diff(self.top), 0) / unit, self.vp / unit, self.vs / unit
        found = np.full((count, len(frequency)), np.nan)
        for mode, row in enumerate(found):
            try:
                speeds = surf96(
                    1 / frequency[order], *model, np.ones(len(self.vs)), mode, 0, 2, 0.01
                )
            except DispersionError:
                break
            row[order] = np.where(speeds > 0, unit * speeds, np.nan)
        return found


@helper
def _times(a: _Matrix, b: _Matrix) -> _Matrix:
    upper = a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3]
    return upper[0], upper[1], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@helper
def _less(a: _Matrix, b: _Matrix) -> _Matrix:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@helper
def _inverse(a: _Matrix) -> _Matrix:
    scale = 1 / (a[0] * a[3] - a[1] * a[2])
    return scale * a[3], -scale * a[1], -scale * a[2], scale * a[0]


@kernel("c16[::1](f8[::1], c16[::1], f8[::1], c16[::1], c16[::1])", lazy=True)
def _surface_motion(k: Real, omega: Complex, thickness: Real, vp: Complex, vs: Complex) -> Complex:
    """Return W at each pair of `k` and `omega`, for a density of 1.

    The impedance Z, which turns displacement into traction, is carried up from the half-space. The
    matrices' columns are P and S waves, and only decaying exponentials occur.
    """
    motion, p_slowness, s_slowness = np.empty(len(k), np.complex128), vp**-2, vs**-2
    for i in range(len(k)):
        x, square, last, faded = k[i] + 0j, omega[i] ** 2, 0, 0.0
        while last < len(thickness) and faded < _FADED:
            faded += thickness[last] * np.sqrt(max((x * x - square * s_slowness[last]).real, 0.0))
            last += 1
        z = 0j, 0j, 0j, 0j
        for n in range(last, -1, -1):
            p, s = np.sqrt(x * x - square * p_slowness[n]), np.sqrt(x * x - square * s_slowness[n])
            twice = 2 * vs[n] * vs[n] * x
            bend = twice * x - square
            shift, pull = (x, -s, -p, x), (-twice * p, bend, bend, -twice * s)  # going down
            if n < last:
                shift_up, pull_up = (x, s, p, x), (twice * p, bend, bend, twice * s)
                up, down = _less(pull_up, _times(z, shift_up)), _less(pull, _times(z, shift))
                r = _times(_inverse(up), down)  # minus the reflection at the layer's bottom
                a, b = np.exp(-p * thickness[n]), np.exp(-s * thickness[n])
                r = a * a * r[0], a * b * r[1], a * b * r[2], b * b * r[3]
                shift, pull = _less(shift, _times(shift_up, r)), _less(pull, _times(pull_up, r))
            z = _times(pull, _inverse(shift))
        motion[i] = -_inverse(z)[3]
    return motion


class SurfaceWaves:
    """This models the vertical displacement at these `offsets` (m) from a vertical point force.

    `omega` (nf,) must be damped, and no wave that matters is slower than `slowest` (m/s).
    With `line`, the force acts along a line across the offsets, as in 2D.
    Sampling k makes the source `repeat` at so many times the longest offset.
    """

    def __init__(
        self, omega: Complex, offsets: Real, slowest: float, line: bool = False, repeat: float = 5.0
    ) -> None:
        step, self._sums, nodes = 2 * np.pi / (repeat * offsets.max()), [], []
        for each in omega.real:
            poles = _POLES * each / slowest + 4 * step
            end = poles + _TAIL / offsets.min()
            k = np.arange(step / 2, end, step)
            own = np.append(k[k < poles], np.geomspace(poles + step, end, _TAIL_POINTS))
            # k W is interpolated between the nodes, since it tends to a constant.
            hats = np.array([np.interp(k, own, row) for row in np.diag(own)]).T
            weights = step / (2 * np.pi) * ramp(end - k, end - poles)
            waves = 2 * np.cos(np.outer(offsets, k)) / k if line else j0(np.outer(offsets, k))
            self._sums.append(waves * weights @ hats + 0j)
            nodes.append(own)
        self._k, self._omega = np.concatenate(nodes), np.repeat(omega, list(map(len, nodes)))
        self._starts = np.cumsum(list(map(len, nodes)))[:-1]

    def __call__(self, layers: Layers) -> Complex:
        """Return the spectra (nf, offsets) in ground whose density is 1."""
        vp, vs = (x * (1 - 0.5j * layers.alpha) for x in (layers.vp, layers.vs))
        motion = _surface_motion(self._k, self._omega, np.diff(layers.top), vp, vs)
        parts = zip(self._sums, np.split(motion, self._starts), strict=True)
        return np.array([matrix @ part for matrix, part in parts])
