import networkx as nx
import numpy as np
import pandas as pd
import pytest

import linocs_adapters.ssm as ssm
from linocs_ssm import (
    DecomposedLinocs,
    LinearLinocs,
    TimeVaryingLinocs,
    bootstrap,
    collapse,
    synthetic,
    to_networkx,
)

import ssm as stock  # isort: skip  (the adapter makes the release importable)

NAMES = ["=A1", "$x$", "<b>", "a,b", "µV"]
REGIONS = ["R", "R", "S", "R", "S"]


def matrix(graph):
    return nx.to_numpy_array(graph, nodelist=list(graph)).T


@pytest.fixture(scope="module")
def system():
    return synthetic.sparse_network(3000, n_channels=5, n_edges=4, noise=0, random_state=0)


@pytest.fixture(scope="module")
def X(system):
    return pd.DataFrame(system.y, columns=NAMES)


@pytest.fixture(scope="module")
def model(X):
    return LinearLinocs(1, ridge=0, anchor="observed").fit(X)


@pytest.fixture(scope="module")
def statistics(model, X):
    return bootstrap(model, X, random_state=0)


def test_an_edge_runs_from_cause_to_effect():
    cause = np.random.default_rng(0).normal(size=200)
    X = pd.DataFrame({"cause": cause[1:], "effect": -2 * cause[:-1]})
    graph = to_networkx(LinearLinocs(1, ridge=0, anchor="observed").fit(X), threshold=1)
    assert list(graph.edges) == [("cause", "effect")]
    assert graph.edges["cause", "effect"] == pytest.approx({"weight": -2, "magnitude": 2, "sign": -1})


def test_a_graph_holds_the_whole_operator_in_channel_order(model):
    graph = to_networkx(model)
    assert list(graph) == NAMES
    np.testing.assert_array_equal(matrix(graph), model.A_)


def test_top_keeps_the_largest_of_the_edges_that_are_left(model, system):
    graph = to_networkx(model, top=4, self_loops=False)
    np.testing.assert_array_equal(matrix(graph) != 0, (system.A != 0) & ~np.eye(5, dtype=bool))


def test_fdr_keeps_the_true_edges_with_their_error_bars(statistics, system):
    graph = to_networkx(statistics, fdr=0.001)
    np.testing.assert_array_equal(matrix(graph) != 0, system.A != 0)
    for (source, target), edge in graph.edges.items():
        at = NAMES.index(target), NAMES.index(source)
        assert (edge["stderr"], edge["q"]) == (statistics.stderr[at], statistics.q_values[at])
        assert edge["lower"] < edge["weight"] < edge["upper"]


def test_with_scales_the_choice_of_edges_does_not_depend_on_units(model, X):
    rescaled = X * [1e-3, 1, 1e3, 1, 10]
    plain = to_networkx(model, top=8, scales=X.std())
    other = to_networkx(LinearLinocs(**model.get_params()).fit(rescaled), top=8, scales=rescaled.std())
    assert nx.get_edge_attributes(other, "standardized") == pytest.approx(
        nx.get_edge_attributes(plain, "standardized")
    )


def test_lags_and_inputs_become_edges():
    rng = np.random.default_rng(0)
    a, u = rng.normal(size=(2, 1000))
    X = pd.DataFrame({"a": a, "b": 0.8 * np.roll(a, 2) + 0.5 * u + rng.normal(0, 0.1, 1000)})
    U = pd.DataFrame({"a": u})  # an input may share a channel's name
    model = LinearLinocs(1, ridge=0, anchor="observed", lags=3).fit(X, inputs=U)
    graph = to_networkx(model, threshold=0.3, inputs=True)
    assert nx.get_edge_attributes(graph, "weight") == pytest.approx(
        {("a", "b"): 0.8, ("a (2)", "b"): 0.5}, abs=0.02
    )
    assert nx.get_edge_attributes(graph, "lag") == {("a", "b"): 2}
    assert graph.nodes["a (2)"]["kind"] == "input"
    np.testing.assert_array_equal(matrix(to_networkx(model, lag=3)), model.A_[:, 4:])

    statistics = bootstrap(model, X, inputs=U, random_state=0)
    tested = to_networkx(statistics)
    assert tested.edges["b", "a"]["p"] == pytest.approx(min(3 * statistics.p_values[0, 1::2].min(), 1))
    assert list(to_networkx(statistics, fdr=0.001).edges) == [("a", "b")]


@pytest.mark.parametrize(
    ("write", "read"), [(nx.write_graphml, nx.read_graphml), (nx.write_gexf, nx.read_gexf)]
)
def test_graph_files_read_back_equal(tmp_path, statistics, X, write, read):
    attributes = {"region": np.array(REGIONS), "depth": np.arange(5)}
    graph = to_networkx(statistics, scales=X.std(), node_attributes=attributes)
    write(graph, tmp_path / "graph")
    back = read(tmp_path / "graph")
    assert back.is_directed() and list(back) == NAMES and list(back.edges) == list(graph.edges)
    assert all(own.items() <= back.nodes[node].items() for node, own in graph.nodes.items())
    assert all(own.items() <= back.edges[edge].items() for edge, own in graph.edges.items())


def test_a_collapsed_edge_is_the_response_of_a_regions_mean(model):
    coarse = collapse(to_networkx(model, node_attributes={"region": REGIONS}))
    in_r = np.array(REGIONS) == "R"
    assert coarse.edges["R", "S"]["weight"] == pytest.approx((model.A_ @ in_r)[~in_r].mean())
    assert coarse.edges["R", "S"]["n_edges"] == 6
    assert nx.get_node_attributes(coarse, "n_channels") == {"R": 3, "S": 2}


@pytest.mark.parametrize("host", [stock, ssm])
@pytest.mark.parametrize("observations", ["ar", "independent_ar"])
def test_an_ssm_model_gives_a_graph_for_each_state(host, observations):
    model = host.HMM(3, 2, observations=observations)
    graphs = to_networkx(model, names=["x", "y"])
    np.testing.assert_array_equal(list(map(matrix, graphs)), model.observations.As)
    assert list(graphs[2]) == ["x", "y"]


def test_the_observed_graph_moves_the_channels_as_the_latent_one_moves_the_state():
    model = stock.SLDS(5, 2, 2, emissions="gaussian")
    C, state = model.emissions.Cs[0], np.array([1.0, -2.0])
    for latent, observed in zip(to_networkx(model), to_networkx(model, space="observed"), strict=True):
        np.testing.assert_allclose(matrix(observed) @ C @ state, C @ matrix(latent) @ state)


def test_a_latent_dlds_gives_its_basis_or_a_step():
    model = ssm.DLDS(3, 2, 2, dynamics_kwargs={"horizon": 2, "smoothness": 10})
    with pytest.raises(ValueError, match="no operators"):
        to_networkx(model)
    np.random.seed(0)
    model.fit(synthetic.pseudo_switching(150, noise=0.1, random_state=0).y, num_iters=1, verbose=0)
    np.testing.assert_allclose(list(map(matrix, to_networkx(model))), model.basis_)
    np.testing.assert_allclose(matrix(to_networkx(model, step=9)), model.A_[0][9])
    assert [len(graph) for graph in to_networkx(model, space="observed")] == [3, 3]


def test_operators_that_change_give_a_step_a_span_or_the_basis():
    y = synthetic.pseudo_switching(200, noise=0.1, random_state=0).y
    varying = TimeVaryingLinocs(horizon=2, smoothness=10).fit([y[:120], y[:80]])
    np.testing.assert_allclose(matrix(to_networkx(varying)), np.vstack(varying.A_).mean(0))
    np.testing.assert_allclose(matrix(to_networkx(varying, step=7, trial=1)), varying.A_[1][7])
    with pytest.raises(ValueError, match="0 to 78"):
        to_networkx(varying, step=79, trial=1)
    decomposed = DecomposedLinocs(2, horizon=2, smoothness=10, random_state=0).fit(y)
    np.testing.assert_allclose(list(map(matrix, to_networkx(decomposed))), decomposed.basis_)
    np.testing.assert_allclose(matrix(to_networkx(decomposed, step=(5, 50))), decomposed.A_[5:50].mean(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 0.05}, "bootstrap"),
        ({"fdr": 5}, "at most 1"),
        ({"lag": 2}, "lags=1"),
        ({"step": 3}, "time-varying"),
        ({"names": ["a"]}, "5 nodes"),
        ({"space": "observd"}, "Did you mean 'observed'"),
        ({"node_attributes": {"region": {"=A1": "R"}}}, r"no value for '\$x\$'"),
    ],
)
def test_a_wrong_option_is_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        to_networkx(model, **options)


def test_what_has_no_graph_is_refused(model):
    with pytest.raises(ValueError, match="no operators"):
        to_networkx(stock.HMM(2, 2, observations="gaussian"))
    with pytest.raises(ValueError, match="not fitted"):
        to_networkx(LinearLinocs())
    with pytest.raises(ValueError, match="no 'region'"):
        collapse(to_networkx(model))
