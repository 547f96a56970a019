"""Checks of the stages against the models and the survey."""

import numpy as np

from parwri.arrays import Real
from parwri.errors import Faults, InputError
from parwri.inputs.earth import Earth, velocity_range
from parwri.inputs.models.load import load
from parwri.inputs.stage_limits import stage_limits
from parwri.job.schema import Job
from parwri.job.stage import Stage
from parwri.methods.signature import Signature
from parwri.physics.grid import Grid
from parwri.physics.survey import Survey
from parwri.physics.wavelet import Sampled, Wavelet
from parwri.solvers.options import unread

FEWEST_POINTS = 3.5  # for each wavelength; the stencil's phase error is then 0.5%
_FEW_POINTS = 4.5


def points_per_wavelength(grid: Grid, speed: float, frequency: float) -> float:
    return speed / frequency / max(grid.spacing)


def require_points(grid: Grid, speed: float, frequency: float) -> float:
    if (points := points_per_wavelength(grid, speed, frequency)) < FEWEST_POINTS:
        raise InputError(
            f"{frequency:g} Hz has only {points:.1f} points per wavelength at {speed:g} m/s, "
            "and needs "
            f"{FEWEST_POINTS}: stay below {frequency * points / FEWEST_POINTS:.1f} Hz, "
            "or refine the grid"
        )
    return points


def check_resolution(
    job: Job, earth: Earth, modelled: bool, faults: Faults, notes: list[str]
) -> None:
    slowest = float(earth.start.velocity.min())
    if modelled and earth.true is not None:
        slowest = min(slowest, float(earth.true.velocity.min()) * job.synthetic.refine)
    for index, stage in enumerate(job.stage):
        if not stage.frequencies:
            continue
        with faults.at(f"stage[{index}].frequencies"):
            top = max(stage.frequencies)
            if (points := require_points(earth.grid, slowest, top)) < _FEW_POINTS:
                notes.append(f"warning: {points:.1f} points per wavelength at {top:g} Hz")


def coarse_result(earth: Earth, velocity: Real, frequency: float) -> list[str]:
    """A warning, if a result has become too slow for its grid."""
    slowest = velocity_range(velocity)[0]
    if (points := points_per_wavelength(earth.grid, slowest, frequency)) >= FEWEST_POINTS:
        return []
    return [
        f"the result reaches {slowest:.4g} m/s, where {frequency:g} Hz has only {points:.1f} "
        f"points per wavelength and needs {FEWEST_POINTS}. Refine the grid"
    ]


def _check_wavelet(stage: Stage, wavelet: Wavelet) -> None:
    frequencies = np.array(stage.frequencies)
    if isinstance(wavelet, Sampled) and frequencies.max() >= 0.5 / np.diff(wavelet.times).max():
        raise InputError(
            f"{frequencies.max():g} Hz is above the Nyquist frequency of the wavelet's file. "
            'If its times are in ms, head them "time (ms)"'
        )
    sizes = np.abs(wavelet.spectrum(2 * np.pi * frequencies + 0j)).reshape(len(frequencies), -1)
    if (silent := sizes.min(axis=1) < 1e-100).any():
        raise InputError(f"the wavelet has no energy at {frequencies[silent][0]:g} Hz")


def check_stages(
    job: Job,
    earth: Earth,
    survey: Survey | None,
    signature: Signature,
    faults: Faults,
    notes: list[str],
) -> None:
    uneven = survey is not None and not survey.trimmed().complete
    if idle := job.idle_keys:
        notes.append(f"warning: {', '.join(idle)} cannot act with the job's other keys")
    if strange := unread(job.solver.options):
        notes.append(
            f"warning: solver.options: PETSc may ignore {', '.join(strange)}. A misspelling?"
        )
    for index, stage in enumerate(job.stage):
        key = f"stage[{index}]"
        with faults.at(f"{key}.frequencies"):
            if stage.frequencies and signature.stated:
                _check_wavelet(stage, signature.wavelet)
        with faults.at(f"{key}.constraints"):
            # A later stage's relative radii are known only once it starts.
            known = [c for c in stage.constraints if not (index and getattr(c, "relative", None))]
            limits = stage_limits(
                stage.model_copy(update={"constraints": known}), earth, earth.start
            )
            if limits.sets is not None:
                limits.sets.project(earth.start.velocity)  # finds an empty intersection
        for name in ("tv", "alpha_tv", "bregman"):
            with faults.at(f"{key}.{name}.map"):
                spec = getattr(getattr(stage, name), "map", None)
                if spec is not None and load(spec, earth.grid, "number").min() < 0:
                    raise InputError("a weight cannot be negative")
        if stage.sketch and (uneven or signature.per_shot or job.data.weights):
            faults.add(
                f"{key}.sketch",
                "shots can be mixed only if they share their receivers, weights and wavelet",
            )
        if job.solver.form == "normal" and stage.runs != "fwi" and (uneven or stage.offset_start):
            faults.add(
                "solver.form", 'the "normal" equations need the same receivers for every shot'
            )
    if job.solver.form == "normal" and earth.width > 1:
        faults.add("solver.form", 'the "normal" equations are too wide for this anisotropy')
    if job.solver.reciprocity and signature.per_shot:
        faults.add("solver.reciprocity", "shots with wavelets of their own cannot become receivers")
