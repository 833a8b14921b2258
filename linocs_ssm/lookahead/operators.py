"""The one form in which a model hands its operators to graphs and plots."""

import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linocs_ssm.data.options import check_count
from linocs_ssm.data.trials import Array, distinct

Step = int | tuple[int, int] | None


@dataclass(frozen=True)
class Operators:
    """K operators, each with a title. A model's `_operators(step, trial)` returns them."""

    several: bool  # whether the model has a set of operators, even if K is 1
    titles: list[str]
    A: Array  # (K, D, D * lags)
    B: Array  # (K, D, inputs * input_lags)
    names: list[str] | None = None
    input_names: list[str] | None = None
    statistics: dict[str, Array] = field(default_factory=dict)  # each shaped as A
    input_lags: int = 1
    input_statistics: dict[str, Array] = field(default_factory=dict)  # each shaped as B
    pooled: dict[str, Array] = field(default_factory=dict)  # tests of all lags together, (K, D, D + inputs)
    same_step: dict[str, Array] = field(default_factory=dict)  # of the links within one step, (D, D)

    @classmethod
    def of(cls, A: Array, B: Array, titles: list[str] | None = None, **others: Any) -> "Operators":
        """From one operator (D, D * lags), or from a stack of them, which are states unless titled."""
        several, stack = A.ndim == 3, A.reshape(-1, *A.shape[-2:])
        titles = titles or ([f"state {index}" for index in range(len(A))] if several else [""])
        return cls(several, titles, stack, np.broadcast_to(B, (len(stack), *B.shape[-2:])), **others)

    @property
    def size(self) -> int:
        return int(self.A.shape[1])

    @property
    def lags(self) -> int:
        return int(self.A.shape[2]) // self.size

    @property
    def labels(self) -> list[str]:
        return self.names or distinct(range(self.size))


def refuse_steps(step: Step, trial: int | None) -> None:
    """For models whose operators do not depend on the step."""
    if (step, trial) != (None, None):
        raise ValueError(
            "step= and trial= are for fitted time-varying and decomposed models. Leave them out."
        )


def of_trial(values: Any, trial: int) -> Array:
    """One trial's part of a fitted attribute, which is a list only if the model was fitted to a list."""
    trials = values if isinstance(values, list) else [values]
    check_count("trial", trial, least=0)
    if trial >= len(trials):
        raise ValueError(f"trial={trial} does not exist. The model's trials are 0 to {len(trials) - 1}.")
    return np.asarray(trials[trial])


def mean_over(values: Any, step: Step, trial: int | None) -> Array:
    """The mean of a fitted attribute that has a row for each step, over the steps that are asked for."""
    if (step, trial) == (None, None) and isinstance(values, list):
        return np.asarray(sum(own.sum(0) for own in values) / sum(map(len, values)))
    own = of_trial(values, trial or 0)
    ends: Any = (
        (0, len(own)) if step is None else (step, step + 1) if isinstance(step, numbers.Integral) else step
    )
    if not (
        np.shape(ends) == (2,) and np.asarray(ends).dtype.kind in "iu" and 0 <= ends[0] < ends[1] <= len(own)
    ):
        raise ValueError(
            f"step={step} is not a step from 0 to {len(own) - 1}, nor a (start, stop) among them."
        )
    return own[ends[0] : ends[1]].mean(0)
