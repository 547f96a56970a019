"""This module scores predicted against recorded data, for a model that is right only in places.

Least squares prefers no wave to a late one, and so finds attenuation in any wrong model. Here each
gather is cut into windows of offset, and a window's misfit is

    μ = ‖d − w p‖² / (‖d‖ ‖w p‖),

which is least at equal amplitudes, whatever the phases. The cost is its logarithm, so that the
windows that the model explains dominate. The cost is flat where it explains nothing, as in noise.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.survey.gathers import Windows

_REWEIGHTINGS = 6  # iterations of the wavelet estimate
_TINY = 1e-100  # the floor on a window's energy

Prior = Callable[[Real], tuple[float, Real]]  # returns a cost of x, and its gradient


def _cost(misfit: Real) -> Real:
    return np.log(tuning.MESH_ERROR**2 + np.tanh(misfit))


def _slope(misfit: Real) -> Real:
    return np.exp(-_cost(misfit)) * (1 - np.tanh(misfit) ** 2) + _TINY


def typical_misfit(costs: Real) -> float:
    """Return √μ of a typical window, from the result of `Score.costs`."""
    return float(np.sqrt(max(np.exp(costs.mean()) - tuning.MESH_ERROR**2, 0)))


def _peak(data: Complex) -> Real:
    """Return the largest amplitude at each frequency, (nf, 1)."""
    return np.abs(data).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)


class Score:
    """This compares `data` (nf, n) with p = r₀ + Σ xᵢ rᵢ, for the `responses` r (1 + q, nf, n).

    Each gather has a wavelet of its own at each frequency.
    """

    def __init__(self, windows: Windows, data: Complex, responses: Complex) -> None:
        self._windows = windows
        data, responses = data / _peak(data), responses / _peak(responses[0])
        self._energy = np.maximum(windows.sums(np.abs(data) ** 2), _TINY)
        self._cross = windows.sums(responses.conj() * data)
        self._gram = windows.sums((responses[:, None].conj() * responses).real)

    @property
    def sensitivities(self) -> Real:
        """Return the relative change of a typical window's data for each xᵢ = 1, (q,)."""
        own = np.einsum("iifw->ifw", self._gram)
        ratios = own[1:] / np.maximum(own[0], _TINY)
        return np.sqrt(np.median(ratios, axis=(1, 2)))

    def _misfits(self, x: Real) -> tuple[Real, Real]:
        """Return μ (nf, windows) and ∂μ/∂x (q, nf, windows), with wavelets found by reweighting."""
        windows, x = self._windows, np.append(1, x)
        gram = np.tensordot(x, self._gram, 1)
        predicted = np.maximum(np.tensordot(x, gram, 1), _TINY)
        size = np.sqrt(self._energy) * np.sqrt(predicted)
        ratio, cosine = size / predicted, np.tensordot(x, self._cross, 1) / size
        weights = np.abs(cosine) ** 4 + _TINY
        for _ in range(_REWEIGHTINGS):
            terms = weights * np.array([cosine, ratio, 1 / ratio])
            along, over, under = windows.by_gather(terms)[:, :, windows.shot]
            relative = ratio * np.sqrt(under.real) / np.sqrt(over.real)
            turn = np.exp(-1j * np.angle(along))
            agreeing = 2 * (turn * cosine).real
            misfits = np.maximum(relative + 1 / relative - agreeing, 0)
            weights = _slope(misfits)
        growth = gram[1:] / predicted  # of ln ‖p‖
        slopes = (1 / relative - relative + agreeing) * growth
        return misfits, slopes - 2 * (turn * self._cross[1:]).real / size

    def costs(self, x: Real) -> Real:
        """Return the cost of each window, (nf, windows)."""
        return _cost(self._misfits(x)[0])

    def mean_cost(self, x: Real) -> tuple[float, Real]:
        """Return the mean cost and its gradient."""
        misfits, slopes = self._misfits(x)
        return float(_cost(misfits).mean()), np.mean(_slope(misfits) * slopes, axis=(1, 2))

    def best(self, lower: Real, upper: Real, prior: Prior | None = None) -> Real:
        """Return the x near 0, within these bounds, that minimises the cost plus any `prior`."""
        scale = np.where(lower < upper, upper - lower, 1)

        def scaled_cost(y: Real) -> tuple[float, Real]:
            cost, gradient = self.mean_cost(y * scale)
            more, slope = prior(y * scale) if prior else (0.0, 0.0)
            return cost + more, (gradient + slope) * scale

        bounds = np.column_stack([lower, upper]) / scale[:, None]
        options = {"ftol": 1e-6, "maxiter": 50}
        first = np.clip(0, *bounds.T)
        return scale * minimize(scaled_cost, first, jac=True, bounds=bounds, options=options).x
