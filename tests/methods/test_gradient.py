import pytest
from taylor import CASES, orders


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_remainder_is_of_second_order(case):
    assert orders(*case) == pytest.approx(2, abs=0.05)
