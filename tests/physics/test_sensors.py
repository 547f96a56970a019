"""Arrays and fibres, against sums and differences of exact solutions."""

import numpy as np
import pytest
from helpers import relative, small_job
from scipy.special import hankel1

import parwri

OMEGA, K = 2 * np.pi * 6, 2 * np.pi * 6 / 2000
GRID = {"dx": 25.0, "dz": 25.0, "nx": 41, "nz": 31}
SOURCES = np.array([[60.0, 130.0], [110.0, 210.0]])


def pressure(sources, receivers):
    return 0.25j * hankel1(0, K * np.linalg.norm(sources[:, None] - receivers, axis=2))


def modelled(sources, receivers, grid=GRID, **survey):
    names = "zx" if sources.shape[1] == 2 else "zyx"
    for key, points in (("sources", sources), ("receivers", receivers)):
        survey[key] = dict(zip(names, points.T, strict=True))
    job = {"grid": grid, "model": {"true": 2000.0}, "survey": survey}
    return parwri.simulate(job | {"stage": [{"frequencies": 6.0}]}).values[0]


@pytest.mark.parametrize("count", [1, 5], ids=["by reciprocity", "directly"])
def test_arrays_at_both_ends(count):
    receivers = np.column_stack([np.linspace(200, 600, count), np.full(count, 800.0)])
    guns = {"x": [-70.0, 0.0, 45.0], "z": [0.0, 12.0, 30.0], "weights": [1.0, -0.4, 2.0]}
    guns["delays"] = [0.0, 0.02, 0.02]
    data = modelled(SOURCES, receivers, source_array=guns, receiver_array={"x": [-60.0, 90.0]})
    exact = sum(
        weight
        * np.exp(1j * OMEGA * delay)
        * pressure(np.add(SOURCES, [z, x]), np.add(receivers, [0, dx]))
        / 2
        for x, z, weight, delay in zip(*guns.values(), strict=True)
        for dx in (-60, 90)
    )
    assert relative(data, exact) < 0.01


@pytest.mark.parametrize("gauge", [5.0, 120.0])
@pytest.mark.parametrize("component", ["strain", "strain-rate"])
def test_a_fibre_in_a_curved_well_whatever_the_order_of_its_channels(component, gauge):
    angle = np.random.default_rng(0).permutation(np.linspace(0.1, 1.4, 60))
    channels = np.column_stack([200 + 450 * np.sin(angle), 950 - 450 * np.cos(angle)])
    tangents = np.column_stack([np.cos(angle), np.sin(angle)])

    def displacement(along):
        ahead, behind = (
            pressure(SOURCES, channels + (along + h) * tangents) for h in (0.01, -0.01)
        )
        return (ahead - behind) / 0.02 / (1000 * OMEGA**2)

    exact = (displacement(gauge / 2) - displacement(-gauge / 2)) / gauge
    exact *= -1j * OMEGA if component == "strain-rate" else 1
    assert (
        relative(modelled(SOURCES, channels, component=component, gauge_length=gauge), exact) < 0.01
    )


def test_a_slanted_fibre_in_3d():
    tangent, source = np.array([2.0, 1.0, -2.0]) / 3, np.array([[60.0, 50.0, 40.0]])
    channels = np.array([150.0, 200.0, 400.0]) + np.outer(np.arange(0, 150, 30), tangent)

    def spherical(along):
        r = np.linalg.norm(channels + along * tangent - source, axis=1)
        return np.exp(1j * K * r) / (4 * np.pi * r)

    exact = (spherical(5) - 2 * spherical(0) + spherical(-5)) / 25 / (1000 * OMEGA**2)
    grid = {"dx": 40.0, "dy": 40.0, "dz": 40.0, "nx": 15, "ny": 11, "nz": 11}
    data = modelled(source, channels, grid, component="strain", gauge_length=10.0)
    assert relative(data[0], exact) < 0.02


@pytest.mark.parametrize(
    "keys",
    [
        {"source_array": {"z": [-30.0, 30.0], "delays": [0.0, 0.03]}},
        {"component": "strain", "gauge_length": 20.0},
    ],
    ids=["array", "fibre"],
)
@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_an_inversion_needs_them_and_uses_them(keys, method):
    job = small_job(method=method, iterations=8)
    job["survey"]["receivers"]["z"] |= {"count": 60, "step": 7.5}
    plain, job["survey"] = job["survey"], job["survey"] | keys | {"wavelet": "impulse"}
    data = parwri.simulate(job)
    job["survey"]["wavelet"] = "estimate"
    stated = parwri.invert(job, data)
    unsaid = parwri.invert(job | {"survey": plain | {"wavelet": "estimate"}}, data)
    start = relative(stated.arrays["start/velocity"], stated.arrays["true/velocity"])
    assert stated.error < 0.95 * min(start, unsaid.error)
    assert stated.batches[0]["noise"] < 0.05


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"component": "strain"}, "gauge_length: is required"),
        ({"gauge_length": 10.0}, "needs `survey.component`"),
        ({"source_array": {"x": [-50.0, 0.0]}}, "source_array: at 5 stations, an element lies out"),
        ({"source_array": {"y": [1.0, 2.0]}}, "needs a 3D grid"),
        ({"receiver_array": {"x": [1.0, 2.0], "weights": [1.0] * 3}}, "do not pair up"),
        ({"receiver_array": {"weights": [1.0]}}, "offsets"),
        (
            {"component": "strain", "gauge_length": 5.0, "receiver_array": {"z": 1.0}},
            "cannot have",
        ),
    ],
)
def test_faults(keys, message):
    job = small_job()
    job["survey"] |= keys
    with pytest.raises(parwri.InputError, match=message):
        parwri.invert(job)
