"""R² of predictions, pooled over trials and channels."""

from collections.abc import Sequence

import numpy as np

from linocs_ssm.data.trials import Array


def r_squared(truths: Sequence[Array], guesses: Sequence[Array]) -> float:
    """1 - (squared error) / (squared deviation from each channel's mean), over the cells that both have."""
    truth, guess = np.vstack(truths), np.vstack(guesses)
    scored = ~(np.isnan(truth) | np.isnan(guess))
    truth, guess = np.where(scored, truth, 0), np.where(scored, guess, 0)
    mean = truth.sum(0) / np.maximum(scored.sum(0), 1)
    total = ((truth - mean) ** 2)[scored].sum()
    if not total > 0:
        raise ValueError(
            "R² is not defined: the rows that can be predicted are too few, or do not vary. "
            "Pass longer trials, or fewer steps."
        )
    with np.errstate(over="ignore"):
        return float(1 - ((truth - guess) ** 2).sum() / total)
