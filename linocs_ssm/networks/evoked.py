"""The response that all trials share, counted from their first rows. Left in, its delays pass for edges."""

from collections.abc import Sequence

import numpy as np

from linocs_ssm.data.trials import Array

FEWEST_TRIALS = 5  # that reach a row, for their mean to be taken
MOST_TRIALS = 1000  # that are compared
CERTAIN = 4.0  # standard errors, which takes 7 trials at least


def evoked_response(arrays: Sequence[Array], weights: Sequence[Array]) -> tuple[Array, Array]:
    """The mean (longest, D) over the trials, each less its own level, and how many trials each row rests on.

    A trial counts by its mean weight, so a condition has its own response.
    """
    shape = max(map(len, arrays)), arrays[0].shape[1]
    total, count, squares = np.zeros((3, *shape))
    for y, own in zip(arrays, weights, strict=True):
        present = ~np.isnan(y)
        total[: len(y)] += own.mean() * np.nan_to_num(y - np.nansum(y, 0) / np.maximum(present.sum(0), 1))
        count[: len(y)] += own.mean() * present
        squares[: len(y)] += own.mean() ** 2 * present
    trials = count**2 / np.maximum(squares, 1e-300)
    enough = trials > FEWEST_TRIALS - 0.5
    return np.where(enough, total / np.maximum(count, 1e-300), 0), np.where(enough, trials, np.inf).min(1)


def is_evoked(arrays: Sequence[Array], weights: Sequence[Array]) -> bool:
    """Whether the trials' changes from row to row, or over five rows, agree far beyond chance.

    Without a response each trial could as well have the opposite sign. That gives the variance of the sum of
    their products, however channels and rows are correlated.

    A response also travels along the true edges, and so is evidence. It stays where its share of the variance
    is less than what a regression on all the channels would explain by chance.
    """
    trials = [y for y, own in zip(arrays, weights, strict=True) if own.any()][:MOST_TRIALS]
    n_rows = int(np.median([len(y) for y in trials]))
    for lag in (1, 5):
        if len(trials) < FEWEST_TRIALS or n_rows < 2 * lag + 2:
            break
        changes = np.ma.masked_all((len(trials), n_rows - lag, trials[0].shape[1]))
        for own, y in zip(changes, trials, strict=True):
            own[: len(y[lag:])] = np.ma.masked_invalid(y[lag:] - y[:-lag])[: len(own)]
        changes -= changes.mean(1, keepdims=True)
        flat = (changes / changes.std((0, 1))).filled(0).reshape(len(trials), -1)
        products = np.triu(flat @ flat.T, 1)
        share = 2 * products.sum() / (len(trials) - 1) / max((flat**2).sum(), 1e-300)
        chance = min(changes.shape[2] / (len(trials) * n_rows), 0.5)
        if share > chance and products.sum() > CERTAIN * np.linalg.norm(products):
            return True
    return False
