"""ssm's HMM and HSMM, whose autoregressive observations get the lookahead M-step."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from linocs_adapters.ssm import host
from linocs_adapters.ssm.arguments import Data, admit, build, warn_if_stock, with_steps
from linocs_adapters.ssm.components import Lookahead
from linocs_adapters.ssm.host import ssm
from linocs_ssm.data.options import check_horizon

__all__ = ["HMM", "HSMM"]

REFINEMENT_ROUNDS = 5


class HMM(ssm.HMM):
    """ssm's HMM, with its arguments. Lookahead options go in `observation_kwargs`."""

    def __init__(self, K: int, D: int, *args: Any, **kwargs: Any) -> None:
        build(self, ssm.HMM.__init__, "observations", (K, D, *args), kwargs)

    def initialize(
        self, datas: Any, inputs: Any = None, masks: Any = None, tags: Any = None, init_method: str = "random"
    ) -> None:
        data = self._admit(datas, inputs, masks, tags)
        ours = isinstance(self.observations, Lookahead)
        start = {"init_method": init_method} if ours else host.start_arguments(init_method)
        with host.running():
            self.init_state_distn.initialize(*data)
            self.transitions.initialize(*data)
            self.observations.initialize(*data, **start)

    def fit(
        self,
        datas: Any,
        inputs: Any = None,
        masks: Any = None,
        tags: Any = None,
        *,
        verbose: int = 2,
        method: str = "em",
        initialize: bool = True,
        init_method: str = "random",
        **kwargs: Any,
    ) -> Any:
        """Run ssm's own loop, and return its log probabilities.

        The gradient methods never call an M-step, so a few rounds of the lookahead one follow them.
        """
        part = self.observations
        warn_if_stock(part, "observations")
        data = self._admit(datas, inputs, masks, tags)
        ours = isinstance(part, Lookahead)
        if ours and method != "em" and not all(np.all(mask) for mask in data.masks):
            raise ValueError(f"The data have gaps, which method={method!r} cannot take. Use method='em'.")
        if initialize:
            self.initialize(*data, init_method=init_method)
        with host.running(verbose), part.on_fixed_data() if ours else nullcontext():
            lls = super().fit(*data, initialize=False, **host.hmm_arguments(method, verbose, kwargs))
            if ours and (method != "em" or (part.undecided and len(lls) > 1)):
                self._refine(data, 1 if method == "em" else REFINEMENT_ROUNDS)
        return lls

    def _refine(self, data: Data, rounds: int) -> None:
        """M-steps of the observations alone. The last one chooses the settings, for the final states."""
        for left in reversed(range(rounds)):
            if not left:
                self.observations.choose_again()
            self.observations.m_step(
                [self.expected_states(*trial) for trial in zip(*data, strict=True)], *data
            )

    def _admit(self, *given: Any) -> Data:
        if not isinstance(self.observations, Lookahead):
            return Data(*given)
        lags = self.observations.lags
        data = with_steps(admit(self, *given), lags)
        check_horizon(self.observations.settings.horizon, [len(rows) for rows in data.datas], lags)
        return data


class HSMM(HMM, ssm.HSMM):
    """ssm's HSMM, with its arguments. Lookahead options go in `observation_kwargs`."""

    def __init__(self, K: int, D: int, *args: Any, **kwargs: Any) -> None:
        build(self, ssm.HSMM.__init__, "observations", (K, D, *args), kwargs)
