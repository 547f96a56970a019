"""This module finds how a point force's waves differ from a line force's, over flat layers.

Far away, their ratio falls as the root of the offset. Within half a wavelength it falls twice as
fast, and an inversion that ignored this would take it for absorption.
"""

from functools import lru_cache

import numpy as np

from parwri.arrays import Complex, Real, rounded
from parwri.dispersion.layers import Layers, SurfaceWaves

_LAYERS, _OFFSETS, _REPEAT = 12, 60, 10.0
_NEAREST, _FARTHEST = 0.1, 2.0  # in the shortest and in the longest shear wavelength
_BLUR = 0.35  # in the logarithm of the offset, which bridges the notches between the modes
_LOSS = 0.03  # 1/Q, whatever the model's. The ratio hardly depends on it.
Profile = tuple[tuple[float, float, float], ...]  # each layer's top (m), Vp and Vs (m/s)


def mean_profile(cover: Real, vp: Real, vs: Real) -> Profile:
    """Return layers with the mean slownesses of the nodes, which lie `cover` (m) deep."""
    cell = float(cover[1, 0] - cover[0, 0])
    tops = np.append(0, np.geomspace(cell, max(cover.max(), 2 * cell), _LAYERS)[:-1])
    layer = np.searchsorted(tops, cover[cover >= 0], "right") - 1
    used, layer, counts = np.unique(layer, return_inverse=True, return_counts=True)
    speeds = [counts / np.bincount(layer, 1 / each[cover >= 0]) for each in (vp, vs)]
    rows = np.column_stack([np.append(0, tops[used[1:]]), *speeds])
    return tuple(map(tuple, rounded(rows, 8).tolist()))


@lru_cache(256)
def _scaled_ratio(profile: Profile, omega: complex) -> tuple[Real, Complex]:
    top, vp, vs = np.transpose(profile)
    layers, period = Layers(top, vp, vs, _LOSS), 2 * np.pi / omega.real
    offsets = period * np.geomspace(_NEAREST * vs.min(), _FARTHEST * np.median(vs), _OFFSETS)
    damped = np.array([omega.real + 1j * max(omega.imag, _LOSS * omega.real)])
    point, line = (
        SurfaceWaves(damped, offsets, 0.8 * vs.min(), x, _REPEAT)(layers)[0] for x in (False, True)
    )
    weights = np.exp(-((np.log(offsets[:, None] / offsets) / _BLUR) ** 2) / 2)
    return offsets, weights @ (point * np.sqrt(offsets) * line.conj()) / (
        weights @ np.abs(line) ** 2
    )


def point_over_line(profile: Profile, omega: complex, offsets: Real) -> Complex:
    """Return the vertical motion under a vertical point force over that under a line (1/m)."""
    known, ratio = _scaled_ratio(profile, complex(omega))
    offsets = np.maximum(offsets, known[0])
    return np.interp(offsets, known, ratio) / np.sqrt(offsets)
