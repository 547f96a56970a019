"""Surface-wave inversion: smooth changes of Vs, Vp and Q, for whole land records and their picks.

No 2D model explains a field record in full. A free one would take up the rest as blobs, most of all
under the reach of the waves. So the change has only the detail that they resolve at each depth.
"""

from collections.abc import Mapping

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real, State, rounded
from parwri.earth.medium import Limits, Medium
from parwri.methods.descent import Details, InverseProblem
from parwri.methods.early_arrivals import KeptPicks
from parwri.misfits.least_squares import Misfit
from parwri.optimizers.base import Objective, Optimizer, Point
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel.slabs import Slabs
from parwri.priors.layered import LayeredChange

_FAINT = 0.01  # of the greatest curvature, under which a step grows no more
_LARGEST = 3.0  # the most that a batch changes a logarithm
_LEAST_EXCESS, _LEAST_ALPHA = 0.3, 0.005  # over Vs, and 1/Q. A factor could not move a zero.


class SurfaceWaveInversion(InverseProblem):
    """This minimises ln φ + (the sum of the picks' costs + ‖x‖²/2)/N, for a `misfit` φ of N data.

    Each parameter is the `start`'s times the exponential of a `change`. For Vp that is its excess
    √(Vp² − r² Vs²), where r is the least Vp/Vs. So the picks never hold Vs back at that bound.
    """

    def __init__(
        self,
        misfit: Misfit,
        picks: KeptPicks | None,
        start: Medium,
        limits: Limits,
        change: LayeredChange,
    ) -> None:
        assert limits.vp_vs is not None
        self.choices, self.noise = misfit.choices, misfit.noise
        self._misfit, self._picks, self._start, self._limits = misfit, picks, start, limits
        self._change, self._ratio = change, limits.vp_vs[0]
        self._diagonal: Real | None = None
        self.slabs = Slabs((len(misfit.names), *change.shape), misfit.world)
        squared = np.maximum(1 / start.m - (self._ratio * start["vs"]) ** 2, 0)
        self._first = {"m": np.maximum(np.sqrt(squared), _LEAST_EXCESS * start["vs"])}
        self._first["vs"] = start["vs"]
        if start.alpha is not None:
            self._first["alpha"] = np.maximum(start.alpha, _LEAST_ALPHA)

    def optimizer(self, objective: Objective) -> Optimizer:
        x = self.slabs.part(0.0)
        return LBFGS(objective, x, -np.inf, np.inf, self.slabs, fall=tuning.EARLY_FIRST_GAIN)

    def preconditioner(self, point: Point) -> Real:
        """Return the first gradient's power, which shows how strongly the data feel each x.

        Without it, the few x of the top levels would hold all steps short.
        """
        if self._diagonal is None:
            power = self._change.blurred(self.slabs.whole(point.gradient) ** 2)
            self._diagonal = rounded(power / (power.max() or 1.0) + _FAINT, tuning.SUM_BITS)
        return self.slabs.part(self._diagonal)

    def state(self) -> State:
        return {} if self._diagonal is None else {"curvature": self._diagonal}

    def restore(self, state: State) -> None:
        self._diagonal = state.get("curvature")

    def _values(self, x: Real) -> dict[str, Real]:
        """Return the inverted parameters of the whole x, with the excess under the name "m"."""
        values = {}
        for name, own in zip(self._misfit.names, x, strict=True):
            change = np.clip(
                tuning.SURFACE_WAVE_CHANGE[name] * self._change(own), -_LARGEST, _LARGEST
            )
            values[name] = self._first[name] * np.exp(change)
        return values

    def _unbounded(self, values: Mapping[str, Real]) -> Medium:
        found = dict(values)
        if "m" in values:
            found["m"] = 1 / (
                values["m"] ** 2 + (self._ratio * values.get("vs", self._start["vs"])) ** 2
            )
        return self._start.having(**found)

    def medium(self, x: Real) -> Medium:
        return self._limits.clip(self._unbounded(self._values(self.slabs.whole(x))))

    def evaluate(
        self, x: Real, background: Medium | None, fitted: Mask | None
    ) -> tuple[float, Real, Details]:
        whole, names, count = self.slabs.whole(x), self._misfit.names, self._misfit.count
        values = self._values(whole)
        unbounded = self._unbounded(values)
        medium = self._limits.clip(unbounded)
        scores, gradients, _, _ = self._misfit(medium, None, fitted)
        floored = scores.value + tuning.MESH_ERROR**2
        value, by = np.log(floored), dict(zip(names, gradients / floored, strict=True))
        if self._picks is not None and "m" in names:
            (cost, slope), share = self._picks(medium), min(self._picks.count / count, 1.0)
            value, by["m"] = value + share * cost, by["m"] + share * slope
        for name in names:
            by[name] = by[name] * (self._limits.free & (medium[name] == unbounded[name]))
        if "m" in names:
            by_square = -by["m"] * medium.m**2  # of Vp
            by["m"] = 2 * values["m"] * by_square
            if "vs" in names:
                by["vs"] = by["vs"] + 2 * self._ratio**2 * values["vs"] * by_square
        gradient = np.array(
            [
                tuning.SURFACE_WAVE_CHANGE[n] * self._change.transposed(values[n] * by[n])
                for n in names
            ]
        )
        value += np.sum(whole**2) / (2 * count)
        gradient = rounded(self.slabs.part(gradient + whole / count), tuning.SUM_BITS)
        return (
            float(rounded(value, tuning.VALUE_BITS)),
            gradient,
            Details(scores._replace(residual=scores.value**0.5).rounded(), medium),
        )

    def release(self) -> None:
        self._misfit.release()
