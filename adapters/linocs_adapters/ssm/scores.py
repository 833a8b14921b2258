"""R² by horizon for any fitted ssm model, stock or ours."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, repeat
from typing import Any

import numpy as np

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import admit
from linocs_adapters.ssm.components import Lookahead, fitted_of, has_operator, parameters_of
from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.filtering.switching import filter_states
from linocs_ssm.lookahead.scores import r_squared
from linocs_ssm.switching.forecasts import Mixture, Readout, Transitions, filter_rows, padded, predictions
from linocs_ssm.switching.parameters import Parameters, of_states

emitted = host.ssm.emissions
_COUNTS = (host.ssm.observations.PoissonObservations, host.ssm.observations.BernoulliObservations)


def score_by_horizon(
    model: Any, datas: Any, inputs: Any = None, masks: Any = None, tags: Any = None, *, steps: int = 10
) -> Array:
    """Say how far ahead an HMM, HSMM, LDS or SLDS, stock or ours, can predict. Pass rows it has not seen.

    Each prediction is the model's mean given the rows up to its start, and the inputs.

    Parameters
    ----------
    model : a fitted ssm model
    datas, inputs, masks, tags
        As for its `fit`.
    steps : int

    Returns
    -------
    scores : (steps,)
        R² at 1, 2, ..., `steps` steps ahead, pooled over trials and channels.

    Examples
    --------
    >>> import linocs_adapters.ssm as ssm
    >>> from linocs_ssm import synthetic
    >>> y, model = synthetic.rotation(300, noise=0.1, random_state=0).y, ssm.HMM(1, 2, observations="ar")
    >>> log_probabilities = model.fit(y[:200], num_iters=2, verbose=0)
    >>> bool(ssm.score_by_horizon(model, y[200:], steps=20).min() > 0.9)
    True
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


def _observed(model: Any, rows: Array, inputs: Array, tag: Any) -> Iterator[Array]:
    part, mask = model.observations, ~np.isnan(rows)
    if not mask.all() and has_operator(part) and not isinstance(part, Lookahead):
        raise ValueError("datas has gaps, which ssm's own autoregressive observations cannot take.")
    states = getattr(model, "state_map", np.arange(model.K))  # an HSMM counts durations in substates
    space = fitted_of(part).model if has_operator(part) else _of_means(part, tag)
    space, transitions = _with_inputs(of_states(space, states), inputs), _transitions(model, tag)
    if len(rows) <= space.lags:
        return repeat(np.full(rows.shape, np.nan))
    initial = host.initial_probabilities(model)[states] / np.bincount(states)[states]
    matrices = transitions(_held(rows)[:-1], inputs[1:])
    filtered = filter_rows(space, rows, inputs, initial, matrices)[0]
    if not space.R.any():  # the part's own densities, which need not be Gaussian
        shown = np.nan_to_num(rows).astype(int if isinstance(part, _COUNTS) else float)
        densities = part.log_likelihoods(shown, inputs, mask, tag)[:, states]
        filtered = Mixture(filter_states(densities, initial, matrices)[0], filtered.means)
    anchors = fitted_of(part).anchors if isinstance(part, Lookahead) else None
    ahead = predictions(space, filtered, transitions, inputs, None if anchors is None else anchors[states])
    return (padded(mixture.recorded(space)[0], len(rows)) for mixture in ahead)


def _latent(model: Any, rows: Array, inputs: Array, tag: Any) -> Iterator[Array]:
    part, view, transitions = (
        model.dynamics,
        _readout(model.emissions, inputs.shape[1]),
        _transitions(model, tag),
    )
    initial = host.initial_probabilities(model)
    space = _with_inputs(
        parameters_of(part).state_space() if has_operator(part) else _of_means(part, tag), inputs
    )
    if has_operator(part):
        mean = initial @ part.mu_init
        spread = np.tensordot(initial, part.Sigmas_init, 1) + (part.mu_init - mean).T * initial @ (
            part.mu_init - mean
        )
        space = replace(space, mean=np.tile(mean, space.lags), covariance=np.kron(np.eye(space.lags), spread))
    return view.predictions(
        space, view.filter(space, rows, inputs, initial, transitions), transitions, inputs
    )


def _of_means(part: Any, tag: Any) -> StateSpace:
    """A part with no operator predicts each state's mean."""
    blank = Parameters.blank(part.K, part.D, 0, 1)
    try:
        means = part.smooth(np.eye(part.K), blank.b, np.zeros((part.K, part.M)), tag)
    except (NotImplementedError, AttributeError) as error:
        raise ValueError(f"Scores need a mean for each state, and {type(part).__name__} has none.") from error
    return blank._replace(b=means, Sigma=getattr(part, "Sigmas", blank.Sigma)).state_space()


def _with_inputs(space: StateSpace, inputs: Array) -> StateSpace:
    """With no effect of the inputs that only the transitions take."""
    return replace(space, B=np.pad(space.B, ((0, 0), (0, 0), (0, inputs.shape[1] - space.B.shape[2]))))


def _readout(emissions: Any, M: int) -> Readout:
    N, D = emissions.N, emissions.D
    kinds = emitted._IdentityEmissions, emitted._LinearEmissions
    if not isinstance(emissions, kinds) or isinstance(emissions, emitted._AutoRegressiveEmissionsMixin):
        raise ValueError(f"Scores need linear or identity emissions, not {type(emissions).__name__}.")
    if isinstance(emissions, emitted._IdentityEmissions):
        linear = np.eye(D)[None], np.zeros((1, N, M)), np.zeros((1, N))
    else:
        linear = emissions.Cs, np.pad(emissions.Fs, ((0, 0), (0, 0), (0, M - emissions.M))), emissions.ds
    if hasattr(emissions, "inv_etas"):
        return Readout(*linear, variance=np.exp(emissions.inv_etas))
    return Readout(
        *linear, rate=emissions.mean, binary=isinstance(emissions, emitted._BernoulliEmissionsMixin)
    )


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
