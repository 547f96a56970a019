"""The Jacobian against differences of the data, and its adjoint against itself."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import relative, simulation_of
from taylor import jacobian_errors, linearized

from parwri.earth.interfaces import SeaFloor
from parwri.timing import clock


@pytest.mark.parametrize(("store", "keep"), [(True, True), (False, False)])
@pytest.mark.parametrize(
    ("physics", "names"),
    [
        ("m", ["m"]),
        ("m", ["alpha"]),
        ("anisotropic", ["m", "alpha"]),
        ("density", ["density"]),
        ("density", ["m", "alpha", "density"]),
    ],
    ids=str,
)
def test_it_is_the_derivative_and_has_its_adjoint(physics, names, store, keep):
    equation, medium, observed, free = linearized(physics)
    with simulation_of(equation, observed.spectra, store, keep=keep) as simulation:
        assert max(jacobian_errors(simulation, medium, names, free)) < 1e-5


def test_born_data_of_another_equation_are_right_to_first_order():
    equation, medium, observed, _ = linearized("density")
    everywhere, errors = np.ones(medium.m.shape, bool), []

    def under(depth):
        floor = SeaFloor(equation.mesh.grid, np.full(19, depth))
        return replace(equation, floor=floor, density=np.where(floor.water, 1e3, 2e3))

    medium = medium.having(density=None)
    with simulation_of(under(110.0), observed.spectra) as simulation:
        jacobian = simulation.linearize(medium, ["m"], everywhere)
        for depth in (110.5, 110.25):
            with simulation_of(under(depth), observed.spectra) as deeper:
                change = deeper.predict(medium)[1] - jacobian.data(1)
            errors.append(relative(jacobian.scattered(1, medium, under(depth)), change))
    assert errors[1] < 0.05 and errors[0] / errors[1] == pytest.approx(2, rel=0.2)


def test_a_medium_is_known_by_its_values_and_an_older_jacobian_stays_right():
    equation, medium, observed, free = linearized("m")
    change = {"m": free * medium.m}
    with simulation_of(equation, observed.spectra, keep=True) as simulation:
        first = simulation.linearize(medium, ["m"], free, True)
        product, before = first.apply(0, change), clock.counts.copy()
        simulation.linearize(medium.having(m=medium.m.copy()), ["m"], free.copy(), True).apply(
            0, change
        )
        assert clock.counts - before == {"solves": 3}
        simulation.linearize(medium.having(m=1.2 * medium.m), ["m"], free, True).data(0)
        assert relative(first.apply(0, change), product) < 1e-9
