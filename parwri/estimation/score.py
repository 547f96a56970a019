"""The score of some physics on a few gathers.

The model is right only in places. Least squares prefers no wave to a late one, and so finds
attenuation in any wrong model. Here each gather is cut into windows of offset, whose misfit is

    μ = ‖d − w p‖² / (‖d‖ ‖w p‖),

which is least at equal amplitudes, whatever the phases. The cost is its logarithm, so that the
windows that the model explains dominate. The cost is flat where it explains nothing, as in noise.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from parwri import tuning
from parwri.arrays import Complex, Index, Real
from parwri.compiled import kernel
from parwri.survey.gathers import Windows

_REWEIGHTINGS = 6  # iterations of the wavelet estimate
_TINY = 1e-100  # the floor on a window's energy

Prior = Callable[[Real], tuple[float, Real]]  # returns a cost of x, and its gradient


def _cost(misfit: Real) -> Real:
    return np.log(tuning.MESH_ERROR**2 + np.tanh(misfit))


def typical_misfit(costs: Real) -> float:
    """Return √μ of a typical window, from the result of `Score.costs`."""
    return float(np.sqrt(max(np.exp(costs.mean()) - tuning.MESH_ERROR**2, 0)))


def _peak(data: Complex) -> Real:
    """Return the largest amplitude at each frequency, (nf, 1)."""
    return np.abs(data).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)


@kernel(
    "void(c16[:, ::1], f8[:, ::1], i8[::1], f8, f8[:, ::1], f8[:, ::1], c16[:, ::1], f8[:, ::1])"
)
def _reweigh(
    cosine: Complex,
    ratio: Real,
    starts: Index,
    floor: float,
    misfits: Real,
    weights: Real,
    turn: Complex,
    relative: Real,
) -> None:
    """Fit each gather's wavelet, and fill in the last four arrays, which are (nf, windows).

    A window's data and prediction have this `cosine`, and their sizes this `ratio`. A gather's
    windows begin at its entry of `starts`. The wavelet gives them a `turn` and a `relative` size.
    Their `weights` are the slopes of their costs by their `misfits`.
    """
    for row in range(len(cosine)):
        for gather in range(len(starts) - 1):
            own = range(starts[gather], starts[gather + 1])
            for i in own:
                weights[row, i] = (cosine[row, i].real ** 2 + cosine[row, i].imag ** 2) ** 2 + _TINY
            for _ in range(_REWEIGHTINGS):
                along, over, under = 0j, 0.0, 0.0
                for i in own:
                    along += weights[row, i] * cosine[row, i]
                    over += weights[row, i] * ratio[row, i]
                    under += weights[row, i] / ratio[row, i]
                size = np.sqrt(under) / np.sqrt(over)
                phase = along.conjugate() * (1 / abs(along)) if along else 1 + 0j
                for i in own:
                    turn[row, i], relative[row, i] = phase, ratio[row, i] * size
                    agreeing = 2 * (phase * cosine[row, i]).real
                    misfits[row, i] = max(relative[row, i] + 1 / relative[row, i] - agreeing, 0.0)
                    bounded = np.tanh(misfits[row, i])
                    weights[row, i] = (1 - bounded**2) / (floor + bounded) + _TINY


class Score:
    """This compares `data` (nf, n) with p = r₀ + Σ xᵢ rᵢ, for the `responses` r (1 + q, nf, n).

    Each gather has a wavelet of its own at each frequency.
    """

    def __init__(self, windows: Windows, data: Complex, responses: Complex) -> None:
        self._starts = np.searchsorted(windows.shot, np.arange(windows.gathers + 1))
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
        """Return μ (nf, windows), and the slopes of its costs by x (q, nf, windows)."""
        x, shape = np.append(1, x), self._energy.shape
        gram = (x @ self._gram.reshape(len(x), -1)).reshape(len(x), -1)
        predicted = np.maximum(x @ gram, _TINY).reshape(shape)
        size = np.sqrt(self._energy) * np.sqrt(predicted)
        cosine = (x @ self._cross.reshape(len(x), -1)).reshape(shape) / size
        (misfits, weights, relative), turn = np.empty((3, *shape)), np.empty(shape, complex)
        ratio, floor = size / predicted, tuning.MESH_ERROR**2
        _reweigh(cosine, ratio, self._starts, floor, misfits, weights, turn, relative)
        growth = gram[1:].reshape(-1, *shape) / predicted  # of ln ‖p‖
        slopes = (1 / relative - relative + 2 * (turn * cosine).real) * growth
        return misfits, weights * (slopes - 2 * (turn * self._cross[1:]).real / size)

    def costs(self, x: Real) -> Real:
        """Return the cost of each window, (nf, windows)."""
        return _cost(self._misfits(x)[0])

    def mean_cost(self, x: Real) -> tuple[float, Real]:
        """Return the mean cost and its gradient."""
        misfits, slopes = self._misfits(x)
        return float(_cost(misfits).mean()), slopes.mean(axis=(1, 2))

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
