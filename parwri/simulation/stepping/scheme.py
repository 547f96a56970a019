"""The finite differences of time stepping, on one mesh and for one band of frequencies.

Central differences in time turn ω² into (2/Δt)² sin²(ω′Δt/2). So the spectrum at ω′ of a stepped
field solves the Helmholtz equation at ω exactly, whatever the step (Stork, 2013). That equation is
A u = b with A = S (Δ − q + ω²m), where S is the product of the absorbing layers' stretches. It is
symmetric, and it has the density's potential q and the stations of the direct solver's equation.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np
from scipy.ndimage import correlate1d

from parwri.arrays import Array, Complex, Real
from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.equation import Acoustics, Thomsen
from parwri.simulation.stepping.kernels import REACH

FIRST_DIFFERENCE = 9 / 8, -1 / 24  # staggered
_THICKER = 2  # absorbing cells more than the direct solver needs for the same error
_FADING = 4  # further cells, over which ε − δ fades. It would make the layers unstable.
# The layers' σ grows as this power of the depth, up to so many times a speed over the cell.
_POWER, _STRONGEST = 2.0, 2.5
_SHIFT = 0.25  # of the lowest ω. It makes the layers absorb the evanescent field too.
_LEAST_BAND = 1.3  # radians per cell. A narrower fit would gain nothing in single precision.
_SAFETY = 0.98  # of the longest stable step


@cache
def second_difference(band: float) -> Real:
    """Return the weights of a node and its neighbours, fitted up to `band` radians per cell."""
    k = band * np.sin(np.linspace(0.02, 0.5, 64) * np.pi)
    design = 4 * np.sin(np.outer(k, np.arange(1, REACH + 1)) / 2) ** 2 / k[:, None] ** 2
    weights = np.linalg.lstsq(design, np.ones(len(k)), rcond=None)[0]
    return np.append(-2 * weights.sum(), weights)


def stable_step(spacing: tuple[float, ...], speed: float) -> float:
    """Return about the time step (s) that the fastest `speed` (m/s) allows."""
    largest = np.abs(second_difference(_LEAST_BAND)) @ np.append(1, [2] * REACH)
    return 2 * _SAFETY / (speed * math.sqrt(largest * sum(h**-2 for h in spacing)))


def stepped_frequencies(omega: Complex, dt: float) -> Complex:
    """Return the ω′ (rad/s) at which steps of `dt` (s) solve the equation for ω."""
    return 2 / dt * np.arcsin(omega * dt / 2)


def is_anisotropic(thomsen: Thomsen | None) -> bool:
    """Return whether the field needs a second component. A stretch of the mesh does not."""
    return thomsen is not None and not thomsen.uniform


def with_layers(mesh: Mesh, anisotropic: bool) -> Mesh:
    """Return the `mesh` with absorbing layers that are thick enough for time stepping."""
    return replace(mesh, pml=mesh.pml + _THICKER + _FADING * anisotropic)


@dataclass(frozen=True, eq=False)
class Scheme:
    """This discretizes the `given` equation for the angular frequencies `omega` (rad/s)."""

    given: Acoustics
    omega: Complex

    @property
    def anisotropic(self) -> bool:
        return is_anisotropic(self.given.thomsen)

    @cached_property
    def equation(self) -> Acoustics:
        return replace(self.given, mesh=with_layers(self.given.mesh, self.anisotropic))

    @property
    def mesh(self) -> Mesh:
        return self.equation.mesh

    @property
    def shape(self) -> tuple[int, ...]:
        """This is the shape of the unknowns. The stations act on the first of their components."""
        return 1 + self.anisotropic, *self.mesh.shape

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        """These are the cells' sizes (m), as a uniform elliptic anisotropy makes them look."""
        thomsen = self.given.thomsen
        scale = thomsen.stretch**-0.5 if thomsen and thomsen.uniform else 1.0
        return tuple(h * (scale if axis else 1) for axis, h in enumerate(self.mesh.spacing))

    @cached_property
    def weights(self) -> list[Real]:
        """These are the weights (1/m²) of each axis's second difference, from its centre on."""
        wavenumber = float(self.omega.real.max()) / self.given.speeds[0]
        bands = (min(max(round(wavenumber * h, 1), _LEAST_BAND), 2.0) for h in self.spacing)
        return [second_difference(band) / h**2 for band, h in zip(bands, self.spacing, strict=True)]

    def _potential(self, axes: range) -> Real | None:
        """Return √ρ times the second differences of 1/√ρ along some `axes`, (1/m²)."""
        if (root := self.equation.root) is None:
            return None
        inverse, total = 1 / root, np.zeros(root.shape)
        for axis in axes:
            weights = np.append(self.weights[axis][:0:-1], self.weights[axis])
            total += correlate1d(inverse, weights, axis, mode="mirror")
        return self.equation.at_unknowns(total * root).reshape(self.mesh.shape).astype(np.float32)

    @cached_property
    def potentials(self) -> dict[str, Real]:
        """This holds any "q". With anisotropy that is its vertical part, and "qh" is the rest."""
        ndim = self.mesh.grid.ndim
        axes = {"q": range(1), "qh": range(1, ndim)} if self.anisotropic else {"q": range(ndim)}
        found = {name: self._potential(each) for name, each in axes.items()}
        return {name: q for name, q in found.items() if q is not None}

    def _beyond(self, axis: int, shift: float = 0.0) -> Real:
        """Return how many cells beyond the grid the nodes of an `axis` lie, after a `shift`."""
        x = np.array(self.mesh.nodes(axis)) + shift
        return np.maximum(np.maximum(-x, x - (self.mesh.inner[axis] - 1)), 0)

    def _along(self, axis: int, values: Array) -> Array:
        return values.reshape(-1, *[1] * (self.mesh.grid.ndim - 1 - axis))

    @cached_property
    def stresses(self) -> dict[str, Real]:
        """This holds any factors "A" and "B" of the horizontal stress."""
        if (thomsen := self.given.thomsen) is None or not self.anisotropic:
            return {}
        epsilon, excess = (
            self.equation.within(x).reshape(self.mesh.shape)
            for x in (thomsen.epsilon, thomsen.epsilon - thomsen.delta)
        )
        second = np.sqrt(2 * np.maximum(excess, 0))
        for axis in range(self.mesh.grid.ndim):
            faded = np.minimum(self._beyond(axis) / _FADING, 1)
            second *= self._along(axis, np.cos(np.pi / 2 * faded))
        first = np.sqrt(1 + 2 * epsilon - second**2)
        return {"A": first.astype(np.float32), "B": second.astype(np.float32)}

    def time_step(self, m: Real) -> float:
        """Return the longest stable step (s), for the squared slowness m of the fastest waves."""
        vertical, *others = (np.abs(w) @ np.append(1, [2] * REACH) for w in self.weights)
        horizontal = sum(others) + np.maximum(self.potentials.get("qh", 0), 0)
        if self.anisotropic:
            horizontal = horizontal * (self.stresses["A"] ** 2 + self.stresses["B"] ** 2)
        stiffness = vertical + horizontal + np.maximum(self.potentials.get("q", 0), 0)
        longest = 2 * _SAFETY / math.sqrt(np.max(stiffness / m))
        # The layers depend a little on the step, so it should seldom change with the model.
        return float(2 ** (math.floor(32 * math.log2(longest)) / 32))

    def convolution(self, axis: int, dt: float, shift: float = 0.0) -> tuple[Real, Real]:
        """Return the decay and the gain of a layer's memory variable, at each node of an `axis`."""
        fading = _FADING * self.anisotropic
        depth = np.maximum(self._beyond(axis, shift) - fading, 0) / (self.mesh.pml - fading)
        speed = math.sqrt(math.prod(self.given.speeds))
        sigma = _STRONGEST * speed / self.spacing[axis] * depth**_POWER
        rate = sigma + _SHIFT * np.abs(self.omega).min()
        decay = np.exp(-rate * dt)
        return decay, sigma / rate * (decay - 1)

    def stretches(self, row: int, dt: float) -> list[Complex]:
        """Return the factors of S at one frequency, each shaped to broadcast along its axis."""
        delay, found = np.exp(1j * stepped_frequencies(self.omega, dt)[row] * dt), []
        for axis in range(self.mesh.grid.ndim):
            decay, gain = self.convolution(axis, dt)
            stretch = 1 / (1 + gain / (1 - decay * delay))
            found.append(self._along(axis, stretch.astype(np.complex64)))
        return found

    def sensitivity(self, row: int, dt: float) -> Complex:
        """Return ω² S on the mesh, which is the derivative of A by m."""
        return reduce(np.multiply, self.stretches(row, dt)) * complex(self.omega[row] ** 2)
