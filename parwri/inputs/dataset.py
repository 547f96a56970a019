"""A dataset is what a job inverts, with the options that say how to read or to model it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri.arrays import Real
from parwri.inputs.earth import Earth
from parwri.inputs.stages import Schedule
from parwri.inputs.traces.geometry import Recording
from parwri.job.data import DataTable
from parwri.job.schema import Synthetic
from parwri.misfits.wavelet import WaveletEstimation
from parwri.result import Result
from parwri.survey.combining import CELLS
from parwri.survey.geometry import Survey
from parwri.survey.records import Records, StoredSpectra
from parwri.survey.wavelet import Wavelet

Source = StoredSpectra | Records | Recording | None


@dataclass(frozen=True, eq=False)
class Dataset:
    """This holds a survey and the `source` of its data. Messages call it by its job's `name`.

    Without a source, the data are modelled with the `true_wavelet` and the `synthetic` options.

    signature: what an inversion assumes of the wavelet.
    mixed: whether a stage mixes the shots, so that no trace can be left out.
    pick_delay: the time (s) by which first breaks follow the arrivals, as a tomography found it.
    triggers: any further such time (s) of each shot, by its number.
    damping: the time damping (1/s) of the stages that state none. Only shot records have any.
    """

    name: str
    survey: Survey
    source: Source
    options: DataTable
    signature: WaveletEstimation
    synthetic: Synthetic
    true_wavelet: Wavelet
    mixed: bool
    pick_delay: float = 0.0
    damping: float = 0.0
    triggers: Real | None = None

    @property
    def delays(self) -> Real | float:
        """This is the time (s) by which each trace's first break follows its arrival."""
        if self.triggers is None:
            return self.pick_delay
        known = np.append(self.triggers, 0.0)
        return (
            self.pick_delay
            + known[np.minimum(self.survey.labels[0] - 1, len(self.triggers))][self.survey.shot]
        )

    @property
    def records(self) -> Recording | Records | None:
        return self.source if isinstance(self.source, Recording | Records) else None

    @property
    def screened(self) -> bool:
        """The traces are examined for faults before the first batch if this holds."""
        return self.source is not None and self.options.condition and not self.mixed

    @property
    def estimates_physics(self) -> bool:
        return self.source is not None and self.options.measure

    def combining_cell(self, earth: Earth, schedule: Schedule) -> float | None:
        """Return the size (m) of the cells in which a gather's traces may be averaged."""
        return earth.slowest / schedule.highest / CELLS if self.options.combine else None


class Baseline(NamedTuple):
    """This is the earlier survey of a time-lapse job, with its result."""

    dataset: Dataset
    earth: Earth
    result: Result
