import numpy as np
import pytest
from scipy import stats

from linocs_ssm import (
    SwitchingLinocs,
    compare_networks,
    infer_network,
    infer_state_networks,
    load,
    to_networkx,
)

D, T = 4, 3000
A = np.array([0.6 * np.eye(D)] * 2)
A[:, 1, 0], A[0, 3, 2] = 0.25, 0.3
STATES = np.arange(T) // 100 % 2
QUICK = {"lags": 1, "drivers": 0, "shared_noise": 0, "detrend": None}


def record(seed=0, operators=A, n_rows=T):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_rows, D))
    for t in range(1, n_rows):
        x[t] += operators[STATES[t]] @ x[t - 1]
    return x + 0.4 * rng.normal(size=x.shape)


@pytest.fixture(scope="module")
def networks():
    return infer_state_networks(record(), np.array(["rest", "task"])[STATES])


def edges(result):
    return list(to_networkx(result, fdr=0.01, self_loops=False).edges)


def test_each_state_has_its_own_edges_and_only_the_one_that_changes_differs(networks, tmp_path):
    assert edges(networks["rest"]) == [(0, 1), (2, 3)] and edges(networks["task"]) == [(0, 1)]
    compare_networks(networks["rest"], networks["task"]).save(tmp_path / "difference.npz")
    difference = load(tmp_path / "difference.npz")
    assert edges(difference) == [(2, 3)] and "2 -> 3" in difference.summary()
    assert abs(difference.estimate[3, 2] - 0.3) < 2.5 * difference.stderr[3, 2]


def test_labels_and_probabilities_say_the_same(networks):
    np.testing.assert_allclose(infer_state_networks(record(), np.eye(2)[STATES])[1].z, networks["task"].z)


def test_a_switching_model_gives_the_states():
    operators = A.copy()
    operators[:, 3, 2] = 0.4, -0.4
    y = record(operators=operators)
    found = infer_state_networks(y, SwitchingLinocs(n_states=2, horizon=1, random_state=0).fit(y), **QUICK)
    assert edges(found[0]) == edges(found[1]) == [(0, 1), (2, 3)]
    assert edges(compare_networks(found[0], found[1])) == [(2, 3)]


def test_a_row_counts_by_its_probability():
    y, options = record(operators=A[[0, 0]]), {"channel_noise": False, **QUICK}
    half = infer_state_networks(y, np.full((T, 2), 0.5), **options)[0]
    assert half.stderr[1, 0] == pytest.approx(np.sqrt(2) * infer_network(y, **options).stderr[1, 0], rel=0.03)


def test_a_label_for_each_trial_names_its_condition():
    found = infer_state_networks(record().reshape(30, 100, D), [5, 7] * 15, **QUICK)
    assert edges(compare_networks(found[5], found[7])) == [(2, 3)]


def test_p_values_are_uniform_where_nothing_differs():
    p = []
    for seed in range(10):
        found = infer_state_networks(
            record(seed, A[[0, 0]], 1200), STATES[:1200], channel_noise=True, **QUICK
        )
        p.extend(compare_networks(found[0], found[1]).p_values.ravel())
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_a_rare_state_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="left out: 1"):
        assert list(infer_state_networks(record(n_rows=300), np.arange(300) // 295, **QUICK)) == [0]


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        (STATES[:-1], "for each row"),
        (np.ones((T, 2)), "more than 1"),
        (np.linspace(0, 1, T), "different labels"),
    ],
)
def test_states_that_do_not_fit_are_refused(states, cause):
    with pytest.raises(ValueError, match=cause):
        infer_state_networks(record(), states)


def test_networks_that_cannot_be_compared_are_refused(networks):
    y = record(n_rows=200)
    for other, cause in ((infer_network(y, lags=2), "lags=2"), (infer_network(y[:, :2]), "same channels")):
        with pytest.raises(ValueError, match=cause):
            compare_networks(networks["rest"], other)
