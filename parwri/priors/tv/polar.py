"""Magnitude and phase regularized apart (Aghamiry, Gholami and Operto, 2021, Algorithm 3)."""

from collections.abc import Callable

import numpy as np

from parwri.arrays import Array, Complex, State
from parwri.priors.quadratic import Quadratic
from parwri.priors.tv.split import Split


class Polar:
    """x = a exp(iθ): a TV step in a, then a composite gradient step in θ with an Armijo search.

    The phase step's metric is the Gauss-Newton Hessian, where the paper takes a multiple of the
    identity, because illumination spans orders of magnitude. Its proximal part is one
    warm-started split iteration. `split(name, x)` makes the split of "magnitude" or "phase".
    """

    def __init__(self, x: Complex, split: Callable[[str, Array], Split]) -> None:
        self.a, self.theta = np.abs(x), np.angle(x)
        self._splits = {
            "magnitude": split("magnitude", self.a),
            "phase": split("phase", self.theta),
        }

    def step(self, x: Complex, term: Quadratic, iteration: int) -> Complex:
        turn = np.exp(1j * self.theta)
        self.a = self._splits["magnitude"].step(self.a, term.along(turn), iteration)
        middle = self.a * turn
        term = term.moved(middle - x)

        def misfit(step: Array) -> float:
            return term.change(middle * np.expm1(1j * step))

        self.theta = self._splits["phase"].step(
            self.theta, term.along(1j * middle), iteration, misfit
        )
        return self.a * np.exp(1j * self.theta)

    def state(self) -> State:
        parts = {
            f"{n}.{k}": x for n, split in self._splits.items() for k, x in split.state().items()
        }
        return {"a": self.a, "theta": self.theta, **parts}

    def restore(self, state: State) -> None:
        self.a, self.theta = state["a"], state["theta"]
        for name, split in self._splits.items():
            split.restore(
                {k.partition(".")[2]: x for k, x in state.items() if k.startswith(f"{name}.")}
            )
