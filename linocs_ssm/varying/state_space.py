"""A fit's operators as a state-space model, for the Kalman filter. Everything is in standard units."""

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import kalman_filter
from linocs_ssm.filtering.model import StateSpace, process_noise
from linocs_ssm.varying.steps import Mixture, Steps

LEAST_PROCESS_NOISE = 0.02  # share of the residuals' variance, under which their moments cannot tell it


def split_noise(steps: Steps, mixture: Mixture) -> tuple[Array, Array]:
    """Q (D, D) and R (D,), from the one-step residuals.

    A row's measurement noise is in its own residual and, carried by -A, in the next. That gives R.
    """
    D, residuals = steps.shape[0], steps.targets - mixture.apply(np.hstack([steps.bridged, steps.drive]))
    present = ~np.isnan(residuals + steps.sources) & steps.opens[:, None]
    present |= ~present.any(0) & ~np.isnan(residuals)  # a channel that has no two values in a row
    residuals = np.where(present, residuals, 0) / np.sqrt(np.maximum(present.sum(0), 1))
    covariance = residuals.T @ residuals + 1e-14 * np.eye(D)
    A = mixture.operators[:, :, :D]
    carried = mixture._replace(operators=A.swapaxes(1, 2)).apply(residuals)[1:] * ~steps.fresh[1:, None]
    some = mixture.at(slice(None, None, 1 + len(steps) // 100))[:, :, :D]
    sizes = (some**2).sum(1).mean(0)
    R = np.clip(-(carried * residuals[:-1]).sum(0) / (sizes + 1e-12), 0, np.diag(covariance) / (1 + sizes))
    R = np.maximum(R, 1e-3 * np.diag(covariance))
    return process_noise(some.mean(0), covariance, np.diag(R), LEAST_PROCESS_NOISE), R


def balancing_noise(steps: Steps, mixture: Mixture, R: Array) -> Array:
    """The Q (D, D) that makes up for what the operators take from the rows' variance: Σ - A Σ Aᵀ.

    Over hundreds of steps, the slightest shrinkage of the operators would let a sample die out.
    """
    D, mean = steps.shape[0], steps.moments[0]
    before = filled_sources(steps, mixture)
    after = np.where(np.isnan(steps.targets), np.roll(before, -1, 0), steps.targets) - mean
    guesses = mixture.apply(np.hstack([before, steps.drive])) - mean
    A = mixture.at(slice(None, None, 1 + len(steps) // 100))[:, :, :D]
    R = R * np.mean(~np.isnan(steps.sources), axis=0)  # a filled cell has no measurement noise
    Q = (after.T @ after - guesses.T @ guesses) / len(steps) - np.diag(R) + (A * R @ A.swapaxes(1, 2)).mean(0)
    values, vectors = np.linalg.eigh(Q)
    values = np.maximum(values, 0) * max(values.sum(), 0) / (np.maximum(values, 0).sum() + 1e-300)
    return vectors * values @ vectors.T


def filled_sources(steps: Steps, mixture: Mixture) -> Array:
    """The sources (S, D), with filtered values in their gaps. Those have not seen the rows after them."""
    if not (gaps := np.isnan(steps.sources)).any():
        return steps.sources
    with np.errstate(over="ignore", invalid="ignore"):
        Q, R = split_noise(steps, mixture)
        (guesses,) = filtered_sources(steps, mixture, Q[None], R, np.ones(len(steps), bool))
    known = steps.bridged
    return np.where(gaps, np.clip(np.nan_to_num(guesses), known.min(0), known.max(0)), known)


def filtered_sources(steps: Steps, mixture: Mixture, Qs: Array, R: Array, wanted: Array) -> Array:
    """(len(Qs), S, D): the state that each `wanted` step starts from, given the rows up to it, or NaN.

    Each run of wanted steps is filtered by itself.
    """
    D, place = steps.shape[0], np.flatnonzero(wanted)
    anew = steps.restarts[place] | (np.diff(place, prepend=-2) > 1)
    mean, covariance = steps.moments
    # All the runs go through one call: an operator of zero, with the rows' own spread, forgets the past.
    W = mixture.at(place - 1)
    W[anew] = 0
    b = np.einsum("tij,tj->ti", W[:, :, D:], steps.drive[place - 1]) + anew[:, None] * mean
    A, states = W[:, :, :D].copy(), np.full((len(Qs), *steps.sources.shape), np.nan)
    for Q, own in zip(Qs, states, strict=True):
        noise = np.where(anew[:, None, None], covariance, Q)
        model = StateSpace(A, b, np.empty((len(b), D, 0)), noise, R[None], mean, covariance)
        own[place] = kalman_filter(model, steps.sources[place], operators=np.arange(len(place))).means
    return states
