"""A job as the files that it makes keep it."""

import json
from typing import Any

from parwri.job.data import FOR_ANY_DATA, DataTable
from parwri.job.schema import INHERITED, Job
from parwri.job.stage import IRWRI_KEYS, OWN_KEYS, Stage

# Stating these says something even at their defaults, so they are kept only where they are stated.
_TELLING = {
    "grid": {"y0", "free_surface"},
    "model": {"law", "reference_frequency"},
    "data": set(DataTable.model_fields) - FOR_ANY_DATA,
    "synthetic": {"seed"},
}


def _as_stated(full: dict[str, Any], stated: dict[str, Any], telling: set[str]) -> dict[str, Any]:
    kept = {key: value for key, value in full.items() if key not in telling}
    return kept | {key: value for key, value in stated.items() if key in telling}


def stored(job: Job) -> str:
    """JSON that runs again, with absolute paths, and with the defaults that leave its meaning."""
    full = job.model_dump(mode="json", exclude_none=True)
    stated = job.model_dump(mode="json", exclude_none=True, exclude_unset=True)
    for name, telling in _TELLING.items():
        full[name] = _as_stated(full[name], stated.get(name, {}), telling)
    for index, stage in enumerate(job.stage):
        telling = set(IRWRI_KEYS)
        if stage.method in OWN_KEYS:
            telling = set(Stage.model_fields) - {"iterations"}
        full["stage"][index] = _as_stated(full["stage"][index], stated["stage"][index], telling)
    if job.model.baseline is not None:
        full["model"] = {key: x for key, x in full["model"].items() if key not in INHERITED}
        full["grid"].pop("surface", None)
    if not job.well:
        del full["well"]
    return json.dumps(full, ensure_ascii=False, separators=(",", ":"))
