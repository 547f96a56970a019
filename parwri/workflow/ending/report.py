"""This module compares the start and the result with the data, by true forward solves.

Every trace and frequency counts alike, since nearly any model explains the strong near traces. The
solves are on the job's grid, but in 3D the result's lower frequencies take corrected meshes.
"""

import sys
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from parwri.arrays import Array, Complex, Mask, Real, State
from parwri.earth.medium import Medium
from parwri.inputs.earth import Earth
from parwri.inputs.stages import Batch
from parwri.misfits.least_squares import Misfit, Weighting
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import Fit, WaveletEstimation, compare
from parwri.modelling.bands import phases_alone, start_defect
from parwri.planning.cluster import Cluster
from parwri.planning.plan import Meshes, plan_coverage
from parwri.simulation.cache import Lifetime
from parwri.simulation.point_sources import PointSourceCorrection
from parwri.survey.combining import scaled_noise
from parwri.survey.gathers import Spectra, Windows
from parwri.survey.geometry import Survey
from parwri.survey.sensors import COMPONENTS
from parwri.workflow.checkpoints import output_name

_SHOWN = 300  # traces


@dataclass(frozen=True)
class Evidence:
    """The start leaves the share `before` of the data unexplained, and the result leaves `after`.

    noise: the share that is noise, which was measured or stated if `noise_known`.
    skipped: the share of the lowest frequency's traces that are over a quarter cycle off.
    worst: the share of the residual's energy in the worst fiftieth of the traces.
    """

    before: float
    after: float
    noise: float
    noise_known: bool
    skipped: float
    worst: float

    @property
    def left(self) -> float:
        """The result leaves this share of the signal unexplained."""
        return max(self.after - self.noise, 0) / max(1 - self.noise, sys.float_info.epsilon)


class _EnergyShares:
    """This weighs the `used` traces by windows of offset. All calls are collective."""

    def __init__(self, spectra: Spectra, used: Mask) -> None:
        self._spectra, self._windows = spectra, Windows.of(spectra.local, used)
        self._energy = self._windows.sums(np.abs(spectra.values) ** 2)

    def of(self, power: Real) -> float:
        """Return the mean share of the data's energy in this `power` (nf, n), at most 1."""
        windows, energy = self._windows, self._energy
        counts = (energy > 0) * windows.sums(self._spectra.weights**2)
        shares = np.minimum(windows.sums(power), energy) / np.where(energy > 0, energy, 1)
        total, count = self._spectra.ranks.sum(np.array([np.sum(shares * counts), counts.sum()]))
        return float(total / count) if count else 1.0


def _skipped(spectra: Spectra, predicted: Complex, used: Mask, variance: float) -> float:
    data, predicted = spectra.values[0], predicted[0]
    # Noise alone turns a weak trace.
    loud = used & (np.minimum(np.abs(data), np.abs(predicted)) > 2 * np.sqrt(variance))
    turned = loud & ((data * predicted.conj()).real < 0)
    skipped, counted = spectra.ranks.sum(np.array([turned.sum(), loud.sum()]))
    return float(skipped / max(counted, 1))


def _worst(spectra: Spectra, missed: Real, used: Mask) -> float:
    sizes = spectra.ranks.sum(np.sum(np.abs(spectra.values[:, used]) ** 2, axis=1))
    energy = np.sort(spectra.sample(np.sum(missed / sizes[:, None], axis=0), used))
    return float(energy[-(len(energy) // 50 + 1) :].sum() / (energy.sum() or 1))


def weigh(
    spectra: Spectra, used: Mask, start: Complex, result: Complex, variances: Real | None
) -> Evidence:
    """Weigh the predictions (nf, n) of the `start` and the `result`. This is collective.

    Their frequencies rise. The noise in one trace has the `variances` (nf,), if they are known.
    """
    shares, noise_known = _EnergyShares(spectra, used), variances is not None
    if variances is None:
        variances = np.zeros(len(spectra.frequency))
    before, after = (np.abs(spectra.values - predicted) ** 2 for predicted in (start, result))
    return Evidence(
        shares.of(before),
        shares.of(after),
        shares.of(np.broadcast_to(variances[:, None], after.shape)),
        noise_known,
        _skipped(spectra, result, used, variances[0]),
        _worst(spectra, after, used),
    )


def noise_variances(
    earth: Earth, stated: float | None, spectra: Spectra, outputs: State, noise_left: float
) -> Real | None:
    """Return one trace's noise variance (nf,), from the `stated` level or the batches' `outputs`.

    The batches measure it on averaged traces, which have `noise_left`, and scale point sources.
    """
    gains = np.ones(spectra.values.shape)
    if stated is not None:
        levels = np.full(len(spectra.frequency), stated)
    else:
        pairs = zip(spectra.frequency, spectra.damping, strict=True)
        measured = [outputs.get(output_name("noise", *pair)) for pair in pairs]
        if all(level is None for level in measured):
            return None
        levels = np.array([scaled_noise(float(x or 0), 1 / noise_left) for x in measured])
        if earth.point_sources:
            point_correction = PointSourceCorrection.of(earth.grid, earth.start, earth.surface)
            gains = np.abs(point_correction.scales(spectra.omega, spectra.local)) ** -2
    meshes = map(Meshes.of(earth).allowed, spectra.frequency.tolist())
    gains = gains * [spectra.far(earth.grid, earth.point_sources, m.near_field) for m in meshes]
    sums = [np.sum(gains * np.abs(spectra.values) ** 2, axis=1), gains.sum(axis=1)]
    energy, count = spectra.ranks.sum(np.array(sums))
    return levels**2 * energy / count


def _gather(spectra: Spectra, predicted: Complex, far: Mask) -> dict[str, Array]:
    """Return the middle one of the fuller gathers, as far as a figure can show it."""
    components = spectra.local.trace_components()
    far = far & (components == min(spectra.ranks.gather(components.min(initial=len(COMPONENTS)))))
    sizes = spectra.joined(spectra.sums(far))
    full = np.flatnonzero(sizes >= np.median(sizes))
    traces = np.flatnonzero(far & (spectra.listed.shot == full[len(full) // 2]))
    traces = traces[max(len(traces) - _SHOWN, 0) // 2 :][:_SHOWN]
    found = {"recorded": spectra.values, "predicted": predicted}
    return {f"gather/{name}_spectra": spectra.joined(x[:, traces]) for name, x in found.items()}


@dataclass(frozen=True, eq=False)
class FitReport:
    """This reports on the `observed` data, with any noise `variances` (nf,). Calls are collective.

    `last` is the run's last batch. A result keeps the phase residuals of the `listed` traces.
    """

    cluster: Cluster
    earth: Earth
    last: Batch
    observed: Observed
    variances: Real | None
    listed: Survey

    def _unit_data(self, medium: Medium) -> Complex:
        cluster, earth, spectra = self.cluster, self.earth, self.observed.spectra
        is_start = medium.equals(earth.start)
        if is_start or earth.grid.ndim == 2:
            keep: Lifetime | None = "run" if is_start else None
            meshes, parts = list(map(Meshes.of(earth).exact, spectra.frequency.tolist())), []
            for mesh, rows in groupby(range(len(meshes)), meshes.__getitem__):
                some, equation = spectra.select(list(rows)), earth.equation(mesh, medium)
                parts.append(cluster.predict(equation, some, medium, earth.point_sources, keep))
            return np.concatenate(parts)
        data = np.zeros_like(spectra.values)
        for row in reversed(range(len(data))):  # The last batch may have left its factors.
            one = spectra.select([row])
            mesh = cluster.meshes(earth).allowed(spectra.frequency[row])
            if spectra.frequency[row] == self.last.frequencies[-1]:
                mesh = earth.full_mesh()
            equation = earth.equation(mesh, medium)
            data[row] = cluster.predict(equation, one, medium, allow_approximate=True)[0]
            if mesh.coarse:
                data[row] += start_defect(cluster, earth, one, mesh)[0]
        return data

    def _listed_phases(self, fit: Fit) -> Real:
        spectra = self.observed.spectra
        places = spectra.local.places_in(self.listed)
        phase = np.full((len(spectra.frequency), self.listed.count), np.nan, np.float32)
        own = fit.phase[:, places >= 0].astype(np.float32)
        phase[:, spectra.joined(places[places >= 0])] = spectra.joined(own)
        return phase

    def fits(self, final: Medium) -> tuple[dict[str, Array], Evidence]:
        """Return the misfits and the phase residuals of the start and of the result."""
        observed, spectra = self.observed, self.observed.spectra
        near = self.earth.full_mesh(frequency=float(spectra.frequency.min())).near_field
        far = spectra.far(self.earth.grid, self.earth.point_sources, near)
        # The result comes first, while the last batch's factors are there.
        units = {"result": self._unit_data(final), "start": self._unit_data(self.earth.start)}
        phase_only = observed.misfit == "phase"
        if phase_only:
            observed = phases_alone(observed, units["start"])
        if phase_only and observed.equalized:
            spectra = observed.spectra
        if observed.gains is not None:
            spectra = replace(spectra, values=spectra.values * observed.gains)
            far = far & observed.gains.any(axis=0)
        arrays, predicted = {"fit/frequency": spectra.frequency, "fit/damping": spectra.damping}, {}
        for name, unit in units.items():
            fit = compare(
                observed.spectra, unit, observed.signature, far, phase_only, observed.gains
            )
            arrays[f"fit/{name}_misfit"] = fit.misfit
            arrays[f"traces/{name}_phase"] = self._listed_phases(fit)
            predicted[name] = fit.predicted
            if phase_only:
                predicted[name] = np.abs(spectra.values) * np.exp(1j * np.angle(fit.predicted))
        arrays |= _gather(spectra, predicted["result"], far)
        return arrays, weigh(spectra, far, predicted["start"], predicted["result"], self.variances)

    def coverage(self, spectra: Spectra, final: Medium) -> Real:
        """Return the sensitivity of the lowest frequency's data to each node, from 0 to 1."""
        spectra, free = spectra.select([int(spectra.frequency.argmin())]), self.earth.limits.free
        load = plan_coverage(Meshes.of(self.earth), spectra.survey, spectra.frequency[0])
        equation = self.earth.equation(load.mesh, final)
        with self.cluster.simulation(load, equation, spectra) as simulation:
            # Each shot's own wavelet is its true strength, whatever the job assumes.
            bands = [(simulation, Observed(spectra, WaveletEstimation("each")))]
            misfit = Misfit(bands, final, ["m"], free, Weighting())
            curvature = misfit(final, with_curvature=True).curvature
        assert curvature is not None
        answer = np.sqrt(curvature[0]) * final.m * free
        return np.minimum(answer / (np.quantile(answer[free], 0.9) or 1.0), 1)
