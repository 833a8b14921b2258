"""Dynamics whose operator drifts, and the filter that follows the state and the operator together.

    x[t] = (W[t] + sum_j c[t, j] F[j]) [x[t-1]; drive[t]] + N(0, Q),    y[t] = x[t] + N(0, diag R)

Each coefficient is a smooth stationary process of unit variance: an AR(2) with a double root, which is
Matérn's 3/2 process in discrete time. So a forecast carries a change on for a while, and then returns to the
usual operator. W takes up changes that the directions F do not cover, as a random walk.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax

from linocs_ssm.data.trials import Array
from linocs_ssm.filtering.kalman import free_run, plain

WALKS = (0.0, 1e-4, 1e-3, 1e-2)  # the variance of the steps of W's entries, over that of the errors
PRIOR = np.log([0.9, 0.06, 0.03, 0.01])
JUDGED, MEMORY = np.array([1, 5]), 100  # the steps ahead and the recent rows by which walks are weighed
TRUST, WILD = 20, 25  # the rows that the fitted noise counts as, and the most that one row counts as


@dataclass(frozen=True)
class DriftModel:
    """With no directions and no walk, this is the state-space model of one fixed operator."""

    operator: Array  # (D, P): W at the start of each trial
    directions: Array  # (J, D, P)
    rates: Array  # (J,): one over the steps in which a coefficient forgets its value
    movable: Array  # (D, P): the entries of W that may walk
    Q: Array  # (D, D)
    R: Array  # (D,)
    mean: Array  # (D,) of a trial's first x
    covariance: Array  # (D, D) likewise
    fade: float = 0.0  # how fast a forecast returns to the mean, beyond what its uncertainty calls for
    least_walk: float = 0.0  # added to each of the `WALKS`
    unexplained: Array | float = 1.0  # the share of each channel's variance that `response` leaves

    def response(self, drive: Array) -> Array:
        """(T, D): the rows that the usual operator expects from the inputs alone. With none, the mean."""
        if (drive == 1).all():
            return np.tile(self.mean, (len(drive), 1))
        A, pushes = np.split(self.operator, [len(self.mean)], axis=1)
        stable = A / max(abs(np.linalg.eigvals(A)).max(), 1)
        return self.mean + free_run(stable[None], 0 * self.mean, drive @ pushes.T + A @ self.mean - self.mean)


def predict_drifting(
    model: DriftModel,
    rows: Array,
    drive: Array,
    starts: Array,
    ahead: Array,
    stride: int = 1,
    variances: bool = True,
    walk: float = 0.0,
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
        (model.least_walk + walk) * model.movable,
        joint(0 * model.Q, root, coupling, zero, root),
        joint(model.Q, zero, zero, zero, 1 - root**2),
        model.R,
        np.concatenate([model.mean, zero, zero])[None],
        joint(model.covariance, zero + 1, shared, shared, zero + 1),
        rows,
        drive,
        model.response(drive),
        model.unexplained * np.diag(model.covariance),
    )
    wanted = ahead.astype(np.int64), stride, variances or len(zero) > 0
    return track(*parts, np.r_[True, starts[1:]], *wanted, float(model.fade))


def predict_adapting(
    model: DriftModel, rows: Array, drive: Array, starts: Array, ahead: Array, variances: bool = True
) -> tuple[Array, Array]:
    """`predict_drifting` for one trial, averaged over the `WALKS`.

    This is dynamic model averaging: each walk counts by how well it has predicted the recent rows. So a
    change that the fit never saw is followed, and until one comes the freedom costs next to nothing.
    Each channel's variances are scaled to its recent errors too, between the two `JUDGED` leads.
    """
    every, seen = np.union1d(ahead, JUDGED), ~np.isnan(rows).all(1)
    judged, wanted = np.isin(every, JUDGED), np.isin(every, ahead)

    def recent(values: Array) -> Array:
        """(T, ...): discounted sums up to each row. Empty rows, as in a forecast, do not age them."""
        sums = lfilter([1], [1, 1 / MEMORY - 1], np.nan_to_num(values[seen]), axis=0)
        return np.concatenate([np.zeros_like(values[:1]), sums])[np.cumsum(seen)]

    found = [predict_drifting(model, rows, drive, starts, every, 1, variances, walk) for walk in WALKS]
    means, spreads = np.stack(found, axis=-1)  # (steps ahead, T, D, walks)
    misses = np.clip(means[judged] - rows[:, :, None], -1e50, 1e50)
    # The errors k steps ahead overlap, and so count as a k-th as many.
    losses = (np.log(recent(np.nansum(misses**2, axis=2).swapaxes(0, 1)) + 1e-300) / JUDGED[:, None]).mean(1)
    shares = softmax(PRIOR - recent(np.ones((len(rows), 1))) / 2 * losses, axis=1) + 1e-300
    origins = np.maximum(np.arange(len(rows)) - every[:, None], 0)  # the row that each forecast starts from
    mean = np.einsum("ktw,ktiw->kti", shares[origins], means)
    variance = np.einsum("ktw,ktiw->kti", shares[origins], spreads + (means - mean[..., None]) ** 2)
    if not variances:
        return mean[wanted], variance[wanted]
    surprises = np.minimum((mean[judged] - rows) ** 2 / variance[judged], WILD)
    near, far = ((recent(own) + TRUST) / (recent(1.0 * ~np.isnan(own)) + TRUST) for own in surprises)
    leads = np.arange(len(rows)) - np.maximum.accumulate(np.arange(len(rows)) * seen)[origins]
    blend = np.clip(np.log(np.maximum(leads, 1)) / np.log(JUDGED[1]), 0, 1)[:, :, None]
    return mean[wanted], (variance * near[origins] ** (1 - blend) * far[origins] ** blend)[wanted]
