"""Time-varying and decomposed models of format 1.

They forecast with a filter of fixed gain and kept no noise levels. Their new filter has that gain, and they
get no `first_states`, by which the estimator knows that it has no error bars to give.
"""

from typing import Any

import numpy as np

MOVED = {"linocs_ssm.varying.units.Units": "linocs_ssm.data.units.Units"}


def _per_step(old: dict[str, Any]) -> dict[str, Any]:
    tracker = old["_tracker_"]
    usual, gain, D = tracker["usual"], tracker["gain"], len(tracker["usual"])
    # A random walk under noise has this gain, and these one-step errors from the noisy rows.
    innovation = max(old["history_"][-1]["errors"][0], 1e-12) / (gain**2 + 2 * (1 - gain))
    forecaster = {
        "operator": usual,
        "directions": np.empty((0, *usual.shape)),
        "rates": np.empty(0),
        "movable": tracker["allowed"],
        "least_walk": tracker["drift"],
        "Q": gain**2 * innovation * np.eye(D),
        "R": np.full(D, (1 - gain) * innovation),
        "mean": np.zeros(D),
        "covariance": np.eye(D),
    }
    return {
        "smoothness": old["smoothness_"],
        "changing_smoothness": old["_runner_up_"],
        "forecaster": forecaster,
    }


def _decomposed(old: dict[str, Any]) -> dict[str, Any]:
    parts, solution = _per_step(old), old["_solution_"]
    centred = solution["coefficients"] - solution["coefficients"].mean(0)
    scores, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    kept = sizes > max(1e-2 * sizes[0], 1e-9)
    directions = np.tensordot((sizes[:, None] * axes)[kept], solution["basis"], 1) / np.sqrt(len(centred))
    rates = np.linalg.norm(np.diff(scores[:, kept], axis=0), axis=0)
    parts["forecaster"] |= {"directions": directions, "rates": rates, "least_walk": 0.0}
    units = {side: solution["units"][side] for side in ("channels", "inputs")}
    parts |= {name: old[f"{name}_"] for name in ("basis", "coefficients", "sparsity")}
    return parts | {"decomposition": solution | {"units": units}}


UPGRADES = {"TimeVaryingLinocs": _per_step, "DecomposedLinocs": _decomposed}
