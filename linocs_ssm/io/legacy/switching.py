"""`SwitchingLinocs` in format 1, and ssm's components as the first release pickled them.

Both held the covariance of the one-step residuals, and the measurement noise that the anchor took out.
"""

from typing import Any

import numpy as np

from linocs_ssm.filtering.model import process_noise
from linocs_ssm.io.legacy import Fields, Row

MOVED = {
    "linocs_adapters.ssm.estimator": "linocs_ssm.switching.estimator",
    "linocs_ssm.switching.regimes.Regimes": Fields,
    "linocs_ssm.switching.update.Plan": Fields,
    "linocs_ssm.linear.choice.Candidate": Row,
}


def upgrade_component(state: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """The pickled state of a component's M-step, from the old attributes, which leave its `state`."""
    K, regimes = len(parameters["A"]), vars(state.pop("_learnt")) | parameters | {"Q": parameters["Sigma"]}
    used = [
        dict(zip(("horizon", "ridge", "anchor", "pooling"), (*own, 0.0), strict=True))
        for own in state.pop("_plan").used
    ]
    parts: dict[str, Any] = {"settings": vars(state.pop("settings")), "used": used}
    if regimes["noise"].any():
        parts["noise"] = {
            "parameters": parameters,
            "frequencies": 0.97 * np.eye(K) + 0.03 / K,
            **_noise(regimes),
        }
    return {"_version": 2, "_parts": parts}


def _estimator(old: dict[str, Any]) -> dict[str, Any]:
    regimes, K = old["_chain_"]["regimes"], old["n_states_"]
    arhmm = {"initial": old["_chain_"]["initial"], "transitions": old["_chain_"]["matrix"], **_noise(regimes)}
    same = {name: old[f"{name}_"] for name in ("n_states", "states", "transition_matrix", "noise_variance")}
    return same | {
        "arhmm": arhmm,
        "shares": old["_shares_"],
        "lags": old["lags"],
        "input_lags": 1,
        "pooling": np.zeros(K),
    }


def _noise(regimes: dict[str, Any]) -> dict[str, Any]:
    """Predictions go on from the anchors, as they did. Samples get the noise split by what those took out."""
    states = zip(regimes["A"], regimes["Q"], regimes["noise"], strict=True)
    Q = np.array([process_noise(A, residual, np.diag(R), 0.03) for A, residual, R in states])
    model = {name: regimes[name] for name in "AbBQ"} | {
        name: regimes[name].mean(0) for name in ("mean", "covariance")
    }
    sampler = {"model": model | {"Q": Q, "R": regimes["noise"]}, "starts": regimes["mean"]}
    return {"model": model | {"R": 0 * regimes["noise"]}, "anchors": regimes["anchor"], "sampler": sampler}


UPGRADES = {"SwitchingLinocs": _estimator}
