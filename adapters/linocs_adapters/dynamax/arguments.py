"""Check the data before dynamax's compiled loop, where an error would lose its message."""

from typing import Any

import jax
import numpy as np

from linocs_ssm.data.trials import Array, as_trials


def admit(emissions: Any, n_channels: int, *others: Any) -> list[Array]:
    """The trials, in float64. `others` must be concrete too."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((emissions, *others))):
        raise ValueError(
            "The lookahead runs in NumPy, so this call cannot be inside jit or vmap. Use a Python loop."
        )
    given = np.asarray(emissions) if isinstance(emissions, jax.Array) else emissions
    trials = as_trials(given, argument="emissions", n_channels=n_channels).arrays
    for number, rows in enumerate(trials):
        if np.isnan(rows).any():
            raise ValueError(
                f"trial {number} of emissions is missing a value at row {np.isnan(rows).any(1).argmax()}, "
                "which dynamax cannot take. Use linocs_ssm.SwitchingLinocs or LinearLinocs, which can."
            )
    return list(trials)


def as_batch(trials: list[Array], dtype: Any) -> jax.Array:
    if len({len(rows) for rows in trials}) > 1:
        raise ValueError(
            "dynamax needs trials of equal length. Cut them to one, or use linocs_ssm.SwitchingLinocs."
        )
    return jax.numpy.asarray(np.stack(trials), dtype)
