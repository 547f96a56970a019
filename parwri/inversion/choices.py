"""The settings that a stage leaves open, chosen from the data. docs/method.md gives the reasons."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_opening, median_filter

from parwri.arrays import Mask, Real
from parwri.inputs.earth import Earth
from parwri.inputs.models.load import load
from parwri.job.stage import TV, Stage
from parwri.methods.irwri.wavefields import Settings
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
_NEAR, _FAR = 0.05, 0.15  # misfits of a model that is nearly right, and of a crude one
_WEIGHT, _ALPHA_WEIGHT, _THRESHOLD = 0.1, 0.3, 0.02
_SKIPPED = 0.15  # share of the traces, from which a start counts as cycle-skipped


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

    def between(self, near: float, far: float, noise: float = 0.0) -> float:
        """`near` for a model that is nearly right, and `far` for a crude one."""
        unexplained = max(self.misfit**2 - noise**2, 0) ** 0.5
        return float(np.interp(unexplained, [_NEAR, _FAR], [near, far]))


def iteration_settings(stage: Stage, noise: float | None, now: BatchStart) -> Settings:
    """`noise` is the stated level."""
    settings = Settings(
        leak=0.0 if stage.method == "wri" else stage.leak or now.between(0.95, 0.9),
        half_steps=stage.dual_step == "peaceman-rachford",
        penalty=stage.penalty,
        least_penalty=now.between(1e-4, 1e-3),
        noise=noise,
        data_dual=stage.data_dual,
        balance=stage.balance,
        reuse=stage.reuse,
    )
    if not now.retry:
        return settings
    return replace(settings, leak=min(settings.leak, 0.8), penalty=0.1, data_dual=False, reuse=1)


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
    against_noise = 3 * noise * min(now.points / 20, 2) ** 2

    def build(table: TV, penalty: Penalty, weight: float, threshold: float) -> Regularization:
        weight = table.weight or weight + against_noise
        return Regularization(
            penalty=penalty,
            weight=max(weight, 1.0) if now.retry else weight,
            threshold=table.threshold or threshold + 0.1 * noise,
            start_weight=table.start_weight,
            halve_every=table.halve_every,
            step_weight=stage.damping,
            one_sided=table.one_sided or 0.0,
            smoothing=(table.smoothing or 0.0) / min(earth.grid.spacing),
            spatial=None if table.map is None else load(table.map, earth.grid, "number"),
            delay=stage.bounds_from,
        )

    # TV pushes with weight × threshold, so a weight raised for noise needs less added here.
    crude = now.between(0, 0.3 if now.skipped else 0.1, noise) * _WEIGHT / (_WEIGHT + against_noise)
    penalties, threshold = _PENALTIES[stage.prior], _THRESHOLD + crude
    first = build(stage.tv, penalties[0], _WEIGHT, threshold)
    if stage.tv.one_sided is None and (now.skipped or now.retry):
        first = replace(first, one_sided=5.0)
    if stage.tv.smoothing is None:
        first = replace(first, trend=_trend(earth, now.velocity))
    return first, build(stage.alpha_tv, penalties[1], _ALPHA_WEIGHT, _THRESHOLD)


@dataclass(frozen=True)
class Window:
    """The greatest offset (m) that is fitted: `start`, and `growth` more at each iteration."""

    start: float
    growth: float

    def mask(self, offsets: Real, live: Mask, iteration: int) -> Mask:
        return live & (offsets <= self.start + self.growth * iteration)


def skipping_offset(offsets: Real, phase: Real) -> float | None:
    """The offset (m) up to which a model is not cycle-skipped. None where skipping is rare.

    `phase` (ns, nr) holds its phase residuals at the lowest frequency, and NaN off the traces.
    """
    used, skipped = np.isfinite(phase), np.abs(phase) > np.pi / 2
    # Noise turns single traces, and a wrong model whole runs of neighbours.
    if binary_opening(skipped, np.ones((1, 4))).sum() < _SKIPPED * used.sum():
        return None
    return float(max(np.quantile(offsets[skipped], 0.01), np.quantile(offsets[used], 0.25)))


def offset_window(stage: Stage, before: int, offsets: Real, start: float | None) -> Window | None:
    """The stage's own window, or else one that opens from `start` (m) during this batch.

    `before` counts the stage's earlier iterations, and `offsets` are those of the live traces.
    """
    if stage.offset_start and stage.offset_growth:
        window = Window(stage.offset_start + stage.offset_growth * before, stage.offset_growth)
    elif start is not None and not stage.sketch:
        window = Window(start, (offsets.max() - start) / max(0.9 * stage.iterations - 1, 0.5))
    else:
        return None
    return window if window.start < offsets.max() else None
