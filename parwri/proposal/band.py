"""The frequencies at which a survey has signal."""

from dataclasses import dataclass

import numpy as np

from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.overview import overview
from parwri.inputs.traces.spectra import read_spectra
from parwri.parallel.comm import Comm

_WEAK = 0.1  # of the strongest amplitude. Under it, what leaks from the rest of the band counts.
_NOISY = 0.5  # of the amplitude. The phase then scatters by a third of a radian.
_CYCLES, _TRIED = 6, 40  # that a record must hold; frequencies


@dataclass(frozen=True)
class SignalBand:
    """In Hz."""

    lowest: float
    peak: float
    highest: float

    @property
    def top(self) -> float:
        """Where a first job ends: at the peak, or after an octave, within the band."""
        return min(max(self.peak, 2 * self.lowest), self.highest)


def signal_band(recording: Recording, world: Comm) -> SignalBand:
    """The run of frequencies around the strongest coherent one. Collective."""
    top = 0.4 / recording.interval
    frequency = np.geomspace(min(_CYCLES / recording.duration, top / 4), top, _TRIED)
    spectra = read_spectra(recording, frequency, 0 * frequency, world)[0]
    # The side with more stations samples the waves better.
    spectra = spectra.onto(spectra.survey.with_fewest_sources())
    found = overview(str(recording.options.path), spectra.survey, spectra.survey, spectra)
    rough = found.noise / np.maximum(found.level, 1e-300)
    # Sparse receivers make every frequency look rough, so the smoothest is the yardstick.
    peak = int(np.argmax(found.level * np.sqrt(np.maximum(1 - rough**2, 0.01)) * ~found.silent))
    strong = (found.level >= _WEAK * found.level[peak]) & ~found.silent
    clear = strong & (rough <= max(_NOISY, 1.5 * rough[strong].min()))
    first = last = peak
    while first > 0 and clear[first - 1]:
        first -= 1
    while last + 1 < len(strong) and strong[last + 1]:
        last += 1
    return SignalBand(*map(float, frequency[[first, peak, last]]))
