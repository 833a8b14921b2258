"""R² by horizon for dynamax's fitted parameters, stock or ours."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from linocs_adapters.dynamax.arguments import admit, in_numpy
from linocs_adapters.dynamax.emissions import fitted_by
from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import Array, Trials, as_inputs
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.lookahead.scores import r_squared
from linocs_ssm.switching.forecasts import Readout, linear_predictions


def score_by_horizon(
    params: Any, emissions: Any, inputs: Any = None, *, steps: int = 10, model: Any = None
) -> Array:
    """Say how far ahead fitted parameters can predict a recording. Pass rows that the fit has not seen.

    Parameters
    ----------
    params : ParamsLinearAutoregressiveHMM or ParamsLGSSM
    emissions : (T, N), (trials, T, N), or a list of trials of any lengths
    inputs : (T, inputs), or one for each trial, optional
        Those of a `LinearGaussianSSM`. An AR-HMM's are its lagged rows, which need not be given.
    steps : int
    model : LinearAutoregressiveHMM, optional
        The one that fitted `params`. It knows their measurement noise, which predictions then average out.

    Returns
    -------
    scores : (steps,)
        R² at 1, 2, ..., `steps` steps ahead, pooled over trials and channels.

    Examples
    --------
    >>> import numpy as np
    >>> from linocs_adapters.dynamax import LinearGaussianSSM, score_by_horizon
    >>> params, _ = LinearGaussianSSM(2, 3).initialize()
    >>> score_by_horizon(params, np.random.default_rng(0).normal(size=(50, 3)), steps=4).shape
    (4,)
    """
    check_count("steps", steps)
    if type(params).__name__ not in ("ParamsLinearAutoregressiveHMM", "ParamsLGSSM"):
        raise ValueError(
            f"params is a {type(params).__name__}. Pass the parameters of a LinearAutoregressiveHMM or of a "
            "LinearGaussianSSM first, and the data second."
        )
    trials = admit(emissions, np.shape(params.emissions.weights)[-2], params)
    runs = (
        _latent(params, trials, inputs) if hasattr(params, "dynamics") else _switching(params, trials, model)
    )
    return np.array([r_squared(trials.arrays, guesses) for guesses in islice(zip(*runs, strict=True), steps)])


def _switching(params: Any, trials: Trials, model: Any) -> list[Iterator[Array]]:
    chain = np.asarray(params.initial.probs), np.asarray(params.transitions.transition_matrix)
    arhmm = fitted_by(getattr(model, "_steps", []), params.emissions).arhmm(*chain)
    return [(mean for mean, _ in arhmm.predictions(rows, rows[:, :0])) for rows in trials.arrays]


def _latent(params: Any, trials: Trials, inputs: Any) -> list[Iterator[Array]]:
    if np.ndim(params.dynamics.weights) != 2:
        raise ValueError("These dynamics change from step to step, so they have no operator for other rows.")

    def arrays(part: Any) -> list[Array]:
        size = len(part.weights)
        given, absent = (part.bias, part.input_weights), (np.zeros(size), np.zeros((size, 0)))
        both = (zeros if own is None else own for own, zeros in zip(given, absent, strict=True))
        return [np.asarray(own, float)[None] for own in (part.weights, *both, part.cov)]

    (A, b, B, Q), (C, d, F, R) = arrays(params.dynamics), arrays(params.emissions)
    space = StateSpace(A, b, B, Q, np.zeros(b.shape), *(np.asarray(own, float) for own in params.initial))
    driven = as_inputs(in_numpy(inputs), trials, n_inputs=B.shape[2]).arrays
    noise = R[0] if R.ndim == 3 else np.diag(R[0])
    return [
        linear_predictions(space, Readout(C, F, d), noise, *trial)
        for trial in zip(trials.arrays, driven, strict=True)
    ]
