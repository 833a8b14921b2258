"""What a linear fit tells its reader: the held-out scores, the modes and the summary."""

from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.linear.selection import Selection

MUCH = 0.03  # share of the error that is worth a word


def heldout_curves(selection: Selection, shares: Array, kept: float) -> dict[str, Array] | None:
    """Held-out R² by step.

    `shares` is what the model's predictor leaves of the anchor's errors, and `kept` is the share of the
    variance that the fit's subspace holds.
    """
    if not selection.curves:
        return None
    best, curves = selection.best, selection.curves
    one_step = [curves[c] for c in sorted(curves) if c.horizon == 1]  # by ridge, from zero
    return {
        "steps": np.arange(1, len(one_step[0]) + 1),
        "model": kept * (1 - shares * (1 - curves[best.canonical])),
        "least_squares": kept * one_step[0],
        "one_step_ridge": kept * max(one_step, key=np.mean),
    }


def candidate_table(selection: Selection, kept: float) -> dict[str, Array] | None:
    if not (tried := sorted(selection.curves)):
        return None
    table = {name: np.array([getattr(c, name) for c in tried]) for name in ("horizon", "ridge", "anchor")}
    return {**table, "score": kept * np.array([selection.curves[c].mean() for c in tried])}


def mode_table(eigenvalues: Array, dt: float) -> Any:
    import pandas as pd

    values = eigenvalues[eigenvalues.imag >= 0]
    with np.errstate(divide="ignore"):
        rate = -np.log(abs(values)) / dt + 0.0
        columns = {"frequency": abs(np.angle(values)) / (2 * np.pi * dt), "decay_time": 1 / rate}
    return pd.DataFrame({"eigenvalue": values, "modulus": abs(values), **columns})


def summarise(model: Any) -> str:
    def setting(name: str) -> str:
        chosen = getattr(model, name) == "auto" and (model.heldout_ or name.endswith("lags"))
        value = format(getattr(model, f"{name}_"), "g" if name == "ridge" else "")
        return f"{name.replace('_', ' ')} {value}{' (chosen)' if chosen else ''}"

    shape = [f"{model.n_features_in_} channels", setting("lags")]
    shape += [f"{model.n_inputs_} inputs", setting("input_lags")] * bool(model.n_inputs_)
    shape += [f"rank {model.rank}"] * bool(model.rank)
    lines = [
        f"Linear dynamics: {', '.join(shape)}; spectral radius {abs(model.eigenvalues_).max():.4g}.",
        f"Fitted with {', '.join(map(setting, ('horizon', 'ridge', 'anchor')))}.",
    ]
    if model.ridge_ and model.penalty_ == "minnesota":
        lines.append("The ridge grows with the lag, and spares each channel's own past (Minnesota prior).")
    lines += model._trend_summary()
    if model.max_radius is None and model.max_radius_:
        lines.append("The spectral radius is held to 1: an unstable fit predicted hardly better.")
    lines += ["Predictions use the whole past, through a Kalman filter."] * model._noise_model_.filtered
    if model.heldout_ is None:
        lines.append("No rows were held out, so there is no comparison with least squares.")
    else:
        mean = {name: f"{curve.mean():.3g}" for name, curve in model.heldout_.items()}
        lines.append(
            f"Held-out R² over steps 1 to {len(model.heldout_['steps'])}: {mean['model']}, against "
            f"{mean['least_squares']} for least squares and {mean['one_step_ridge']} for one step with "
            "its best ridge."
        )
    if model._lag_gain_ > MUCH:
        advice = 'lags="auto"' + ', input_lags="auto"' * bool(model.n_inputs_)
        lines.append(
            f"More lags would remove about {model._lag_gain_:.0%} of the one-step error: try {advice}."
        )
    return "\n".join(lines + ["The fit did not converge: raise max_iter."] * (not model.converged_))
