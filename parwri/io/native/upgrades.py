"""A checkpoint of an earlier format becomes one of today's as it is read."""

from typing import Any

import numpy as np

from parwri import tuning
from parwri.arrays import State, nested, within

Record = dict[str, Any]


def _descent_to_7(state: State) -> State:
    """Until format 6, each method that descends had a state of its own kind."""
    state = dict(state)
    if "curvature" in state:
        state["measured.curvature"] = state.pop("curvature")
        state["measured.floor"] = state.pop("floor", np.array(1.0))
    state |= nested("measured.sets", within("sets", state))
    # The numbers began with the age, the span, the pace and the promised fall of the Born data.
    state["born"] = state.get("reuse.numbers", np.array([0, tuning.BORN_STEPS, 0, 0]))[:4]
    state["background"] = state.get("reuse.anchor", state["optimizer.x"])
    if "series" in state and state.get("metric") != 3:  # Its residuals were weighed otherwise.
        state["series"] = np.zeros(0)
    return state


def _to_7(record: Record, arrays: State) -> tuple[Record, State]:
    if "straying" in record.get("edits", {}):
        edits = dict(record["edits"])
        edits["amplitudes_unreliable"] = edits.pop("straying")
        record = record | {"edits": edits}
    if "method.optimizer.x" in arrays:
        arrays = arrays | nested("method", _descent_to_7(within("method", arrays)))
    return record, arrays


def upgraded(record: Record, arrays: State, version: int) -> tuple[Record, State]:
    """Return the `record` and the `arrays` of a checkpoint of this `version` in today's format."""
    if version < 7:
        record, arrays = _to_7(record, arrays)
    return record, arrays
