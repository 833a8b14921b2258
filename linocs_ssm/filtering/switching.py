"""Filter and smooth where the operator follows a hidden Markov chain.

`transitions` is (K, K), or (T - 1, K, K) if it changes: row i holds the probabilities of the states after i.
"""

from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import plain
from linocs_ssm.filtering.model import StateSpace


class SwitchingFiltered(NamedTuple):
    probabilities: Array  # (T, K): of each state, given the rows up to it
    state_log_likelihoods: Array  # (T, K): of each row, given its state and the rows before
    log_likelihoods: Array  # (T,): of each row, given the rows before
    means: Array  # (T, K, D * lags): given each state and the rows up to it
    covariances: Array  # (T, K, D * lags, D * lags) if they were asked for, or else the last row's alone


def switching_filter(
    model: StateSpace,
    rows: Array,
    inputs: Array | None,
    initial: Array,
    transitions: Array,
    covariances: bool = False,
) -> SwitchingFiltered:
    """The interacting multiple model filter. It is exact for one state, and for whole rows with R = 0.

    `rows` is (T, N), or (T, K, N) where each state takes its own offset from them.
    """
    from linocs_ssm.filtering.kernels import interacting_forward

    drive = model.b[None]
    if inputs is not None and inputs.shape[1]:
        drive = drive + (inputs @ model.B.transpose(0, 2, 1)).transpose(1, 0, 2)
    parts = model.A, model.Q, model.loadings, model.R, model.mean, model.covariance
    data = rows.reshape(len(rows), -1, rows.shape[-1]), drive, initial, np.array(transitions, ndmin=3)
    found = SwitchingFiltered(*interacting_forward(*plain(*parts, *data), covariances))
    return found if covariances else found._replace(covariances=found.covariances[(len(rows) - 1) % 2][None])


def smooth_states(probabilities: Array, transitions: Array) -> tuple[Array, Array]:
    """From filtered probabilities: those given the whole trial (T, K), and the transitions' counts (K, K)."""
    from linocs_ssm.filtering.kernels import states_backward

    return states_backward(*plain(probabilities, np.array(transitions, ndmin=3)))


def filter_states(log_likelihoods: Array, initial: Array, transitions: Array) -> tuple[Array, Array]:
    """Filtered probabilities (T, K) and log likelihoods (T,), where those (T, K) of each state are known."""
    from linocs_ssm.filtering.markov import states_forward

    return states_forward(*plain(log_likelihoods, initial, np.array(transitions, ndmin=3)))
