"""Other libraries' objects give their names, times and axes, and get their results back."""

import mne
import neo
import numpy as np
import pandas as pd
import polars
import pyarrow
import pynapple
import pytest
import quantities
import xarray

from linocs_ssm.data.trials import as_inputs, as_trials

pytestmark = pytest.mark.filterwarnings("error", "ignore:In X, these columns")

NAMES = ["a", "b", "c"]
Y = np.random.default_rng(0).normal(size=(4, 20, 3))
TIMES = np.arange(20) / 8
DAYS = pd.date_range("2020-01-01", periods=23, name="date")
FRAMES = [pd.DataFrame(y, pd.Index(TIMES, name="time"), NAMES) for y in Y]
STACKED = pd.concat(FRAMES, keys=list("wxyz"), names=["trial"])
CUBE = xarray.DataArray(Y, {"time": TIMES, "roi": NAMES}, ("trial", "time", "roi"))
INFO = mne.create_info(NAMES, 8, "eeg")


@pytest.mark.parametrize(
    "X",
    [
        STACKED,
        STACKED.swaplevel().sort_index(),
        STACKED.rename_axis([None, None]),
        STACKED.droplevel("time"),
        pd.concat(FRAMES, keys=[(s, r) for s in "pq" for r in (1, 2)], names=["subject", "run", "time"]),
        pd.concat([frame[::-1] for frame in FRAMES], keys=range(4)),
    ],
)
def test_the_levels_of_an_index_are_trials_and_time(X):
    trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays, Y)
    pd.testing.assert_frame_equal(trials.wrap(trials.arrays), X)
    np.testing.assert_array_equal(trials.per_row(trials.arrays), X[NAMES])
    for inputs in (X, X[NAMES].to_numpy()):
        np.testing.assert_array_equal(as_inputs(inputs, trials).arrays, Y)
    assert len(trials.wrap(Y[:, :2], same_rows=False)) == 8


def test_trials_are_continued_and_their_inputs_matched_by_label():
    trials = as_trials(STACKED)
    assert list(trials.wrap(Y[:, :2], same_rows=False).index[:3]) == [("w", 2.5), ("w", 2.625), ("x", 2.5)]
    np.testing.assert_array_equal(as_inputs(STACKED[::-1], trials).arrays, Y)
    np.testing.assert_array_equal(as_inputs(FRAMES[0], trials).arrays, [Y[0]] * 4)
    with pytest.raises(ValueError, match="lacks the trial x"):
        as_inputs(STACKED.drop("x"), trials)


@pytest.mark.parametrize("library", [pd.DataFrame, polars.DataFrame, pyarrow.table])
def test_tables_are_matched_by_name_and_a_column_of_dates_is_their_time(library):
    def table(rows, days):
        return library({"c": rows[:, 2], "date": list(days.date), "a": rows[:, 0], "b": rows[:, 1]})

    X = table(Y[0, ::-1], DAYS[19::-1])
    trials = as_trials(X, names=NAMES)
    np.testing.assert_array_equal(trials.arrays[0], Y[0])
    assert trials.wrap(trials.arrays).equals(X)
    ahead = trials.wrap([Y[1, :3]], same_rows=False)
    assert type(ahead) is type(X)
    assert list(pd.to_datetime(np.asarray(ahead["date"]))) == list(DAYS[20:])
    with pytest.raises(ValueError, match=r"lacks \['d'\]"):
        as_trials(X, names=["a", "b", "d"])


def test_columns_called_trial_and_time_label_the_rows_unless_they_were_fitted():
    X = polars.from_pandas(STACKED[::-1].reset_index())
    with pytest.warns(UserWarning, match="not for channels: 'trial', 'time'"):
        trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays, Y[::-1])
    assert trials.wrap(trials.arrays).equals(X)
    assert as_trials(FRAMES[0].reset_index(), names=["time", *NAMES]).n_channels == 4


@pytest.mark.parametrize(
    "X",
    [
        STACKED.reset_index("trial"),
        STACKED.reset_index("time"),
        STACKED.reset_index().rename(columns={"trial": "run", "time": "t"}),
        STACKED.reset_index(drop=True).assign(subject=np.repeat([1, 2], 40), run=np.repeat([1, 2, 1, 2], 20)),
        STACKED.reset_index().assign(condition=np.repeat(["rest", "task"], 40)),
    ],
)
def test_trials_and_times_may_lie_in_columns_and_the_index(X):
    trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays, Y)
    pd.testing.assert_frame_equal(trials.wrap(trials.arrays), X)
    ahead = trials.wrap(Y[:, :2], same_rows=False)
    assert ahead.shape == (8, X.shape[1])
    assert ahead.index.names == X.index.names


def test_inputs_keep_a_column_like_a_time_unless_x_is_labelled_by_it():
    ramp = pd.DataFrame({"time": TIMES, "rain": Y[1, :, 0]})
    assert as_inputs(ramp, as_trials(Y[0])).names == ["time", "rain"]
    with pytest.warns(UserWarning, match="In inputs"):
        driven = as_inputs(polars.from_pandas(ramp[::-1]), as_trials(FRAMES[0]))
    np.testing.assert_array_equal(driven.arrays[0], Y[1, :, :1])


def test_a_stacked_table_is_not_taken_for_trials_in_silence():
    with pytest.warns(UserWarning, match=r"X.unstack\(1\)"):
        as_trials(FRAMES[0].stack())


def test_nulls_in_polars_and_arrow_are_missing():
    for X in (polars.DataFrame({"a": [1, None, 3]}).lazy(), pyarrow.table({"a": [1, None, 3]})):
        np.testing.assert_array_equal(as_trials(X).arrays[0][:, 0], [1, np.nan, 3])


@pytest.mark.parametrize(
    "X",
    [
        CUBE,
        CUBE.transpose("roi", "trial", "time"),
        CUBE.transpose("time", "roi", "trial").rename(trial="condition", roi="where"),
        CUBE.to_dataset(name="dff"),
        CUBE.isel(time=slice(None, None, -1)),
        CUBE.to_dataset("roi"),
        CUBE.swap_dims(time="i", roi="j").transpose("trial", "j", "i"),
    ],
)
def test_xarray_has_its_axes_by_name(X):
    trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays, Y)
    assert trials.names == NAMES
    xarray.testing.assert_equal(trials.wrap(trials.arrays), X)
    assert list(trials.wrap(Y[:, :2], same_rows=False).time) == [2.5, 2.625]


def test_xarray_without_names_is_an_array_and_with_unclear_ones_is_refused():
    np.testing.assert_array_equal(as_trials(xarray.DataArray(Y)).arrays, Y)
    stations = xarray.Dataset({"rain": CUBE[0], "wind": CUBE[1]})
    for X in (xarray.DataArray(Y, dims=("time", "lat", "lon")), stations):
        with pytest.raises(ValueError, match=r"stack\(channel="):
            as_trials(X)
    with pytest.warns(UserWarning, match="'k' of X is taken to count trials"):
        np.testing.assert_array_equal(as_trials(CUBE.rename(trial="k").T).arrays, Y)


def test_mne_gives_time_down_the_rows_without_triggers_and_what_is_marked_bad():
    epochs = as_trials(mne.EpochsArray(Y.transpose(0, 2, 1), INFO, verbose=False))
    np.testing.assert_array_equal(epochs.arrays, Y)
    assert epochs.names == NAMES
    raw = mne.io.RawArray(Y[0].T, mne.create_info(NAMES, 8, ["eeg", "stim", "eeg"]), verbose=False)
    raw.set_annotations(mne.Annotations(1, 0.5, "BAD_blink"))
    with pytest.warns(UserWarning, match="triggers.*: b"):
        rows = as_trials(raw).arrays[0]
    np.testing.assert_array_equal(rows, np.where((TIMES // 0.5 == 2)[:, None], np.nan, Y[0][:, ::2]))


def test_raw_recordings_that_mne_joined_are_trials_again():
    with mne.use_log_level("error"):
        raw = mne.concatenate_raws([mne.io.RawArray(y.T, INFO, first_samp=5) for y in Y])
    np.testing.assert_array_equal(as_trials(raw).arrays, Y)


def test_pynapple_gives_a_trial_for_each_interval_of_its_support():
    support = pynapple.IntervalSet([0, 100], [3, 103])
    X = pynapple.TsdFrame(
        np.append(TIMES, TIMES + 100), np.vstack(Y[:2]), columns=NAMES, time_support=support
    )
    trials = as_trials(X)
    np.testing.assert_array_equal(trials.arrays, Y[:2])
    pd.testing.assert_frame_equal(trials.wrap(trials.arrays).as_dataframe(), X.as_dataframe())


def test_neo_signals_keep_their_names_and_spike_trains_are_no_channels():
    notes = {"channel_names": np.array(NAMES)}
    assert as_trials(
        neo.AnalogSignal(Y[0], "mV", sampling_rate=quantities.kHz, array_annotations=notes)
    ).names
    uneven = neo.IrregularlySampledSignal(1000 * np.delete(TIMES, 7), np.delete(Y[0], 7, 0), "mV", "ms")
    assert np.isnan(as_trials(uneven).arrays[0][7]).all()
    for spikes in ([neo.SpikeTrain(TIMES, 3, "s")] * 2, pynapple.TsGroup({0: pynapple.Ts(TIMES)})):
        with pytest.raises(ValueError, match="spike_rates"):
            as_trials(spikes)
