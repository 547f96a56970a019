"""Projection onto an intersection by Dykstra's algorithm (Peters et al. 2019, Algorithm 1)."""

from collections.abc import Sequence

import numpy as np

from parwri.arrays import Real, State
from parwri.errors import InputError
from parwri.priors.constraints.admm_projection import GradientProjector
from parwri.priors.constraints.sets import ConstraintSet

_INNER = 8  # ADMM iterations in a sweep
_SWEEPS = 300
_APART = 1e-4  # of ‖x‖: a gap beyond this that no longer closes means the sets do not meet


class Intersection:
    """Dykstra's increments are dual variables, so each projection starts from the last one's."""

    def __init__(self, sets: Sequence[ConstraintSet], tolerance: float = 1e-6) -> None:
        self._sets, self._tolerance = sets, tolerance
        self.convex = all(s.convex for s in sets)
        self._simple = [s for s in sets if s.spacing is None]
        self._admm: GradientProjector | None = None
        self._increments = np.zeros(0)

    def _start(self, x: Real) -> None:
        hard = [s for s in self._sets if s.spacing is not None]
        self._admm = GradientProjector(hard, x) if hard else None
        self._increments = np.zeros((len(self._simple) + bool(hard), *x.shape))

    def _sweep(self, x: Real, increments: Real) -> tuple[Real, float]:
        """Visit each set once. Also returns the most that an increment changed.

        x itself may stand still for many sweeps far from the answer. The increments do not
        (Birgin and Raydan, 2005), so they decide when to stop.
        """
        change = 0.0
        for i, increment in enumerate(increments):
            shifted = x - increment
            if self._admm is not None and i == 0:
                new, unrest = self._admm.improve(shifted, _INNER)
            else:
                new, unrest = self._simple[i - len(increments)].onto(shifted), 0.0
            change = max(change, unrest, float(np.linalg.norm(new - x)))
            increment[...], x = new - shifted, new
        return x, change

    def project(self, m: Real, sweeps: int | None = None) -> Real:
        """The nearest point of the intersection, or with `sweeps` a rough one after so many."""
        if not self._increments.size:
            self._start(m)
        x = m + self._increments.sum(axis=0)
        for _ in range(sweeps or _SWEEPS * (1 if self._admm else _INNER)):
            x, change = self._sweep(x, self._increments)
            size = max(float(np.linalg.norm(x)), float(np.linalg.norm(m)))
            if change <= self._tolerance * size:
                break
        else:
            if sweeps:
                return x
            x = self._settle(x, size)
        for member in sorted(self._sets, key=lambda s: s.spacing is None):
            x = x if member.polish is None else member.polish(x)
        return x

    def _settle(self, x: Real, size: float) -> Real:
        """Dykstra is slow here, or the sets do not meet. Plain alternation tells which."""
        self._start(x)
        gaps = []
        for _ in range(_SWEEPS):
            x, gap = self._sweep(x, np.zeros_like(self._increments))
            gaps.append(gap)
            if gap <= self._tolerance * size:
                break
        self._start(x)
        # A small gap may belong to sets that barely touch, so it must have stopped closing.
        gap, earlier = gaps[-1], gaps[len(gaps) // 2]
        stuck = gap > max(self._tolerance * size, (0.9 if gap > _APART * size else 0.99) * earlier)
        if stuck and self.convex:
            names = ", ".join(s.name for s in self._sets)
            raise InputError(
                f"no model lies in all of the sets ({names}): their intersection is empty"
            )
        return x

    def state(self) -> State:
        warm = {name: getattr(self._admm, name).copy() for name in ("z", "u", "rho") if self._admm}
        return {"increments": self._increments.copy(), **warm}

    def restore(self, state: State) -> None:
        self._admm = None
        if state["increments"].size:
            self._start(state["increments"][0])
        self._increments = state["increments"].copy()
        if self._admm:
            for name in ("z", "u", "rho"):
                setattr(self._admm, name, state[name].copy())
