"""Dynamics whose operator drifts, and the filter that follows the state and the operator together.

    x[t] = (W[t] + sum_j c[t, j] F[j]) [x[t-1]; drive[t]] + N(0, Q),    y[t] = x[t] + N(0, diag R)

Each coefficient is a smooth stationary process of unit variance: an AR(2) with a double root, which is
Matérn's 3/2 process in discrete time. So a forecast carries a change on for a while, and then returns to the
usual operator. W takes up what the directions F do not cover, as a random walk.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import plain


@dataclass(frozen=True)
class DriftModel:
    """With no directions and no walk, this is the state-space model of one fixed operator."""

    operator: Array  # (D, P): W at the start of each trial
    directions: Array  # (J, D, P)
    rates: Array  # (J,): one over the steps in which a coefficient forgets its value
    walk: Array  # (D, P): 0 for a fixed entry, or else the variance of its steps over that of the errors
    Q: Array  # (D, D)
    R: Array  # (D,)
    mean: Array  # (D,) of a trial's first x
    covariance: Array  # (D, D) likewise

    @property
    def moves(self) -> bool:
        return bool(len(self.rates) or self.walk.any())


def predict_drifting(
    model: DriftModel,
    rows: Array,
    drive: Array,
    starts: Array,
    ahead: Array,
    stride: int = 1,
    variances: bool = True,
) -> tuple[Array, Array]:
    """Means and variances (len(ahead), T, D) of each row, given the rows up to `ahead` steps before it.

    `rows` (T, D) holds trials end to end, and `starts` (T,) marks the first of each. `ahead` rises.
    A row with too short a past gets NaN. Beyond one step, only each `stride`-th row is predicted, and the
    variances mean nothing unless `variances` asks for them.
    """
    from linocs_ssm.filtering.drift_kernels import track

    # A coefficient is an AR(1) process that a second one, its push, drives. Both have unit variance.
    root, zero = np.exp(-np.clip(model.rates, 1e-9, 5)), np.zeros(len(model.rates))
    coupling, shared = np.array([1 - root**2, root]) / np.sqrt(1 + root**2)

    def joint(of_x: Array, *blocks: Array) -> Array:
        matrix, own = np.zeros((len(of_x) + 2 * len(root),) * 2), len(of_x) + np.arange(len(root))
        matrix[: len(of_x), : len(of_x)] = of_x
        for place, diagonal in zip(product((own, own + len(root)), repeat=2), blocks, strict=True):
            matrix[place] = diagonal
        return matrix

    parts = plain(
        np.concatenate([model.operator[None], model.directions]),
        model.walk,
        joint(0 * model.Q, root, coupling, zero, root),
        joint(model.Q, zero, zero, zero, 1 - root**2),
        model.R,
        np.concatenate([model.mean, zero, zero])[None],
        joint(model.covariance, zero + 1, shared, shared, zero + 1),
        rows,
        drive,
    )
    return track(*parts, np.r_[True, starts[1:]], ahead.astype(np.int64), stride, variances or len(zero) > 0)
