"""This module decides how recorded spectra are edited before the first batch, and logs why."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parwri.arrays import Complex, Mask, Real, State
from parwri.inputs.dataset import Dataset
from parwri.inputs.traces.editing import (
    coherence,
    incoherent_frequencies,
    name_faults,
    name_stations,
    noise_bursts,
)
from parwri.misfits.wavelet import WaveletEstimation
from parwri.modelling.bands import BandFactory
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BatchPlanner
from parwri.result import Log
from parwri.screening.faults import Findings, Screen, examine
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey

_REASONS = {
    "l2": "no trace is out of line",
    "student": "some traces are out of line, so more may be doubtful",
}


@dataclass(frozen=True, eq=False)
class Edits:
    """These edits apply to the `survey` as it is inverted, after any swap by reciprocity.

    The `used` traces are fitted, times the factors of their sources and their receivers. The
    `silent` frequencies (Hz) are skipped. `wavelet` is "stated", or else "scale" or "each" if more
    is estimated than the job asks for. The last two fields make a `MisfitChoice`.
    """

    survey: Survey
    used: Mask
    source_factors: Real
    receiver_factors: Real
    silent: list[float] = field(default_factory=list)
    wavelet: str = "stated"
    misfit: str = "l2"
    amplitudes_unreliable: bool = False

    @classmethod
    def none(cls, survey: Survey) -> "Edits":
        sources, receivers = survey.shape
        used = np.broadcast_to(True, survey.count)  # which takes no memory
        return cls(survey, used, np.ones(sources), np.ones(receivers))

    def saved(self) -> tuple[dict[str, Any], State]:
        record = {
            key: getattr(self, key)
            for key in ("silent", "wavelet", "misfit", "amplitudes_unreliable")
        }
        factors = {"rows": self.source_factors, "columns": self.receiver_factors}
        return record, {"used": self.used, **factors}

    @classmethod
    def restored(cls, survey: Survey, record: dict[str, Any], arrays: State) -> "Edits":
        return cls(survey, arrays["used"], arrays["rows"], arrays["columns"], **record)

    def signature(self, stated: WaveletEstimation) -> WaveletEstimation:
        if self.wavelet == "each":
            return WaveletEstimation("each")
        if self.wavelet == "scale" and not stated.estimated:
            return replace(stated, unknown="scale")
        return stated

    def apply(self, spectra: Spectra) -> Spectra:
        heard = [row for row, f in enumerate(spectra.frequency) if f not in self.silent]
        spectra = spectra.select(heard).where(self.used)
        spectra.values[:] *= self.source_factors[spectra.listed.shot]
        spectra.values[:] *= self.receiver_factors[spectra.listed.receiver]
        return spectra


def _without_loud(spectra: Spectra, log: Log) -> Edits:
    """Leave out bursts. They stand out within a real shot, so any reciprocity is undone first."""
    survey, edits = spectra.survey, Edits.none(spectra.survey)
    shots = spectra.onto(survey.swapped()) if survey.reciprocal else spectra
    loud = survey.taken_from(shots.survey, noise_bursts(shots))
    if loud.sum() >= survey.count / 4:
        return edits
    gone, lines = name_faults(survey, loud, "far louder than the neighbours")
    for line in lines:
        log(line)
    return replace(edits, used=~gone)


def _silent(spectra: Spectra, log: Log) -> list[float]:
    """Return the frequencies that have no signal at any damping."""
    frequency = spectra.frequency
    silent = incoherent_frequencies(frequency, *coherence(spectra))
    found = sorted({float(f) for f in frequency if silent[frequency == f].all()})
    if found:
        log(
            f"warning: the data have no signal at {', '.join(f'{f:g}' for f in found)} Hz, which "
            "the run skips. `parwri info --output` draws the usable band."
        )
    return found


def _screened(
    planner: BatchPlanner, cluster: Cluster, spectra: Spectra
) -> tuple[Findings, Complex]:
    """Compare the lowest frequencies with the start's data. Return the findings and their ω."""
    earth = planner.earth
    bands = BandFactory(cluster, earth, spectra, WaveletEstimation("each"), earth.start)
    with bands.open(planner.screening()) as band:
        simulation, spectra = band.simulation, band.observed.spectra
        # Each gather is examined on the rank that has its modes.
        values, start_data = map(simulation.to_rows, (spectra.values, band.start_data))
        spectra = replace(spectra, values=values, held=simulation.sources)
        jacobian = simulation.linearize(earth.start, ["m"], earth.limits.free)
        modes = [jacobian.covariance(row) for row in range(len(spectra.frequency))]
    far = spectra.far(earth.grid, earth.point_sources, simulation.equation.mesh.near_field)
    return examine(Screen(spectra, start_data, modes, far)), spectra.omega


def _describe_factors(survey: Survey, found: Findings, log: Log) -> None:
    kinds = ("receiver", "shot") if survey.reciprocal else ("shot", "receiver")
    for kind, factors in zip(kinds, (found.source_factors, found.receiver_factors), strict=True):
        if (factors < 0).any():
            named = name_stations(survey, kind, factors < 0)
            log(
                f"warning: the polarity is reversed, and has been corrected: {named}. Check the "
                "wiring in the observer's log."
            )
        size = np.log(np.abs(factors))
        if np.count_nonzero(size) > len(size) / 2:
            log(f"each {kind} gets a factor, since their levels scatter by {size.std():.0%}")
        elif size.any():
            named = name_stations(survey, kind, size != 0)
            log(
                f"warning: at another level than the other stations, and rescaled: {named}. Check "
                "the coupling and the gain."
            )
    if found.each:
        log(f"each {kinds[0]} gets a wavelet of its own, since they differ")


def _wavelet(signature: WaveletEstimation, found: Findings, stated: Complex, log: Log) -> str:
    """Choose `Edits.wavelet`. The job has `stated` the wavelet (nf, ns) of these findings."""
    if found.each:
        return "each"
    if signature.estimated:
        return "stated"
    ratios = found.wavelets / stated
    scale = float(np.copysign(np.median(np.abs(ratios)), np.median(ratios.real)))
    # A start that turns the phases, of the traces or of whole shots, leaves the scale uncertain.
    uncertainty = max(found.turn / 4, min(float(np.median(np.abs(ratios / scale - 1))), 0.5))
    if abs(1 / scale - 1) <= 0.01 + uncertainty:
        return "stated"
    log(f"the data are about {scale:.3g} times the stated wavelet's, so its scale is fitted")
    return "scale"


def _misfit(found: Findings, log: Log) -> str:
    misfit = "student" if found.doubtful else "l2"
    log(f'misfit = "{misfit}" suits the data: {_REASONS[misfit]}')
    return misfit


def plain_faults(dataset: Dataset, spectra: Spectra, log: Log) -> Edits:
    """Return the edits of the faults that show without a model. This is collective."""
    if not dataset.screened:
        if dataset.source is not None and dataset.options.condition:
            log("traces are not screened, since `sketch` cannot leave any out")
        return Edits.none(spectra.survey)
    edits = _without_loud(spectra, log)
    return replace(edits, silent=_silent(spectra.where(edits.used), log))


def screen(
    planner: BatchPlanner,
    signature: WaveletEstimation,
    cluster: Cluster,
    spectra: Spectra,
    edits: Edits,
    log: Log,
) -> Edits:
    """Add the faults that show against the start, in `spectra` that have had the `edits`.

    This is collective, and each rank examines its own gathers.
    """
    survey, (found, omega) = spectra.survey, _screened(planner, cluster, spectra)
    bad = found.bad | survey.each(lambda some: found.dead[some.receiver])
    gone, lines = name_faults(survey, bad, "noisy or dead, unlike the neighbours")
    for line in lines:
        log(line)
    used = edits.used.copy()
    used[edits.used] = ~gone
    if signature.unknown == "each":
        found = replace(found, each=False, source_factors=np.ones_like(edits.source_factors))
    _describe_factors(survey, found, log)
    stated = signature.spectra(omega, survey)
    wavelet, misfit = _wavelet(signature, found, stated, log), _misfit(found, log)
    factors = (
        edits.source_factors * found.source_factors,
        edits.receiver_factors * found.receiver_factors,
    )
    return Edits(edits.survey, used, *factors, edits.silent, wavelet, misfit, found.phase)
