"""The settings of IR-WRI that a stage leaves open, chosen from the data."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from parwri import tuning
from parwri.arrays import Real
from parwri.inputs.earth import Earth
from parwri.inputs.models.load import load
from parwri.job.stage import TV, Stage
from parwri.methods.irwri.wavefields import Settings
from parwri.physics.gathers import Spectra
from parwri.priors.differences import gradient
from parwri.priors.tv.split import Penalty, Regularization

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
    """What is known of a batch before it starts.

    velocity (m/s), misfit: of its first model, at the frequency that this fits best.
    points: the grid's, in the shortest wavelength.
    skipped: that model is cycle-skipped.
    retry: this is a second try, after the batch has diverged.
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
    """`noise` is the stated level."""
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
    """The gradient of squared slowness, for each cell, that the start's velocity ramps would give.

    The median keeps the start's ramps and drops its edges, which may be misplaced.
    """
    spacing = np.divide(earth.grid.spacing, min(earth.grid.spacing)).tolist()
    slopes = gradient(earth.start.velocity, spacing)
    ramps = np.array([median_filter(s, 5, axes=(axis,)) for axis, s in enumerate(slopes)])
    return -2 * ramps / velocity**3


def regularizations(
    stage: Stage, earth: Earth, noise: float, now: BatchStart
) -> tuple[Regularization, Regularization]:
    """For squared slowness or magnitude, and for α or phase, at a relative `noise` level."""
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


def skipping_offset(spectra: Spectra, phase: Real) -> float | None:
    """The offset (m) up to which a model is not cycle-skipped. None where skipping is rare.

    `phase` (n,) holds its residuals at the lowest frequency, or NaN. Collective.
    """
    skipped = np.abs(phase) > np.pi / 2
    in_runs = np.zeros_like(skipped)
    for gather in spectra.gathers:
        if len(gather.receivers) >= tuning.SKIPPED_RUN:
            own = np.arange(len(gather.receivers))[:, None]
            runs = np.hstack([own, gather.neighbours[:, : tuning.SKIPPED_RUN - 1]])
            runs += gather.traces.start
            in_runs[runs[skipped[runs].all(axis=1)]] = True
    count, used = spectra.ranks.sum(np.array([in_runs.sum(), np.isfinite(phase).sum()]))
    if count < tuning.SKIPPED_SHARE * used:
        return None
    return float(np.quantile(spectra.sample(spectra.local.offsets, skipped), 0.01))
