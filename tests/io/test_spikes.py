from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynwb import NWBHDF5IO, NWBFile
from scipy.stats import norm

from linocs_ssm import LinearLinocs, bootstrap, read, spike_rates, to_networkx


def test_a_spike_becomes_the_gaussian_integrated_over_each_bin():
    rates = spike_rates([[1.03]], bin_size=0.1, sigma=0.07, intervals=(0, 2))
    np.testing.assert_allclose(
        rates[0], np.diff(norm.cdf(np.linspace(0, 2, 21), 1.03, 0.07)) / 0.1, atol=1e-5
    )
    np.testing.assert_allclose(rates.index, np.linspace(0.05, 1.95, 20))


@given(seed=st.integers(0, 99), sigma=st.sampled_from([None, 0, 0.02, 0.5, 5]))
def test_every_spike_is_counted_once_whatever_the_kernel(seed, sigma):
    times = np.random.default_rng(seed).uniform(-1, 3, 50)
    rates = spike_rates({"a": times, "silent": []}, bin_size=0.1, sigma=sigma)
    np.testing.assert_allclose(0.1 * rates.sum(), [50, 0], rtol=1e-5)


def test_no_kernel_gives_a_histogram_and_a_trial_sees_only_its_own_spikes():
    times = np.random.default_rng(0).uniform(0, 4, 200)
    first, second = spike_rates([times], bin_size=0.25, sigma=0, intervals=[(0, 1), (2, 3.6)])
    np.testing.assert_allclose(first[0], 4 * np.histogram(times, 4, (0, 1))[0])
    np.testing.assert_allclose(second[0], 4 * np.histogram(times, 6, (2, 3.5))[0])
    assert not spike_rates([[1.001]], sigma=0.1, intervals=(0, 1)).to_numpy().any()


def test_a_steady_rate_does_not_sag_at_the_ends():
    np.testing.assert_allclose(spike_rates([np.arange(0.0005, 1, 0.001)], sigma=0.2), 1000, rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([0.1, 0.2], {}, "one array of times"),
        ([[0.1, np.nan]], {}, "unit 0"),
        ([[], []], {}, "no spikes"),
        ([[0.1]], {"bin_size": 0}, "bin_size"),
        ([[0.1]], {"intervals": [(0, 1), (3, 2)]}, "Interval 1"),
        ([[0.1]], {"intervals": [(0, 1), (2, 2.01)]}, "Interval 1 is shorter"),
        ([[0, 1e13]], {}, "GB of memory.*bin_size"),
    ],
)
def test_bad_spike_input_is_named(times, options, message):
    with pytest.raises(ValueError, match=message):
        spike_rates(times, **options)


def test_the_default_kernel_finds_a_one_way_edge_and_not_its_reverse():
    rng = np.random.default_rng(0)
    trains = [rng.uniform(0, 600, 3000) for _ in range(4)]
    trains[1] = np.append(trains[1], trains[0][:600] + rng.exponential(0.03, 600))
    rates = spike_rates(trains)
    graph = to_networkx(
        bootstrap(LinearLinocs().fit(rates), rates, random_state=0),
        fdr=0.01,
        self_loops=False,
    )
    assert list(graph.edges) == [(0, 1)]


def write_session(path, describe_unit, trials=()):
    session = NWBFile("test", "test", datetime(2024, 1, 1, tzinfo=UTC))
    probe = session.create_device("probe")
    groups = [session.create_electrode_group(place, "shank", place, probe) for place in ("CA1", "V1")]
    for group in (0, 0, 1):
        session.add_electrode(group=groups[group], location=groups[group].location)
    if "brain_area" in describe_unit(0, groups):
        session.add_unit_column("brain_area", "where the unit is")
    for unit in range(2):
        session.add_unit(id=7 + unit, spike_times=np.arange(0.01, 4, 0.1), **describe_unit(unit, groups))
    for start, stop in trials:
        session.add_trial(start_time=start, stop_time=stop)
    with NWBHDF5IO(path, "w") as io:
        io.write(session)
    return path


@pytest.mark.parametrize(
    "describe_unit",
    [
        lambda unit, groups: {"electrodes": [[0, 1], [2]][unit]},
        lambda unit, groups: {"electrode_group": groups[unit]},
        lambda unit, groups: {"brain_area": groups[unit].name, "electrodes": [0]},
    ],
)
def test_regions_are_found_wherever_an_nwb_file_keeps_them(tmp_path, describe_unit):
    recording = read(write_session(tmp_path / "s.nwb", describe_unit), bin_size=0.1, sigma=0)
    assert recording.regions == {"7": "CA1", "8": "V1"}
    np.testing.assert_allclose(recording.X, np.full((40, 2), 10))


def test_an_nwb_file_is_cut_by_its_trials_and_unobserved_time_is_missing(tmp_path):
    observed = lambda unit, _: {"obs_intervals": [[0.0, 4.0 - 1.5 * unit]]}  # noqa: E731
    path = write_session(tmp_path / "s.nwb", observed, trials=[(0.0, 1.0), (2.0, 3.0)])
    assert [list(trial.count()) for trial in read(path, bin_size=0.1).X] == [[10, 10], [10, 5]]
    assert len(read(path, bin_size=0.1, trials=None).X) == 40
    with pytest.raises(ValueError, match=r"'stimuli'.*'trials'"):
        read(path, trials="stimuli")


def test_the_human_session_has_the_published_regions_and_spike_counts(recordings):
    folder = recordings / "human_mtl_zheng2022"
    recording, units = read(folder / "session.nwb"), pd.read_csv(folder / "units.csv")
    assert list(recording.regions.values()) == list(units.region)
    np.testing.assert_allclose(recording.X.sum() * recording.dt, units.n_spikes, rtol=1e-5)
