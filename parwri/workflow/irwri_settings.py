"""This module chooses the settings of IR-WRI that a stage leaves open, and detects divergence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from parwri import tuning
from parwri.arrays import Real
from parwri.earth.medium import Limits, Medium
from parwri.inputs.earth import Earth
from parwri.inputs.models.load import load
from parwri.job.stage import TV, Stage
from parwri.methods.irwri.data import Settings
from parwri.priors.domain import gradient
from parwri.priors.tv import Penalty, Regularization

_PENALTIES: dict[str, tuple[Penalty, Penalty]] = {
    "none": ("none", "none"),
    "bounds": ("bounds", "bounds"),
    "tv": ("tv", "tv"),
    "tv-real-imaginary": ("tv-parts", "tv"),
    "tv-magnitude-phase": ("tv", "tv"),
    "tv-magnitude-smooth-phase": ("tv", "smooth"),
}


@dataclass(frozen=True, eq=False)
class BatchStart:
    """This holds what is known of a batch before it starts.

    Its first model has the `velocity` (m/s), has the `misfit` at the frequency that it fits best,
    and may be cycle-`skipped`. The grid has so many `points` in the shortest wavelength. A `retry`
    follows a run that has diverged.
    """

    velocity: Real
    misfit: float
    points: float
    skipped: bool
    retry: bool

    def crudeness(self, noise: float) -> float:
        """Return 0 for a model that is nearly right, and up to 1 for a crude one."""
        unexplained = max(self.misfit**2 - noise**2, 0) ** 0.5
        return float(np.interp(unexplained, tuning.NEAR_AND_CRUDE, (0, 1)))


def iteration_settings(stage: Stage, noise: float | None, reuse: int, now: BatchStart) -> Settings:
    """Return the settings of the iteration, where `noise` is the level that the job states."""
    settings = Settings(
        leak=0.0 if stage.method == "wri" else stage.leak or tuning.LEAK,
        half_steps=stage.dual_step == "peaceman-rachford",
        penalty=stage.penalty,
        noise=noise,
        data_dual=stage.data_dual,
        balance=stage.balance,
        reuse=reuse,
    )
    if not now.retry:
        return settings
    leak = min(settings.leak, tuning.RETRY_LEAK)
    return replace(settings, leak=leak, penalty=tuning.MOST_PENALTY, data_dual=False)


def _trend(earth: Earth, velocity: Real) -> Real:
    """Return the gradient of squared slowness, per cell, of the start's velocity ramps.

    The median keeps the start's ramps and drops its edges, which may be misplaced.
    """
    spacing = np.divide(earth.grid.spacing, min(earth.grid.spacing)).tolist()
    slopes = gradient(earth.start.velocity, spacing)
    ramps = np.array([median_filter(s, 5, axes=(axis,)) for axis, s in enumerate(slopes)])
    return -2 * ramps / velocity**3


def regularizations(
    stage: Stage, earth: Earth, noise: float, now: BatchStart
) -> tuple[Regularization, Regularization]:
    """Return the priors of squared slowness or magnitude, and of α or phase, at this `noise`."""
    # Noise enters the model a wavelength at a time, and TV acts a cell at a time.
    against_noise = tuning.WEIGHT_BY_NOISE * noise * min(now.points / tuning.NOISE_POINTS, 2) ** 2

    def build(table: TV, penalty: Penalty, weight: float, threshold: float) -> Regularization:
        weight = table.weight or weight + against_noise
        return Regularization(
            penalty=penalty,
            weight=max(weight, tuning.RETRY_TV_WEIGHT) if now.retry else weight,
            threshold=table.threshold or threshold,
            start_weight=table.start_weight,
            halve_every=table.halve_every,
            step_weight=stage.damping,
            one_sided=table.one_sided or 0.0,
            smoothing=(table.smoothing or 0.0) / min(earth.grid.spacing),
            spatial=None if table.map is None else load(table.map, earth.grid, "number"),
            delay=stage.bounds_from,
        )

    # TV acts with weight × threshold, so a weight raised for noise needs less added here.
    most = tuning.SKIPPED_THRESHOLD if now.skipped else tuning.CRUDE_THRESHOLD
    crude = most * now.crudeness(noise) / (1 + against_noise / tuning.TV_WEIGHT)
    penalties = _PENALTIES[stage.prior]
    first = build(stage.tv, penalties[0], tuning.TV_WEIGHT, tuning.THRESHOLD + crude)
    if stage.tv.one_sided is None and (now.skipped or now.retry):
        first = replace(first, one_sided=tuning.ONE_SIDED)
    if stage.tv.smoothing is None:
        first = replace(first, trend=_trend(earth, now.velocity))
    weight = tuning.ALPHA_TV * tuning.TV_WEIGHT
    return first, build(stage.alpha_tv, penalties[1], weight, tuning.THRESHOLD)


def failure(
    before: Medium, after: Medium, misfits: tuple[float, float], limits: Limits
) -> str | None:
    """Return why the model `after` a run cannot be kept, or None. Each model has its `misfits`."""
    old, new = misfits
    if not new <= tuning.RISE * old + tuning.RISE_MARGIN:
        return f"the data misfit rose from {old:.3f} to {new:.3f}"
    share = np.mean(limits.reached(before.velocity, after.velocity)[0], where=limits.free)
    if share > tuning.ON_BOUND and new > old / 2:
        return f"{share:.0%} of the model sank to the lower velocity bound"
    return None
