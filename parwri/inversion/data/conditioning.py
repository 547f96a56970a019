"""What is done to recorded spectra before the first batch, and what the log says of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parwri.arrays import Complex, Mask, Real, State
from parwri.inputs.problem import Problem
from parwri.inputs.traces.editing import loud_traces, name_faults, name_stations, silent_frequencies
from parwri.inversion.batches.band import Bands
from parwri.methods.frequency import Green
from parwri.methods.residuals.receiver_space import ReceiverSpace
from parwri.methods.residuals.screening import Screening
from parwri.physics.survey import Spectra, Survey
from parwri.physics.wavelet import Shape
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import full_mesh
from parwri.planning.plan import plan_band

_SCREENED = 2  # frequencies


@dataclass
class Edits:
    """For the survey as it is inverted, after any swap. A checkpoint keeps them.

    used: (ns, nr). rows, columns: factors on the data. silent: frequencies (Hz) to skip.
    wavelet: "stated", or "scale" or "each" for what is estimated beyond the job's wish.
    """

    used: Mask
    rows: Real
    columns: Real
    silent: list[float] = field(default_factory=list)
    wavelet: str = "stated"
    misfit: str = "l2"

    @classmethod
    def none(cls, survey: Survey) -> "Edits":
        return cls(survey.mask, np.ones(len(survey.sources)), np.ones(len(survey.receivers)))

    def saved(self) -> tuple[dict[str, Any], State]:
        record = {"silent": self.silent, "wavelet": self.wavelet, "misfit": self.misfit}
        return record, {"used": self.used, "rows": self.rows, "columns": self.columns}

    def apply(self, problem: Problem, spectra: Spectra) -> tuple[Problem, Spectra]:
        survey = replace(spectra.survey, mask=self.used)
        factors = np.outer(self.rows, self.columns) * self.used
        values = (
            spectra.values if (factors == spectra.survey.mask).all() else spectra.values * factors
        )
        heard = [i for i, f in enumerate(spectra.frequency) if f not in self.silent]
        spectra = replace(spectra, survey=survey, values=values)
        schedule = [
            replace(batch, frequencies=kept)
            for batch in problem.schedule
            if (kept := tuple(f for f in batch.frequencies if f not in self.silent))
        ]
        wavelet = "each" if self.wavelet == "each" else problem.wavelet
        if self.wavelet == "scale" and not isinstance(wavelet, str | Shape):
            wavelet = Shape(wavelet)
        problem = replace(problem, schedule=schedule, wavelet=wavelet, misfit=self.misfit)  # type: ignore[arg-type]
        return problem, spectra.select(heard) if self.silent else spectra


def _as_recorded(survey: Survey, *arrays: Mask) -> tuple[Survey, list[Mask]]:
    swapped = survey.reciprocal
    return survey.swapped() if swapped else survey, [x.T if swapped else x for x in arrays]


def _leave_out(survey: Survey, bad: Mask, what: str, lines: list[str]) -> Mask:
    real, (bad,) = _as_recorded(survey, bad)
    gone, found = name_faults(real, bad, what)
    lines += found
    return survey.mask & ~(gone.T if survey.reciprocal else gone)


def by_spectra(spectra: Spectra, lines: list[str]) -> Edits:
    """What needs no model: loud traces and silent frequencies."""
    edits = Edits.none(spectra.survey)
    real = spectra.swapped() if spectra.survey.reciprocal else spectra
    loud = loud_traces(real)
    if loud.sum() < real.survey.mask.sum() / 4:
        loud = loud.T if spectra.survey.reciprocal else loud
        edits.used = _leave_out(spectra.survey, loud, "far louder than the neighbours", lines)
    kept = replace(spectra, survey=replace(spectra.survey, mask=edits.used))
    silent = silent_frequencies(kept)
    edits.silent = sorted(
        {float(f) for f in spectra.frequency if silent[spectra.frequency == f].all()}
    )
    if edits.silent:
        lines.append(
            f"warning: skipped for want of signal: {', '.join(f'{f:g}' for f in edits.silent)} Hz"
        )
    return edits


def _start_fields(
    problem: Problem, cluster: Cluster, spectra: Spectra
) -> tuple[Spectra, Complex, Complex]:
    """The lowest frequencies' spectra, and the start's unit data and Q at them."""
    full, start = full_mesh(problem.job, problem.earth.grid), problem.earth.start
    damping = float(spectra.damping.min())
    lowest = tuple(np.sort(spectra.frequency[spectra.damping == damping])[:_SCREENED].tolist())
    plan = plan_band(problem, spectra.survey, lowest, damping)
    with Bands(cluster, problem.earth, spectra, "each", full, start).open(plan) as band:
        count = len(spectra.survey.receivers)
        q = np.zeros((len(lowest), count, count), complex)
        for freq in band.observed.slices(band.engine):
            found = ReceiverSpace(freq, Green(freq, freq.squared_slowness(start))).q
            q[freq.index] = found * (band.engine.place.team.rank == 0)
        return band.observed.spectra, band.start_data, cluster.world.sum(q)


def _describe_factors(survey: Survey, found: Screening, lines: list[str]) -> None:
    real, _ = _as_recorded(survey)
    kinds = ("receiver", "shot") if survey.reciprocal else ("shot", "receiver")
    for kind, factors in zip(kinds, (found.rows, found.columns), strict=True):
        if (factors < 0).any():
            lines.append(
                f"warning: reversed, and turned over: {name_stations(real, kind, factors < 0)}"
            )
        size = np.log(np.abs(factors))
        if np.count_nonzero(size) > len(size) / 2:
            lines.append(
                f"each {kind} gets a factor, since their levels scatter by {size.std():.0%}"
            )
        elif size.any():
            lines.append(
                f"warning: at another level, and rescaled: {name_stations(real, kind, size != 0)}"
            )
    if found.each:
        lines.append(f"each {kinds[0]} gets a wavelet of its own, since they differ")


def _by_start(
    problem: Problem, spectra: Spectra, unit: Complex, q: Complex, edits: Edits
) -> tuple[Edits, list[str]]:
    survey, lines = spectra.survey, list[str]()
    found = Screening(survey, survey.far(problem.earth.grid), spectra.values, unit, q)
    bad = found.bad | (found.dead & survey.mask)
    used = _leave_out(survey, bad, "noisy or dead, unlike the neighbours", lines)
    if problem.wavelet == "each":
        found.each, found.rows[:] = False, 1
    _describe_factors(survey, found, lines)
    edits = replace(edits, used=used, rows=found.rows, columns=found.columns)
    if found.each:
        edits.wavelet = "each"
    elif not isinstance(problem.wavelet, str | Shape):
        ratios = found.wavelets / problem.wavelet.spectrum(spectra.omega)[:, None]
        scale = float(np.copysign(np.median(np.abs(ratios)), np.median(ratios.real)))
        # A start that turns the phases, of the traces or of whole shots, leaves the scale in doubt.
        doubt = max(found.turn / 4, min(float(np.median(np.abs(ratios / scale - 1))), 0.5))
        if abs(1 / scale - 1) > 0.01 + doubt:
            edits.wavelet = "scale"
            lines.append(
                f"the data are about {scale:.3g} times the stated wavelet's, so its scale is fitted"
            )
    if found.phase:
        edits.misfit = "phase"
    elif found.bad.any():
        edits.misfit = "student"
    reasons = {
        "l2": "no trace is out of line",
        "student": "some traces are bad, so more may be doubtful",
        "phase": "amplitudes stray from the start's far more than phases do",
    }
    return edits, [*lines, f'misfit = "{edits.misfit}" suits the data: {reasons[edits.misfit]}']


def condition(
    problem: Problem, cluster: Cluster, spectra: Spectra, log: Callable[[str], None]
) -> Edits:
    """Collective. Rank 0 decides, so that all ranks agree."""
    if problem.source is None or not problem.job.data.condition:
        return Edits.none(spectra.survey)
    if any(stage.sketch for stage in problem.job.stage):
        log("traces are not screened, since `sketch` cannot leave any out")
        return Edits.none(spectra.survey)
    world, lines = cluster.world, list[str]()
    edits = world.on_root(lambda: by_spectra(spectra, lines))
    problem, spectra = edits.apply(problem, spectra)
    fields = _start_fields(problem, cluster, spectra)
    edits, more = world.on_root(lambda: _by_start(problem, *fields, edits))
    for line in (*world.broadcast(lines), *more):
        log(line)
    return edits
