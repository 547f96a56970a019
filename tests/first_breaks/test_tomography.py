"""Traveltimes against closed forms, and tomography on picks that are partly wrong."""

from dataclasses import replace

import numpy as np
import pytest
from arrivals import GRADIENT, TOP, diving, surface_line
from helpers import blob

from parwri.earth.grid import Grid
from parwri.earth.medium import Limits
from parwri.first_breaks.picks import Picks
from parwri.first_breaks.tomography import Tomography
from parwri.first_breaks.traveltimes import Ground, Traveltimes
from parwri.parallel.comm import Comm
from parwri.physics.acoustic.equation import Thomsen
from parwri.survey.geometry import Survey

GRID = Grid((31, 81), (10.0, 10.0), (0.0, 0.0))
TRUE = TOP + GRADIENT * 10 * np.indices(GRID.shape)[0]


def test_stations_beside_the_line_have_their_true_offsets():
    line = surface_line()
    aside = 0.5 * line.offsets * np.sin(np.arange(line.count))
    times = Traveltimes(Comm(), Ground(GRID), replace(line, aside=aside))(TRUE)
    assert times == pytest.approx(diving(np.hypot(line.offsets, aside)), rel=0.012)
    assert times != pytest.approx(diving(line.offsets), rel=0.05)


@pytest.mark.parametrize("ndim", [2, 3])
def test_vti_times_follow_the_group_velocity(ndim):
    epsilon, delta, angle = 0.25, 0.05, np.linspace(0, np.pi / 2, 2001)
    a = 1 + 2 * epsilon * np.sin(angle) ** 2
    phase = 2000 * np.sqrt(
        a / 2 + np.sqrt(a**2 - 2 * (epsilon - delta) * np.sin(2 * angle) ** 2) / 2
    )
    # A wavefront is the envelope of its plane waves.
    ray = np.linspace(0, np.pi / 2, 9)
    exact = 280 * np.max(np.cos(ray[:, None] - angle) / phase, axis=1)
    across = [[1.0], [0.6, 0.8]][ndim - 2]
    source = np.full((1, ndim), 13.0)
    receivers = source + 280 * np.column_stack([np.cos(ray), np.outer(np.sin(ray), across)])
    grid = Grid((32,) * ndim, (10.0,) * ndim, (0.0,) * ndim)
    ground = Ground(grid, thomsen=Thomsen(*(np.full(grid.shape, x) for x in (epsilon, delta))))
    times = Traveltimes(Comm(), ground, Survey.of_mask(source, receivers))
    assert times(np.full(grid.shape, 2000.0)) == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("epsilon", [0.0, 0.3])
def test_the_rays_are_the_derivative_of_the_times(epsilon):
    thomsen = Thomsen(epsilon + 0 * TRUE, epsilon / 3 + 0 * TRUE) if epsilon else None
    times = Traveltimes(Comm(), Ground(GRID, thomsen=thomsen), surface_line(4, 12))
    change, (now, rays) = blob(GRID.shape, 0.0, 1e-3), times.with_rays(TRUE)
    moved = (times(TRUE * np.exp(-change)) - now)[times.own]
    assert np.abs(rays @ change.ravel() - moved).max() < (0.15 if epsilon else 0.05) * moved.max()


def tomogram(survey, times, delay):
    start, free = 1400 + 0.25 * (TRUE - TOP), np.ones(GRID.shape, bool)
    limits = Limits((500 + 0 * TRUE, 4000 + 0 * TRUE), {}, free)
    picks = Picks(survey, times, np.full(survey.count, 1e-3))
    method = Tomography(Comm(), Ground(GRID), picks, start, limits, delay)
    return method.run(method.first(), 30, lambda _: None)


@pytest.mark.parametrize("delay", [0.0, None])
def test_a_fifth_of_the_picks_may_be_wild(delay):
    survey, random = surface_line(), np.random.default_rng(0)
    late = 0.08 if delay is None else 0.0
    times = diving(survey.offsets) + late + 1e-3 * random.standard_normal(survey.count)
    wild = random.random(survey.count) < 0.2
    found = tomogram(survey, times + wild * random.uniform(-0.1, 0.3, survey.count), delay)
    assert found.velocity[2:14, 20:60] == pytest.approx(TRUE[2:14, 20:60], rel=0.05)
    assert found.delay == pytest.approx(late, abs=2e-3)


def test_the_order_of_the_stations_changes_nothing():
    survey, random = surface_line(), np.random.default_rng(1)
    shuffled = survey.with_stations(*map(random.permutation, survey.shape))
    first, second = (tomogram(s, diving(s.offsets), 0.0).velocity for s in (survey, shuffled))
    assert first == pytest.approx(second, rel=1e-4)
