"""The benchmarks' modeller of point sources, against exact solutions."""

import numpy as np
import pytest
from benchmarks import pointsource

H, SPEED, PEAK, DURATION = 20.0, 2000.0, 6.0, 1.6
UNIFORM = np.full((41, 71), SPEED)
SOURCE = np.array([[33.0, 107.0]])
RECEIVERS = np.array([[20.0, 400.0], [11.0, 1293.0], [450.0, 905.0], [700.0, 100.0]])


def exact(source, receivers, y=0.0, q=np.inf):
    """Traces (nr, nt) with no boundary, for a Q that is constant and a velocity at the peak."""
    t = pointsource.INTERVAL * np.arange(2048)
    phase = (np.pi * PEAK * (t - 1.5 / PEAK)) ** 2
    wavelet = np.fft.rfft((1 - 2 * phase) * np.exp(-phase))
    frequency, power = np.fft.rfftfreq(len(t), t[1]), np.arctan(1 / q) / np.pi
    k = 2 * np.pi * PEAK / SPEED * (frequency / PEAK) ** (1 - power)
    k = k * (1 - 1j * np.tan(np.pi * power / 2))
    distance = np.hypot(np.linalg.norm(receivers - source, axis=1), y)[:, None]
    traces = np.fft.irfft(wavelet * np.exp(-1j * k * distance) / (4 * np.pi * distance))
    return traces[:, : round(DURATION / t[1])]


def worst_error(found, expected):
    return np.max(np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1))


@pytest.mark.parametrize("q", [np.inf, 30.0])
@pytest.mark.parametrize("y", [0.0, [50.0, -400.0, 250.0, 0.0]], ids=["on the line", "off it"])
def test_the_records_are_those_of_a_source_and_its_image(q, y):
    earth = pointsource.Earth(H, UNIFORM, 1800.0, q, reference=PEAK)
    traces = pointsource.record(earth, SOURCE, RECEIVERS, DURATION, PEAK, y)[0]
    expected = exact(SOURCE, RECEIVERS, y, q) - exact(SOURCE * [-1, 1], RECEIVERS, y, q)
    assert worst_error(traces, expected) < 0.015


def test_a_jump_in_density_reflects_at_every_angle_alike():
    floor, reflectivity = 410.0, (2000 - 1000) / (2000 + 1000)
    depth = H * np.indices(UNIFORM.shape)[0]
    earth = pointsource.Earth(H, UNIFORM, np.where(depth < floor, 1000.0, 2000.0))
    traces = pointsource.record(earth, SOURCE, RECEIVERS[:2], DURATION, PEAK)[0]
    expected = np.zeros_like(traces)
    for bounces in range(-5, 6):
        strength = (-reflectivity) ** abs(bounces)
        for side in (1, -1):
            image = SOURCE * [side, 1] + [2 * bounces * floor, 0]
            expected += side * strength * exact(image, RECEIVERS[:2])
    assert worst_error(traces, expected) < 0.03


def test_threads_do_not_change_the_records():
    earth, sources = pointsource.Earth(H, UNIFORM), np.array([[40.0, 200.0], [40.0, 700.0]])
    one, two = (pointsource.record(earth, sources, RECEIVERS, 0.6, PEAK, threads=n) for n in (1, 2))
    assert np.array_equal(one, two)


@pytest.mark.parametrize(
    ("receiver", "y", "message"),
    [
        ([20.0, 400.0], 150.0, "too far off the line"),
        ([20.0, 1400.0], 520.0, "too far off the line"),
        ([20.0, 1410.0], 0.0, "outside the earth"),
    ],
    ids=["at a wide angle", "beyond the Fresnel zone", "beyond the last node"],
)
def test_a_receiver_that_cannot_be_recorded_is_refused(receiver, y, message):
    earth = pointsource.Earth(H, UNIFORM)
    with pytest.raises(ValueError, match=message):
        pointsource.record(earth, SOURCE, np.array([receiver]), DURATION, PEAK, y)
