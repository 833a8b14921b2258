"""A fitted autoregressive HMM as plain arrays: its states, predictions, forecasts and samples."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.model import StateSpace
from linocs_ssm.filtering.switching import smooth_states
from linocs_ssm.switching.forecasts import Mixture, filter_rows, padded, predictions, run_ahead
from linocs_ssm.switching.sampling import Sampler

Prediction = tuple[Array, Array | None]


@dataclass(frozen=True)
class ARHMM:
    model: StateSpace
    initial: Array  # (K,)
    transitions: Array  # (K, K): p(z[t] = j | z[t-1] = i)
    sampler: Sampler | None = None
    anchors: Array | None = None  # see `run_ahead`

    def smooth(self, rows: Array, inputs: Array) -> tuple[Array, Array, float]:
        """Given the trial: the states' probabilities (T, K), the transitions' counts, its log likelihood."""
        filtered, log_likelihood = filter_rows(self.model, rows, inputs, self.initial, self.transitions)
        return *smooth_states(filtered.probabilities, self.transitions), log_likelihood

    def predictions(self, rows: Array, inputs: Array, variances: bool = False) -> Iterator[Prediction]:
        """For k = 1, 2, 3, ..., each row as predicted k rows earlier, or NaN."""
        filtered = filter_rows(self.model, rows, inputs, self.initial, self.transitions, variances)[0]
        for mixture in predictions(self.model, filtered, self._transitions, inputs, self.anchors):
            mean, variance = mixture.recorded(self.model)
            yield padded(mean, len(rows)), None if variance is None else padded(variance, len(rows))

    def forecast(self, rows: Array, inputs: Array, variances: bool) -> Prediction:
        """The rows that follow. `inputs` runs on past the last row, one for each."""
        known, ahead = np.split(inputs, [len(rows)])
        filtered = filter_rows(self.model, rows, known, self.initial, self.transitions, variances)[0]
        return self._run(filtered.part(slice(-1, None)), ahead, self.anchors)

    def mean_run(self, probabilities: Array, past: Array, inputs: Array) -> Array:
        """From an exact past (D * lags,): the mean over all the paths that the chain may take."""
        return self._run(Mixture(probabilities[None], np.tile(past, (len(probabilities), 1, 1))), inputs)[0]

    def sample(self, inputs: Array, rng: np.random.Generator) -> Array:
        sampler = self.sampler or Sampler(self.model, self.model.mean[None])
        edges, last = (
            np.cumsum(self.transitions, axis=1)[:, :-1],
            rng.choice(len(self.initial), p=self.initial),
        )
        states = np.array([last := edges[last].searchsorted(draw) for draw in rng.random(len(inputs))])
        return sampler.run(sampler.start(rng), states, inputs, rng)

    def _run(self, start: Mixture, inputs: Array, anchors: Array | None = None) -> Prediction:
        steps = [
            own.recorded(self.model)
            for own in run_ahead(self.model, start, self._transitions, inputs[:, None], anchors)
        ]
        means, variances = zip(*steps, strict=True)
        return np.vstack(means), None if start.covariances is None else np.vstack(variances)

    def _transitions(self, x: Array, u: Array) -> Array:
        return self.transitions[None]
