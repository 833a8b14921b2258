"""The dynamics' M-step in Laplace-EM: propose the exact update and the lookahead, and keep the more likely.

A latent model has its measurement noise in it, so the exact update is unbiased. It is slow, though, where
the process noise is small, since the posterior then follows the old operators. The lookahead sees the
observations afresh, through their projection on the latents.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from linocs_adapters.ssm import posteriors
from linocs_adapters.ssm.arguments import Data
from linocs_adapters.ssm.components import adopt
from linocs_adapters.ssm.initialization import one_step_copy
from linocs_adapters.ssm.views import (
    chain_of,
    dynamics_of,
    emissions_of,
    prior_of,
    sequences_of,
    set_dynamics,
)
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.latent.dynamics import blend, exact_update
from linocs_ssm.latent.emissions import Posterior
from linocs_ssm.latent.inference import filter_states

SAMPLED_ALPHA = 0.5  # ssm's default


class DynamicsUpdate:
    """For one fit. `alpha` is the share of the old parameters that the user asked to keep, if any."""

    def __init__(self, model: Any, data: Data, alpha: float | None) -> None:
        self.model, self.data, self.alpha = model, data, alpha
        self.sequences, self.prior = sequences_of(data), prior_of(model.dynamics)
        self.proposer = adopt(model.dynamics)

    def __call__(self, posterior: Any) -> str:
        """Update the model's dynamics, and say which update ran."""
        part, states = self.model.dynamics, posteriors.expected_states(posterior)
        latents, old = posteriors.latent_marginals(posterior), dynamics_of(part)
        if hasattr(part, "nus"):
            kind, new = "sampled", self._sampled(states, posterior.sample_continuous_states())
        else:
            probabilities = np.vstack([own[0] for own in states])
            new = exact_update(old, latents, self.sequences, probabilities, self.prior)
            kind, new = "exact", blend(old, new, self.alpha or 0.0)
        set_dynamics(part, replace(new, A=part.settings.hold(new.A)))
        part._fitted_like()
        return "lookahead" if self.look_ahead(states, latents, old) else kind

    def look_ahead(self, states: list[Any], latents: Posterior, old: StateSpace) -> bool:
        """Replace the operators by the lookahead's, if it can be formed and makes the data more likely."""
        part, data, sequences = self.model.dynamics, self.data, self.sequences
        emissions = emissions_of(self.model.emissions, data.inputs, data.tags)
        if emissions is None or part.settings.horizon == 1:
            return False
        evidence = emissions.evidence(sequences, latents)
        if not sequences.shows_steps(x := evidence.projection()[0]):
            return False
        with warnings.catch_warnings():  # a poor proposal is simply turned down
            warnings.simplefilter("ignore", UserWarning)
            rows, masks = sequences.split(np.nan_to_num(x)), sequences.split(~np.isnan(x))
            self.proposer.m_step(states, rows, data.inputs, masks, data.tags)
        current, proposed = dynamics_of(part), blend(old, dynamics_of(self.proposer), self.alpha or 0.0)
        proposed = replace(proposed, A=part.settings.hold(proposed.A), Q=current.Q)
        chain = chain_of(self.model, sequences.split(latents.means), data)
        ours, theirs = (
            filter_states(option, evidence, sequences, chain)[1] + self.prior.log_density(option)
            for option in (proposed, current)
        )
        if ours > theirs:
            set_dynamics(part, proposed)
            part._fitted_like(self.proposer)
        return ours > theirs

    def _sampled(self, states: list[Any], xs: list[Any]) -> StateSpace:
        """Student's t noise has no exact update. As in ssm, move part of the way to a sample's fit."""
        part, alpha = self.model.dynamics, SAMPLED_ALPHA if self.alpha is None else self.alpha
        fitted = one_step_copy(part)
        fitted.m_step(states, xs, self.data.inputs, [np.ones(x.shape, bool) for x in xs], self.data.tags)
        part._log_nus = alpha * part._log_nus + (1 - alpha) * fitted._log_nus
        return blend(dynamics_of(part), dynamics_of(fitted), alpha)
