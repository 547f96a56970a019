"""Steps that are judged on shots that they did not see."""

import numpy as np

from parwri import tuning
from parwri.arrays import State
from parwri.methods.fwi.method import FWI
from parwri.methods.fwi.misfit import Misfit
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.physics.medium import Medium

# Counts the changes to how residuals are weighed. Misfits from before one are measured again.
_METRIC = 3


def holds_out(shots: int) -> bool:
    """Whether the fewest that can be held out are at most twice the usual share."""
    return 2 * shots >= tuning.FEWEST_HELD_OUT * tuning.HOLD_OUT


class Validated(Method):
    """Holds out some of the `shots`, others at each `turn`, while `method` fits the rest.

    When their misfit stops falling, or the `iterations` run low, the method goes back to the
    model that suited them best, and they rejoin the fit for the last steps. They also rejoin once
    too little misfit is left to mislead. While none are held out, the fitted shots' misfit counts.
    """

    def __init__(self, method: FWI, misfit: Misfit, shots: int, turn: int, iterations: int) -> None:
        self.choices, self.noise = method.choices, method.noise
        self._method, self._misfit = method, misfit
        stride = int(np.clip(shots // tuning.FEWEST_HELD_OUT, 1, tuning.HOLD_OUT))
        first_held_out = (stride // 2 - 1) * (turn + 1) % stride
        self._fitted = np.arange(shots) % stride != first_held_out
        self._holding = holds_out(shots)
        self._rejoin_by = iterations - int(tuning.REJOINED * iterations)
        self._series: list[float] = []  # of `_checked`, since the fitted shots last changed
        self._best = method.x
        self._end = 0  # the iterations to make, once the series has stalled

    def _checked(self) -> float:
        """The misfit by which steps are checked."""
        scores = self._method.scores
        return scores.held_out if self._holding else scores.value

    def _record(self) -> None:
        self._series.append(self._checked())
        if self._series[-1] <= min(self._series):
            self._best = self._method.x

    def _stalled(self) -> bool:
        """Data that no model explains still yield a little to every step, and the more so the
        larger they are. So the gain that is asked for grows with what is unexplained."""
        earlier, recent = self._series[: -tuning.PATIENCE], self._series[-tuning.PATIENCE :]
        least = tuning.LEAST_GAIN * self._method.scores.unexplained**1.5
        return bool(earlier) and min(earlier) - min(recent) <= least

    def _rejoin(self) -> None:
        self.left_out_gain = 1 - min(self._series) / self._series[0] if self._series[0] else None
        self._holding = False
        self._misfit.fitted = None
        self._series = []
        self._method.move(self._best)
        self._record()

    def step(self, iteration: int) -> Report:
        method, done = self._method, iteration + 1
        self._misfit.fitted = self._fitted if self._holding else None
        if not self._series:
            self._record()
            scores = method.scores
            if min(scores.white / (scores.value or 1), scores.residual**2) > tuning.ALL_NOISE:
                return Report(scores.residual, 0.0, "no signal")
        stop = method.step(iteration).stop
        self._record()
        if stop == "zero gradient":
            return Report(method.scores.residual, 0.0, stop)
        if self._holding and (stop or self._stalled()):
            stop, self._end = None, done
            if np.argmin(self._series) > 0:  # some step has helped, so all shots get a few more
                self._end += max(int(tuning.REJOINED * done), 1)
            self._rejoin()
        elif self._holding and (done >= self._rejoin_by or method.scores.value < tuning.CLOSE_FIT):
            self._rejoin()
        elif self._stalled():
            self._end = done
        return Report(method.scores.residual, 0.0, "no gain" if done == self._end else stop)

    def data_changed(self) -> None:
        """The earlier misfits move with the present one."""
        before = self._checked()
        self._method.data_changed()
        self._series = [misfit + (self._checked() - before) for misfit in self._series]

    def result(self, exact: bool) -> Medium:
        return self._method.result(exact)

    def release(self) -> None:
        self._method.release()

    def state(self) -> tuple[State, Rows]:
        state, rows = self._method.state()
        state |= {"series": np.array(self._series), "best": self._best}
        state |= {"phase": np.array([self._holding, self._end]), "metric": np.array(_METRIC)}
        if self.left_out_gain is not None:
            state["left_out_gain"] = np.array(self.left_out_gain)
        return state, rows

    def restore(self, state: State, read: RowReader) -> None:
        self._method.restore(state, read)
        self._series, self._best = state["series"].tolist(), state["best"]
        self._holding, self._end = bool(state["phase"][0]), int(state["phase"][1])
        if "left_out_gain" in state:
            self.left_out_gain = float(state["left_out_gain"])
        if state.get("metric") != _METRIC:
            self._misfit.fitted = self._fitted if self._holding else None
            self._series = []
            self._method.data_changed()
