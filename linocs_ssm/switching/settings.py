"""The options of the switching M-step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linocs_ssm.data.options import check_amount, check_shared
from linocs_ssm.data.trials import Array
from linocs_ssm.linear.stability import within_radius
from linocs_ssm.lookahead.weights import Weights, fixed_horizon, step_weights


@dataclass
class Settings:
    """As in `LinearLinocs`. `support` may differ by state.

    `pooling` is the share of each state's evidence that comes from the rows of all states: 0 fits each alone,
    and 1 gives all the same operator. "auto" chooses it along with the ridge, and is 0 if that is given.
    """

    horizon: Any = "auto"
    max_horizon: int | None = None
    weights: Weights = "uniform"
    threshold: float = 0.5
    anchor: str = "auto"
    ridge: Any = "auto"
    standardize: bool = True
    fit_offset: bool = True
    support: Any = None
    max_radius: float | None = None
    pooling: Any = "auto"

    def __post_init__(self) -> None:
        check_shared(self)
        check_amount("pooling", self.pooling, also=["auto"])
        if self.pooling != "auto" and self.pooling > 1:
            raise ValueError(f"pooling={self.pooling} is not valid. It takes: 'auto', a number from 0 to 1.")
        self.horizon = fixed_horizon(self.weights, self.horizon)

    @property
    def automatic(self) -> bool:
        return "auto" in (self.horizon, self.ridge) or (self.anchor == "auto" and self.horizon > 1)

    def has_weight(self, horizon: int) -> bool:
        """Whether any step up to this one counts."""
        if isinstance(self.weights, str):
            return True
        return any(
            map(self.weights, range(1, horizon + 1)) if callable(self.weights) else self.weights[:horizon]
        )

    def weights_upto(self, horizon: int) -> Array | str:
        """The steps' weights, or the name of a scheme that moves them. Equal ones where all would be 0."""
        if horizon == 1 or not self.has_weight(horizon):
            return np.ones(horizon)
        if isinstance(self.weights, str) and self.weights in ("sequential", "adaptive"):
            return self.weights
        return step_weights(self.weights, horizon)

    def allowed(self, K: int, D: int, lags: int) -> Array:
        """Boolean (K, D, D * lags): the entries of A that may differ from zero."""
        support = np.ones((D, D), bool) if self.support is None else np.asarray(self.support)
        shapes = [(D, D), (D, D * lags), (K, D, D), (K, D, D * lags)]
        if support.shape not in shapes or not np.isin(support, (0, 1)).all():
            raise ValueError(
                f"support must be boolean, of shape {' or '.join(map(str, dict.fromkeys(shapes)))}, "
                f"but it is {support.dtype} of shape {support.shape}."
            )
        return np.broadcast_to(np.tile(support != 0, D * lags // support.shape[-1]), (K, D, D * lags))

    def hold(self, A: Array) -> Array:
        """Operators (K, D, D * lags) brought within `support` and `max_radius`."""
        K, D, size = A.shape
        A = np.where(self.allowed(K, D, size // D), A, 0.0)
        return A if self.max_radius is None else np.array([within_radius(one, self.max_radius) for one in A])
