"""The least-squares data misfit of classical FWI, and its adjoint-state gradient."""

import numpy as np

from parwri.arrays import Real, energy
from parwri.methods.engine import Engine
from parwri.methods.frequency import Green, Observed
from parwri.physics.medium import Medium


class Misfit:
    """f = ‖w P G(m) b − d‖²/‖d‖² over the batch, or with `balance` its mean over frequencies.

    An unknown w is eliminated by variable projection, which leaves the gradient as it is.
    One factorization serves the forward and the adjoint solves.
    """

    def __init__(self, engine: Engine, observed: Observed, balance: bool) -> None:
        self._engine, self._slices = engine, observed.slices(engine)
        count, mine = len(observed.wavelets), np.zeros(len(observed.wavelets))
        for freq in self._slices if engine.place.team.rank == 0 else ():
            mine[freq.index] = freq.energy
        energies = engine.place.world.sum(mine)
        self._weights = 1 / (count * energies) if balance else np.full(count, 1 / energies.sum())

    def __call__(self, medium: Medium, names: list[str]) -> tuple[float, Real]:
        """f, and ∂f/∂p (len(names), *grid) for the medium's parameters "m" and "alpha"."""
        mesh, value = self._engine.mesh, 0.0
        gradient = np.zeros((len(names), *medium.m.shape))
        for freq in self._slices:
            green, weight = Green(freq, freq.squared_slowness(medium)), self._weights[freq.index]
            fields = [green(freq.add_sources(rows, None, unit=True)) for rows in freq.blocks]
            residual = freq.residual(np.concatenate([freq.sample(u) for u in fields]))
            value += weight * energy(residual)
            image = np.zeros(mesh.size, complex)
            for rows, u in zip(freq.blocks, fields, strict=True):
                adjoint = green.backpropagate(residual[rows] * freq.wavelet[rows, None].conj())
                image += np.einsum("ij,ij->j", np.conjugate(adjoint, out=adjoint), u)
            image = freq.operator.fold(2 * weight * freq.operator.sensitivity * image)
            for part, name in zip(gradient, names, strict=True):
                part += (image * medium.slope(name, freq.omega)).real
        total = self._engine.place.world.sum(np.append(gradient, value))
        return float(total[-1]), total[:-1].reshape(gradient.shape)
