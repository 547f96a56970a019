"""A checkpoint of an earlier format becomes one of today's as it is read.

No other module knows of earlier formats. Where an old run must go on as it began, its record says
so in plain fields. An array named "rows.NAME" stands for the rows NAME in the ranks' files.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from parwri import tuning
from parwri.arrays import Array, State, nested, within
from parwri.survey.geometry import Survey

Record = dict[str, Any]

# These are the fields that some format lacks, with the values that say what its runs did.
_LACKING: Record = {
    **dict.fromkeys(("condition", "measure", "reuse_factors", "sorted"), False),
    **dict.fromkeys(("cell", "measurement", "tomography"), None),
    "edits": {"silent": [], "wavelet": "stated", "misfit": "l2"},
}


def _running_in_1(record: Record, job: Record) -> str | None:
    """Name the run that is under way in format 1, whose default method was IR-WRI."""
    if record["careful"]:
        return "retry"
    if not record["iteration"]:
        return None
    stage = job["stage"][record["history"][-1]["stage"] - 1]
    return "reduced" if stage.get("method") == "fwi" else "extended"


def _strategies(record: Record) -> Record:
    """Return the strategies that are dropped, which format 6 was the first to list."""
    if saved := record.get("standing"):  # Format 5 lists those that have run and that are due.
        dropped = [name for name in saved["tried"] if name not in saved["due"]]
        return {"dropped": dropped, "misfit": saved["misfit"]}
    # Until then there was only IR-WRI, in the first batch and for as long as it won.
    dropped = ["flooding", "another misfit"]
    if record["batches"] and record["batches"][-1]["method"] != "irwri":
        dropped.append("IR-WRI")
    return {"dropped": dropped, "misfit": None}


def _record_to_7(record: Record, job: Record) -> Record:
    record = _LACKING | {"findings": [], "warnings": [], "trials": {}} | record
    if "careful" in record:
        record["attempt"] = _running_in_1(record, job)
    record["irwri_alone"] = next(iter(record["trials"]), record["attempt"]) in ("extended", "retry")
    record["pressure_only"] = "kinds of stations" not in record["identity"]["exact"]
    record["strategies"] = record.get("strategies") or _strategies(record)
    if record["mesh"] is not None:  # Up to format 2, one mesh served both methods.
        record["mesh"] = record["mesh"][:2] + record["mesh"][-2:]
    edits = record["edits"] = dict(record["edits"])
    edits["amplitudes_unreliable"] = edits.pop("straying", False)
    if saved := record.pop("measurement"):
        saved["estimates"], saved["disputed"] = saved.pop("setting"), saved.pop("doubted")
    renamed = {"running": record.pop("attempt"), "results": record.pop("trials")}
    return record | renamed | {"estimation": saved}


def _descent_to_7(state: State) -> State:
    """Convert the state of a method that descends. Each had its own kind up to format 6."""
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


def _to_7(record: Record, arrays: State, job: Record) -> tuple[Record, State]:
    for name in "sy":  # Up to format 5, L-BFGS saved its pairs whole.
        for number, whole in enumerate(arrays.pop(f"method.optimizer.{name}", ())):
            arrays[f"rows.{name}{number}"] = np.moveaxis(whole, -1, 0)
            arrays["method.optimizer.pairs"] = np.array(number + 1)
    if "method.optimizer.x" in arrays:
        arrays |= nested("method", _descent_to_7(within("method", arrays)))
    arrays = {name.replace("kept.doubt/", "kept.spread/"): x for name, x in arrays.items()}
    return _record_to_7(record, job), arrays


def _to_8(record: Record, arrays: State) -> tuple[Record, State]:
    """Up to format 7, no stage was damped unasked, and only undamped batches left estimates.

    All shots were solved for on the whole mesh.
    """
    estimates = ("kept.noise/", "kept.wavelets/")
    arrays = {name + " 0.0" * name.startswith(estimates): x for name, x in arrays.items()}
    return record | {"default_damping": 0.0, "margin": np.inf, "tiled": False}, arrays


def upgraded(record: Record, arrays: State, job: Record, version: int) -> tuple[Record, State]:
    """Return the `record` and the `arrays` of a checkpoint of this `version` in today's format."""
    if version < 7:
        record, arrays = _to_7(record, arrays, job)
    if version < 8:
        record, arrays = _to_8(record, arrays)
    if version < 9:  # Nothing was stepped in time.
        record = record | {"stepped_from": np.inf}
    return record, arrays


def by_trace(
    record: Record, arrays: State, version: int, survey: Survey, read: Callable[[str, slice], Array]
) -> State:
    """Return the arrays whose upgrade needs the run's `survey`.

    Up to format 2, the edits may be missing, and a value for each trace is in a table of all
    sources by all receivers.
    """
    if version > 2:
        return {}
    used = arrays.get("edits.used", np.ones(survey.shape, bool))[survey.shot, survey.receiver]
    edits = {"rows": np.ones(survey.shape[0]), "columns": np.ones(survey.shape[1])}
    found = nested("edits", edits | within("edits", arrays) | {"used": used})
    for name in {name for held in record["rows"] for name in held if name.endswith(".d")}:
        dual = read(name, slice(0, survey.shape[0]))
        mixed = len(dual) < survey.shape[0]  # Mixtures of shots have every receiver.
        found[f"rows.{name}"] = dual.ravel() if mixed else dual[survey.shot, survey.receiver][used]
    return found
