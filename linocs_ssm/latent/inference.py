"""What the evidence says of the latents and the states, and how likely it is. All through the one filter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import kalman_smoother
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.filtering.switching import smooth_states, switching_filter
from linocs_ssm.latent.emissions import Emissions, Evidence, Posterior, Sequences

NEWTON_STEPS = 6


class LatentFit(NamedTuple):
    dynamics: StateSpace
    emissions: Emissions
    posterior: Posterior
    log_likelihood: float = -np.inf


class MarkovChain(NamedTuple):
    initial: Array  # (K,)
    transitions: list[Array]  # for each trial, (T - 1 or 1, K, K)


def smooth(
    model: StateSpace, evidence: Evidence, data: Sequences, states: Array | None = None
) -> tuple[Posterior, float]:
    """The latents' posterior and the channels' log likelihood, given each row's operator (T,)."""
    (K, D, M), seen = model.B.shape, _seen(model, evidence.loadings)
    # One more operator forgets the past and draws a trial's first row, so that all trials take one pass.
    opening = (
        np.zeros_like(model.A[:1]),
        model.mean[None, :D],
        np.zeros((1, D, M)),
        model.covariance[None, :D, :D],
    )
    own = model.A, model.b, model.B, np.broadcast_to(model.Q, (K, D, D))
    A, b, B, Q = map(np.concatenate, zip(own, opening, strict=True))
    operators = np.where(data.first, K, 0 if states is None else states)
    found = kalman_smoother(
        replace(seen, A=A, b=b, B=B, Q=Q), evidence.readings, data.inputs[:, :M], operators
    )
    return Posterior(*found[:3]), found.log_likelihood + evidence.constant


def infer(
    model: StateSpace,
    emissions: Emissions,
    data: Sequences,
    around: Posterior,
    states: Array | None = None,
    steps: int = NEWTON_STEPS,
) -> tuple[Posterior, float]:
    """As `smooth`, but noise that is not Gaussian is linearised afresh at each of `steps` steps."""
    for _ in range(1 if emissions.is_gaussian else steps):
        found, log_likelihood = smooth(model, emissions.evidence(data, around), data, states)
        around = found._replace(means=emissions.step_towards(around.means, found.means))
    return around, log_likelihood


def filter_states(
    model: StateSpace, evidence: Evidence, data: Sequences, chain: MarkovChain
) -> tuple[Array, float]:
    """The states' smoothed probabilities (T, K), and the channels' log likelihood over all their paths."""
    shared, inputs = len(evidence.loadings) == 1, data.split(data.inputs[:, : model.B.shape[2]])
    loadings = [evidence.loadings] * len(inputs) if shared else data.split(evidence.loadings)
    probabilities, total = [], evidence.constant
    for rows, u, C, matrices in zip(
        data.split(evidence.readings), inputs, loadings, chain.transitions, strict=True
    ):
        found = switching_filter(_seen(model, C), rows, u, chain.initial, matrices)
        probabilities.append(smooth_states(found.probabilities, matrices)[0])
        total += found.log_likelihoods.sum()
    return np.vstack(probabilities), float(total) if np.isfinite(total) else -np.inf


def marginals(means: Array, diagonal: Array, lower: Array) -> Posterior:
    """Of a Gaussian whose precision has the blocks `diagonal` (T, D, D), and `lower` below them.

    Its Cholesky factor describes a Markov chain that runs backwards in time, which the filter follows.
    """
    T, D = means.shape
    i, j = np.tril_indices(D)
    times, (row, column) = np.arange(T)[:, None] * D, np.indices((D, D)).reshape(2, -1)
    on, below = (i - j, times + j), (D + row - column, times[:-1] + column)
    band = np.zeros((2 * D, T * D))
    band[on], band[below] = diagonal[:, i, j], lower[:, row, column]
    band, own = cholesky_banded(band, lower=True), np.zeros((T, D, D))
    own[:, i, j] = band[on]
    root = np.linalg.inv(own).transpose(0, 2, 1)
    Q, A = root @ root.transpose(0, 2, 1), np.zeros((T, D, D))
    A[:-1] = -root[:-1] @ band[below].reshape(-1, D, D).transpose(0, 2, 1)
    chain = StateSpace(A, np.zeros((T, D)), np.empty((T, D, 0)), Q, np.ones((1, D)), np.zeros(D), Q[-1])
    found = kalman_smoother(chain, np.full((T, D), np.nan), operators=np.arange(T)[::-1])
    return Posterior(means, found.covariances[::-1], found.crosses[::-1].transpose(0, 2, 1))


def _seen(model: StateSpace, loadings: Array) -> StateSpace:
    return replace(model, C=loadings[:, None], R=np.ones((1, model.n_latents)))
