"""Both forms of a survey's pairs, against a plain table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parwri.survey import pairs
from parwri.survey.pairs import PairBits, PairList, slabs_of


@pytest.fixture(autouse=True, scope="module")
def small_slabs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pairs, "_SLAB", 200)
        patch.setattr(pairs, "_MOST_LISTED", 50)
        yield


def assert_has(found, table):
    listed = found.whole()
    assert found.shape == table.shape and found.count == table.sum()
    assert np.array_equal([listed.shot, listed.receiver], np.nonzero(table))
    assert np.array_equal(np.diff(found.starts), table.sum(axis=1))
    assert np.array_equal(found.receiver_folds, table.sum(axis=0))


@pytest.mark.parametrize("form", [PairList, PairBits])
@given(
    st.integers(1, 70), st.sampled_from([1, 63, 64, 65, 140]), st.sampled_from([0, 0.02, 0.6, 1])
)
def test_every_operation(form, sources, receivers, density):
    random = np.random.default_rng([sources, receivers])
    table = random.random((sources, receivers)) < density
    found = PairList.of_mask(table.shape, table)
    assert_has(pairs.compacted(found), table)
    if form is PairBits:
        found = PairBits.of_masks(table.shape, (table[rows] for rows in slabs_of(table.shape)))
    assert_has(found, table)
    assert_has(found.swapped(), table.T)
    shots, stations = (random.permutation(n)[: n - n // 4] for n in table.shape)
    assert_has(found.with_stations(shots, stations), table[np.ix_(shots, stations)])

    numbers = np.where(table, np.cumsum(table).reshape(table.shape) - 1, -1)
    assert np.array_equal(found.find(*np.indices(table.shape).reshape(2, -1)), numbers.ravel())
    kept = random.random(found.count) < 0.7
    for chosen in (kept, np.flatnonzero(kept), slice(1, None, 3)):
        assert_has(found.where(chosen), np.isin(numbers, np.arange(found.count)[chosen]))
    rows = np.arange(sources)[:, None]
    assert_has(found.of(slice(sources // 3, sources)), table & (rows >= sources // 3))


def test_bits_are_for_large_surveys_that_are_nearly_full():
    def form(table):
        return type(pairs.compacted(PairList.of_mask(table.shape, table)))

    assert form(np.ones((9, 90), bool)) is PairBits
    assert form(np.ones((5, 5), bool)) is form(np.eye(90, dtype=bool)) is PairList
