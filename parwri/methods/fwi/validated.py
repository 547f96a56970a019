"""Steps that are judged on shots that they did not see."""

import numpy as np

from parwri import tuning
from parwri.arrays import State
from parwri.methods.fwi.method import FWI
from parwri.methods.fwi.misfit import Misfit
from parwri.methods.protocol import Report, RowReader, Rows
from parwri.physics.medium import Medium

# Counts the changes to how residuals are weighed. Misfits from before one are measured again.
_METRIC = 2


def holds_out(shots: int) -> bool:
    """Whether the judges are at most twice their usual share."""
    return 2 * shots >= tuning.JUDGES * tuning.HOLD_OUT


class Validated:
    """Holds out some of the `shots`, others at each `turn`, while `method` fits the rest.

    When their misfit stops falling, or the `iterations` run low, the method goes back to the
    model that suited them best, and they rejoin the fit for the last steps. They also rejoin once
    too little misfit is left to mislead. While none are held out, the fitted shots judge.
    """

    def __init__(self, method: FWI, misfit: Misfit, shots: int, turn: int, iterations: int) -> None:
        self.choices, self._method, self._misfit = method.choices, method, misfit
        stride = int(np.clip(shots // tuning.JUDGES, 1, tuning.HOLD_OUT))
        self._fitted = np.arange(shots) % stride != (stride // 2 - 1) * (turn + 1) % stride
        self._holding = holds_out(shots)
        self._due = iterations - int(tuning.REJOINED * iterations)
        self._series: list[float] = []  # the judges' misfit, since they took office
        self._best, self._end = method.x, 0  # once they have stalled, the iterations to make

    def _judged(self) -> float:
        scores = self._method.scores
        return scores.held_out if self._holding else scores.value

    def _judge(self) -> None:
        self._series.append(self._judged())
        if self._series[-1] <= min(self._series):
            self._best = self._method.x

    def _stalled(self) -> bool:
        """Data that no model explains still yield a little to every step, and the more so the
        larger they are. So the gain that is asked for grows with what is unexplained."""
        earlier, recent = self._series[: -tuning.PATIENCE], self._series[-tuning.PATIENCE :]
        least = tuning.LEAST_GAIN * self._method.scores.unexplained**1.5
        return bool(earlier) and min(earlier) - min(recent) <= least

    def _rejoin(self) -> None:
        self._holding, self._misfit.fitted, self._series = False, None, []
        self._method.move(self._best)
        self._judge()

    def step(self, iteration: int) -> Report:
        method, done = self._method, iteration + 1
        self._misfit.fitted = self._fitted if self._holding else None
        if not self._series:
            self._judge()
            scores = method.scores
            if min(scores.white / (scores.value or 1), scores.residual**2) > 1 - tuning.ALARMING:
                return Report(scores.residual, 0.0, "no signal")
        stop = method.step(iteration).stop
        self._judge()
        if stop == "zero gradient":
            return Report(method.scores.residual, 0.0, stop)
        if self._holding and (stop or self._stalled()):
            useful = np.argmin(self._series) > 0
            self._end, stop = done + int(useful) * max(int(tuning.REJOINED * done), 1), None
            self._rejoin()
        elif self._holding and (done >= self._due or method.scores.value < tuning.ALARMING**2):
            self._rejoin()
        elif self._stalled():
            self._end = done
        return Report(method.scores.residual, 0.0, "no gain" if done == self._end else stop)

    def data_changed(self) -> None:
        """The judges' earlier misfits move with the present one."""
        before = self._judged()
        self._method.data_changed()
        self._series = [misfit + (self._judged() - before) for misfit in self._series]

    def result(self, exact: bool) -> Medium:
        return self._method.result(exact)

    def extras(self) -> State:
        return {}

    def state(self) -> tuple[State, Rows]:
        own = {"series": np.array(self._series), "best": self._best}
        own["phase"] = np.array([self._holding, self._end])
        own["metric"] = np.array(_METRIC)
        state, rows = self._method.state()
        return state | own, rows

    def restore(self, state: State, read: RowReader) -> None:
        self._method.restore(state, read)
        self._series, self._best = state["series"].tolist(), state["best"]
        self._holding, self._end = bool(state["phase"][0]), int(state["phase"][1])
        if state.get("metric") != _METRIC:
            self._misfit.fitted, self._series = self._fitted if self._holding else None, []
            self._method.move(self._method.x)
