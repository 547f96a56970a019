"""Predicted traces beside the recorded ones: in a file, and as a gather for the report."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Array, Index, Mask, Real, complex_median
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.reading import TraceIndex, in_files
from parwri.inversion.products.finished import Finished
from parwri.inversion.products.passband import passband
from parwri.inversion.products.prediction import Synthetics, predict, with_shots
from parwri.io.atomic import replacing
from parwri.io.traces.write import copy_traces
from parwri.planning.cluster import Cluster
from parwri.planning.plan import SAMPLE_SHOTS

_SHOWN = 600  # traces of the report's gather


def on_root(prediction: Synthetics) -> Synthetics | None:
    """With all ranks' traces. Collective."""
    spectra = prediction.spectra.whole_on_root()
    return None if spectra is None else replace(prediction, spectra=spectra)


def write_predicted(
    prediction: Synthetics, source: Recording, path: Path, shots: Index | None, residual: bool
) -> tuple[int, list[str]]:
    """In the files' order, for these of the source's `shots` or for all traces.

    A trace that is not modelled is zero. Returns how many are, and warnings.
    """
    places = np.append(source.survey.places_in(prediction.spectra.survey), -1)[source.trace]
    kept: Mask = np.ones(len(places), bool)
    if shots is not None:
        chosen = source.survey.each(lambda some: np.isin(some.shot, shots))
        kept = np.append(chosen, False)[source.trace]
    length = max(file.samples for file in source.files)

    def samples(run: slice) -> Real:
        found = np.zeros((run.stop - run.start, length))
        rows = np.where(kept[run] & (places[run] >= 0), np.arange(len(found)), -1)
        for row, recorded, delay, dt in in_files(source, run.start, rows):
            traces = prediction.traces(places[run][row], delay, dt, recorded.shape[1])
            if residual:
                finite = np.nan_to_num(recorded, posinf=0, neginf=0)
                traces = prediction.band.filtered(finite, dt) - traces
            found[row, : traces.shape[1]] = traces
        return found

    warnings = copy_traces(source.files, path, samples=samples, kept=kept)
    return int(np.sum(kept & (places >= 0))), warnings


def write_wavelet(prediction: Synthetics, dt: float, each: bool, path: Path) -> None:
    """Rows of a time and a value, or one for `each` of the prediction's sources by its number."""
    survey, band = prediction.spectra.survey, prediction.band
    values = prediction.wavelet[:, np.argsort(survey.labels[0])]
    names = [f"shot_{number}" for number in np.sort(survey.labels[0])]
    if survey.reciprocal or not each:
        values, names = complex_median(values)[:, None], ["value"]
    first = -dt * round(band.ringing / 2 / dt)
    samples = round(prediction.period / dt)
    waves = prediction.in_time(values, np.full(len(names), first), dt, samples)
    table = np.column_stack([first + dt * np.arange(samples), waves.T])
    with replacing(path) as partial:
        np.savetxt(partial, table, "%.9g", ",", header=",".join(["time", *names]), comments="")


def sample_gather(finished: Finished, cluster: Cluster) -> dict[str, Array]:
    """For a result: the middle shot's recorded and roughly predicted traces. Collective."""
    problem, band = finished.problem, passband(finished)
    source = problem.records
    assert source is not None
    # The shots are drawn from those that have been fitted, since any other may be dead.
    live = finished.fitted_shots(problem.survey)
    fitted = problem.survey.with_stations(live, np.arange(problem.survey.shape[1]))
    survey = with_shots(fitted, live[:0], SAMPLE_SHOTS)
    prediction = on_root(predict(finished, cluster, band, survey, lambda line: None, rough=True))
    if prediction is None:
        return {}
    gather = prediction.spectra.survey.as_recorded()
    shot = int(np.lexsort(gather.sources.T)[len(gather.sources) // 2])
    gather = gather.of_shots(slice(shot, shot + 1)).thinned(_SHOWN)
    places = gather.places_in(prediction.spectra.survey)
    rows, samples, delay, dt = TraceIndex(source).read(gather.places_in(source.survey))[0]
    once = np.unique(rows, return_index=True)[1]
    once = once[np.lexsort(gather.receivers[gather.receiver[rows[once]]].T)]
    recorded = band.filtered(np.nan_to_num(samples[once], posinf=0, neginf=0), dt)
    predicted = prediction.traces(places[rows[once]], delay[once], dt, samples.shape[1])
    step = max(int(1 / (6 * band.top * dt)), 1)
    return {
        "gather/recorded": recorded[:, ::step].astype(np.float32),
        "gather/predicted": predicted[:, ::step].astype(np.float32),
        "gather/times": delay[0] + dt * np.arange(samples.shape[1])[::step],
        "gather/shot": np.array(gather.labels[0][shot]),
    }
