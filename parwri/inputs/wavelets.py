"""Read the job's source wavelets."""

import numpy as np

from parwri.arrays import Real
from parwri.errors import Faults, InputError
from parwri.inputs.naming import StationLookup
from parwri.io.wavelets import Waveforms, checked, from_array, read_wavelet
from parwri.job.schema import Job
from parwri.job.survey import WaveletTable
from parwri.misfits.wavelet import WaveletEstimation
from parwri.survey.wavelet import Ricker, Sampled, Wavelet


def _by_shot(found: Waveforms, naming: StationLookup) -> Real:
    """Return a column for each shot, in the order of parwri's shot numbers."""
    count, shots = found.values.shape[1], len(naming.survey.sources)
    if count != shots:
        raise InputError(f"the file has {count} wavelets, and the survey {shots} shots")
    if found.shots is None:
        return found.values
    try:
        rows = naming.shots(found.shots)
    except InputError:
        rows = np.full(count, -1)
    if np.array_equal(np.sort(rows), np.arange(count)):
        return found.values[:, np.argsort(rows)]
    naming.notes.append(
        f"warning: {found.shots.path}: the numbers of its wavelets are not the shots', so they go "
        "to the shots in the order of x"
    )
    return found.values


def _from_table(table: WaveletTable, naming: StationLookup | None) -> WaveletEstimation:
    """Read a wavelet table. `naming` is None if the survey has a fault of its own."""
    if table.ricker:
        delay = 1 / table.ricker if table.delay is None else table.delay
        return WaveletEstimation(wavelet=Ricker(table.ricker, delay))
    if table.path:
        each, found = table.each, read_wavelet(table.path, table.each, table.dt)
    elif table.samples:
        found = from_array(np.array(table.samples), table.dt is None, each=True)
        each = found.values.shape[1] > 1
        found = checked(found, table.dt, each, "`samples`")
    else:
        return WaveletEstimation(table.estimate or "nothing")
    assert found.times is not None
    values = found.values if each else found.values[:, 0]
    if naming is not None:
        naming.notes.extend(found.warnings)
        values = _by_shot(found, naming) if each else values
    return WaveletEstimation(wavelet=Sampled(found.times, values))


def wavelets(
    job: Job, naming: StationLookup | None, recorded: bool, faults: Faults
) -> tuple[WaveletEstimation, Wavelet]:
    """Return the wavelet that an inversion assumes, and the one that data are modelled with."""
    assumed = WaveletEstimation()
    with faults.at("survey.wavelet"):
        default = WaveletTable(estimate="shared") if recorded else WaveletTable(impulse=True)
        assumed = _from_table(job.survey.wavelet or default, naming)
    true = assumed
    with faults.at("synthetic.wavelet"):
        if job.synthetic.wavelet is not None:
            true = _from_table(job.synthetic.wavelet, naming)
            if true.estimated:
                raise InputError("data cannot be modelled with an estimate")
    return assumed, true.wavelet
