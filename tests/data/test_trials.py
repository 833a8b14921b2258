import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import as_trials, distinct


@pytest.mark.parametrize(
    ("X", "shapes"),
    [
        ([1, 2, None], [(3, 1)]),
        ([[1, 2], [3, 4], [5, 6]], [(3, 2)]),
        ([np.ones(4), np.ones(2)], [(4, 1), (2, 1)]),
        ([[[1], [2]], [[3]]], [(2, 1), (1, 1)]),
        (np.ones((2, 5, 3)), [(5, 3), (5, 3)]),
        (pd.Series([1.0, 2.0]), [(2, 1)]),
    ],
)
def test_containers_become_trials(X, shapes):
    assert [array.shape for array in as_trials(X).arrays] == shapes


def test_numbered_columns_in_another_order_are_matched_too():
    frame = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]])
    np.testing.assert_array_equal(*as_trials([frame, frame[[1, 0]]]).arrays)


def test_dates_are_not_read_as_numbers():
    frame = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=3), "x": [1, 2, 3]})
    assert as_trials(frame).names == ["x"]
    with pytest.raises(ValueError, match=r"Timestamp.*channel due"):
        as_trials(frame.assign(due=frame.day[:1]))


def test_repeated_names_become_distinct_without_taking_anothers():
    assert distinct(["a", "a", "a (2)", 1]) == ["a", "a (3)", "a (2)", "1"]


@given(st.integers(1, 39))
def test_spreads_of_parts_add_up_to_numpys_of_the_whole(cut):
    rng = np.random.default_rng(cut)
    y = np.where(rng.random((40, 3)) < 0.2, np.nan, rng.normal(1e9, 2, (40, 3)))
    spread = Spread.of(y[:cut]) + Spread.of(y[cut:])
    np.testing.assert_allclose(spread.mean, np.nanmean(y, 0), rtol=1e-14)
    np.testing.assert_allclose(spread.deviation, np.nanstd(y, 0), rtol=1e-6)
