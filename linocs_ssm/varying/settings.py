"""What the user fixed, what the search may choose, and the objective that a choice stands for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.lookahead.weights import Weights, ladder, step_weights
from linocs_ssm.varying.rollout import curvature_scale
from linocs_ssm.varying.solver import Terms
from linocs_ssm.varying.steps import Steps

LONGEST_AUTO = 32
RIDGES = (0.0, 0.003, 0.03, 0.1, 0.3, 1.0, 10.0)
CONSTANT = 0.0  # the bandwidth of a fit with a single knot, where smoothness has nothing to act on


class Settings(NamedTuple):
    """One candidate of the search."""

    horizon: int
    bandwidth: float  # about the steps over which operators are averaged, whatever the horizon
    ridge: float
    denoise: bool
    sparsity: float = 0.0
    selective: bool = False
    n_operators: int = 0  # of a decomposed fit's basis

    @property
    def changes(self) -> bool:
        return self.bandwidth != CONSTANT


@dataclass(frozen=True)
class Options:
    """The options that both families share, in standard units. None is a setting left to the search."""

    horizon: int | None = None
    max_horizon: int | None = None
    smoothness: float | None = None
    ridge: float | None = None
    denoise: bool | None = None
    weights: Weights = "uniform"
    threshold: float = 0.5
    allowed: Array | None = None
    max_iter: int = 1000
    n_jobs: int | None = None

    @property
    def searches(self) -> bool:
        """The ridge alone is no reason to hold rows out: fixed settings give the paper's objective."""
        return self.horizon is None or self.smoothness is None or (self.denoise is None and self.horizon > 1)

    def horizons(self, steps: Steps) -> list[int]:
        """Those that the steps have room for, and within which some step has weight."""
        room = min(int(steps.counts.max()), max(len(steps) // 4, 1))
        rungs = [self.horizon] if self.horizon else ladder(min(self.max_horizon or LONGEST_AUTO, room))
        weights = step_weights(self.weights, rungs[-1])
        return [horizon for horizon in rungs if weights[:horizon].any()]

    def grids(self, steps: Steps, changing: bool) -> dict[str, list[float]]:
        """The values of each open setting, from simple to rich."""
        bandwidths = 2.0 ** np.arange(int(np.log2(steps.counts.max())), -7, -1)
        grids = {
            "horizon": self.horizons(steps),
            "bandwidth": bandwidths.tolist() * (changing and self.smoothness is None),
            "ridge": list(RIDGES) * (self.ridge is None),
            "denoise": [False, True] * (self.denoise is None),
        }
        return {name: grid for name, grid in grids.items() if len(grid) > 1}

    def first(self, steps: Steps, changing: bool) -> Settings:
        """Where a search starts, and the settings of data too few to hold any out."""
        scarce = steps.opens.sum() < 2 * steps.shape[1]
        ridge = 0.1 * scarce if self.ridge is None else self.ridge
        bandwidth = 2.0 ** int(np.log2(steps.counts.max())) if changing else CONSTANT
        return Settings(self.horizons(steps)[0], bandwidth, float(ridge), self.denoise is not False)

    def terms(self, settings: Settings, weights: Array | None = None) -> Terms:
        """The objective at given weights, or by default at one rung of the ladder of horizons."""
        own = self._weights(settings.horizon) if weights is None else weights
        smoothness = curvature_scale(own) * settings.bandwidth**2
        if self.smoothness is not None:  # on the way up to the horizon, it keeps pace with the weights
            top = self._weights(self.horizon) if weights is None and self.horizon else own
            smoothness = self.smoothness * (curvature_scale(own) / curvature_scale(top))
        return Terms(own, smoothness, settings.ridge, settings.denoise, settings.sparsity, settings.selective)

    def _weights(self, horizon: int) -> Array:
        """A short rung's steps may all have been given no weight, and then count alike."""
        if isinstance(self.weights, str):
            return step_weights(self.weights, horizon)
        weights = step_weights(self.weights, self.horizon or self.max_horizon or LONGEST_AUTO)[:horizon]
        return weights if weights.any() else np.ones(horizon)
