"""The least-squares data misfit of classical FWI, and its adjoint-state gradient."""

import numpy as np

from parwri.arrays import Real, energy
from parwri.methods.channel import Green, Observed
from parwri.methods.engine import Engine
from parwri.physics.medium import Medium


class Misfit:
    """f = ‖w P G(m) b − d‖²/‖d‖² over the batch, or with `balance` its mean over frequencies.

    An unknown w is eliminated by variable projection, which leaves the gradient as it is.
    One factorization serves the forward and the adjoint solves.
    """

    def __init__(self, engine: Engine, observed: Observed, balance: bool) -> None:
        self._engine, self._channels = engine, observed.channels(engine)
        count, mine = len(observed.wavelets), np.zeros(len(observed.wavelets))
        for channel in self._channels if engine.place.team.rank == 0 else ():
            mine[channel.index] = channel.energy
        energies = engine.place.world.sum(mine)
        self._weights = 1 / (count * energies) if balance else np.full(count, 1 / energies.sum())

    def __call__(self, medium: Medium, names: list[str]) -> tuple[float, Real]:
        """f, and ∂f/∂p (len(names), *grid) for the medium's parameters "m" and "alpha"."""
        mesh, value = self._engine.mesh, 0.0
        gradient = np.zeros((len(names), *medium.m.shape))
        for channel in self._channels:
            green, weight = Green(channel, channel.slowness(medium)), self._weights[channel.index]
            fields = [green(channel.add_sources(rows, None, unit=True)) for rows in channel.blocks]
            residual = channel.residual(np.concatenate([channel.sample(u) for u in fields]))
            value += weight * energy(residual)
            image = np.zeros(mesh.size, complex)
            for rows, u in zip(channel.blocks, fields, strict=True):
                adjoint = green.backpropagate(residual[rows] * channel.wavelet[rows, None].conj())
                image += np.einsum("ij,ij->j", np.conjugate(adjoint, out=adjoint), u)
            image = channel.operator.fold(2 * weight * channel.operator.sensitivity * image)
            for part, name in zip(gradient, names, strict=True):
                part += (image * medium.slope(name, channel.omega)).real
        total = self._engine.place.world.sum(np.append(gradient, value))
        return float(total[-1]), total[:-1].reshape(gradient.shape)
