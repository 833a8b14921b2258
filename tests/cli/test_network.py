import json

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

from linocs_ssm import load, synthetic
from linocs_ssm.cli import main

NAMES = ["=A1", "$x^$", "<b>", "µV"]


def test_the_command_writes_the_true_edges_the_outliers_and_a_picture(tmp_path, capsys):
    system = synthetic.sparse_network(1500, n_channels=4, n_edges=3, random_state=0)
    X, out = pd.DataFrame(system.y.copy(), columns=NAMES), tmp_path / "out"
    X.iloc[700, 3] += 15
    X.to_csv(tmp_path / "x.csv", index=False)
    assert main(["network", str(tmp_path / "x.csv"), "--out", str(out), "--fdr", "0.01"]) == 0
    true = {(NAMES[j], NAMES[i]) for i, j in np.argwhere(system.A) if i != j}
    assert set(nx.read_graphml(out / "graph-0.graphml").edges) == true
    assert len(pd.read_csv(out / "edges.csv")) == 3 and pd.read_csv(out / "same-step.csv").empty
    assert pd.read_csv(out / "outliers.csv").values.tolist() == [[0, 700, "µV"]]
    assert load(out / "network.npz").summary(0.01) in capsys.readouterr().out
    assert plt.imread(out / "network.png")[..., :3].std() > 0.05
    assert set(json.loads((out / "summary.json").read_text())["files"]) == {
        path.name for path in out.iterdir()
    }


def test_a_bad_option_is_refused_before_the_files_are_read(tmp_path, capsys):
    assert main(["network", "absent.csv", "--out", str(tmp_path / "out"), "--drivers", "many"]) == 2
    assert "--drivers" in capsys.readouterr().err and not (tmp_path / "out").exists()
