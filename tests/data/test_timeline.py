"""An index of times puts the rows in order and on even steps."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar

from linocs_ssm.data.trials import as_inputs, as_trials

pytestmark = pytest.mark.filterwarnings("error", "ignore:In X, these columns")

N = 300
Y = np.random.default_rng(0).normal(size=(N + 5, 2))
JITTER = np.random.default_rng(1).uniform(-0.2, 0.2, N + 5)


def dates(freq, start="2019-01-01", **options):
    return pd.date_range(start, periods=N + 5, freq=freq, name="date", **options)


EVEN = {
    "days": dates("D"),
    "days across summer time": dates("D", tz="Europe/Berlin"),
    "hours across summer time": dates("h", "2019-10-25", tz="Europe/Berlin"),
    "milliseconds": dates("4ms"),
    "weeks": dates("W"),
    "four weeks": dates("28D"),
    "working days": dates("B"),
    "Sunday to Thursday": dates(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")),
    "month starts": dates("MS"),
    "month ends": dates("ME"),
    "last working days": dates("BME"),
    "mid months": dates(pd.DateOffset(months=1), "2019-01-15"),
    "quarter ends": dates("QE"),
    "years": dates("YS", "1900"),
    "quarters": pd.period_range("1950Q1", periods=N + 5, freq="Q"),
    "durations": pd.timedelta_range(0, periods=N + 5, freq="10ms"),
    "seconds": pd.Index(np.arange(N + 5) / 32),
    "numbered years": pd.Index(np.arange(N + 5) + 1700, name="Year"),
    "frames": pd.Index(3 * np.arange(N + 5), name="frame"),
}


def frame(index):
    return pd.DataFrame(Y[: len(index)], index, ["a", "b"])


@pytest.mark.parametrize("kind", EVEN)
@pytest.mark.parametrize("order", ["oldest first", "newest first", "shuffled"])
def test_rows_take_their_place_in_time_and_results_go_back_and_carry_on(kind, order):
    rng = np.random.default_rng(2)
    kept = np.flatnonzero((rng.random(N) > 0.2) | np.isin(np.arange(N), [0, N - 1]))
    rows = {"oldest first": kept, "newest first": kept[::-1], "shuffled": rng.permutation(kept)}[order]
    X = frame(EVEN[kind]).iloc[rows]
    trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays[0], np.where(np.isin(range(N), kept)[:, None], Y[:N], np.nan))
    pd.testing.assert_frame_equal(trials.wrap(trials.arrays), X)
    np.testing.assert_array_equal(trials.per_row([np.arange(N)]), rows)
    assert list(trials.wrap([Y[N:]], same_rows=False).index) == list(EVEN[kind][N:])
    driven = as_inputs(frame(EVEN[kind])[::-1], trials, extra=5)
    np.testing.assert_array_equal(driven.arrays[0], Y)


@pytest.mark.parametrize(
    "index",
    [
        dates(pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())),
        dates("s") + pd.to_timedelta(JITTER, "s"),
        dates("D") + pd.to_timedelta(JITTER, "h"),
        pd.Index(np.cumsum(1 + JITTER)),
        pd.Index(np.round(np.arange(N + 5) / 60, 2)),
        pd.Index(dates("D").date),
        dates("D").strftime("%Y-%m-%d"),
        dates("D").strftime("%d/%m/%Y"),
        dates("MS", "1960").strftime("%b-%y"),
        dates("min").strftime("%H:%M"),
        EVEN["quarters"].astype(str),
        EVEN["quarters"].strftime("%Y:%q"),
        dates("D").strftime("%Y%m%d"),
        dates("D").strftime("%Y%m%d").astype(int),
        dates("MS").strftime("%Y%m").astype(int).rename(None),
        dates("MS").strftime("%Y.%m").astype(float),
        dates("h").strftime("%a %b %d %H:%M:%S %Y"),
        dates("h").strftime("%Y-%m-%d_%H-%M-%S"),
        dates("h").strftime("%Y-%m-%d %H:%M CET"),
        dates("min").strftime("%H.%M.%S"),
        (dates("h") - dates("h")[0]).astype(str),
        pd.Index(1_600_000_000 + 60 * np.arange(N + 5)),
        pd.MultiIndex.from_arrays([dates("MS").year, dates("MS").month], names=["year", "month"]),
        pd.MultiIndex.from_arrays([dates("h").normalize(), dates("h").hour], names=["date", "hour"]),
    ],
)
def test_holidays_jitter_rounding_and_dates_as_text_leave_no_gap(index):
    np.testing.assert_array_equal(as_trials(frame(index)[::-1]).arrays[0], Y)


@given(st.integers(0, 99), st.floats(0.02, 0.6))
def test_steps_that_a_jittered_clock_left_out_are_found(seed, share):
    rng = np.random.default_rng(seed)
    kept = np.flatnonzero(rng.random(N) > share)
    trials = as_trials(frame(pd.Index(0.1 * (kept + rng.uniform(-0.1, 0.1, len(kept))))))
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(trials.arrays[0][:, 0])), kept - kept[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("law", ["exponential", "uniform", "days"])
def test_a_truly_uneven_clock_gets_a_warning_and_a_step_a_row(seed, law):
    rng = np.random.default_rng(seed)
    index = {
        "exponential": np.cumsum(rng.exponential(size=N)),
        "uniform": np.cumsum(rng.uniform(0.3, 1.7, N)),
        "days": pd.Timestamp(0) + pd.to_timedelta(np.cumsum(rng.integers(1, 40, N)), "D"),
    }[law]
    with pytest.warns(UserWarning, match="uneven"):
        np.testing.assert_array_equal(as_trials(frame(index)).arrays[0], Y[:N])


def test_a_clock_that_was_put_back_keeps_the_order_of_the_rows():
    with pytest.warns(UserWarning, match="uneven"):
        trials = as_trials(frame(dates("10min", "2019-10-27", tz="Europe/Berlin").tz_localize(None)))
    np.testing.assert_array_equal(trials.arrays[0], Y)


def test_a_frequency_that_pandas_knows_is_even():
    trials = as_trials(frame(dates("bh")[:N]))
    assert trials.lengths == [N]
    assert trials.wrap([Y[N:]], same_rows=False).index.equals(dates("bh")[N:])


def test_trials_at_different_rates_get_a_warning():
    with pytest.warns(UserWarning, match="different time steps, from 0.1 to 0.3"):
        trials = as_trials([frame(step * np.arange(N)) for step in (0.1, 0.3)])
    assert trials.lengths == [N, N]


def test_numbers_that_look_like_years_are_times():
    with pytest.warns(UserWarning, match="like years"):
        trials = as_trials(frame(range(2020, 1990, -1)))
    np.testing.assert_array_equal(trials.arrays[0], Y[29::-1])
    with pytest.raises(ValueError, match="index of inputs lacks 3"):
        as_inputs(frame(range(1994, 2024)), trials)


def test_a_pause_of_a_year_does_not_fill_memory():
    with pytest.warns(UserWarning, match="separate trials"):
        trials = as_trials(frame(dates("ms")[:100].append(dates("ms", "2020")[:100])))
    assert trials.lengths == [300]


def test_a_date_may_be_spread_over_columns():
    days = dates("D")
    X = frame(range(N + 5)).assign(Year=days.year, Month=days.month, Day=days.day).drop(7)[::-1]
    trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays[0], np.where(np.arange(N + 5)[:, None] == 7, np.nan, Y))
    pd.testing.assert_frame_equal(trials.wrap(trials.arrays), X)
    assert trials.wrap([Y[:1]], same_rows=False).date[0] == days[-1] + days.freq
    ahead = as_trials(X.set_index(["Year", "Month", "Day"])).wrap([Y[:1]], same_rows=False)
    assert (list(ahead), list(ahead.index)) == (["a", "b"], [days[-1] + days.freq])


@pytest.mark.parametrize("jitter", [0, JITTER[:150]])
def test_a_time_that_starts_again_starts_a_trial(jitter):
    X = frame(np.tile(np.arange(50.0), 3) + jitter)
    with pytest.warns(UserWarning, match="3 stretches are taken for trials"):
        trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays, Y[:150].reshape(3, 50, 2))
    pd.testing.assert_frame_equal(trials.wrap(trials.arrays), X)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (dates("D")[:50].repeat(3), "repeat the time"),
        (dates("D")[:50].insert(7, pd.NaT), "Row 7 of X has no time"),
        (JITTER, "backwards and forwards"),
    ],
)
def test_rows_stand_as_they_are_with_a_warning_if_their_index_is_no_clock(index, message):
    with pytest.warns(UserWarning, match=f"{message}.*as they stand"):
        np.testing.assert_array_equal(as_trials(frame(index)).arrays[0], Y[: len(index)])


def test_row_numbers_never_reorder_rows_that_the_caller_sorted():
    with pytest.warns(UserWarning, match="as they stand"):
        np.testing.assert_array_equal(as_trials(pd.DataFrame(Y)[::-1]).arrays[0], Y[::-1])
    with pytest.warns(UserWarning, match="skip 2 rows"):
        assert np.isnan(as_trials(pd.DataFrame(Y).drop([7, 8])).arrays[0][7:9]).all()
    np.testing.assert_array_equal(as_trials(pd.DataFrame(Y)[::3]).arrays[0], Y[::3])


def test_inputs_without_times_follow_the_rows_of_x():
    X = frame(EVEN["days"]).drop(EVEN["days"][[3, 9]])[::-1]
    trials = as_trials(X)
    for inputs in (X.to_numpy(), X.reset_index(drop=True), X):
        np.testing.assert_array_equal(as_inputs(inputs, trials).arrays[0], trials.arrays[0])
    with pytest.raises(ValueError, match="not in time order"):
        as_inputs(np.ones(len(X) + 2), trials, extra=2)


@pytest.mark.parametrize(
    "index", [dates("D", "2019-01-08"), dates("D", tz="UTC"), dates("2D"), EVEN["seconds"], dates("D")[1:]]
)
def test_inputs_at_other_times_are_refused(index):
    with pytest.raises(ValueError, match=r"index of inputs lacks.*2019-01-0"):
        as_inputs(frame(index), as_trials(frame(dates("D"))))


def test_inputs_with_row_numbers_are_aligned_or_the_difference_is_named():
    X = pd.DataFrame(Y)
    np.testing.assert_array_equal(as_inputs(X[::-1], as_trials(X)).arrays[0], Y)
    np.testing.assert_array_equal(as_inputs(X, as_trials(X[20:50])).arrays[0], Y[20:50])
    with pytest.warns(UserWarning, match="row by row"):
        np.testing.assert_array_equal(as_inputs(X[7:57], as_trials(X[:50])).arrays[0], Y[7:57])
    with pytest.raises(ValueError, match="X has no times"):
        as_inputs(frame(dates("D"))[::-1], as_trials(Y))
