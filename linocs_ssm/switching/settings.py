"""The options of the switching M-step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linocs_ssm.data.options import check_shared
from linocs_ssm.data.trials import Array
from linocs_ssm.linear.stability import within_radius
from linocs_ssm.lookahead.weights import Weights, fixed_horizon


@dataclass
class Settings:
    """As in `LinearLinocs`. What is "auto" is chosen for each state, and `support` may differ by state."""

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

    def __post_init__(self) -> None:
        check_shared(self)
        self.horizon = fixed_horizon(self.weights, self.horizon)

    @property
    def automatic(self) -> bool:
        return "auto" in (self.horizon, self.ridge) or (self.anchor == "auto" and self.horizon > 1)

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
