"""This module predicts a few shots for the report: one gather, and the dispersion of all."""

from dataclasses import replace

import numpy as np

from parwri.arrays import Array
from parwri.dispersion.images import Spreads, one_sided
from parwri.inputs.traces.spectra import TraceIndex, windowed
from parwri.modelling.synthetic import window_breaks
from parwri.parallel.comm import Comm
from parwri.planning.cluster import Cluster
from parwri.planning.plan import SAMPLE_SHOTS
from parwri.products.finished import Finished, passband
from parwri.products.prediction import Synthetics, on_root, predict, with_shots
from parwri.simulation.windows import cut_windows
from parwri.survey.gathers import Spectra

_SHOWN = 600  # traces of the gather


def sample_gather(finished: Finished, cluster: Cluster) -> dict[str, Array]:
    """Return a recorded and a roughly predicted gather, and any dispersion images. Collective."""
    dataset, band = finished.dataset, passband(finished)
    # The shots are drawn from those that have been fitted, since any other may be dead.
    live = finished.fitted_shots(dataset.survey)
    fitted = dataset.survey.with_stations(live, np.arange(dataset.survey.shape[1]))
    survey = with_shots(fitted, live[:0], SAMPLE_SHOTS)
    if len(cut_windows(fitted.by_position(), finished.earth.full_mesh())) > 1:
        # On a long line, neighbours share one window.
        first = max(len(live) - SAMPLE_SHOTS, 0) // 2
        survey = with_shots(fitted, np.lexsort(fitted.sources.T)[first:][:SAMPLE_SHOTS], 0)
    shared = predict(finished, cluster, band, survey, lambda line: None, rough=True)
    assert shared.recorded is not None
    prediction, recorded = on_root(shared), shared.recorded.whole_on_root()
    if prediction is None or recorded is None:
        return {}
    return _gather(finished, prediction) | _dispersion(finished, recorded, prediction)


def _gather(finished: Finished, prediction: Synthetics) -> dict[str, Array]:
    """Return the middle shot's traces, as far as they lie in the window that was fitted."""
    dataset, band = finished.dataset, prediction.band
    source = dataset.records
    assert source is not None
    gather = prediction.spectra.survey.as_recorded()
    shot = int(np.lexsort(gather.sources.T)[len(gather.sources) // 2])
    gather = gather.of_shots(slice(shot, shot + 1))
    components = gather.trace_components()
    gather = gather.where(components == components.min()).thinned(_SHOWN)
    places = gather.places_in(prediction.spectra.survey)
    rows, samples, delay, dt = TraceIndex(source).read(gather.places_in(source.survey))[0]
    once = np.unique(rows, return_index=True)[1]
    once = once[np.lexsort(gather.receivers[gather.receiver[rows[once]]].T)]
    rows, delay, options, breaks = rows[once], delay[once], dataset.options, None
    if options.window is not None:
        own = replace(
            dataset, survey=dataset.survey.where(np.sort(gather.places_in(dataset.survey)))
        )
        breaks = gather.taken_from(own.survey, window_breaks(own, finished.earth, Comm()))[rows]
    mutes = options.model_copy(update={"spreading": None, "taper": 0.0})
    kept = windowed(np.ones(samples[once].shape), delay, dt, gather.offsets[rows], breaks, mutes)
    recorded = band.filtered(kept * np.nan_to_num(samples[once], posinf=0, neginf=0), dt)
    predicted = kept * prediction.traces(places[rows], delay, dt, samples.shape[1])
    if finished.result.batches[-1]["method"] == "early-arrivals":  # It fits no amplitudes.
        sizes = [np.linalg.norm(x, axis=1, keepdims=True) for x in (recorded, predicted)]
        predicted *= sizes[0] / (sizes[1] + 1e-300)
    inside = np.flatnonzero(kept.any(axis=0))
    step = max(int(1 / (6 * band.top * dt)), 1)
    shown = (
        slice(inside[0], inside[-1] + 1, step) if len(inside) > step else slice(None, None, step)
    )
    return {
        "gather/recorded": recorded[:, shown].astype(np.float32),
        "gather/predicted": predicted[:, shown].astype(np.float32),
        "gather/times": delay[0] + dt * np.arange(samples.shape[1])[shown],
        "gather/shot": np.array(gather.labels[0][shot]),
    }


def _dispersion(finished: Finished, recorded: Spectra, prediction: Synthetics) -> dict[str, Array]:
    """Return the two dispersion images of an elastic land line, in the band that was fitted."""
    earth, band, survey = finished.earth, prediction.band, recorded.survey.as_recorded()
    if not (earth.elastic and earth.reflecting and earth.floor is None):
        return {}
    components = survey.trace_components()
    survey = survey.where(components == components.min())
    rows = np.flatnonzero((recorded.frequency >= band.low) & (recorded.frequency <= band.high))
    if len(rows) < 2 or not one_sided(survey):
        return {}
    arrays: dict[str, Array] = {}
    for name, spectra in (("recorded", recorded), ("predicted", prediction.spectra)):
        values = spectra.values[np.ix_(rows, survey.places_in(spectra.survey))]
        arrays |= Spreads.of(survey, spectra.omega[rows], values).image().saved(name)
    return arrays
