"""Inverting point sources on a 2D grid, by one 2D solution and a correction."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import blob, land_job, relative, towed_job
from taylor import misfit_orders

import parwri
from parwri import tuning
from parwri.inputs.problem import prepare
from parwri.modelling.bands import BandFactory
from parwri.modelling.synthetic import observe
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.workflow.batch import BatchContext
from parwri.workflow.preparation import batch_planner
from parwri.workflow.strategies import MethodRun


def with_points(job):
    return job | {"survey": job["survey"] | {"point_sources": True}}


def feathered(**stage):
    job = with_points(towed_job(30, **stage))
    job["survey"]["receivers"]["y"] = np.linspace(76, 6, 30).tolist()
    return job


@pytest.fixture(scope="module")
def batch():
    problem = prepare(feathered(), inverting=True)
    earth = problem.earth
    with assemble(problem, Comm()) as cluster:
        spectra = observe(problem.dataset, problem.earth, problem.pairs, cluster, print)
        plan = batch_planner(problem, spectra.survey).batch(0)
        bands = BandFactory(cluster, earth, spectra, problem.signature, earth.start)
        context = BatchContext(plan, bands, earth.limits, None, True)
        with context.set_up(MethodRun("reduced", "reduced", "l2"), 1) as active:
            yield context, active


def changed(medium, step):
    return medium.having(m=medium.m * (1 + step * blob(medium.m.shape, 0.0, 1.0)))


def test_the_gradient(batch):
    context, active = batch
    misfit, start = active.method._problem._misfit, changed(context.bands.start, -0.1)
    direction = changed(start, 1.0).m - start.m
    assert misfit_orders(misfit, start, "m", direction) == pytest.approx(2, abs=0.03)


def test_it_answers_to_a_change_nearly_as_the_sum_does_and_exactly_once_renewed(batch):
    context, active = batch
    band, start = active.band, context.bands.start
    medium, far = changed(start, -0.2), band.observed.spectra.far(context.plan.full.grid, True)
    exact = context.bands.exact_in(band.observed.spectra, medium)
    changes = (data - band.start_data for data in (band.data(medium), exact))
    assert 1e-3 < relative(*(change[:, far] for change in changes)) < tuning.POINT_CORRECTION_ERROR
    context.renew(active, medium)
    assert relative(band.data(medium), exact) < 1e-10


@pytest.mark.parametrize(
    "stage",
    [
        {},
        {"method": "fwi", "bregman": {"inner": 3}},
        {"method": "irwri"},
        {"method": "wri"},
        {"invert": ["velocity", "attenuation"]},
        {"invert": ["complex"]},
        {"sketch": 4},
    ],
    ids=str,
)
def test_every_method_does_about_as_well_as_with_line_sources(stage):
    job = towed_job(20, iterations=6, **stage)
    job["survey"] |= {"streamer": False, "receivers": {"x": np.linspace(20, 1480, 20), "z": 370.0}}
    job["run"]["report"] = False
    points, lines = parwri.invert(with_points(job)), parwri.invert(job)
    assert points.error < 1.15 * lines.error
    assert points.batches[0]["misfit"] < 0.7 * points.batches[0]["start_misfit"]


def test_on_land():
    result = parwri.invert(with_points(land_job(iterations=5)))
    assert result.arrays["fit/result_misfit"].max() < 0.5 * result.arrays["fit/start_misfit"].min()


def test_a_feathered_cable_is_not_taken_for_slow_rock():
    job = feathered(frequencies=[12.0], iterations=5)
    job["model"]["true"] = np.full((17, 61), 2001.0)
    job["survey"]["receivers"]["y"] = np.linspace(190, 15, 30).tolist()
    data = parwri.simulate(job)
    projected = replace(data, sources=data.sources[:, ::2], receivers=data.receivers[:, ::2])
    job |= {"survey": {"point_sources": True}, "data": {"measure": False}}
    assert parwri.invert(job, data).error < 0.002
    assert parwri.invert(job, projected).error > 0.01
