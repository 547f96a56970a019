"""A stage's `constraints` become sets."""

from collections.abc import Sequence

import numpy as np

from parwri.arrays import Mask, Real
from parwri.errors import InputError
from parwri.inputs.models.load import load
from parwri.job import constraints as spec
from parwri.physics.grid import Grid
from parwri.priors.constraints import sets
from parwri.priors.differences import gradient, links_within, magnitude


def _axis(name: str, grid: Grid) -> int:
    if name not in grid.names:
        raise InputError(f"a 2D grid has no axis {name}")
    return grid.names.index(name)


def _radius(ball: spec.Ball, current: float) -> float:
    return current * ball.relative if ball.radius is None and ball.relative else ball.radius or 0.0


def _build(table: spec.Constraint, grid: Grid, v: Real, rock: Mask | None) -> sets.ConstraintSet:
    h = grid.spacing
    slopes = gradient(v, h) * (1 if rock is None else links_within(rock))
    match table:
        case spec.Bounds():
            lower = -np.inf if table.min is None else load(table.min, grid, "velocity")
            return sets.bounds(
                lower, np.inf if table.max is None else load(table.max, grid, "velocity")
            )
        case spec.Slope():
            least = -np.inf if table.min is None else table.min
            return sets.slope(
                _axis(table.axis, grid), h, least, np.inf if table.max is None else table.max
            )
        case spec.TotalVariation():
            return sets.tv_ball(_radius(table, float(magnitude(slopes).sum())), h)
        case spec.OneSided():
            axis = _axis(table.axis, grid)
            return sets.one_sided_tv_ball(
                _radius(table, float(np.maximum(-slopes[axis], 0).sum())), h, axis
            )
        case spec.Norm():
            order, ball = (1, sets.l1_ball) if table.kind == "l1" else (2, sets.l2_ball)
            y = slopes if table.transform == "gradient" else sets.UNITARY[table.transform][0](v)
            norm = np.linalg.norm(y.ravel(), order)
            return ball(_radius(table, float(norm)), table.transform, h)
        case spec.Subspace():
            return sets.subspace([load(vector, grid, "number") for vector in table.basis])
        case spec.Rank():
            return sets.rank(table.max)
        case spec.Cardinality():
            return sets.cardinality(table.max, table.transform, h)


def build_sets(
    tables: Sequence[spec.Constraint], grid: Grid, velocity: Real, rock: Mask | None
) -> list[sets.ConstraintSet]:
    """Relative radii refer to `velocity`. Sets of the gradient act within the `rock` alone."""
    members = [_build(table, grid, velocity, rock) for table in tables]
    return members if rock is None else [sets.confined(member, rock) for member in members]
