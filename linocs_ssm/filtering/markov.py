"""The compiled forward pass of a Markov chain. Importing this module loads Numba."""

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kernels import TINY, compiled


@compiled
def states_forward(log_likelihoods: Array, initial: Array, transitions: Array) -> tuple[Array, Array]:
    """Filtered state probabilities, and each row's log likelihood given the rows before."""
    T, K = log_likelihoods.shape
    beliefs, totals = np.empty((T, K)), np.empty(T)
    for t in range(T):
        best, total = -np.inf, 0.0
        for k in range(K):
            best = max(best, log_likelihoods[t, k])
        for k in range(K):
            prior = TINY if t else initial[k] + TINY
            for s in range(K if t else 0):
                prior += beliefs[t - 1, s] * transitions[(t - 1) % len(transitions), s, k]
            beliefs[t, k] = prior * np.exp(log_likelihoods[t, k] - best)
            total += beliefs[t, k]
        for k in range(K):
            beliefs[t, k] /= total
        totals[t] = best + np.log(total)
    return beliefs, totals
