"""One fit, for an EM loop that hands over nothing but the states' probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.switching.fitted import Fitted
from linocs_ssm.switching.initialization import first_guess
from linocs_ssm.switching.m_step import MStep, check_varies
from linocs_ssm.switching.parameters import Parameters, floored
from linocs_ssm.switching.priors import Prior
from linocs_ssm.switching.settings import Settings
from linocs_ssm.switching.windows import WeightedRows


class Fit:
    """Holds the trials and the current `parameters`, which the loop's own `dtype` can store exactly."""

    def __init__(
        self,
        trials: Sequence[Array],
        inputs: Sequence[Array],
        parameters: Parameters,
        settings: Settings,
        frozen: tuple[str, ...] = (),
        dtype: Any = float,
    ) -> None:
        check_varies(np.vstack(trials))
        self.trials, self.inputs, self.parameters, self.dtype = trials, inputs, parameters, dtype
        self.step, self.prior = MStep.of(len(parameters.A), settings), Prior(frozen=frozen)

    @property
    def fitted(self) -> Fitted:
        return self.step.fitted(self.parameters)

    def guess(self, seed: int) -> list[Array]:
        """A first guess at the states' probabilities."""
        rng = np.random.RandomState(seed)
        return first_guess(
            self.trials, self.inputs, len(self.parameters.A), "random", rng, self.parameters.lags
        )

    def start(self, probabilities: Sequence[Array]) -> Parameters:
        return self._store(self.step.start(self.parameters, self._weigh(probabilities), self.prior))

    def update(self, probabilities: Sequence[Array], decide: bool = False) -> Parameters:
        data = self._weigh(probabilities)
        return self._store(self.step.update(self.parameters, data, self.prior, decide=decide))

    def finish(self) -> Parameters:
        """Choose the settings, if the loop ended before that, and split the noise."""
        if self.step.undecided:
            self._store(self.step.update(self.parameters, self.data, self.prior, decide=True))
        self.step.finish(self.parameters, self.data, self.prior)
        return self.parameters

    def _weigh(self, probabilities: Sequence[Array]) -> WeightedRows:
        self.data = WeightedRows.of(self.trials, self.inputs, probabilities, self.parameters.lags)
        return self.data

    def _store(self, new: Parameters) -> Parameters:
        if self.dtype != np.float64:
            if "Sigma" not in self.prior.frozen:
                new = new._replace(Sigma=floored(new.Sigma, 100 * float(np.finfo(self.dtype).eps)))
            new = Parameters(*(part.astype(self.dtype).astype(float) for part in new))
        self.parameters = new
        self.step.stored_as(new)
        return new
