"""How far a run has come: all that a checkpoint holds but the method's own state."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parwri.arrays import Array, State, nested, within
from parwri.errors import InputError
from parwri.inputs.problem import Problem
from parwri.io.native.checkpoint import Checkpoint
from parwri.physics.attenuation import Law
from parwri.physics.medium import Medium
from parwri.physics.survey import Spectra
from parwri.result import Row

_RECORDED = ("batch", "iteration", "mesh", "history", "batches")
_MEDIA = ("medium", "opening")
# What a resumed job may change in a stage that has begun.
_ADJUSTABLE = ("iterations", "tolerance")
_OPTIONAL = ("sea floor", "density")


@dataclass
class Progress:
    """`medium` and `opening` are the models that the current batch, and its stage, started from.

    retry: the batch is on its second try. mesh: its `inner` and `pml`, once it has begun.
    kept: arrays for the result, by their paths in it.
    """

    medium: Medium
    opening: Medium
    batch: int = 0
    iteration: int = 0
    retry: bool = False
    mesh: list[Any] | None = None
    history: list[Row] = field(default_factory=list)
    batches: list[Row] = field(default_factory=list)
    kept: dict[str, Array] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _RECORDED} | {"careful": self.retry}

    def arrays(self) -> State:
        media = {name: getattr(self, name) for name in _MEDIA}
        parts = {
            f"{name}.{key}": getattr(medium, key)
            for name, medium in media.items()
            for key in ("m", "alpha")
        }
        return {name: x for name, x in parts.items() if x is not None} | nested("kept", self.kept)

    @classmethod
    def restored(cls, checkpoint: Checkpoint, law: Law, alpha: Array | None) -> "Progress":
        """`alpha` serves where added stages bring attenuation into a run that had none."""
        arrays = checkpoint.arrays
        medium, opening = (
            Medium(arrays[f"{n}.m"], arrays.get(f"{n}.alpha", alpha), law) for n in _MEDIA
        )
        return cls(
            medium,
            opening,
            retry=checkpoint.record["careful"],
            kept=within("kept", arrays),
            **{n: checkpoint.record[n] for n in _RECORDED},
        )


def _digest(array: Array) -> list[float]:
    """Numbers that tell arrays apart, but not the rounding of another rank count."""
    flat = np.ascontiguousarray(array).ravel()
    probe = np.vdot(np.sin(np.arange(flat.size) ** 1.5), flat)
    return [float(np.linalg.norm(flat)), float(probe.real), float(np.imag(probe)), *array.shape]


def identity(problem: Problem, spectra: Spectra) -> dict[str, Any]:
    """What a run's checkpoint is only good for. It can be stored as JSON."""
    job, grid, survey = problem.job, problem.earth.grid, spectra.survey
    pairs = zip(spectra.frequency, spectra.damping, spectra.values, strict=True)
    wavelet = problem.wavelet
    exact = {
        "grid": [grid.shape, grid.spacing, grid.origin, job.grid.free_surface, job.grid.pml],
        "attenuation law": [job.model.law, job.model.reference_frequency],
        "wavelet": wavelet if isinstance(wavelet, str) else "given",
    }
    digests = {
        "starting model": _digest(problem.earth.start.m),
        "survey": [
            x
            for part in (survey.sources, survey.receivers, survey.mask * 1.0)
            for x in _digest(part)
        ],
        **{
            f"data at {f:.9g} Hz" + f", damped at {g:.9g}/s" * bool(g): _digest(d)
            for f, g, d in pairs
        },
    }
    earth = problem.earth
    if earth.floor is not None:
        digests["sea floor"] = _digest(earth.floor.depth)
    if (density := earth.density_in(earth.start)) is not None:
        digests["density"] = _digest(density)
    if not isinstance(wavelet, str):
        values = zip(
            spectra.frequency, wavelet.spectrum(2 * np.pi * spectra.frequency + 0j), strict=True
        )
        digests |= {f"wavelet at {f:.9g} Hz": _digest(np.array([0, w])) for f, w in values}
    # Stated keys alone, so that a later release's new keys and defaults change nothing.
    stages = [
        s.model_dump(mode="json", exclude_unset=True, exclude=set(_ADJUSTABLE)) for s in job.stage
    ]
    return json.loads(json.dumps({"exact": exact, "digests": digests, "stages": stages}))


def _without_paths(node: Any) -> Any:
    """A job may move between runs."""
    return (
        {k: _without_paths(v) for k, v in node.items() if k != "path"}
        if isinstance(node, dict)
        else ([_without_paths(v) for v in node] if isinstance(node, list) else node)
    )


def check_same_run(checkpoint: Checkpoint, now: dict[str, Any]) -> None:
    record = checkpoint.record
    then, begun = record["identity"], max((row["stage"] for row in record["history"]), default=0)
    changed = [name for name, value in then["exact"].items() if now["exact"][name] != value]
    changed += [n for n in _OPTIONAL if (n in then["digests"]) != (n in now["digests"])]
    for name, old in then["digests"].items():
        new = now["digests"].get(name, old)
        if len(new) != len(old) or not np.allclose(new, old, rtol=1e-7, atol=1e-7 * old[0]):
            changed.append(name)
    for index, stage in enumerate(then["stages"][:begun]):
        if index >= len(now["stages"]) or _without_paths(now["stages"][index]) != _without_paths(
            stage
        ):
            changed.append(f"stage[{index}]")
    if changed:
        raise InputError(
            f"{checkpoint.path} belongs to another job. These differ: {'; '.join(changed[:4])}. "
            "A resumed job may add stages, but not change what has begun."
        )
