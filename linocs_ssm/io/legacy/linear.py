"""`LinearLinocs` in format 1."""

from functools import reduce
from typing import Any

import numpy as np

_SUMS = "gram", "cross", "energy", "target_gram"


def _linear(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept no scales and no process noise. Its units only remove the means."""
    (D, n), anchor = old["A_"].shape, np.array(old["_anchor_"])
    anchor[:, n] = anchor @ np.r_[np.tile(old["_mean_"], n // D), 1, old["_input_mean_"]]
    noise = {  # with no measurement noise and independent kicks, the filter fills a gap by its prediction
        "process_covariance": np.eye(D),
        "measurement_variance": np.zeros(D),
        "anchor": anchor,
        "state_mean": np.zeros(n),
        "state_covariance": np.eye(n),
    }
    parts = {name: old[f"{name}_"] for name in ("noise_variance", "eigenvalues", "cv_results")}
    if "_ledger_" in old:
        parts["running_stats"] = _running_stats(old["_ledger_"])
    settings = {"lags": n // D, "input_lags": 1, "penalty": "uniform", "max_radius": old["max_radius"]}
    return parts | settings | {"noise_model": noise}


def _running_stats(ledger: dict[str, Any]) -> dict[str, Any]:
    *held_out, total = (_with_target_gram(sums) for sums in ledger["sums"])
    training = [reduce(_added, (other for other in held_out if other is not block)) for block in held_out]
    return {
        "units": {side: ledger["reader"]["units"][side] for side in ("channels", "inputs")},
        "folds": {"held_out": held_out, "training": training, "total": total},
        "spreads": ledger["spreads"],
        "excerpts": [],
        "tail": ledger["tail"],
        "longest_trial": ledger["longest"],
    }


def _with_target_gram(sums: dict[str, Any]) -> dict[str, Any]:
    """Only its diagonal was kept. The rest is that of least squares with independent residuals."""
    gram, cross = sums["gram"][0], sums["cross"][0]
    target_gram = cross @ np.linalg.pinv(gram) @ cross.T
    np.fill_diagonal(target_gram, sums["energy"][0])
    return sums | {"target_gram": target_gram}


def _added(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    return one | {name: one[name] + other[name] for name in _SUMS}


UPGRADES = {"LinearLinocs": _linear}
