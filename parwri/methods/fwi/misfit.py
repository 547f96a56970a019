"""The data misfit of a true forward solve, with its adjoint-state gradient."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from parwri.arrays import Complex, Index, Mask, Real, dots, energy
from parwri.methods import passes
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.fwi.metric import Metric
from parwri.parallel.comm import Comm
from parwri.physics.medium import Medium
from parwri.solvers.protocol import Fields


class Scores(NamedTuple):
    """value: φ. white: the part of it that white noise accounts for.

    held_out: φ of the shots that are not fitted. residual: ‖predicted − d‖/‖d‖, unweighted.
    """

    value: float
    white: float
    held_out: float
    residual: float

    @property
    def unexplained(self) -> float:
        return self.value - self.white


def _reached(freq: FrequencySlice, free: Mask) -> tuple[Index, Index]:
    """The mesh's nodes that the `free` model acts on, and those that their u = B w needs."""
    mesh = freq.engine.mesh
    inside = freq.operator.extend(free * (1 + np.cos(np.arange(free.size)).reshape(free.shape) / 2))
    inside = inside.reshape(mesh.shape) != 0
    around = maximum_filter(inside, 3).ravel()
    around[freq.receivers.nodes] = True
    return np.flatnonzero(inside), np.flatnonzero(around)


class Misfit:
    """φ = Σ ‖w P G(m) b − d‖²/Σ ‖d‖², or with `balance` the mean of each frequency's ratio.

    The norms are the `metrics`, one for each of this rank's `slices`. An unknown wavelet w is
    eliminated by variable projection, which leaves the gradient as it is. That is right on the
    `free` nodes. Only the `fitted` shots count, and the others are there to check the fit.
    """

    def __init__(
        self,
        world: Comm,
        slices: Sequence[FrequencySlice],
        metrics: Sequence[Metric],
        balance: bool,
        free: Mask,
    ) -> None:
        self.world, self._slices, self._metrics = world, slices, metrics
        self._nodes = [_reached(freq, free) for freq in slices]
        self.fitted: Mask | None = None  # (ns,)
        rows = [
            (
                freq.omega.real,
                1,
                metric.size,
                freq.energy,
                freq.far.sum(),
                metric.noise,
                metric.penalty,
            )
            for freq, metric in zip(slices, metrics, strict=True)
            if freq.engine.place.team.rank == 0
        ]
        table = np.array(sorted(row for part in world.gather(rows) for row in part))
        self.omega, _, _, _, _, self.noise, self.penalty = table.T
        count, size, plain, self.count = table[:, 1:5].sum(axis=0)
        self._weights = [
            (1 / (count * metric.size), 1 / (count * freq.energy))
            if balance
            else (1 / size, 1 / plain)
            for freq, metric in zip(slices, metrics, strict=True)
        ]

    def __call__(
        self, medium: Medium, names: list[str], curvature: bool = False
    ) -> tuple[Scores, Real, Real | None]:
        """With ∂φ/∂p (len(names), *grid) for the medium's parameters `names`, "m" or "alpha".

        Without names, no wavefield is kept and no adjoint solved.
        The `curvature` is the Gauss-Newton Hessian's answer to a change half a wavelength wide.
        """
        fields, numbers = np.zeros((1 + curvature, len(names), *medium.m.shape)), np.zeros(4)
        for freq, metric, (weight, plain), nodes in zip(
            self._slices, self._metrics, self._weights, self._nodes, strict=True
        ):
            green = Green(freq, freq.squared_slowness(medium))
            blocks = freq.blocks if names else []
            forward = [green.solver.hold(freq.sources(b, True), wanted=nodes[1]) for b in blocks]
            read = [freq.receivers.read(w) for w in forward]
            unit = np.concatenate(read) if names else green.unit_data()
            fitted = np.ones(len(freq.far), bool) if self.fitted is None else self.fitted
            residual, y = self._residual(freq, metric, unit, fitted[freq.own])
            costs, share = weight * dots(residual, y).real, fitted.mean()
            first = freq.engine.place.team.rank == 0
            numbers += (
                costs[fitted[freq.own]].sum() / share,
                weight * metric.white(residual) * first,
                costs[~fitted[freq.own]].sum() / max(1 - share, 1e-9),
                plain * energy(residual),
            )
            if not names:
                continue
            slopes = [medium.slope(name, freq.omega) for name in names]
            if curvature:
                light = self._curvature(freq, metric, green, forward, nodes[0], medium)
                for part, slope in zip(fields[1], slopes, strict=True):
                    part += weight * light * np.abs(slope) ** 2
            y *= (2 * weight / share * fitted[freq.own])[:, None]
            image = self._image(freq, green, forward, y, nodes[0])
            for part, slope in zip(fields[0], slopes, strict=True):
                part += (image * slope).real
        total = self.world.sum(np.append(fields, numbers))
        fields, (value, white, held, plain) = total[:-4].reshape(fields.shape), total[-4:].tolist()
        scores = Scores(value, min(white, value), held, plain**0.5)
        return scores, fields[0], fields[1] if curvature else None

    @staticmethod
    def _residual(
        freq: FrequencySlice, metric: Metric, unit: Complex, fitted: Mask
    ) -> tuple[Complex, Complex]:
        """r = d − w × `unit`, and C⁻¹ r."""
        unit = (unit + freq.correction) * freq.far[freq.own]
        if freq.estimate:
            weighted = metric.solve(unit) * (fitted | (freq.estimate == "each"))[:, None]
            freq.fit_wavelet(dots(weighted, freq.data), dots(weighted, unit).real)
        residual = freq.data * freq.far[freq.own] - freq.wavelet[:, None] * unit
        return residual, metric.solve(residual)

    @staticmethod
    def _image(
        freq: FrequencySlice, green: Green, forward: list[Fields], y: Complex, nodes: Index
    ) -> Complex:
        """Σ over the shots of the wavefield times the back-propagated y, on the user's grid."""
        image, mass = (
            np.zeros(freq.engine.mesh.size, complex),
            passes.compressed(freq.operator.mass),
        )
        inside = np.zeros(len(image), bool)
        inside[nodes] = True
        for block in freq.blocks:
            z = green.transposed(y[block].conj() * freq.wavelet[block, None], nodes)
            passes.correlate(
                mass, inside, z.rows, z.number, z.owned, forward.pop(0).values, z.values, image
            )
        return freq.operator.fold(freq.operator.sensitivity * image)

    @staticmethod
    def _curvature(
        freq: FrequencySlice,
        metric: Metric,
        green: Green,
        forward: list[Fields],
        nodes: Index,
        medium: Medium,
    ) -> Real:
        mesh, light = freq.engine.mesh, np.zeros(len(nodes))
        for block, w in zip(freq.blocks, forward, strict=True):
            light += w.power(np.abs(freq.wavelet[block]) ** 2)[nodes]
        diagonal = np.zeros(mesh.size)
        diagonal[nodes] = light * metric.illumination(green, nodes)
        cells = (np.pi * medium.velocity / freq.omega.real) ** mesh.grid.ndim / math.prod(
            mesh.spacing
        )
        return freq.operator.lump(diagonal * np.abs(freq.operator.sensitivity) ** 2) * cells
