import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from parwri.earth.grid import Grid
from parwri.errors import InputError
from parwri.inputs.models.load import resample
from parwri.inputs.models.quantities import check_model

V = np.random.default_rng(0).uniform(1500, 4500, (6, 9))


def test_gradient_and_profile_follow_depth_not_node_number(load):
    ramp = load(value=1500, gradient=2, nodes=(3, 2, 4), start=(100.0, 0.0, 0.0))
    assert_array_equal(ramp, np.broadcast_to([[[1700]], [[1720]], [[1740]]], (3, 2, 4)))
    bent = load(profile=[[10, 1.5], [30, 2.5]], unit="km/s", nodes=(5, 2))
    assert_allclose(bent[:, 1], [1500, 1500, 2000, 2500, 2500])


@pytest.mark.parametrize(
    ("unit", "stored"),
    [("km/s", V / 1e3), ("ft/s", V / 0.3048), ("s2/m2", V**-2), ("s2/km2", (V / 1e3) ** -2)],
)
def test_a_unit_is_converted_when_stated_and_never_guessed(load, save, unit, stored):
    assert_allclose(load(save(stored), unit=unit), V)
    with pytest.raises(InputError, match=f"model.npy.* look like {unit}"):
        load(save(stored))


def test_a_wrong_unit_is_refused(load, save):
    with pytest.raises(InputError, match="check the `unit`"):
        load(save(V), unit="km/s")
    with pytest.raises(InputError, match="Q is not a unit of a velocity"):
        load(save(V), unit="Q")


def test_q_becomes_alpha(load, save):
    path = save(np.array([[20, 50], [100, 200]], np.uint8))
    assert_allclose(load(path, unit="Q", quantity="alpha"), [[0.05, 0.02], [0.01, 0.005]])
    with pytest.raises(InputError, match="look like Q"):
        load(path, quantity="alpha")


@pytest.mark.parametrize(
    ("quantity", "bad"),
    [("velocity", 0), ("velocity", np.inf), ("alpha", -0.1), ("number", np.nan)],
)
def test_an_impossible_value_is_named_by_its_node_in_the_file(load, save, quantity, bad):
    values = V / (1e5 if quantity == "alpha" else 1)
    values[4, 7] = bad
    with pytest.raises(InputError, match=r"model\.npy.*iz = 4, ix = 7"):
        load(save(values), quantity=quantity, origin=0, start=20.0)
    with pytest.raises(InputError, match="iz = 4, ix = 7"):
        check_model(values, quantity)
    assert_array_equal(load(save(values), quantity=quantity, origin=0, nodes=(4, 9)), values[:4])


def test_arrays_from_python_must_be_real_and_in_metres_per_second():
    check_model(V, "velocity")
    with pytest.raises(InputError, match="km/s"):
        check_model(V / 1000, "velocity")
    with pytest.raises(InputError, match="complex"):
        check_model(V + 0j, "velocity")


def test_a_gradient_may_not_drive_velocity_negative(load):
    with pytest.raises(InputError, match="must be positive"):
        load(value=1500, gradient=-100, nodes=(20, 2))


def test_shape_mismatch_mentions_a_transposed_match(load, save):
    with pytest.raises(InputError, match=r"\(9, 6\).*\(6, 9\).*transposed"):
        load(save(V.T), nodes=V.shape)
    with pytest.raises(InputError, match="`spacing`"):
        load(save(V), nodes=(5, 5))
    with pytest.raises(InputError, match=r"is 2D.*grid is 3D"):
        load(save(V), nodes=(6, 2, 9))


@pytest.mark.parametrize("order", ["".join(axes) for axes in itertools.permutations("zyx")])
def test_every_3d_order(load, save, order):
    cube = np.random.default_rng(1).uniform(1500, 3000, (3, 4, 5)).astype("<f4")
    stored = np.einsum(f"zyx->{order}", cube)
    assert_array_equal(load(save(stored), order=order, ndim=3), cube)
    path = save(stored.tobytes(), "v.bin")
    assert_array_equal(load(path, order=order, shape=cube.shape, ndim=3), cube)


def test_a_file_without_an_origin_starts_at_the_grids_first_node(load, save):
    assert_array_equal(load(save(V), start=5000.0, spacing=10), V)


def test_a_window_is_an_exact_copy_and_must_lie_inside(load, save):
    keys = {"spacing": 10, "origin": [0, 100]}
    assert_array_equal(load(save(V), start=(10.0, 130.0), **keys), V[1:, 3:])
    with pytest.raises(InputError, match=r"covers x 100 to 180 m.*needs x 130 to 190 m"):
        load(save(V), start=(10.0, 130.0), nodes=(2, 7), **keys)
    with pytest.raises(InputError, match=r"covers x 100 to 180 m.*x0 = 0"):
        load(save(V), **keys)


@given(st.lists(st.tuples(st.floats(0.3, 6), st.floats(0, 2)), min_size=2, max_size=3))
def test_resampling_keeps_a_linear_trend(axes):
    step, start = zip(*axes, strict=True)
    source = Grid((15,) * len(axes), (1.0,) * len(axes), (0.0,) * len(axes))
    target = Grid(tuple(int((14 - o) / h) + 1 for h, o in axes), step, start)

    def trend(grid):
        return sum(np.ix_(*((a + 1) * grid.coordinates(a) for a in range(grid.ndim))))

    assert_allclose(resample(trend(source), source, target), trend(target), atol=0.01)


@pytest.mark.parametrize("step", [20.0, 25.0, 30.0, 40.0])
def test_coarsening_damps_what_would_alias(load, save, step):
    # A cell mean leaves at most 1/6 of the shortest wave, at a ratio of 3; decimation leaves all.
    stripes = np.tile(2000 + 500 * (-1.0) ** np.arange(61), (13, 1))
    coarse = load(save(stripes), spacing=10, step=step)
    assert np.abs(coarse[:, 1:-1] - 2000).max() < 500 / 6 + 1e-9


def test_smoothing_is_a_standard_deviation_in_metres_on_each_axis(load, save):
    spike = np.zeros((81, 41))
    spike[40, 20] = 1
    blur = load(save(spike), step=(5.0, 20.0), smoothing=[30, 60], quantity="number")
    z, x = 5.0 * np.arange(-40, 41), 20.0 * np.arange(-20, 21)
    assert_allclose([blur.sum(1) @ z**2, blur.sum(0) @ x**2], [30**2, 60**2], rtol=2e-3)


def test_a_one_dimensional_start_keeps_the_water_and_takes_a_scale(load, save):
    start = load(save(V), lateral_average=True, keep_above=20, scale=0.9)
    assert_allclose(start[:2], 0.9 * V[:2])
    assert_allclose(start[2:], 0.9 * np.tile(V[2:].mean(axis=1)[:, None], 9))


def test_a_constant_stays_exact_so_that_it_can_sit_on_its_bound(load, save):
    path = save(np.full((30, 30), 1486.1))
    assert (load(path, spacing=7, step=17.0, smoothing=1e12) == 1486.1).all()
