"""The settings that a stage leaves open, chosen from the data. docs/method.md gives the reasons."""

import json
import os
from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Mask, Real
from parwri.job.stage import TV, Stage
from parwri.methods.wavefields import Settings
from parwri.physics.grid import Grid
from parwri.priors.split import Penalty, Regularization
from parwri.workflow.earth import Earth, load

K = dict(ref=1, most=.1, leak=.9, relax=None, weight=.1, wn=3., tn=.1, thr=.02, tm=.5, tmax=.2, least=.01, aw=.3, at=.02, smooth=0, hinge=0, skip=.15)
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
    stage: Stage, earth: Earth, noise: float, misfit: float, careful: bool
) -> tuple[Regularization, Regularization]:
    """For squared slowness or magnitude, and for α or phase.

    `noise` is the data's relative noise level, and `misfit` that of the batch's first model.
    """
    grid = earth.grid

    def build(table: TV, penalty: Penalty, weight: float, threshold: float) -> Regularization:
        weight = table.weight or weight + K["wn"] * noise
        return Regularization(
            penalty=penalty,
            weight=max(weight, 1.0) if careful else weight,
            threshold=table.threshold or threshold,
            start_weight=table.start_weight,
            halve_every=table.halve_every,
            damping=stage.damping,
            one_sided=table.one_sided or 0.0,
            smoothing=K["smooth"] if table.smoothing is None else table.smoothing / min(grid.spacing),
            spatial=None if table.map is None else load(table.map, grid, "number"),
            delay=stage.bounds_from,
        )

    penalties = _PENALTIES[stage.prior]
    first = build(stage.tv, penalties[0], K["weight"], float(np.clip(K["tm"] * max(misfit**2 - noise**2, 0)**.5, K["thr"], K["tmax"])) + K["tn"] * noise)
    if stage.tv.one_sided is None:
        first = replace(first, one_sided=10.0 if careful else K["hinge"])
    if stage.tv.smoothing is None and K["ref"]:
        first = replace(first, reference=earth.start.m)
    return first, build(stage.alpha_tv, penalties[1], K["aw"], K["at"])


def skipping_offset(offsets: Real, phase: Real) -> float | None:
    """The offset (m) up to which a model is not cycle-skipped. None where skipping is rare.

    `phase` (ns, nr) holds its phase residuals at the lowest frequency, and NaN off the traces.
    """
    used = np.isfinite(phase)
    offsets, skipped = offsets[used], np.abs(phase[used]) > np.pi / 2
    if os.environ.get("N"): print("skipped", skipped.mean(), np.quantile(offsets[skipped], 0.01) if skipped.any() else 0, file=open(f"/tmp/out/{os.environ['N']}.skip","w"))
    if skipped.mean() < K["skip"]:
        return None
    return float(max(np.quantile(offsets[skipped], 0.01), np.quantile(offsets, 0.25)))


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
