"""The start of a latent model: its emissions from a linear model, then its states from a lookahead AR-HMM."""

import copy
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linocs_adapters.ssm import host, repairs
from linocs_adapters.ssm.arguments import Data, admit
from linocs_adapters.ssm.components import Lookahead, adopt
from linocs_adapters.ssm.hmm import HMM
from linocs_adapters.ssm.views import (
    chain_of,
    dynamics_of,
    emissions_of,
    prior_of,
    sequences_of,
    set_dynamics,
    set_emissions,
    set_first_row,
)
from linocs_ssm.data.trials import Array
from linocs_ssm.latent.emissions import Emissions, channel_variances
from linocs_ssm.latent.inference import LatentFit, filter_states
from linocs_ssm.latent.polish import polish
from linocs_ssm.latent.start import (
    linear_start,
    orthonormal,
    split_noise,
    start_behind,
    with_likeliest_noise,
    with_noise_of,
)

STOCK = host.ssm.emissions.__name__, repairs.__name__  # the modules of ssm's own emissions
LINEAR_ROUNDS = 6  # of the linear model's EM for each of `num_init_iters`, as they are so much cheaper


class Start(NamedTuple):
    score: float  # log likelihood plus log prior
    kind: str
    arhmm: HMM  # holds the initial states, the transitions and the dynamics
    states: Array | None = None  # (T,), the most likely ones
    emissions: Emissions | None = None


def start_emissions(part: Any, data: Data, num_iters: int) -> LatentFit | None:
    """Start ssm's own linear kinds from a linear latent model, and leave any other to its `initialize`.

    Returns that model, behind the emissions as they then are, or None if they are not linear.
    """
    sequences, rounds = sequences_of(data), LINEAR_ROUNDS * num_iters
    if has_free_loadings(part) and (like := emissions_of(part, data.inputs, data.tags)):
        fit = with_noise_of(linear_start(sequences, part.D, rounds), like, sequences, rounds)
        fit = orthonormal(fit, sequences)
        set_emissions(part, fit.emissions)
    else:
        initialize_emissions(part, data)
        if (emissions := emissions_of(part, data.inputs, data.tags)) is None:
            return None
        fit = start_behind(emissions, sequences, "noise" if _learns_noise(part) else "nothing", rounds)
        _set_noise(part, fit.emissions)
    return fit


def initialize_emissions(part: Any, data: Data) -> None:
    """The emissions' own start. PCA finds no noise if N equals D, so ssm's kinds then get a guess."""
    with np.errstate(divide="ignore", invalid="ignore"):
        part.initialize(*data)
    if _is_stock(part) and hasattr(part, "inv_etas"):
        # Measurement noise makes up at most half the variance of the steps. Start from half of that.
        guess = np.log(channel_variances(np.vstack([np.diff(rows, axis=0) for rows in data.datas])) / 4)
        part.inv_etas = np.where((part.inv_etas > guess - 20) & (part.N > part.D), part.inv_etas, guess)


def hosts_start(model: Any, data: Data, restarts: int, **options: Any) -> Start:
    """As in ssm: the most likely one-step AR-HMM on the inverted observations."""
    xs = [model.emissions.invert(*trial) for trial in zip(*data, strict=True)]
    latents, starts = _as_data(xs, data), []
    for _ in range(restarts):
        arhmm = as_arhmm(model, one_step=True)
        arhmm.fit(*latents, **options)
        if isinstance(model.dynamics, Lookahead):
            arhmm.observations.settings = model.dynamics.settings
        starts.append(Start(arhmm.log_probability(*latents), "one step", arhmm))
    return max(starts, key=lambda start: start.score)


def lookahead_start(model: Any, data: Data, linear: LatentFit, restarts: int, **options: Any) -> Start:
    """The most likely of several AR-HMMs on the projected observations, each with its noise split in two.

    The last of them is fitted one step ahead, as ssm would. With one state the linear model stands in for it.
    """
    sequences, part = sequences_of(data), model.dynamics
    evidence = linear.emissions.evidence(sequences, linear.posterior)
    x, error = evidence.projection()
    projected = sequences.shows_steps(x)
    latents = _as_data(sequences.split(x if projected else linear.posterior.means), data)
    set_first_row(part, linear.posterior.means.mean(0), linear.posterior.spread)

    def polished(
        kind: str, arhmm: HMM, states: Array, rounds: int, emissions: Emissions = linear.emissions
    ) -> Start:
        """Exact steps with these states, then the filter's states, which are surer than an AR-HMM's."""
        fit, prior = LatentFit(dynamics_of(arhmm.observations), emissions, linear.posterior), prior_of(part)
        if part.lags == 1:
            fit = polish(fit, sequences, states, prior, rounds, _learns_noise(model.emissions))
        set_dynamics(arhmm.observations, fit.dynamics)
        chain = chain_of(arhmm, sequences.split(fit.posterior.means), data)
        seen = fit.emissions.evidence(sequences, linear.posterior)
        probabilities, score = filter_states(fit.dynamics, seen, sequences, chain)
        return Start(
            score + prior.log_density(fit.dynamics), kind, arhmm, probabilities.argmax(1), fit.emissions
        )

    def fitted(one_step: bool) -> Start:
        arhmm = as_arhmm(model, one_step)
        with warnings.catch_warnings():  # what they would say of the projection is judged below
            warnings.simplefilter("ignore", UserWarning)
            states = _fit_states(arhmm, latents, options, quickly=not one_step)
        if one_step:
            arhmm.observations.settings = part.settings
        dynamics = dynamics_of(arhmm.observations)
        Q = split_noise(dynamics, x, error, sequences, states) if projected else linear.dynamics.Q[0]
        set_dynamics(arhmm.observations, with_likeliest_noise(dynamics, Q, evidence, sequences, states))
        return polished("one step" if one_step else "lookahead", arhmm, states, rounds // 5)

    looks_ahead, rounds = part.settings.horizon != 1, options["num_iters"]
    if model.K > 1 or part.lags > 1:
        starts = [fitted(not looks_ahead) for _ in range(restarts)] + [
            fitted(True) for _ in range(looks_ahead)
        ]
    else:
        starts = [fitted(False)] if looks_ahead and projected else []
        arhmm = copy.deepcopy(starts[0].arhmm) if starts else as_arhmm(model)
        set_dynamics(arhmm.observations, replace(linear.dynamics, B=linear.dynamics.B[:, :, : part.M]))
        starts.append(polished("linear", arhmm, np.zeros(len(x), int), rounds // 5))
    best = max(starts, key=lambda start: start.score)
    for _ in range(2):
        assert best.states is not None and best.emissions is not None
        best = polished(best.kind, best.arhmm, best.states, rounds, best.emissions)
    _set_noise(model.emissions, best.emissions)
    return best


def as_arhmm(model: Any, one_step: bool = False) -> HMM:
    """Copies of a latent model's states and dynamics, as an AR-HMM of its latents."""
    first, transitions, part = copy.deepcopy((model.init_state_distn, model.transitions, model.dynamics))
    if one_step and isinstance(part, Lookahead):
        part = one_step_copy(part)
    return HMM(model.K, model.D, model.M, init_state_distn=first, transitions=transitions, observations=part)


def one_step_copy(part: Lookahead) -> Lookahead:
    """With ssm's own update, within the options that bind any update."""
    ridge = part.settings.ridge
    return adopt(part, horizon=1, weights="uniform", ridge=0.0 if ridge == "auto" else ridge)


def has_free_loadings(part: Any) -> bool:
    """Whether the emissions are one of ssm's own linear kinds, whose C its `initialize` would set."""
    return _is_stock(part) and hasattr(part, "Cs")


def _fit_states(arhmm: HMM, latents: Data, options: dict[str, Any], quickly: bool) -> Array:
    """Fit the AR-HMM, and return each row's most likely state.

    Transitions that depend on the latents or inputs take nearly all of a fit's time. So `quickly` finds the
    states with fixed ones, and fits the model's own to those states once.
    """
    own, kinds = arhmm.transitions, host.ssm.transitions
    fixed = isinstance(own, kinds.StationaryTransitions) and not isinstance(own, kinds.InputDrivenTransitions)
    if quickly and not fixed and arhmm.K > 1:
        arhmm.transitions = kinds.StationaryTransitions(arhmm.K, arhmm.D)
    arhmm.fit(*latents, **options)
    found = [arhmm.expected_states(*trial)[0] for trial in zip(*latents, strict=True)]
    if arhmm.transitions is not own:
        arhmm.transitions = own
        own.m_step([(p, p[:-1, :, None] * p[1:, None], None) for p in found], *admit(arhmm, *latents))
    return np.vstack(found).argmax(1)


def _learns_noise(part: Any) -> bool:
    """Whether ssm's own M-step will fit the noise anyway, so that the start may set it."""
    stock = type(part).m_step.__module__ in STOCK
    return stock and any(value is getattr(part, "inv_etas", None) for value in part.params)


def _set_noise(part: Any, emissions: Emissions | None) -> None:
    if emissions and emissions.variance is not None and _learns_noise(part):
        part.inv_etas = np.log(emissions.variance)[None]


def _as_data(xs: list[Array], data: Data) -> Data:
    return Data([np.nan_to_num(x) for x in xs], data.inputs, [~np.isnan(x) for x in xs], data.tags)


def _is_stock(part: Any) -> bool:
    return type(part).__module__ in STOCK
