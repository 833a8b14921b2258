"""What the four estimators had in common in format 1, and the modules that moved whole."""

from typing import Any

import numpy as np

MOVED = {
    "linocs_ssm.analysis.bootstrap": "linocs_ssm.networks.bootstrap",
    "linocs_ssm.analysis.graphs": "linocs_ssm.networks.graphs",
    "linocs_ssm.analysis.plots": "linocs_ssm.plots",
    "linocs_ssm.data.files": "linocs_ssm.io.files",
    "linocs_ssm.data.scaling.Scaling": "linocs_ssm.data.units.Scaling",
    "linocs_ssm.data.spikes": "linocs_ssm.io.spikes",
    "linocs_ssm.lookahead.storage": "linocs_ssm.io.storage",
}

_RENAMED = {
    "n_channels": "n_features_in_",
    "n_inputs": "n_inputs_",
    "channel_names": "feature_names_in_",
    "input_names": "input_names_in_",
    "command": "_command_",
    **{name: f"{name}_" for name in ("A", "b", "B", "horizon", "ridge", "anchor")},
    **{name: f"{name}_" for name in ("heldout", "history", "converged")},
}


def shared_parts(old: dict[str, Any]) -> dict[str, Any]:
    """The parts that the base estimator declares."""
    units = _units(old)
    parts = {name: old[held] for name, held in _RENAMED.items() if held in old} | {"units": units}
    if old["fit_offset"]:  # the means are all that is known of the training data
        parts["fingerprint"] = {"mean": np.r_[units["channels"]["mean"], units["inputs"]["mean"]]}
    return parts


def _units(old: dict[str, Any]) -> dict[str, Any]:
    if "_units_" in old:
        return {side: old["_units_"][side] for side in ("channels", "inputs")}
    if "_scalings_" in old:
        return dict(zip(("channels", "inputs"), old["_scalings_"], strict=True))
    means = {"channels": old["_mean_"], "inputs": old["_input_mean_"]}  # a linear model kept no scales
    return {
        side: {"mean": mean, "scale": np.ones(len(mean)), "live": np.ones(len(mean), bool)}
        for side, mean in means.items()
    }
