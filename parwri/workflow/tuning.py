"""The settings that a stage leaves open, chosen from the data. docs/method.md gives the reasons."""

import json
import os
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Mask, Real
from parwri.job.stage import TV, Stage
from parwri.methods.wavefields import Settings
from parwri.physics.grid import Grid
from parwri.priors.split import Penalty, Regularization
from parwri.workflow.earth import load

K = dict(
    ref=0,
    most=0.1,
    leak=0.9,
    relax=None,
    weight=0.3,
    wn=3.0,
    thr=0.02,
    tn=0.1,
    least=0.01,
    aw=0.3,
    at=0.02,
    smooth=0,
    hinge=0,
)
K.update(json.loads(os.environ.get("K", "{}")))

_PENALTIES: dict[str, tuple[Penalty, Penalty]] = {
    "none": ("none", "none"),
    "bounds": ("bounds", "bounds"),
    "tv": ("tv", "tv"),
    "tv-real-imaginary": ("tv-parts", "tv"),
    "tv-magnitude-phase": ("tv", "tv"),
    "tv-magnitude-smooth-phase": ("tv", "smooth"),
}


@dataclass(frozen=True)
class Window:
    """The greatest offset (m) that is fitted: `start`, and `growth` more at each iteration."""

    start: float
    growth: float

    def mask(self, offsets: Real, live: Mask, iteration: int) -> Mask:
        return live & (offsets <= self.start + self.growth * iteration)


def iteration_settings(stage: Stage, noise: float | None, careful: bool) -> Settings:
    """`noise` is the stated level. `careful` is for a second try, after a batch has diverged."""
    leak = 0.0 if stage.method == "wri" else stage.leak or K["leak"]
    if careful:
        return Settings(
            leak=min(leak, 0.8),
            half_steps=stage.dual_step == "peaceman-rachford",
            least_penalty=0.1,
            noise=noise,
            data_dual=False,
            balance=stage.balance,
        )
    return Settings(
        leak=leak,
        half_steps=stage.dual_step == "peaceman-rachford",
        penalty=stage.penalty,
        least_penalty=K["least"],
        most=K["most"],
        noise=noise,
        data_dual=stage.data_dual,
        balance=stage.balance,
        reuse=stage.reuse,
    )


def regularizations(
    stage: Stage, grid: Grid, noise: float, careful: bool
) -> tuple[Regularization, Regularization]:
    """For squared slowness or magnitude, and for α or phase, at a relative `noise` level."""

    def build(
        table: TV, penalty: Penalty, weight: float, threshold: float, velocity: bool
    ) -> Regularization:
        weight = table.weight or weight + K["wn"] * noise
        return Regularization(
            penalty=penalty,
            weight=max(weight, 1.0) if careful else weight,
            threshold=table.threshold or threshold + K["tn"] * noise,
            start_weight=table.start_weight,
            halve_every=table.halve_every,
            damping=stage.damping,
            one_sided=(100.0 * (careful and velocity) or K["hinge"] * velocity)
            if table.one_sided is None
            else table.one_sided,
            smoothing=K["smooth"]
            if table.smoothing is None
            else table.smoothing / min(grid.spacing),
            spatial=None if table.map is None else load(table.map, grid, "number"),
            delay=stage.bounds_from,
        )

    first, second = _PENALTIES[stage.prior]
    return build(stage.tv, first, K["weight"], K["thr"], True), build(
        stage.alpha_tv, second, K["aw"], K["at"], False
    )


def offset_window(stage: Stage, before: int, offsets: Real, careful: bool) -> Window | None:
    """`before` counts the stage's earlier iterations, and `offsets` are those of the live traces."""
    if stage.offset_start and stage.offset_growth:
        window = Window(stage.offset_start + stage.offset_growth * before, stage.offset_growth)
    elif careful and not stage.sketch:
        start = float(np.quantile(offsets, 0.25))
        window = Window(start, (offsets.max() - start) / max(0.8 * stage.iterations, 1))
    else:
        return None
    return window if window.start < offsets.max() else None
