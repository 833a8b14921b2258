"""A host's parameters, with what they leave out: how their residuals split into two kinds of noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.filtering.switching import switching_filter
from linocs_ssm.switching.arhmm import ARHMM
from linocs_ssm.switching.parameters import Parameters, of_states
from linocs_ssm.switching.sampling import Sampler


@dataclass(frozen=True)
class Fitted:
    parameters: Parameters
    model: StateSpace
    frequencies: Array  # (K, K) of the transitions
    sampler: Sampler | None = None  # None where the parameters say all that is known
    anchors: Array | None = None  # see `run_ahead`

    @classmethod
    def plain(cls, parameters: Parameters) -> "Fitted":
        """With no measurement noise."""
        K = len(parameters.A)
        return cls(parameters, parameters.state_space(), 0.9 * np.eye(K) + 0.1 / K)

    def following(self, parameters: Parameters) -> "Fitted | None":
        """With operators that may have been changed since. None if the residuals' covariance has been."""
        if not np.array_equal(parameters.Sigma, self.parameters.Sigma):
            return None
        if np.array_equal(parameters.theta, self.parameters.theta):
            return self
        operators: dict[str, Any] = {"A": parameters.A, "b": parameters.b, "B": parameters.B}
        sampler = self.sampler and replace(self.sampler, model=replace(self.sampler.model, **operators))
        return replace(self, parameters=parameters, model=replace(self.model, **operators), sampler=sampler)

    def permuted(self, order: Array) -> "Fitted":
        sampler = self.sampler and replace(self.sampler, model=of_states(self.sampler.model, order))
        parameters = Parameters(*(part[order] for part in self.parameters))
        anchors = None if self.anchors is None else self.anchors[order]
        frequencies = self.frequencies[np.ix_(order, order)]
        return Fitted(parameters, of_states(self.model, order), frequencies, sampler, anchors)

    def arhmm(self, initial: Array, transitions: Array) -> ARHMM:
        return ARHMM(self.model, initial, transitions, self.sampler, self.anchors)

    def log_likelihoods(self, rows: Array, inputs: Array) -> Array:
        """(T, K) of each row's present cells, given its state and all the rows before.

        The filter mixes the states by their frequencies in the fit. So a host's own forward pass can take
        these as if they depended on the state alone, whatever its transitions are.
        """
        K = len(self.frequencies)
        return switching_filter(
            self.model, rows, inputs, np.full(K, 1 / K), self.frequencies
        ).state_log_likelihoods

    def noisy_likelihoods(self, rows: Array) -> Array | None:
        """The same without inputs. None without measurement noise, where a host's own are exact."""
        return self.log_likelihoods(rows, rows[:, :0]) if self.model.R.any() else None

    def sample(self, states: Array, seed: Any, past: Array | None) -> Array | None:
        """Rows (T, D) along given states, without inputs. `past` (lags, D) has the most recent row first."""
        if self.sampler is None:
            return None
        rng, skipped = np.random.default_rng(int(seed)), 0 if past is None else len(past)
        start, states = self.sampler.start(rng) if past is None else past[::-1], np.pad(states, (skipped, 0))
        return self.sampler.run(start, states, np.zeros((len(states), 0)), rng)[skipped:]
