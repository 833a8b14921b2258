"""Write a small file of each kind in the present format, for `test_legacy.py`. Run once for each format."""

from pathlib import Path

import numpy as np

import linocs_ssm as linocs
from linocs_ssm import synthetic
from linocs_ssm.io.schema import VERSION

KINDS = {
    "linear": lambda y, u: linocs.LinearLinocs(3, lags=2, input_lags=2, detrend=["linear", 9]).fit(
        y, inputs=u
    ),
    "reduced": lambda y, u: linocs.LinearLinocs(3, rank=2).fit(y, inputs=u),
    "batches": lambda y, u: linocs.LinearLinocs(2).partial_fit(y, inputs=u),
    "switching": lambda y, u: linocs.SwitchingLinocs(2, horizon=3, n_restarts=1).fit(y, inputs=u),
    "varying": lambda y, u: linocs.TimeVaryingLinocs(3, smoothness=1e3).fit(y, inputs=u),
    "decomposed": lambda y, u: linocs.DecomposedLinocs(2, horizon=3, smoothness=1e3).fit(y, inputs=u),
    "network": lambda y, u: linocs.infer_network(y, u, lags=1, detrend="linear"),
    "difference": lambda y, u: linocs.compare_networks(
        *(linocs.infer_network(y[half], u[half], lags=1) for half in np.split(np.arange(len(y)), 2))
    ),
}


def results(saved, y, u):
    """What a user would ask of it."""
    assert saved.summary()
    found = [saved.z, saved.estimate, saved.stderr] if hasattr(saved, "z") else []
    if hasattr(model := getattr(saved, "model", saved), "forecast"):
        found += [model.A_[-2:], *model.forecast(y[:-3], 3, inputs=u, return_std=True)]
    return np.concatenate([np.ravel(own) for own in found])


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format_{VERSION}")
    folder.mkdir()
    y = synthetic.switching(80, dwell=30, noise=0.1, random_state=0).y
    u = np.random.default_rng(0).normal(size=(80, 1))
    expected = {"y": y + u * [0.3, 0, 0], "u": u}
    for name, make in KINDS.items():
        (saved := make(expected["y"], u)).save(folder / f"{name}.npz")
        expected[name] = results(saved, expected["y"], u)
    np.savez_compressed(folder / "expected.npz", **expected)
