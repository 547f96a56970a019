"""This module decides whether a checkpoint belongs to a job."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from parwri.arrays import Array
from parwri.errors import InputError
from parwri.inputs.dataset import Baseline, Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.schedule import batches
from parwri.io.native.checkpoint import Checkpoint
from parwri.job.schema import Job
from parwri.misfits.wavelet import WaveletEstimation
from parwri.survey.gathers import Spectra

# What a resumed job may change in a stage that has begun.
_ADJUSTABLE = {"iterations", "tolerance"}
_OPTIONAL = (
    "sea floor",
    "density",
    "weights",
    "topography",
    "anisotropy",
    "point sources",
    "arrays or fibre",
    "baseline",
)
# These may change between stages.
_BY_STAGE = ("bounds or fixed region", "bounds of α", "bounds of density")
Digests = dict[str, list[float]]


def _digest(array: Array) -> list[float]:
    """Return a few numbers that tell arrays apart, but not the rounding of another rank count."""
    flat = np.ascontiguousarray(array).ravel()
    probe = np.vdot(np.sin(np.arange(flat.size) ** 1.5), flat)
    return [float(np.linalg.norm(flat)), float(probe.real), float(np.imag(probe)), *array.shape]


def _trace_digest(spectra: Spectra, values: Array) -> list[float]:
    """Return the `_digest` of all ranks' `values` (n,), in a table of sources by receivers."""
    survey, listed = spectra.survey, spectra.listed
    place = listed.shot.astype(float) * len(survey.receivers) + listed.receiver
    sums = np.array([np.vdot(values, values), np.vdot(np.sin(place**1.5), values)], complex)
    square, probe = spectra.ranks.sum(sums)
    return [float(np.sqrt(square.real)), float(probe.real), float(probe.imag), *survey.shape]


def _earth_digests(earth: Earth) -> Digests:
    start, limits, thomsen = earth.start, earth.limits, earth.thomsen
    arrays = {
        _BY_STAGE[0]: np.array(limits.velocity),
        "starting α": 0 * start.m if start.alpha is None else start.alpha,
        _BY_STAGE[1]: None if start.alpha is None else np.array(limits.alpha),
        _BY_STAGE[2]: np.array(limits.of("density")) if "density" in limits.bounds else None,
        "sea floor": None if earth.floor is None else earth.floor.depth,
        "density": earth.physics.density_in(start),
        "topography": None if earth.surface is None else earth.surface.depth,
        "anisotropy": None if thomsen is None else np.array([thomsen.epsilon, thomsen.delta]),
    }
    digests = {name: _digest(x) for name, x in arrays.items() if x is not None}
    return digests | {"point sources": [1.0]} if earth.point_sources else digests


def _data_digests(spectra: Spectra, signature: WaveletEstimation) -> Digests:
    survey = spectra.survey
    traces = _trace_digest(spectra, np.ones(spectra.local.count))
    digests = {"survey": _digest(survey.sources) + _digest(survey.receivers) + traces}
    for f, gamma, values in zip(spectra.frequency, spectra.damping, spectra.values, strict=True):
        damped = f", damped at {gamma:.9g}/s" if gamma else ""
        digests[f"data at {f:.9g} Hz{damped}"] = _trace_digest(spectra, values)
    if survey.aside is not None:
        digests["distances from the line"] = _trace_digest(spectra, survey.aside[spectra.span])
    if survey.weights is not None:
        digests["weights"] = _trace_digest(spectra, spectra.weights)
    if not signature.estimated:
        wavelets = signature.wavelet.spectrum(2 * np.pi * spectra.frequency + 0j)
        for f, wavelet in zip(spectra.frequency, wavelets, strict=True):
            digests[f"wavelet at {f:.9g} Hz"] = _digest(np.append(0, wavelet))
    return digests


def identity(
    job: Job, earth: Earth, dataset: Dataset, baseline: Baseline | None, spectra: Spectra
) -> dict[str, Any]:
    """Return, as JSON values, the inputs that a checkpoint is good for. This is collective."""
    grid, survey, signature = earth.grid, dataset.survey, dataset.signature
    exact = {
        "grid": [grid.shape, grid.spacing, grid.origin, job.grid.free_surface, job.grid.pml],
        "attenuation law": [job.model.law, job.model.reference_frequency],
        "wavelet": "given" if signature.stated else signature.unknown,
        "kinds of stations": survey.kinds,
    }
    digests = {"starting model": _digest(earth.start.m)}
    digests |= _data_digests(spectra, signature) | _earth_digests(earth)
    if baseline is not None:
        digests["baseline"] = [float(baseline.dataset.survey.count)]
    if any(survey.sensors):
        sizes = [sensor.sizes if sensor else [0.0] for sensor in survey.sensors]
        digests["arrays or fibre"] = _digest(np.concatenate(sizes))
    # Stated keys alone, so that a later release's new keys and defaults change nothing.
    stages = [s.model_dump(mode="json", exclude_unset=True, exclude=_ADJUSTABLE) for s in job.stage]
    return json.loads(json.dumps({"exact": exact, "digests": digests, "stages": stages}))


def _without_paths(node: Any) -> Any:
    """Remove the paths from a job's tables, since a job may move between runs."""
    if isinstance(node, dict):
        return {key: _without_paths(x) for key, x in node.items() if key != "path"}
    return [_without_paths(x) for x in node] if isinstance(node, list) else node


def _changes(checkpoint: Checkpoint, now: dict[str, Any], job: Job, complete: bool) -> list[str]:
    record = checkpoint.record
    then, begun = record["identity"], max((row["stage"] for row in record["history"]), default=0)
    changed = [name for name, value in then["exact"].items() if now["exact"][name] != value]
    changed += [n for n in _OPTIONAL if (n in then["digests"]) != (n in now["digests"])]
    silent = set(record["edits"]["silent"])
    left = [b for b in batches(job.stage) if set(b.frequencies) - silent][record["batch"] :]
    free: tuple[str, ...] = ()
    if not record["sorted"] and not complete:
        free += ("weights",)  # Such a run may have counted those of pairs that have no trace.
    if job.has_tomography and record["tomography"] is None:
        free += ("starting model", "density")  # the tomogram was not kept, and is made anew
    if all(batch.stage >= begun for batch in left):
        free += _BY_STAGE if "medium.alpha" in checkpoint.arrays else (*_BY_STAGE, "starting α")
    for name, old in ((n, x) for n, x in then["digests"].items() if n not in free):
        new = now["digests"].get(name, old)
        if len(new) != len(old) or not np.allclose(new, old, rtol=1e-7, atol=1e-7 * old[0]):
            changed.append(name)
    # It sets the metric and the penalty, to which a method's state belongs.
    noise = checkpoint.job.get("data", {}).get("noise")
    if record["iteration"] and noise != job.data.noise:
        changed.append("data.noise")
    stages = _without_paths(now["stages"])
    for index, stage in enumerate(_without_paths(then["stages"][:begun])):
        if index >= len(stages) or stages[index] != stage:
            changed.append(f"stage[{index}]")
    return changed


def arranged(spectra: Spectra, swap: bool, sort: bool = True) -> Spectra:
    """Sort the stations by position, so that their order changes nothing. This is collective."""
    survey = spectra.survey.by_position() if sort else spectra.survey
    return spectra.onto(survey.swapped() if swap else survey)


def as_resumed(
    checkpoint: Checkpoint,
    job: Job,
    identify: Callable[[Spectra], dict[str, Any]],
    spectra: Spectra,
    swap: bool,
) -> Spectra:
    """Return the `spectra` as the run had arranged them, whatever the job now says of a `swap`.

    InputError is raised if the checkpoint is another job's. This is collective.
    """
    found = []
    for flag in (swap, not swap):
        candidate = arranged(spectra, flag, checkpoint.record["sorted"])
        found.append(_changes(checkpoint, identify(candidate), job, candidate.survey.complete))
        if not found[-1]:
            checkpoint.complete(candidate.survey)
            return candidate
    changed = "; ".join(min(found, key=len)[:4])
    error = InputError(
        f"{checkpoint.path} belongs to another job. These differ: {changed}. "
        "A resumed job may add stages, but not change what has begun."
    )
    error.agreed = True  # every rank has found the same
    raise error
