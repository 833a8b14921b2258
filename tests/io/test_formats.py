"""Files that pandas, polars, MNE, pynwb and MATLAB write."""

import sys
from datetime import UTC, datetime
from fractions import Fraction

import h5py
import mne
import neo
import numpy as np
import pandas as pd
import polars
import pynapple
import pynwb
import pytest
import quantities
from scipy.io import savemat

from linocs_ssm import read, spike_rates

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ["Fz", "Cz", "Pz"]
VALUES = np.random.default_rng(0).normal(size=(200, 3))
FRAME = pd.DataFrame(VALUES, pd.date_range("2020", periods=200, name="date"), NAMES)
TRAINS = [np.sort(np.random.default_rng(seed).uniform(0, 5, 60 + seed)) for seed in range(3)]
RATES = spike_rates(TRAINS)

TABLES = {
    "pandas.parquet": lambda path: FRAME[::-1].assign(site="a").to_parquet(path),
    "polars.parquet": lambda path: polars.from_pandas(FRAME.reset_index()).write_parquet(path),
    "long.parquet": lambda path: (
        FRAME.melt(ignore_index=False).astype({"variable": "category"}).to_parquet(path)
    ),
    "turned.parquet": lambda path: FRAME.T.rename(columns=str).to_parquet(path),
    "x.parquet.gzip": lambda path: FRAME.to_parquet(path, compression="gzip"),
    "records.npy": lambda path: np.save(path, FRAME.to_records()),
    "arrays.npz": lambda path: np.savez(path, X=VALUES[::-1].T, dates=FRAME.index[::-1], channels=NAMES),
    "x.feather": lambda path: FRAME.reset_index().to_feather(path),
    "fixed.h5": lambda path: FRAME.assign(note="fine.").to_hdf(path, key="x"),
    "table.h5": lambda path: FRAME.to_hdf(path, key="a/b", format="table"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_typed_table_keeps_its_names_and_dates(tmp_path, name):
    TABLES[name](tmp_path / name)
    X = read(tmp_path / name).X
    assert (list(X), list(X.index)) == (NAMES, list(FRAME.index))
    np.testing.assert_array_equal(X, VALUES)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-40])
    with pytest.raises(ValueError, match=name):
        read(tmp_path / name)


def test_a_stored_index_of_trials_and_times_gives_trials(tmp_path):
    pd.concat([FRAME[:50], FRAME[:80]], keys=["a", "b"]).to_parquet(tmp_path / "x.parquet")
    assert list(map(len, read(tmp_path / "x.parquet").X)) == [50, 80]


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("place", ["attribute", "column"])
def test_a_store_with_pickled_objects_is_refused(tmp_path, place):
    with pd.HDFStore(tmp_path / "x.h5") as store:
        store["x"] = FRAME.assign(share=Fraction(1, 3)) if place == "column" else FRAME
        store.get_storer("x").attrs.share = Fraction(1, 3) if place == "attribute" else 0
    with pytest.raises(ValueError, match=r"x\.h5.*fractions.Fraction.*could run code"):
        read(tmp_path / "x.h5")


def test_several_tables_of_a_store_are_listed(tmp_path):
    for key, scale in (("raw", 1), ("clean", 2)):
        (scale * FRAME).to_hdf(tmp_path / "x.h5", key=key)
    with pytest.raises(ValueError, match=r"'clean', 'raw'.*variable="):
        read(tmp_path / "x.h5")
    np.testing.assert_array_equal(read(tmp_path / "x.h5", variable="/clean").X, 2 * VALUES)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("x.parquet", "pyarrow", "parquet"),
        ("x.h5", "h5py", "hdf5"),
        ("x.edf", "mne", "eeg"),
        ("x.nwb", "pynwb", "nwb"),
    ],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, module, extra):
    (tmp_path / name).write_bytes(b"x")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf'pip install "linocs-ssm\[{extra}\]"'):
        read(tmp_path / name)


@pytest.mark.parametrize("name", ["x.edf", "x.fif", "x.set", "epochs.fif", "epochs.set"])
def test_eeg_files_give_volts_names_and_their_rate(tmp_path, name):
    info, volts = mne.create_info(NAMES, 100, "eeg"), 1e-5 * VALUES
    with mne.use_log_level("error"):
        if name.startswith("x"):
            data = mne.io.RawArray(volts.T, info)
        else:
            volts = volts.reshape(4, 50, 3)
            data = mne.EpochsArray(
                volts.transpose(0, 2, 1), info, np.array([[60 * n, 0, 1] for n in range(4)])
            )
        (data.save if name.endswith("fif") else data.export)(tmp_path / name)
    recording = read(tmp_path / name, inputs="Pz")
    np.testing.assert_allclose(recording.X, volts[..., :2], atol=2e-9)
    assert recording.dt == 0.01
    assert "Pz" in (recording.inputs if name.startswith("x") else recording.inputs[0])


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    file = pynwb.NWBFile("test", "test", datetime(2024, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("shank", "shank", "brain", file.create_device("probe"))
    for number, place in enumerate(["CA1", "CA1", "V1", "V1"]):
        file.add_electrode(id=10 + number, group=group, location=place)
    electrodes = file.create_electrode_table_region([3, 0, 1], "some")
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="lfp", data=VALUES, electrodes=electrodes, rate=100.0, conversion=2.0
        )
    )
    position = pynwb.behavior.SpatialSeries(
        name="head", data=VALUES[:, :2], reference_frame="corner", timestamps=np.arange(200) / 50
    )
    file.add_acquisition(
        pynwb.TimeSeries(name="across", data=VALUES, unit="V", timestamps=np.arange(200) / 50)
    )
    file.add_invalid_time_interval(3.0, 3.1)
    file.create_processing_module("behavior", "tracks").add(pynwb.behavior.Position(position))
    for start in (0.0, 1.0):
        file.add_trial(start_time=start, stop_time=start + 0.5)
    path = tmp_path_factory.mktemp("nwb") / "session.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    with h5py.File(path, "r+") as raw:  # as older programs wrote it, and pynwb no longer will
        series = raw["acquisition/across"]
        attributes = dict(series.pop("data").attrs)
        series.create_dataset("data", data=VALUES.T).attrs.update(attributes)
    return path


def test_nwb_series_are_listed_and_read_with_their_rate_names_and_trials(session):
    with pytest.raises(ValueError, match=r"'head' \(200, 2\), 'lfp' \(200, 3\).*variable="):
        read(session)
    lfp = read(session, variable="lfp")
    assert (lfp.dt, lfp.regions) == (pytest.approx(0.01), {"13": "V1", "10": "CA1", "11": "CA1"})
    np.testing.assert_array_equal(lfp.X, [2 * VALUES[:50], 2 * VALUES[100:150]])
    head = read(session, variable="head", trials=None)
    assert (list(head.X), head.dt) == (["x", "y"], pytest.approx(0.02))
    across = read(session, variable="across", trials=None).X
    np.testing.assert_array_equal(across, np.where(np.arange(200)[:, None] // 5 == 30, np.nan, VALUES))


def cells(arrays):
    return np.array([*arrays, None], object)[:-1]


TRIALS = VALUES.reshape(4, 50, 3)
TIMES = np.arange(50) / 100
MATLAB = {
    "FieldTrip": (
        {"trial": cells(TRIALS.swapaxes(1, 2)), "time": cells([TIMES] * 4), "label": cells(NAMES)},
        {},
    ),
    "EEGLAB": ({"data": TRIALS.T, "times": TIMES, "chanlocs": {"labels": cells(NAMES)}}, {}),
    "names alone": ({"data": TRIALS.transpose(1, 2, 0), "channels": NAMES}, {}),
    "told": ({"data": TRIALS.transpose(1, 2, 0)}, {"axes": "time,channels,trials"}),
}


@pytest.mark.parametrize("name", MATLAB)
def test_names_and_times_beside_an_array_tell_its_axes(tmp_path, name):
    content, options = MATLAB[name]
    savemat(tmp_path / "x.mat", {"session": content})
    recording = read(tmp_path / "x.mat", **options)
    np.testing.assert_array_equal(recording.X, TRIALS)
    assert options or list(recording.X[0]) == NAMES
    assert recording.dt == (0.01 if name in ("FieldTrip", "EEGLAB") else None)


def test_labels_of_trials_are_not_taken_for_those_of_channels(tmp_path):
    np.savez(tmp_path / "x.npz", X=TRIALS, labels=[*"wxyz"])
    np.testing.assert_array_equal(read(tmp_path / "x.npz").X, TRIALS)


def test_a_matlab_array_of_three_bare_axes_gets_a_warning(tmp_path):
    savemat(tmp_path / "x.mat", {"data": TRIALS.T})
    with pytest.warns(UserWarning, match="read as trial,time,channel. If not, pass axes="):
        read(tmp_path / "x.mat")
    with pytest.raises(ValueError, match="takes trial,time,channel in some order"):
        read(tmp_path / "x.mat", axes="time,channel")


def test_channels_and_inputs_may_name_whole_arrays(tmp_path):
    np.savez(tmp_path / "x.npz", a=VALUES[:, 0], b=VALUES[:, 1], u=VALUES, short=VALUES[:9])
    recording = read(tmp_path / "x.npz", channels="a,b", inputs="u")
    assert (list(recording.X), list(recording.inputs)) == (["a", "b"], ["u_0", "u_1", "u_2"])
    np.testing.assert_array_equal(recording.X, VALUES[:, :2])
    np.testing.assert_array_equal(read(tmp_path / "x.npz", variable="a", inputs="u_2").inputs, VALUES[:, 2:])
    with pytest.raises(ValueError, match="'short' and 'a' differ in their rows"):
        read(tmp_path / "x.npz", variable="a", inputs="short")


def test_empty_strings_and_cells_of_matlab_73_are_read(tmp_path):
    with h5py.File(tmp_path / "x.mat", "w", userblock_size=512) as file:

        def put(name, kind, value):
            own = file.create_dataset(name, data=value if len(value) else np.zeros(2, "u8"))
            own.attrs.update({"MATLAB_class": np.bytes_(kind)} | ({} if len(value) else {"MATLAB_empty": 1}))
            return own.ref

        def cell(name, kind, values):
            links = [[put(f"#refs#/{name}{n}", kind, value)] for n, value in enumerate(values)]
            put(name, "cell", np.array(links, h5py.ref_dtype))

        cell("runs", "double", [VALUES.T, [], VALUES[:50].T])
        cell("channels", "char", [np.array([[ord(c)] for c in name], "u2") for name in ("Fz", "", "Pz")])
        for kind in ("char", "cell", "double", "struct"):
            put(f"no_{kind}", kind, [])
    with open(tmp_path / "x.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    whole, part = read(tmp_path / "x.mat").X
    assert (list(whole), len(part)) == (["Fz", "1", "Pz"], 50)
    np.testing.assert_array_equal(whole, VALUES)


EVENTS = pd.DataFrame({"unit": np.repeat(range(3), list(map(len, TRAINS))), "time": np.concatenate(TRAINS)})
SPIKES = {
    "cells.mat": lambda path: savemat(path, {"spikes": np.array(TRAINS, object)}),
    "pairs.npz": lambda path: np.savez(path, times=EVENTS.time, units=EVENTS.unit, truth=np.eye(3)),
    "pairs.csv": lambda path: EVENTS.sort_values("time").to_csv(path),
    "amplitudes.csv": lambda path: EVENTS.assign(amplitude=EVENTS.time % 0.1).to_csv(path),
    "ms.csv": lambda path: pd.DataFrame({"time (ms)": 1000 * EVENTS.time, "neuron": EVENTS.unit}).to_csv(
        path
    ),
}


@pytest.mark.parametrize("name", SPIKES)
def test_spike_times_in_a_file_are_binned(tmp_path, name):
    SPIKES[name](tmp_path / name)
    recording = read(tmp_path / name)
    np.testing.assert_allclose(recording.X, RATES, atol=1e-6)
    assert recording.bin_size == 0.05


def test_spike_times_in_samples_are_not_taken_for_seconds(tmp_path):
    np.savez(tmp_path / "x.npz", spike_times=(30_000 * EVENTS.time).astype(int), clusters=EVENTS.unit)
    with pytest.raises(ValueError, match="may count samples"):
        read(tmp_path / "x.npz")


def test_a_bare_array_of_spike_times_is_pointed_out(tmp_path):
    np.save(tmp_path / "x.npy", EVENTS.time)
    assert "spike times" in read(tmp_path / "x.npy").notes[-1]


def test_neo_trains_give_their_units_names_and_span():
    trains = [neo.SpikeTrain(1000 * t, 6000, "ms", name=name) for t, name in zip(TRAINS, NAMES, strict=True)]
    rates = spike_rates(trains, bin_size=20 * quantities.ms)
    assert list(rates) == NAMES
    np.testing.assert_allclose(rates, spike_rates(TRAINS, bin_size=0.02, intervals=(0, 6)), atol=1e-6)
    epoch = neo.Epoch([1000, 3000], [1, 2] * quantities.s, units="ms")
    assert list(map(len, spike_rates(trains, intervals=epoch))) == [20, 40]


def test_spike_times_that_are_whole_numbers_get_a_warning():
    with pytest.warns(UserWarning, match="count samples"):
        spike_rates([(1000 * times).astype(int) for times in TRAINS], bin_size=50)


def test_a_pynapple_group_gives_its_names_and_a_trial_for_each_interval():
    spans = [(0, 2), (3, 5)]
    group = pynapple.TsGroup(
        {7 + n: pynapple.Ts(times) for n, times in enumerate(TRAINS)},
        time_support=pynapple.IntervalSet(spans),
    )
    rates = spike_rates(group)
    assert list(rates[0]) == [7, 8, 9]
    np.testing.assert_allclose(rates, spike_rates(TRAINS, intervals=spans), atol=1e-4)
    assert len(spike_rates(group, intervals=pynapple.IntervalSet(0, 1))) == 20
