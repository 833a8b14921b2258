import pickle
from dataclasses import replace
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from linocs_ssm import infer_network, load, plots, synthetic, to_networkx
from linocs_ssm.networks.flaws import visible_flaws

D, T = 6, 1500
OFF = ~np.eye(D, dtype=bool)
A = 0.6 * np.eye(D)
A[[1, 2, 4, 0], [0, 1, 3, 5]] = 0.25, -0.25, 0.2, 0.2
EDGES = (A != 0) & OFF
LOADING = np.array([1, 0.8, -0.7, 0.9, 0.6, -1])
WORDS = {"shared noise": "shared noise", "driver": "unrecorded", "outliers": "outliers", "cycle": "period"}
WORDS |= {"artefacts": "outliers", "drift": "drift", "baselines": "baseline", "evoked": "evoked"}
WORDS |= {"slow driver": "unrecorded"}


def run(kicks, *operators):
    x = kicks.copy()
    for t in range(len(operators), len(x)):
        x[t] += sum(own @ x[t - lag] for lag, own in enumerate(operators, 1))
    return x


def record(*flaws, seed=0, n_rows=T):
    rng, t = np.random.default_rng(seed), np.arange(n_rows)[:, None]
    kicks, noise, common = (
        rng.normal(size=(n_rows, D)),
        rng.normal(size=(n_rows, D)),
        rng.normal(size=(n_rows, 2)),
    )
    if "driver" in flaws:
        kicks += signal.lfilter([0.4], [1, -0.9], common[:, :1], axis=0) * LOADING
    if "slow driver" in flaws:
        kicks += signal.lfilter([0.08], [1, -0.98], common[:, :1], axis=0) * LOADING
    added = {
        "evoked": 4 * LOADING * np.exp(-(((t % 50 - 15 - np.arange(D)) / 4) ** 2)),
        "shared noise": common[:, 1:] * LOADING,
        "outliers": (rng.random(noise.shape) < 0.005) * 20,
        "artefacts": (t % 300 > 295) * 12 * LOADING,
        "cycle": 2 * np.sin(t / 3 + np.arange(D)),
        "drift": 8 * np.exp(-2 * t / n_rows) * LOADING,
        "baselines": 3 * rng.normal(size=(30, D))[t[:, 0] * 30 // n_rows],
    }
    y = run(kicks, A) + 0.4 * noise + sum(added.get(flaw, 0) for flaw in flaws)
    return np.array_split(y, 30) if {"baselines", "evoked"} & set(flaws) else y


@cache
def network_with(*flaws):
    return infer_network(record(*flaws))


def reported(network):
    return (network.q_values <= 0.01) & OFF


@pytest.mark.parametrize(
    "flaws", [(), *((flaw,) for flaw in WORDS), ("shared noise", "outliers", "cycle", "drift")], ids="+".join
)
def test_the_edges_are_found_and_the_summary_names_the_flaws_that_are_there(flaws):
    network = network_with(*flaws)
    np.testing.assert_array_equal(reported(network), EDGES)
    assert abs(network.model.A_ - A).max() < 0.13
    text = network.summary().lower()
    assert {word for word in WORDS.values() if word in text} == {WORDS[flaw] for flaw in flaws}
    if flaws != ("slow driver",):  # only the fit shows that one
        assert bool(visible_flaws(X if isinstance(X := record(*flaws), list) else [X])) == bool(flaws)
    assert not network.cross_checked


def test_the_result_holds_the_loadings_and_the_flagged_cells():
    shared = network_with("shared noise").shared_noise[:, 0]
    np.testing.assert_allclose(shared, LOADING, atol=0.15)
    assert network_with("driver").driver_memory == pytest.approx([0.9], abs=0.06)
    np.testing.assert_array_equal(network_with("outliers").outliers[2:], (record("outliers") != record())[2:])


@pytest.mark.parametrize("case", ["plain", "shared noise", "gaps", "short trials", "bursts", "smoothed"])
def test_p_values_are_uniform_where_there_is_no_edge(case):
    p = []
    for seed in range(8):
        rng, y = np.random.default_rng(seed), record(case, seed=seed, n_rows=600)
        if case == "gaps":
            y[rng.random(y.shape) < 0.1] = np.nan
        if case == "bursts":
            y = run(rng.normal(size=y.shape) * np.repeat(rng.lognormal(0, 0.6, (20, 1)), 30, axis=0), A)
        if case == "smoothed":  # more than the one lag can describe
            y = signal.lfilter([1, 2, 2, 1], [1], rng.normal(size=y.shape), axis=0)
        X = y.reshape(-1, 6, D) if case == "short trials" else y
        fixed = {"shared_noise": int(case == "shared noise"), "drivers": 0, "lags": 1, "outliers": False}
        p.extend(
            infer_network(X, **{} if case == "plain" else fixed | {"detrend": None}).p_values[OFF & ~EDGES]
        )
    assert stats.kstest(p, "uniform").pvalue > 0.01
    assert np.mean(np.array(p) < 0.05) < 0.09


def test_an_average_reference_makes_no_edges():
    with pytest.warns(UserWarning, match="linear combinations"):
        network = infer_network(record() - record().mean(1, keepdims=True))
    assert "average reference" in network.summary()
    np.testing.assert_array_equal(reported(network), EDGES)


def test_short_trials_lose_their_baselines_only_if_they_have_them():
    trials = record().reshape(-1, 15, D)
    assert not infer_network(trials).trend
    network = infer_network(trials + 3 * np.random.default_rng(0).normal(size=(len(trials), 1, D)))
    assert network.trend.baselines
    np.testing.assert_array_equal(reported(network), EDGES)


def test_where_the_model_misfits_no_edge_has_more_evidence_than_a_plain_regression_gives_it():
    y = signal.lfilter([1], [1, -0.3, 0.5], run(np.random.default_rng(0).normal(size=(T, D)), A), axis=0)
    y += np.random.default_rng(1).normal(size=(T, 1)) * LOADING
    network = infer_network(y, lags=1, shared_noise=1, drivers=0, same_step=False)
    plain = infer_network(y, lags=1, shared_noise=0, drivers=0, same_step=False, channel_noise=False)
    assert network.cross_checked and "plain regression" in network.summary() and not plain.cross_checked
    assert (abs(network.z) <= np.maximum(abs(plain.z), 1) + 1e-6).all()


def test_a_slow_input_keeps_its_weight_when_a_drift_is_removed():
    rng, B = np.random.default_rng(0), np.array([0.5, 0, 0, 0.3, 0, 0])
    u = signal.lfilter([0.2], [1, -0.99], rng.normal(size=T))
    y = run(rng.normal(size=(T, D)) + np.outer(u, B), A) + np.outer(np.linspace(0, 20, T), LOADING)
    network = infer_network(y, u, detrend="drift")
    assert (abs(network.inputs.estimate[:, 0] - B) < 3 * network.inputs.stderr[:, 0]).all()
    np.testing.assert_array_equal(reported(network), EDGES)


def test_a_delayed_edge_gets_its_lag():
    late = np.zeros((D, D))
    late[3, 2] = 0.25
    network = infer_network(run(np.random.default_rng(0).normal(size=(T, D)), A, 0 * A, late))
    np.testing.assert_array_equal(reported(network), EDGES | (late != 0))
    assert network.lags == to_networkx(network, fdr=0.01).edges[2, 3]["lag"] == 3
    assert (2, 3) not in to_networkx(network, fdr=0.01, lag=1).edges


def test_without_noise_and_sparsity_the_errors_are_those_of_least_squares():
    y = synthetic.sparse_network(800, n_channels=2, n_edges=2, noise=0, random_state=0).y
    network = infer_network(y, lags=1, channel_noise=False, same_step=False, detrend=None)
    past, now = np.column_stack([y[2:-1], np.ones(797)]), y[3:]
    weights, squares = np.linalg.lstsq(past, now, rcond=None)[:2]
    stderr = np.sqrt(np.outer(squares / 794, np.linalg.inv(past.T @ past).diagonal()[:2]))
    np.testing.assert_allclose(network.estimate, weights[:2].T, atol=1e-3)
    np.testing.assert_allclose(network.stderr, stderr, rtol=0.02)


def test_an_input_gets_edges_with_error_bars_and_explains_what_it_drives():
    rng, B = np.random.default_rng(0), np.array([0.5, 0, 0, 0.3, 0, 0])
    u = signal.lfilter([1], [1, -0.8], rng.normal(size=T))
    y = run(rng.normal(size=(T, D)) + np.outer(u, B), A)
    network = infer_network(y, pd.DataFrame({"light": 10 * u}))
    graph = to_networkx(network, fdr=0.01, inputs=True, self_loops=False)
    assert set(graph.successors("light")) == {0, 3}
    assert graph.edges["light", 0]["lower"] < 0.05 < graph.edges["light", 0]["upper"]
    np.testing.assert_array_equal(reported(network), EDGES)


def test_support_holds_edges_at_zero_and_leaves_them_untested():
    support = np.tril(np.ones((D, D), bool))
    network = infer_network(record(), support=support)
    assert (network.model.A_[~support] == 0).all() and (network.q_values[~support] == 1).all()
    assert (reported(network) >= EDGES & support).all()


def test_links_within_a_step_are_an_undirected_graph_and_the_summary_doubts_the_sampling():
    kicks = np.random.default_rng(0).normal(size=(T, D))
    kicks[:, 1] += 0.75 * kicks[:, 0]
    network = infer_network(run(kicks, 0.5 * np.eye(D)))
    links = to_networkx(network, fdr=0.01, same_step=True)
    assert type(links) is nx.Graph and list(links.edges) == [(0, 1)]
    assert links.edges[0, 1]["weight"] == pytest.approx(0.6, abs=0.05)
    assert "too slow" in network.summary() and "too slow" not in network_with().summary()
    assert not reported(network).any() and "No edge is supported" in network.summary()
    titles = [ax.get_title() for ax in plots.findings(network).axes]
    assert titles[:2] == ["No edge is supported", "Within one step: 1 link"]


@pytest.mark.parametrize(("share", "said", "drawn"), [(0.002, "under 1%", False), (0.2, "20%", True)])
def test_noise_too_slight_to_see_gets_no_empty_panel(share, said, drawn):
    network = replace(network_with(), removed={"channel noise": np.full(D, share)})
    assert f"noise, {said} of" in network.summary()
    assert ("What was allowed for" in [ax.get_title() for ax in plots.findings(network).axes]) is drawn


def test_each_allowance_can_be_switched_off():
    off = {"channel_noise": False, "shared_noise": 0, "drivers": 0, "outliers": False, "detrend": None}
    network = infer_network(record("shared noise", "outliers", "cycle"), lags=1, **off)
    assert not network.removed and not network.outliers.any() and not network.trend


def test_the_evidence_does_not_depend_on_units_order_or_dead_channels():
    order, units = [3, 0, 5, 1, 4, 2], 10.0 ** np.arange(-6, 12, 3)
    with pytest.warns(UserWarning, match="constant"):
        network = infer_network(np.column_stack([(record()[:, order] + 100) * units, np.ones(T)]))
    np.testing.assert_allclose(network.z[:D, :D], network_with().z[np.ix_(order, order)], atol=0.02)
    assert (network.p_values[D] == 1).all() and (network.p_values[:, D] == 1).all()


def test_rare_events_are_not_taken_for_outliers():
    assert not infer_network(np.random.default_rng(0).poisson(0.02, (T, 4))).outliers.any()


def test_a_few_coincident_spikes_show_an_edge_and_chance_ones_do_not():
    rng = np.random.default_rng(0)
    spikes = rng.poisson(0.005, (30_000, D))
    spikes[np.flatnonzero(spikes[:-1, 0])[:9] + 1, 1] += 1  # where chance gives 0.75
    assert np.argwhere(reported(infer_network(spikes))).tolist() == [[1, 0]]


def test_the_model_forecasts_with_the_cycle_put_back():
    y = record("cycle", n_rows=T + 200)
    mean = infer_network(y[:T]).model.forecast(y[:T], 200)
    assert np.mean((mean - y[T:]) ** 2) < 0.65 * y.var(0).mean()


def test_a_network_saves_loads_and_pickles(tmp_path):
    network = network_with("shared noise", "outliers", "cycle", "drift")
    network.save(tmp_path / "network.npz")
    for copy in (load(tmp_path / "network.npz"), pickle.loads(pickle.dumps(network))):
        assert copy.summary() == network.summary()
        assert nx.utils.graphs_equal(to_networkx(copy, fdr=0.05), to_networkx(network, fdr=0.05))
        np.testing.assert_array_equal(copy.model.predict(record()), network.model.predict(record()))


@pytest.mark.parametrize(
    ("X", "options", "cause"),
    [
        (np.zeros((20, 1001)), {}, "up to 1,000 channels"),
        (record()[:8], {}, "needs at least 10"),
        (record(), {"drivers": 6}, "fewer than the 6 channels"),
        (record(), {"drivers": -1}, "drivers=-1"),
        (record(), {"same_step": "yes"}, "same_step='yes'"),
        (record(), {"evoked": True}, "at least 5 trials"),
        (record(), {"lags": 0}, "lags=0"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(X, options, cause):
    with pytest.raises(ValueError, match=cause):
        infer_network(X, **options)
