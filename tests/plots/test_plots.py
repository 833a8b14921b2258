import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.patches import ArrowStyle
from matplotlib.text import Text
from scipy.stats import norm

from linocs_ssm import LinearLinocs, SwitchingLinocs, TimeVaryingLinocs, plots, synthetic, to_networkx

NAMES = [r"$\oops$", "_hidden", "<b>"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def X():
    return pd.DataFrame(
        synthetic.sparse_network(300, n_channels=3, n_edges=3, random_state=0).y, columns=NAMES
    )


@pytest.fixture(scope="module")
def model(X):
    return LinearLinocs().fit(X)


def drawn_text(ax):
    ax.figure.canvas.draw()  # typesetting $\oops$ would raise here
    return [text.get_text() for text in ax.findobj(Text)]


def test_the_network_has_an_arrow_for_each_edge_with_its_sign_as_colour(model):
    graph = to_networkx(model, node_attributes={"region": ["_left", "_left", r"$\oops$ side"]})
    given = pyplot.subplots()[1]
    assert plots.network(graph, ax=given) is given
    assert {*NAMES, "_left", r"$\oops$ side"} <= set(drawn_text(given))
    warm = [red > blue for red, _, blue, _ in (arrow.get_edgecolor() for arrow in given.patches)]
    assert sorted(warm) == sorted(model.A_[~np.eye(3, dtype=bool)] > 0)
    assert "2 largest of 6 edges" in drawn_text(plots.network(graph, top=2))


def test_an_undirected_graph_is_drawn_without_arrowheads_and_as_a_symmetric_matrix():
    graph = nx.Graph([("a", "b", {"weight": -0.5})])
    assert "opposed" in drawn_text(ax := plots.network(graph))
    assert isinstance(ax.patches[0].get_arrowstyle(), ArrowStyle.Curve)
    np.testing.assert_array_equal(plots.operator(graph).images[0].get_array(), [[0, -0.5], [-0.5, 0]])


def test_the_heat_map_is_the_operator_with_zero_at_the_middle_of_its_scale(model):
    for ax in (
        plots.operator(model),
        plots.operator(to_networkx(model)),
        plots.operator(model.A_, names=NAMES),
    ):
        np.testing.assert_array_equal(ax.images[0].get_array(), model.A_)
        assert ax.images[0].norm(0) == 0.5
        assert set(NAMES) <= set(drawn_text(ax))


def test_the_spectrum_of_a_rotation_is_on_the_circle_at_its_angle():
    turn = np.exp(0.3j * np.arange(100))
    model = LinearLinocs(1, ridge=0, anchor="observed").fit(np.column_stack([turn.real, turn.imag]))
    x, y = plots.spectrum(model).lines[0].get_data()
    np.testing.assert_allclose([x, abs(y)], [[np.cos(0.3)] * 2, [np.sin(0.3)] * 2], atol=1e-6)


def test_scores_are_drawn_beside_least_squares(model):
    lines = plots.scores(model).lines
    np.testing.assert_array_equal(lines[0].get_ydata(), model.heldout_["model"])
    np.testing.assert_array_equal(lines[1].get_ydata(), model.heldout_["least_squares"])


def test_the_free_run_starts_at_the_first_whole_row(model, X):
    gappy = X.copy()
    gappy.iloc[0, 1] = np.nan
    ax = plots.free_run(model, gappy, steps=20, channels=NAMES[:1])
    data, run = (line.get_ydata() for line in ax.lines)
    to_picture = np.polyfit(X.iloc[1:22, 0], data, 1)
    np.testing.assert_allclose(run[1:], np.polyval(to_picture, model.simulate(X.iloc[1], 20)[:, 0]))
    assert NAMES[0] in drawn_text(ax)
    band = ax.collections[0].get_paths()[0].vertices
    width = np.ptp(band[band[:, 0] == 21, 1]) / to_picture[0]  # by then the start is all but forgotten
    assert width == pytest.approx(2 * norm.ppf(0.95) * X.iloc[:, 0].std(), rel=0.15)


def test_forecasts_follow_each_other_within_their_90_percent_bands(model, X):
    ax = plots.forecast(model, X[:100], steps=30, channels=NAMES[:1])
    data, *runs = (line for line in ax.lines if line.get_linestyle() == "-")
    assert [run.get_xdata()[0] for run in runs] == [10, 40, 70] and NAMES[0] in drawn_text(ax)
    to_picture = np.polyfit(X.iloc[:100, 0], data.get_ydata(), 1)
    mean, std = (part.iloc[:, 0] for part in model.forecast(X[:70], 30, return_std=True))
    np.testing.assert_allclose(runs[-1].get_ydata(), np.polyval(to_picture, mean))
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.polyval(to_picture, mean + norm.ppf(0.95) * std).max(), abs=1e-3)
    with pytest.raises(ValueError, match="too few rows"):
        plots.forecast(model, X[:20], steps=30)


def test_the_bands_of_each_state_cover_its_rows():
    model = SwitchingLinocs(2, horizon=1, n_restarts=1).fit(synthetic.switching(300, random_state=0).y)
    widths = [
        sum(path.get_extents().width for path in band.get_paths()) for band in plots.states(model).collections
    ]
    assert widths == list(np.bincount(model.states_))


def test_a_varying_model_shows_the_weight_that_changes_most_first(X):
    model = TimeVaryingLinocs(horizon=2, smoothness=10).fit(X)
    target, source = np.unravel_index(model.A_.std(0).argmax(), (3, 3))
    ax = plots.coefficients(model)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), model.A_[:, target, source])
    assert f"{NAMES[source]} → {NAMES[target]}" in drawn_text(ax)


@pytest.mark.parametrize("plot", [plots.states, plots.coefficients, plots.network])
def test_a_plot_that_does_not_suit_the_model_says_so(model, plot):
    with pytest.raises(ValueError, match="LinearLinocs"):
        plot(model)
