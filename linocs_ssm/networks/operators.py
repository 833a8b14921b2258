"""The operators of any fitted model, ours or ssm's, in one form."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from linocs_ssm.data.options import check_choice, check_count
from linocs_ssm.data.trials import Array, distinct

STATISTICS = {"stderr": "stderr", "lower": "lower", "upper": "upper", "p": "p_values", "q": "q_values"}

Step = int | tuple[int, int] | None


@dataclass(frozen=True)
class Operators:
    """K operators, each with a title."""

    several: bool  # whether the model has a set of operators, even if K is 1
    titles: list[str]
    A: Array  # (K, D, D * lags)
    B: Array  # (K, D, inputs)
    names: list[str] | None = None
    input_names: list[str] | None = None
    statistics: dict[str, Array] = field(default_factory=dict)  # each shaped as A

    @property
    def size(self) -> int:
        return int(self.A.shape[1])

    @property
    def lags(self) -> int:
        return int(self.A.shape[2]) // self.size

    @property
    def labels(self) -> list[str]:
        return self.names or distinct(range(self.size))


def operators_of(model: Any, step: Step = None, trial: int | None = None, space: str = "latent") -> Operators:
    """Reads ssm's models by their attributes, so that the core need not import it."""
    check_choice("space", space, ["latent", "observed"])
    if hasattr(model, "q_values"):
        found = operators_of(model.model, step, trial, space)
        tables = {key: np.reshape(getattr(model, name), found.A.shape) for key, name in STATISTICS.items()}
        return replace(found, A=np.reshape(model.estimate, found.A.shape), statistics=tables)
    if (step, trial) != (None, None) and not changes_in_time(model):
        raise ValueError(
            "step= and trial= are for fitted time-varying and decomposed models. Leave them out."
        )
    if hasattr(model, "get_params"):
        check_is_fitted(model)
        A, B = model.A_, _mean_over(model.B_, step, trial) if changes_in_time(model) else model.B_
    else:
        A, B = _of_ssm(model)
    if hasattr(model, "basis_") and (step, trial) == (None, None):
        trials = model.coefficients_ if isinstance(model.coefficients_, list) else [model.coefficients_]
        A, used = model.basis_, np.ravel(np.vstack(trials).any(0))
        titles = [f"operator {index}{' (unused)' * (not own)}" for index, own in enumerate(used)]
    elif changes_in_time(model):
        A = _mean_over(model.A_, step, trial)
        titles = [f"step {step}" if isinstance(step, numbers.Integral) else "mean over time"]
    else:
        titles = [f"state {index}" for index in range(len(A))] if A.ndim == 3 else [""]
    several, A = A.ndim == 3, A.reshape(-1, *A.shape[-2:])
    B = np.broadcast_to(B, (len(A), *B.shape[-2:]))
    if space == "observed" and hasattr(model, "emissions"):
        A, B = _among_channels(A, B, model.emissions)
    names, input_names = (distinct(getattr(model, f"{role}_names_in_", ())) for role in ("feature", "input"))
    return Operators(several, titles, A, B, names or None, input_names or None)


def changes_in_time(model: Any) -> bool:
    A = getattr(model, "A_", ())
    return isinstance(A, list) or (np.ndim(A) == 3 and not hasattr(model, "states_"))


def of_trial(values: Any, trial: int) -> Array:
    """One trial's part of a fitted attribute, which is a list only if the model was fitted to a list."""
    trials = values if isinstance(values, list) else [values]
    check_count("trial", trial, least=0)
    if trial >= len(trials):
        raise ValueError(f"trial={trial} does not exist. The model's trials are 0 to {len(trials) - 1}.")
    return np.asarray(trials[trial])


def _mean_over(values: Any, step: Step, trial: int | None) -> Array:
    if (step, trial) == (None, None) and isinstance(values, list):
        return np.asarray(sum(own.sum(0) for own in values) / sum(map(len, values)))
    own = of_trial(values, trial or 0)
    ends: Any = (
        (0, len(own)) if step is None else (step, step + 1) if isinstance(step, numbers.Integral) else step
    )
    if not (
        np.shape(ends) == (2,) and np.asarray(ends).dtype.kind in "iu" and 0 <= ends[0] < ends[1] <= len(own)
    ):
        raise ValueError(
            f"step={step} is not a step from 0 to {len(own) - 1}, nor a (start, stop) among them."
        )
    return own[ends[0] : ends[1]].mean(0)


def _of_ssm(model: Any) -> tuple[Array, Array]:
    part: Any = getattr(model, "dynamics", None) or getattr(model, "observations", None)
    if not hasattr(part, "bs") or getattr(model, "A_", None) == []:
        raise ValueError(
            f"This {type(model).__name__} has no operators. Pass a fitted estimator, the result of "
            "bootstrap, or a fitted ssm model with autoregressive observations or linear dynamics."
        )
    return np.asarray(part.As), np.asarray(part.Vs)


def _among_channels(A: Array, B: Array, emissions: Any) -> tuple[Array, Array]:
    """With y = C x + d, the latent's A moves the channels by C A C⁺."""
    if "Identity" in type(emissions).__name__:
        return A, B
    if not hasattr(emissions, "Cs"):
        raise ValueError(f"{type(emissions).__name__} are not linear, so only space='latent' has a graph.")
    C, blocks = np.asarray(emissions.Cs), np.split(A, A.shape[2] // A.shape[1], axis=2)
    return np.concatenate([C @ block @ np.linalg.pinv(C) for block in blocks], 2), C @ B
