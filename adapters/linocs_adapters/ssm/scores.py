"""R² by horizon for any fitted ssm model, stock or ours."""

from collections.abc import Iterator
from itertools import islice, repeat
from typing import Any

import numpy as np

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import Data, admit
from linocs_adapters.ssm.components import Lookahead, has_operator, regimes_of
from linocs_adapters.ssm.readout import readout
from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.scores import r_squared
from linocs_ssm.switching.forecasts import Outlook, Transitions, filter_states, predictions
from linocs_ssm.switching.latent import filter_latents
from linocs_ssm.switching.regimes import Regimes


def score_by_horizon(
    model: Any, datas: Any, inputs: Any = None, masks: Any = None, tags: Any = None, *, steps: int = 10
) -> Array:
    """R² of an HMM, HSMM, LDS or SLDS at 1, 2, ..., `steps` steps ahead, pooled over trials and channels.

    Each prediction is the model's mean given the rows up to its start, and the inputs. So this compares
    models fairly on held-out data, where the one-step likelihood favours shrunk operators.
    """
    check_count("steps", steps)
    if not isinstance(model, (host.ssm.HMM, host.ssm.SLDS)):
        raise ValueError(f"model is a {type(model).__name__}. Pass one of ssm's HMM, HSMM, LDS and SLDS.")
    if hasattr(type(model), "basis_"):
        raise ValueError(
            "A DLDS has operators for its training rows only. Score a DecomposedLinocs, whose predict "
            "follows them from past rows."
        )
    data = admit(model, datas, inputs, masks, tags)
    truths = [np.where(mask, rows, np.nan) for rows, mask in zip(data.datas, data.masks, strict=True)]
    predict = _latent if hasattr(model, "dynamics") else _observed
    with host.running():
        runs = [predict(model, *trial) for trial in zip(truths, data.inputs, data.tags, strict=True)]
        return np.array([r_squared(truths, guesses) for guesses in islice(zip(*runs, strict=True), steps)])


def fit_error(model: Any, data: Data) -> float:
    """What restarts are compared by: the share of the variance that is missed over the next steps."""
    lags = getattr(model.observations, "lags", 1)
    steps = min(10, (max(map(len, data.datas)) - lags) // 2)
    return 1 - float(score_by_horizon(model, *data, steps=max(steps, 1)).mean())


def _observed(model: Any, rows: Array, inputs: Array, tag: Any) -> Iterator[Array]:
    part, mask = model.observations, ~np.isnan(rows)
    if not mask.all() and has_operator(part) and not isinstance(part, Lookahead):
        raise ValueError("datas has gaps, which ssm's own autoregressive observations cannot take.")
    states = getattr(model, "state_map", np.arange(model.K))  # an HSMM counts durations in substates
    regimes, transitions = _regimes(part, inputs.shape[1], tag)[states], _transitions(model, tag)
    initial = host.initial_probabilities(model)[states] / np.bincount(states)[states]
    shown = np.nan_to_num(rows)
    if isinstance(part, _COUNTS):
        shown = shown.astype(int)
    if len(rows) <= regimes.lags:
        return repeat(np.full(rows.shape, np.nan))
    log_likelihoods = part.log_likelihoods(shown, inputs, mask, tag)[:, states]
    held = rows if mask.all() else _held(rows)
    beliefs = filter_states(log_likelihoods, initial, transitions(held[:-1], inputs[1:]))
    return predictions(Outlook.of(regimes, transitions, rows, inputs, beliefs), inputs)


def _latent(model: Any, rows: Array, inputs: Array, tag: Any) -> Iterator[Array]:
    part, view = model.dynamics, readout(model.emissions, inputs.shape[1])
    if view is None:
        raise ValueError(f"Scores need linear or identity emissions, not {type(model.emissions).__name__}.")
    regimes = _regimes(part, inputs.shape[1], tag)
    if has_operator(part):
        regimes.mean = np.tile(part.mu_init, regimes.lags)
        regimes.covariance = np.array([np.kron(np.eye(regimes.lags), start) for start in part.Sigmas_init])
    initial = host.initial_probabilities(model)
    outlook = filter_latents(regimes, _transitions(model, tag), initial, view, rows, inputs)
    return predictions(outlook, inputs, view.show)


_COUNTS = (host.ssm.observations.PoissonObservations, host.ssm.observations.BernoulliObservations)


def _regimes(part: Any, M: int, tag: Any) -> Regimes:
    """A part with no operator predicts each state's mean."""
    if has_operator(part):
        regimes = regimes_of(part)
        ignored = (0, 0), (0, 0), (0, M - part.M)  # by the no-input kinds
        regimes.B, regimes.anchor = np.pad(regimes.B, ignored), np.pad(regimes.anchor, ignored)
        return regimes
    try:
        K, D = part.K, part.D
        means = part.smooth(np.eye(K), np.zeros((K, D)), np.zeros((K, M)), tag)
    except (NotImplementedError, AttributeError) as error:
        raise ValueError(f"Scores need a mean for each state, and {type(part).__name__} has none.") from error
    Q = getattr(part, "Sigmas", np.tile(np.eye(D), (K, 1, 1)))
    return Regimes.plain(np.zeros((K, D, D)), np.zeros((K, D, M)), means, Q)


def _transitions(model: Any, tag: Any) -> Transitions:
    part = model.transitions

    def matrices(x: Array, u: Array) -> Array:
        if hasattr(model, "state_map"):
            return part.transition_matrix[None]
        # ssm pairs row t of the data with row t + 1 of the inputs.
        x, u = np.pad(x, ((0, 1), (0, 0))), np.pad(u, ((1, 0), (0, 0)))
        return np.exp(part.log_transition_matrices(x, u, np.ones(x.shape, bool), tag))

    return matrices


def _held(rows: Array) -> Array:
    """Each missing cell at its channel's last value. Interpolation would look ahead."""
    last = np.maximum.accumulate(np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None]))
    return np.nan_to_num(np.take_along_axis(rows, last, axis=0))
