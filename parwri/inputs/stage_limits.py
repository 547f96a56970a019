"""What a model must obey during one stage."""

from dataclasses import replace

import numpy as np

from parwri.inputs.constraints import build_sets
from parwri.inputs.earth import Earth
from parwri.job.stage import Stage
from parwri.methods.limits import Limits
from parwri.physics.medium import Medium
from parwri.priors.constraints import sets
from parwri.priors.constraints.intersection import Intersection


def stage_limits(stage: Stage, earth: Earth, opening: Medium) -> Limits:
    """`opening` is the model that the stage starts from."""
    limits = earth.limits
    if stage.relative_bounds:
        lower, upper = (
            np.clip(factor * earth.start.velocity, *limits.velocity)
            for factor in stage.relative_bounds
        )
        limits = replace(limits, velocity=(lower, upper))
    if not stage.constraints:
        return limits
    members = build_sets(stage.constraints, earth.grid, opening.velocity, earth.rock)
    return replace(limits, sets=Intersection([*members, sets.bounds(*limits.velocity)]))
