"""The benchmarks' time-domain modeller, against exact solutions."""

import numpy as np
import pytest
from benchmarks import timedomain
from scipy.special import hankel1

SOURCE, RECEIVERS = np.array([[200.0, 200.0]]), np.array([[100.0, 900.0], [700.0, 700.0]])


@pytest.mark.parametrize(
    "physics",
    [{}, {"free_surface": True}, {"vs": 1000.0}, {"epsilon": 0.2, "delta": 0.2}],
    ids=["fluid", "free surface", "solid", "elliptic"],
)
def test_the_records_are_the_greens_function(physics):
    earth = timedomain.Earth(20.0, np.full((41, 51), 2000.0), 2000.0, **physics)
    traces = timedomain.record(earth, SOURCE, RECEIVERS, 2.0, 8.0)[0]
    t, omega = timedomain.INTERVAL * np.arange(250), 2 * np.pi * 7.0
    phase = (np.pi * 8.0 * (t - 1.5 / 8.0)) ** 2
    kernel = np.exp(1j * omega * t)
    found = traces @ kernel / (((1 - 2 * phase) * np.exp(-phase)) @ kernel)

    def green(source):
        ray = (RECEIVERS - source) / [1, np.sqrt(1 + 2 * earth.epsilon)]
        return 0.25j * hankel1(0, omega / 2000 * np.linalg.norm(ray, axis=1))

    exact = green(SOURCE) - earth.free_surface * green(SOURCE * [-1, 1])
    if earth.vs or earth.epsilon:  # the vertical stress has a pattern, and a near field of 1/kr
        assert np.abs(np.angle(found / exact)).max() < 1 / 15
    else:
        assert found == pytest.approx(exact, rel=0.02)
