"""Where a host's EM starts. Its exact steps are unbiased, but slow, so the start decides the fit.

These rounds run on the compiled filter, and a hundred of them cost about as much as a few of ssm's.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace, process_noise
from linocs_ssm.latent.dynamics import LEAST_NOISE, Prior, exact_update
from linocs_ssm.latent.emissions import Emissions, Evidence, Posterior, Sequences, channel_means
from linocs_ssm.latent.inference import LatentFit, infer, smooth
from linocs_ssm.latent.polish import TOLERANCE
from linocs_ssm.latent.subspace import from_components, from_lagged_covariances, linear_dynamics

TRIAL_ROUNDS, ROUNDS = 10, 150  # for each first guess, and then for the more likely one
NOISE_SCALES = 3.0 ** np.arange(-4, 2)

Learn = Literal["all", "noise", "nothing"]  # of the emissions


def linear_start(data: Sequences, D: int, rounds: int = ROUNDS) -> LatentFit:
    """A linear model with Gaussian noise, near its greatest likelihood."""
    guesses = [from_lagged_covariances] + [from_components] * (data.rows.shape[1] >= D)
    nowhere = Posterior.at(np.zeros((len(data.rows), D)))
    fits = [run_em(LatentFit(*guess(data, D), nowhere), data, min(TRIAL_ROUNDS, rounds)) for guess in guesses]
    return run_em(max(fits, key=lambda fit: fit.log_likelihood), data, rounds)


def with_noise_of(fit: LatentFit, like: Emissions, data: Sequences, rounds: int = ROUNDS) -> LatentFit:
    """Carry a Gaussian fit over to the kind of noise that `like` has."""
    emissions = replace(fit.emissions, dof=like.dof)
    if (link := like.link) is not None:
        least = 0.5 / len(data.rows)
        rates = np.clip(channel_means(data.rows), least, 1 - least if like.binary else None)
        gains = (link(rates * (1 + 1e-7)) - link(rates)) / (1e-7 * rates)
        C = emissions.C * gains[:, None]
        # The tangent overstates how far the drive of a sparse unit swings.
        swing = np.sqrt((C @ fit.posterior.spread * C).sum(1))
        C /= np.maximum(swing / np.maximum(link(rates), 1), 1)[:, None]
        emissions = replace(like, C=C, F=0 * emissions.F, d=link(rates) - C @ fit.posterior.means.mean(0))
    return (
        fit
        if like.is_gaussian
        else run_em(LatentFit(fit.dynamics, emissions, fit.posterior), data, rounds // 5)
    )


def start_behind(emissions: Emissions, data: Sequences, learn: Learn, rounds: int = ROUNDS) -> LatentFit:
    """Linear dynamics behind emissions whose loadings are given."""
    x = emissions.rough_latents(data).means
    spread = np.diag(x.var(0) + 1e-3 * x.var(0).mean() + 1e-12)
    model = linear_dynamics(np.eye(x.shape[1]) / 2, spread, spread, data)
    model = replace(model, b=x.mean(0)[None] / 2, mean=x.mean(0))
    return run_em(LatentFit(model, emissions, Posterior.at(x)), data, rounds, learn=learn)


def run_em(fit: LatentFit, data: Sequences, rounds: int, learn: Learn = "all") -> LatentFit:
    """EM for one operator. The first row's law follows that of all the latents."""
    model, emissions, posterior, _ = fit
    posterior, log_likelihood = infer(model, emissions, data, posterior)
    for _ in range(rounds):
        model = exact_update(model, posterior, data, np.ones((len(data.rows), 1)), Prior())
        model = replace(model, mean=posterior.means.mean(0), covariance=posterior.spread)
        if learn != "nothing":
            emissions = emissions.refitted(data, posterior, loadings=learn == "all")
        before = log_likelihood
        posterior, log_likelihood = infer(model, emissions, data, posterior, steps=1)
        if abs(log_likelihood - before) < TOLERANCE:
            break
    return LatentFit(model, emissions, posterior, log_likelihood)


def orthonormal(fit: LatentFit, data: Sequences) -> LatentFit:
    """The same linear model with centred latents, in the basis where C is orthonormal.

    Of those bases it takes the one where the projection's noise is diagonal, as the denoised anchor assumes.
    With more latents than channels there is none, and the latents are whitened.
    """
    model, emissions, posterior, log_likelihood = fit
    (N, D), centre = emissions.C.shape, posterior.means.mean(0)
    whiten = np.linalg.cholesky(posterior.spread + 1e-12 * np.trace(posterior.spread) * np.eye(D))
    C, change = emissions.C @ whiten, np.linalg.inv(whiten)
    if D <= N:
        axes, sizes, turn = np.linalg.svd(C, full_matrices=False)
        basis = axes @ np.linalg.eigh(axes.T * emissions.linearise(data, posterior)[1].mean(0) @ axes)[1]
        C = basis * np.where(np.diag(basis) < 0, -1, 1)  # ssm's Cayley transform cannot hold a reflection
        change = C.T @ axes * np.maximum(sizes, 1e-6 * sizes[0]) @ turn @ change
    model = replace(
        model,
        A=change @ model.A @ np.linalg.inv(change),
        B=change @ model.B,
        b=(model.b + model.A @ centre - centre) @ change.T,
        Q=change @ model.Q @ change.T,
        mean=change @ (model.mean - centre),
        covariance=change @ model.covariance @ change.T,
    )
    moved = Posterior(
        (posterior.means - centre) @ change.T, *(change @ part @ change.T for part in posterior[1:])
    )
    return LatentFit(
        model, replace(emissions, C=C, d=emissions.d + emissions.C @ centre), moved, log_likelihood
    )


def split_noise(model: StateSpace, x: Array, error: Array, data: Sequences, states: Array) -> Array:
    """Q (D, D) for operators that were fitted to noisy latents x, whose noise has the covariance `error`.

    Their one-step residuals hold both noises. One Q serves all operators, until EM tells them apart.
    """
    lags, inputs = model.lags, data.inputs[:, : model.B.shape[2]]
    whole = ~np.isnan(stack_lags(x, lags + 1)).any(1) & ~stack_lags(data.first[1:, None], lags).any(1)
    A, drive = model.A[states[lags:][whole]], model.drive(inputs, states)[lags:][whole]
    residuals = x[lags:][whole] - np.einsum("tij,tj->ti", A, stack_lags(x, lags)[:-1][whole]) - drive
    carried = np.einsum("tij,tkj->ik", A @ np.kron(np.eye(lags), error), A) / len(A)
    Q = process_noise(0 * A[0], residuals.T @ residuals / len(A), error + carried, floor=0.01)
    return Q + LEAST_NOISE * np.diag(np.nanvar(x, axis=0))


def with_likeliest_noise(
    model: StateSpace, Q: Array, evidence: Evidence, data: Sequences, states: Array
) -> StateSpace:
    """The model with the most likely multiple of Q, which as a difference of large numbers is only rough."""
    options = [replace(model, Q=np.broadcast_to(scale * Q, model.Q.shape).copy()) for scale in NOISE_SCALES]
    return max(options, key=lambda option: smooth(option, evidence, data, states)[1])
