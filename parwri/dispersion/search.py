"""This module finds the flat layers whose surface waves best match those of a line.

Two guesses fit the ridge of the dispersion image, with the fundamental mode and with the next. But
the ridge may belong to any mode, so other guesses simply rise with depth. From each, a descent then
matches the whole wavefield, which has all modes.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize

from parwri.arrays import Complex, Real
from parwri.dispersion.images import FEWEST_TRACES, Image, Spreads
from parwri.dispersion.layers import Layers, SurfaceWaves, middles

_LAYERS, _FREQUENCIES = 8, 12
_MODES = 2
_STEPS = -0.5, 1.0  # the range of the change in ln Vs from a layer to the next
LEAST_RATIO, _MOST_RATIO = 1.5, 10.0  # Vp/Vs, from dry sand to soft clay under the water table
_ALPHAS = 0.005, 0.25  # 1/Q in the slowest layer
# What the square of a step in ln Vs costs, as a share of the misfit: if Vs rises, and if it falls.
_ROUGHNESS = 0.05, 0.2
# The guesses that rise evenly: their Vs at the top and at the bottom, over the ridge's. All guesses
# have the last α, and Vp/Vs at the top and at the bottom.
_TOPS, _BOTTOMS, _GUESSED = (0.35, 0.5, 0.7, 1.0), (1.1, 2.2), (0.08, 2.5, 3.5)
_ITERATIONS = 25
_NEAR = 1 / 20  # Traces within this share of the aperture are left out, as they are often clipped.


class LayeredStart(NamedTuple):
    """The `layers` leave this share of the records unexplained, as their `misfit`.

    They have `explained` (nf,) a share of each of the spreads' frequencies.
    """

    layers: Layers
    misfit: float
    explained: Real


class _WaveformFit:
    """This compares the `spreads` with a model. Each has its wavelet, and traces count alike."""

    def __init__(self, spreads: Spreads, slowest: float) -> None:
        cell = slowest / spreads.frequency.max() / 16
        far = [each[spreads.offset[each] > _NEAR * spreads.aperture] for each in spreads.members]
        # Short spreads see the slow waves that soon fade, and they bear more lateral change.
        far = [
            each[:count]
            for each in far
            for count in {len(each) // 4, len(each) // 2, len(each)}
            if count >= FEWEST_TRACES - 2
        ]
        offsets, column = np.unique(
            np.rint(spreads.offset[np.hstack(far)] / cell), return_inverse=True
        )
        row = np.repeat(np.arange(len(far)), list(map(len, far)))
        values = spreads.values[:, np.hstack(far)]
        gains = 1 / np.maximum(spreads.sizes[np.hstack(far)], 1e-300) ** 2
        self._data = np.zeros((len(spreads.omega), len(far), len(offsets)), complex)
        self._gains = np.zeros((len(far), len(offsets)))
        np.add.at(self._gains, (row, column), gains)
        for table, own in zip(self._data, values, strict=True):
            energy = np.bincount(row, gains * np.abs(own) ** 2) + 1e-300
            np.add.at(table, (row, column), gains * own.conj() / np.sqrt(energy[row]))
        self._waves = SurfaceWaves(spreads.omega, cell * offsets, slowest)

    def __call__(self, layers: Layers) -> float:
        return float(1 - self.explained(layers).mean())

    def explained(self, layers: Layers) -> Real:
        """Return the share of each frequency that the `layers` explain."""
        waves: Complex = self._waves(layers)
        sums = np.abs(self._data @ waves[:, :, None])[:, :, 0] ** 2
        return np.mean(sums / (np.abs(waves) ** 2 @ self._gains.T + 1e-300), axis=1)


class LayerSearch:
    """This searches for the layers under the `spreads`, at the clear frequencies of their `image`.

    A model is ln Vs at the top, its steps from layer to layer, ln α, and ln Vp/Vs at the top and at
    the bottom.
    """

    def __init__(self, spreads: Spreads, image: Image) -> None:
        rows = np.flatnonzero(image.clear)
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _FREQUENCIES).round().astype(int))]
        self._frequency, self._ridge = image.frequency[rows], image.ridge[rows]
        wavelength, slowest = self._ridge / self._frequency, self._ridge.min()
        # Rayleigh waves feel the ground down to about half of their length.
        depths = np.geomspace(wavelength.min() / 8, wavelength.max() / 2, _LAYERS - 1)
        self.top = np.append(0, depths)
        self._fit = _WaveformFit(spreads.at(rows), slowest / 2)
        self._every = _WaveformFit(spreads, slowest / 2)
        ratios = np.log([LEAST_RATIO, _MOST_RATIO])
        speeds = np.log([slowest / 3, 2 * slowest])
        self._bounds = np.array(
            [speeds, *[_STEPS] * (_LAYERS - 1), np.log(_ALPHAS), ratios, ratios]
        )
        self._guesses = [self._by_mode(mode) for mode in range(_MODES)]
        self._guesses += [self._rising(*ends) for ends in product(_TOPS, _BOTTOMS)]

    def _layers(self, x: Real, vp: Real | None) -> Layers:
        vs = np.exp(np.cumsum(x[:_LAYERS]))
        if vp is None:
            vp = vs * np.exp(np.linspace(x[-2], x[-1], _LAYERS))
        vs = np.minimum(vs, vp / LEAST_RATIO)
        return Layers(self.top, vp, vs, np.exp(x[-3]) * vs.min() / vs)  # Stiff ground absorbs less.

    def _by_mode(self, mode: int) -> Real:
        """Return the model whose `mode`, counted from 0, follows the ridge."""
        x = np.r_[
            np.log(self._ridge.min() / (1 + mode)),
            np.full(_LAYERS - 1, 0.15 * (1 + mode)),
            np.log(_GUESSED),
        ]

        def residuals(own: Real) -> Real:
            layers = self._layers(np.r_[own, x[_LAYERS:]], None)
            # Under its cut-off frequency, a mode gives way to the one below it.
            speeds = np.fmax.reduce(layers.modes(self._frequency, mode + 1))
            return np.r_[np.nan_to_num(np.log(speeds / self._ridge), nan=1.0), 0.1 * own[1:]]

        options = {"loss": "soft_l1", "f_scale": 0.05, "diff_step": 1e-3, "max_nfev": 20}
        found = least_squares(residuals, x[:_LAYERS], bounds=self._bounds[:_LAYERS].T, **options)
        return np.r_[found.x, x[_LAYERS:]]

    def _rising(self, first: float, last: float) -> Real:
        """Return a model whose Vs rises evenly, between these multiples of the ridge's ends."""
        top, bottom = first * self._ridge.min(), last * np.quantile(self._ridge, 0.8)
        steps = np.full(_LAYERS - 1, np.log(bottom / top) / (_LAYERS - 1))
        return np.clip(np.r_[np.log(top), steps, np.log(_GUESSED)], *self._bounds.T)

    def best(self, vp: Callable[[Real], Real] | None) -> LayeredStart:
        """Return the best layers. `vp` gives a known Vp (m/s) at any depths (m)."""
        known = None if vp is None else vp(middles(self.top))
        rises = 0.0 if known is None else np.maximum(np.diff(np.log(known)), 0)

        def cost(x: Real) -> float:
            # Vs may rise with a known Vp, as at the top of rock, or not, as at a water table.
            steps = x[1:_LAYERS] - np.clip(x[1:_LAYERS], 0, rises)
            roughness = np.where(steps > 0, *_ROUGHNESS) @ steps**2
            return float(np.log(self._fit(self._layers(x, known)) + 0.01) + roughness)

        def descended(x: Real) -> Real:
            options = {"maxiter": _ITERATIONS, "eps": 1e-4}
            return minimize(cost, x, method="L-BFGS-B", bounds=self._bounds, options=options).x

        found = sorted(map(descended, self._guesses), key=cost)
        best = min(map(descended, found[:2]), key=cost)
        self._guesses.append(best)  # for a later search
        layers = self._layers(best, known)
        return LayeredStart(layers, self._fit(layers), self._every.explained(layers))
