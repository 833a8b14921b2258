import json
import shlex
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from linocs_ssm import LinearLinocs, load, synthetic
from linocs_ssm.cli import commands, main, results
from linocs_ssm.cli.parser import build_parser

NAMES = ["=A1", r"$\x$", "<b>", "a,b", "µV"]
SYSTEM = synthetic.sparse_network(2000, n_channels=5, n_edges=4, noise=0, random_state=0)
TABLE = pd.DataFrame(SYSTEM.y, pd.Index(np.arange(2000) / 2, name="time"), NAMES)
LEAST_SQUARES = "--horizon 1 --ridge 0 --anchor observed"


@pytest.fixture
def linocs(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds x.csv. Gives what it printed."""
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("x.csv")

    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


@pytest.fixture
def no_picture(monkeypatch):
    """The picture is most of a small run's time."""
    from matplotlib.figure import Figure

    monkeypatch.setattr(results, "overview", lambda *_: Figure(figsize=(0.1, 0.1)))


def edges_in(path):
    return {
        (row.source.lstrip("'"), row.target.lstrip("'")): row.weight for row in pd.read_csv(path).itertuples()
    }


def test_fit_writes_one_network_in_every_form_and_says_what_it_did(linocs, tmp_path):
    printed = linocs("fit x.csv --fdr 0.001 --no-self-loops --gexf --out out").out
    assert all(words in printed for words in ("'time' is the time axis", "least squares", "4 edges"))
    A = load("out/model.npz").A_
    expected = {(NAMES[j], NAMES[i]): A[i, j] for i, j in np.argwhere(SYSTEM.A) if i != j}
    assert edges_in("out/edges.csv") == pytest.approx(expected)
    for graph in (nx.read_graphml("out/graph-0.graphml"), nx.read_gexf("out/graph-0.gexf")):
        assert list(graph) == NAMES
        assert nx.get_edge_attributes(graph, "weight") == expected
    table = pd.read_csv("out/edges.csv")
    assert list(table)[:4] == ["graph", "source", "target", "weight"]
    assert "'=A1" in {*table.source, *table.target}  # a spreadsheet does not run it
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert sorted(summary["files"]) == sorted(path.name for path in (tmp_path / "out").iterdir())
    assert (summary["channels"], summary["dt"]) == (NAMES, 0.5)
    assert imread("out/overview.png").std() > 0.05


@pytest.mark.parametrize(
    ("options", "n_graphs"),
    [
        ("switching --states 2 --n-restarts 1", 2),
        ("decomposed --states 2 --smoothness 10 --n-restarts 1", 2),
        ("varying --smoothness 10", 1),
    ],
)
def test_every_model_is_fitted_drawn_and_predicts(linocs, tmp_path, options, n_graphs):
    pd.DataFrame(synthetic.switching(300, noise=0.1, random_state=0).y, columns=[*"xyz"]).to_csv("s.csv")
    assert "lacks a plot" not in linocs(f"fit s.csv --model {options} --horizon 3 --out out").err
    assert (
        len(list(tmp_path.glob("out/graph-*.graphml")))
        == pd.read_csv("out/edges.csv").graph.nunique()
        == n_graphs
    )
    linocs("predict out/model.npz s.csv --out p.csv")
    assert np.corrcoef(pd.read_csv("p.csv").x[1:], pd.read_csv("s.csv").x[1:])[0, 1] > 0.9


@pytest.mark.usefixtures("no_picture")
class TestOptions:
    def test_channels_inputs_and_lags_reach_the_estimator(self, linocs):
        linocs(f"fit x.csv --channels µV a,b --inputs '<b>,=A1' --lags 2 {LEAST_SQUARES} --out out")
        model, inputs = load("out/model.npz"), TABLE[["<b>", "=A1"]]
        direct = LinearLinocs(1, ridge=0, anchor="observed", lags=2).fit(TABLE[["µV", "a,b"]], inputs=inputs)
        np.testing.assert_allclose(model.A_, direct.A_)
        assert edges_in("out/edges.csv")["<b>", "a,b"] == pytest.approx(direct.B_[1, 0])
        linocs("predict out/model.npz x.csv --forecast 5 --out p.csv")
        expected = direct.forecast(TABLE[["µV", "a,b"]].iloc[:-5], 5, inputs=inputs)
        np.testing.assert_allclose(pd.read_csv("p.csv"), np.column_stack([TABLE.index[-5:], expected]))
        planned = TABLE.copy()
        planned.iloc[-5:, 3:] = np.nan
        planned.to_csv("planned.csv")
        linocs("predict out/model.npz planned.csv --forecast 5 --out p.csv")
        np.testing.assert_allclose(pd.read_csv("p.csv", index_col=0), expected)

    def test_predict_matches_columns_by_name_and_keeps_trials_and_times(self, linocs):
        linocs(f"fit x.csv {LEAST_SQUARES} --out out")
        TABLE.iloc[:50, ::-1].to_csv("turned.csv")
        model = load("out/model.npz")
        assert (
            "R² 2 steps ahead" in linocs("predict out/model.npz x.csv turned.csv --steps 2 --out p.csv").out
        )
        second = pd.read_csv("p.csv", index_col=["trial", "time"]).loc[1]
        np.testing.assert_array_equal(second.index, TABLE.index[:50])
        np.testing.assert_allclose(
            second.iloc[2:], (SYSTEM.y[:48] @ model.A_.T + model.b_) @ model.A_.T + model.b_
        )
        assert len(linocs("predict out/model.npz x.csv --forecast 3").out.splitlines()) == 4

    def test_predict_and_graph_read_files_as_fit_did(self, linocs):
        table = (
            TABLE[:200].reset_index(drop=True).assign(k=[*range(100)] * 2, part=np.arange(200) // 100, junk=1)
        )
        table.mask(table == table.iloc[9, 0], -1e3).T.to_csv("t.csv", header=False)
        flags = "--transpose --trials part --time k --exclude junk --missing -1000"
        linocs(f"fit t.csv {flags} {LEAST_SQUARES} --out out")
        linocs("predict out/model.npz t.csv --out p.csv")
        predicted = pd.read_csv("p.csv", index_col=["trial", "k"])
        assert list(predicted.index[predicted["µV"].isna()]) == [(0, 0), (1, 0)]
        assert abs(predicted).max(axis=None) < 20
        assert "labels 2 trials" in linocs("graph out/model.npz t.csv --out again").out
        assert "time step of 1" in linocs("predict out/model.npz x.csv --no-transpose --out p.csv").err

    def test_a_forecast_carries_on_the_dates_and_has_intervals(self, linocs):
        months = pd.date_range("1900", periods=503, freq="MS", name="month")
        TABLE[:500].set_axis(months[:500])[::-1].to_csv("d.csv")
        linocs("fit d.csv --horizon 2 --out out")
        linocs("predict out/model.npz d.csv --forecast 3 --out p.csv")
        assert list(pd.read_csv("p.csv").month) == list(months[500:].astype(str))
        linocs("predict out/model.npz x.csv --interval 0.8 --out p.csv")
        bounds = pd.read_csv("p.csv")
        assert TABLE["µV"].between(
            bounds["µV_lower"].values, bounds["µV_upper"].values
        ).mean() == pytest.approx(0.8, abs=0.05)

    def test_graph_chooses_edges_again_from_a_saved_model(self, linocs):
        LinearLinocs(1, ridge=0, anchor="observed").fit(TABLE).save("m.npz")
        assert "no error bars" in linocs("graph m.npz --fdr 0.001 --out a", status=2).err
        linocs("graph m.npz x.csv --fdr 0.001 --out a")
        assert len(edges_in("a/edges.csv")) == np.count_nonzero(SYSTEM.A)
        linocs("graph a/model.npz --fdr 0.001 --no-self-loops --top 3 --out a")
        assert len(edges_in("a/edges.csv")) == 3

    def test_a_saved_network_predicts_and_gives_its_edges_again(self, linocs, tmp_path):
        TABLE.assign(part=np.arange(2000) // 1000).to_csv("t.csv")
        linocs("network t.csv --trials part --lags 1 --fdr 0.001 --out out")
        assert len(edges_in("out/edges.csv")) == 4
        linocs("predict out/network.npz t.csv --interval --out p.csv")
        assert pd.read_csv("p.csv")["µV_upper"].isna().sum() == 2
        linocs("graph out/network.npz --top 2 --gexf --out out")
        assert len(edges_in("out/edges.csv")) == 2 and (tmp_path / "out/same-step.gexf").exists()

    def test_arrays_of_other_names_may_stand_for_the_fitted_ones(self, linocs):
        y, u = SYSTEM.y[:, :3], SYSTEM.y[:, 3:]
        np.savez("a.npz", y=y[:1500], u=u[:1500], y_test=y[1500:], u_test=u[1500:])
        linocs(f"fit a.npz --variable y --inputs u {LEAST_SQUARES} --out out")
        model = load("out/model.npz")
        for flags, rows in (("", slice(1500)), ("--variable y_test --inputs u_test", slice(1500, None))):
            printed = linocs(f"predict out/model.npz a.npz {flags} --out p.csv").out
            np.testing.assert_allclose(
                pd.read_csv("p.csv", index_col=0), model.predict(y[rows], inputs=u[rows])
            )
        assert "u_test_0, u_test_1 stand for the model's u_0, u_1" in printed

    def test_a_bootstrap_on_flawed_data_points_to_the_network_command(self, linocs):
        TABLE[:500].add(3 * np.random.default_rng(0).normal(size=500), axis=0).to_csv("flawed.csv")
        assert (
            "linocs network"
            in linocs(f"fit flawed.csv {LEAST_SQUARES} --fdr 0.05 --resamples 10 --out out").err
        )

    def test_a_huge_graph_is_cut_with_a_warning_unless_top_is_given(self, linocs, monkeypatch):
        monkeypatch.setattr(commands, "MOST_EDGES", 6)
        assert "6 largest edges" in linocs(f"fit x.csv {LEAST_SQUARES} --out out").err
        assert not linocs("graph out/model.npz --top 25 --out all").err
        assert [len(edges_in(f"{folder}/edges.csv")) for folder in ("out", "all")] == [6, 25]

    def test_regions_get_their_own_fits(self, linocs, tmp_path):
        pd.Series([*"RRSRS"], NAMES).to_csv("regions.csv")
        linocs(f"fit x.csv --regions regions.csv {LEAST_SQUARES} --fdr 1 --out out")
        assert nx.read_graphml("out/graph-0.graphml").nodes["<b>"]["region"] == "S"
        means = np.column_stack([SYSTEM.y[:, [0, 1, 3]].mean(1), SYSTEM.y[:, [2, 4]].mean(1)])
        for name, y in (("between-regions", means), ("within-region-1", SYSTEM.y[:, [2, 4]])):
            graph = nx.read_graphml(f"out/{name}.graphml")
            np.testing.assert_allclose(nx.to_numpy_array(graph).T, synthetic.least_squares(y)[0], atol=1e-6)
        linocs(f"fit x.csv {LEAST_SQUARES} --out out")
        assert not list(tmp_path.glob("out/*region*"))

    def test_hares_raise_lynx_and_lynx_lower_hares(self, linocs, recordings):
        linocs(f"fit '{recordings}/lynx_hare/data.csv' --out out")
        edges = edges_in("out/edges.csv")
        assert edges["Hare", "Lynx"] > 0 > edges["Lynx", "Hare"]

    def test_an_nwb_session_gives_units_with_regions_and_the_graph_between_them(self, linocs, recordings):
        linocs(f"fit '{recordings}/human_mtl_zheng2022/session.nwb' {LEAST_SQUARES} --out out")
        regions = nx.get_node_attributes(nx.read_graphml("out/graph-0.graphml"), "region")
        assert len(regions) == 35
        assert set(nx.read_graphml("out/between-regions.graphml")) == set(regions.values())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.csv", "absent.csv does not exist"),
        ("fit .", "is a folder"),
        ("fit word.csv", "word.csv, line 3, column 'b': 'oops'"),
        ("fit x.csv other.csv", "other.csv has other channels"),
        ("fit x.csv --anchor denoized", "Did you mean 'denoised'"),
        ("fit x.csv --horizon 5000", "longest possible is --horizon 1999"),
        ("fit x.csv --states 3", "--model switching"),
        ("fit x.csv --smoothness 3", "has no --smoothness"),
        ("fit x.csv --model varying --fdr 0.05", "linear and switching"),
        ("fit x.csv --fdr 5", "--fdr 0.05"),
        ("fit x.csv --seed -1", "--seed"),
        ("fit x.csv --model lin", "linear"),
        ("fit x.csv --regions other.csv", "no region for '=A1'"),
        ("fit x.csv --detrend trend", "'linear', 'drift'"),
        ("graph x.csv", "not a saved model"),
    ],
)
def test_a_mistake_gives_one_line_status_2_and_no_folder(linocs, tmp_path, line, words):
    (tmp_path / "word.csv").write_text("a,b\n1,2\n5,oops\n3,1\n")
    (tmp_path / "other.csv").write_text("a,b\n1,2\n5,4\n3,1\n")
    [message] = linocs(f"{line} --out out", status=2).err.splitlines()
    assert words in message
    assert not (tmp_path / "out").exists()


def test_a_file_is_never_taken_for_the_output_folder(linocs):
    assert "not a folder" in linocs("fit x.csv --out x.csv", status=2).err


@pytest.mark.parametrize("command", ["", "network", "fit", "predict", "graph", "demo", "install-ssm"])
def test_the_examples_in_the_help_are_valid(linocs, command):
    examples = linocs(f"{command} --help").out.split("examples:")[1].strip().splitlines()
    assert all(
        build_parser().parse_args(shlex.split(line)[1:]).command.startswith(command) for line in examples
    )


def test_only_the_demo_needs_ssm_and_says_how_to_get_it(linocs):
    TABLE[:200].to_csv("x.csv")
    lines = ["fit x.csv --model switching --states 2 --horizon 1 --n-restarts 1 --out out", "demo"]
    script = (
        "import sys; sys.modules['ssm'] = None; from linocs_ssm.cli import main;"
        f"print([main(line.split()) for line in {lines}])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("[0, 2]\n")
    assert "linocs install-ssm" in done.stderr
