"""The operators of any fitted model: ours give their own, and a host's are read from its attributes."""

from dataclasses import replace
from typing import Any

import numpy as np

from linocs_ssm.data.options import check_choice
from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.operators import Operators, Step, refuse_steps

__all__ = ["STATISTICS", "Operators", "Step", "changes_in_time", "operators_of"]

STATISTICS = {"stderr": "stderr", "lower": "lower", "upper": "upper", "p": "p_values", "q": "q_values"}


def operators_of(model: Any, step: Step = None, trial: int | None = None, space: str = "latent") -> Operators:
    """The core imports no host, so it knows their models by their attributes."""
    check_choice("space", space, ["latent", "observed"])
    own = getattr(type(model), "_operators", None)
    if own is None and hasattr(model, "q_values"):
        found = operators_of(model.model, step, trial, space)
        tables = {key: np.reshape(getattr(model, name), found.A.shape) for key, name in STATISTICS.items()}
        return replace(found, A=np.reshape(model.estimate, found.A.shape), statistics=tables)
    if own is not None:
        found = model._operators(step, trial)
    else:
        refuse_steps(step, trial)
        found = _of_host(model)
    return _among_channels(found, model.emissions) if space == "observed" and _is_latent(model) else found


def changes_in_time(model: Any) -> bool:
    A = getattr(model, "A_", ())
    return isinstance(A, list) or (np.ndim(A) == 3 and not hasattr(model, "states_"))


def _of_host(model: Any) -> Operators:
    """ssm holds parameters in its models, and dynamax in named tuples. Both put the most recent lag first."""
    parts = (getattr(model, name, None) for name in ("dynamics", "observations", "emissions"))
    part: Any = next((part for part in parts if part is not None), None)
    if hasattr(part, "bs") and getattr(model, "A_", None) != []:
        return Operators.of(np.asarray(part.As), np.asarray(part.Vs))
    if _is_dynamax_autoregression(part) or (hasattr(part, "input_weights") and np.ndim(part.weights) == 2):
        A, B = np.asarray(part.weights, float), getattr(part, "input_weights", None)
        return Operators.of(A, np.zeros((A.shape[-2], 0)) if B is None else np.asarray(B, float))
    raise ValueError(
        f"This {type(model).__name__} has no operators. Pass a fitted estimator, the result of infer_network "
        "or bootstrap, a fitted ssm model with autoregressive observations or linear dynamics, or the "
        "parameters of dynamax's LinearAutoregressiveHMM or LinearGaussianSSM."
    )


def _is_dynamax_autoregression(part: Any) -> bool:
    shape = np.shape(getattr(part, "weights", ()))
    return hasattr(part, "covs") and len(shape) == 3 and shape[2] % shape[1] == 0


def _is_latent(model: Any) -> bool:
    return hasattr(model, "dynamics") and hasattr(model, "emissions")


def _among_channels(found: Operators, emissions: Any) -> Operators:
    """With y = C x + d, the latent's A moves the channels by C A C⁺."""
    if "Identity" in type(emissions).__name__:
        return found
    if not (hasattr(emissions, "Cs") or hasattr(emissions, "input_weights")):
        raise ValueError(f"{type(emissions).__name__} are not linear, so only space='latent' has a graph.")
    C: Array = np.asarray(emissions.Cs if hasattr(emissions, "Cs") else emissions.weights, float)
    blocks = [C @ block @ np.linalg.pinv(C) for block in np.split(found.A, found.lags, axis=2)]
    return replace(found, A=np.concatenate(blocks, 2), B=C @ found.B)
