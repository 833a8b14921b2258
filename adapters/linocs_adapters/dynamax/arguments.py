"""Check what a model is built from and fitted to, before dynamax's compiled loop, where errors get lost."""

from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from linocs_ssm.data.options import check_choice, check_count, check_horizon
from linocs_ssm.data.trials import Trials, as_trials
from linocs_ssm.switching.settings import Settings

OPTIONS = [field.name for field in fields(Settings)]
PRIORS = ["initial_probs_concentration", "transition_matrix_concentration", "transition_matrix_stickiness"]


def take_settings(kwargs: dict[str, Any], **sizes: int) -> Settings:
    """The lookahead's options, which leave `kwargs`."""
    for name, count in sizes.items():
        check_count(name, count, least=2 if name == "num_states" else 1)  # dynamax cannot fit one state
    for name in kwargs:
        check_choice("The argument's name", name, PRIORS + OPTIONS)
    settings = Settings(**{name: kwargs.pop(name) for name in OPTIONS if name in kwargs})
    settings.allowed(*sizes.values())
    return settings


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def admit(emissions: Any, n_channels: int, *others: Any) -> Trials:
    """`others` must be concrete too."""
    if is_traced((emissions, *others)):
        raise ValueError(
            "The lookahead runs in NumPy, so this call cannot be inside jit or vmap. Use a Python loop."
        )
    trials = as_trials(in_numpy(emissions), argument="emissions", n_channels=n_channels)
    for number, rows in enumerate(trials.arrays):
        if np.isnan(rows).any():
            raise ValueError(
                f"trial {number} of emissions is missing a value at row {np.isnan(rows).any(1).argmax()}, "
                "which dynamax cannot take. Use linocs_ssm.SwitchingLinocs or LinearLinocs, which can."
            )
    return trials


def in_numpy(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, jax.Array) else value


def batches(model: Any, params: Any, emissions: Any, inputs: Any) -> tuple[jax.Array, jax.Array]:
    """An AR-HMM's rows (trials, T, D) and their pasts, in the precision of `params`."""
    K, D, lags = model.num_states, model.emission_dim, model.num_lags
    trials, shapes = admit(emissions, D, params, inputs), [(K, D, D * lags), (K, D), (K, D, D)]
    check_horizon(model.settings.horizon, trials.lengths, lags)
    if len(set(trials.lengths)) > 1:
        raise ValueError(
            "dynamax needs trials of equal length. Cut them to one, or use linocs_ssm.SwitchingLinocs."
        )
    if [np.shape(own) for own in params.emissions if np.isfinite(own).all()] != shapes:
        raise ValueError(f"The weights, biases and covs of params must be finite, and of shapes {shapes}.")
    if np.linalg.eigvalsh(params.emissions.covs).min() <= 0:
        raise ValueError("The covs of params must be positive definite.")
    batch = jnp.asarray(np.stack(trials.arrays), jnp.result_type(float, *params.emissions))
    past = jax.vmap(model.compute_inputs)(batch).astype(batch.dtype)
    if inputs is None:
        return batch, past
    if np.size(inputs) == past.size:
        given = jnp.asarray(inputs, batch.dtype).reshape(past.shape)
        if np.allclose(given[:, lags:], past[:, lags:]) and np.isfinite(given).all():
            return batch, given
    raise ValueError("inputs must be the lagged emissions. Pass compute_inputs(emissions), or leave it out.")
