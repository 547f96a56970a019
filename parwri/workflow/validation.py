"""Validation decides which of two models is better, by data that neither has been fitted to.

Held-out shots share whatever physics is missing, and a misfit belongs to the traces near the
source. So validation takes another frequency, and gives every window of offset the same weight. It
looks at phases alone, which favours no misfit and trusts no amplitude.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Index, Real
from parwri.earth.medium import Limits, Medium
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.traveltimes import Traveltimes
from parwri.misfits.gain import Gain
from parwri.misfits.wavelet import WaveletEstimation
from parwri.modelling.bands import BandFactory
from parwri.planning.plan import BandPlan
from parwri.survey.gathers import Spectra, Windows
from parwri.timing import clock

_FLOOR = tuning.MESH_ERROR**2


def incoherence(
    spectra: Spectra, unit: Complex, signature: WaveletEstimation, windows: Windows
) -> Real:
    """Return 1 − cos of the angle between the data and the `unit` data, (nf, own windows)."""
    data, unit = spectra.values * spectra.weights, unit * spectra.weights
    sizes = np.sqrt(windows.sums(np.abs(data) ** 2)) * np.sqrt(windows.sums(np.abs(unit) ** 2))
    cosines = windows.sums(unit.conj() * data) / np.where(sizes > 0, sizes, 1)
    counts = windows.by_gather(np.ones(len(windows.shot)))
    rows = zip(spectra.omega, windows.by_gather(cosines), strict=True)
    wavelet = np.array([signature.fit(omega, sums, counts, spectra) for omega, sums in rows])
    return 1 - (cosines * np.exp(-1j * np.angle(wavelet[:, windows.shot]))).real


def _cost(incoherent: Real) -> Real:
    """Return a log-likelihood in which each sample has its own level of noise."""
    return np.log(_FLOOR + incoherent)


@dataclass(frozen=True, eq=False)
class ModelCosts:
    """These are a model's costs in all ranks' `windows` (nf, m), and at any `picks` (1, n)."""

    windows: Real
    picks: Real | None

    @property
    def typical(self) -> float:
        """This is the geometric mean of the incoherence."""
        parts = [self.windows] if self.picks is None else [self.windows, self.picks]
        return float(np.exp(np.mean([part.mean() for part in parts])))


@dataclass(frozen=True, eq=False)
class Validation:
    """This compares models at the `band`'s frequency and at any `picks`. Calls are collective."""

    bands: BandFactory
    band: BandPlan | None
    limits: Limits
    picks: Picks | None
    _compared: list[tuple[Medium, ModelCosts]] = field(default_factory=list, init=False)

    @property
    def _band(self) -> BandPlan:
        assert self.band is not None
        return self.band

    @cached_property
    def _spectra(self) -> Spectra:
        return self.bands.observed(self._band).spectra

    @cached_property
    def _windows(self) -> Windows:
        spectra, earth = self._spectra, self.bands.earth
        near = self._band.workload.mesh.near_field
        return Windows.of(spectra.local, spectra.far(earth.grid, earth.point_sources, near))

    @cached_property
    def _shot(self) -> Index:
        return self._spectra.joined(self._spectra.own.start + self._windows.shot)

    def _solved(self, medium: Medium) -> ModelCosts:
        """Compute the costs. Phases need neither a fine mesh nor a sum over wavenumbers."""
        bands, spectra, earth = self.bands, self._spectra, self.bands.earth
        with clock.task("validation"):
            equation = earth.equation(self._band.workload.mesh, medium)
            unit = bands.cluster.predict(equation, spectra, medium, allow_approximate=True)
        costs = _cost(spectra.joined(incoherence(spectra, unit, bands.signature, self._windows)))
        if self.picks is None:
            return ModelCosts(costs, None)
        times = Traveltimes(spectra.ranks, earth.ground, self.picks.survey)(medium.velocity)
        error = 0 if self.picks.error is None else self.picks.error
        miss = np.hypot(self.picks.time - times, error)
        turn = np.minimum(spectra.omega.real.min() * miss, np.pi)
        return ModelCosts(costs, _cost(1 - np.cos(turn))[None])

    def costs(self, medium: Medium) -> ModelCosts:
        for known, costs in self._compared:
            if known.equals(medium):
                return costs
        self._compared.append((medium, self._solved(medium)))
        return self._compared[-1][1]

    def is_met_by(self, medium: Medium) -> bool:
        """Return whether a model misses these data by less than the mesh's own error does."""
        return self.bands.cluster.world.broadcast(self.costs(medium).typical < 2 * _FLOOR)

    def gain(self, old: Medium, new: Medium) -> Gain:
        """Return how much better the `new` model does than the `old` one."""
        # In this order, the factors that are left are those that the next batch needs.
        after = self.costs(new)
        return self.compare(self.costs(old), after)

    def compare(self, before: ModelCosts, after: ModelCosts) -> Gain:
        """Return the gain from `before` to `after`. It is rank 0's, so that all decide alike."""
        gain = Gain.of(self._shot, before.windows, after.windows)
        if self.picks is not None and before.picks is not None and after.picks is not None:
            gain = gain.with_another(Gain.of(self.picks.survey.shot, before.picks, after.picks))
        return self.bands.cluster.world.broadcast(gain)

    def describe(self, old: Medium, new: Medium, gain: Gain) -> str:
        return (
            f"its validation misfit at {self._band.frequencies[0]:g} Hz is "
            f"{self.costs(new).typical:.4f}, against {self.costs(old).typical:.4f} "
            f"± {gain.error:.1%}"
        )
