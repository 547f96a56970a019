"""What conditioning has decided, as a value that a checkpoint keeps."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parwri.arrays import Mask, Real, State
from parwri.inputs.problem import Problem
from parwri.methods.signature import Signature
from parwri.physics.gathers import Spectra
from parwri.physics.survey import Survey


@dataclass(frozen=True, eq=False)
class Edits:
    """For the `survey` as it is inverted, after any swap.

    used: its traces that are fitted. source_factors, receiver_factors: on the data.
    silent: frequencies (Hz) to skip.
    wavelet: "stated", or "scale" or "each" for what is estimated beyond the job's wish.
    straying: the amplitudes stray from the start's more than the phases do.
    """

    survey: Survey
    used: Mask
    source_factors: Real
    receiver_factors: Real
    silent: list[float] = field(default_factory=list)
    wavelet: str = "stated"
    misfit: str = "l2"
    straying: bool = False

    @classmethod
    def none(cls, survey: Survey) -> "Edits":
        sources, receivers = survey.shape
        return cls(survey, np.ones(survey.count, bool), np.ones(sources), np.ones(receivers))

    def saved(self) -> tuple[dict[str, Any], State]:
        record = {key: getattr(self, key) for key in ("silent", "wavelet", "misfit", "straying")}
        factors = {"rows": self.source_factors, "columns": self.receiver_factors}
        return record, {"used": self.used, **factors}

    @classmethod
    def restored(cls, survey: Survey, record: dict[str, Any], arrays: State) -> "Edits":
        used = arrays["used"]
        if used.ndim == 2:  # format 2 has a table of all sources by all receivers
            used = used[survey.shot, survey.receiver]
        return cls(survey, used, arrays["rows"], arrays["columns"], **record)

    def _signature(self, stated: Signature) -> Signature:
        if self.wavelet == "each":
            return Signature("each")
        if self.wavelet == "scale" and not stated.estimated:
            return replace(stated, unknown="scale")
        return stated

    def apply(self, problem: Problem, spectra: Spectra) -> tuple[Problem, Spectra]:
        heard = [row for row, f in enumerate(spectra.frequency) if f not in self.silent]
        spectra = spectra.select(heard).where(self.used)
        spectra.values[:] *= self.source_factors[spectra.listed.shot]
        spectra.values[:] *= self.receiver_factors[spectra.listed.receiver]
        schedule = [
            replace(batch, frequencies=kept)
            for batch in problem.schedule
            if (kept := tuple(f for f in batch.frequencies if f not in self.silent))
        ]
        problem = replace(problem, schedule=schedule, signature=self._signature(problem.signature))
        return replace(problem, misfit=self.misfit, straying=self.straying), spectra
