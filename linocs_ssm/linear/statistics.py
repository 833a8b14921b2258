"""The lagged sums that hold all that the linear objective needs of the data.

A window runs from row t to row t + k. Its regressor is

    v[t] = (y[t], ..., y[t - lags + 1], 1, u[t + 1], ..., u[t - input_lags + 2], u[t + 2], ..., u[t + H]),

which begins with all that one step uses. Any k-step prediction is linear in it. So the k-step error depends
on the data through Σ v vᵀ, Σ y[t + k] vᵀ and Σ y[t + k]² alone. These add over trials, chunks, folds and
machines, and hold the sums of all shorter horizons and fewer lags.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from linocs_ssm.data.lags import stack_lags
from linocs_ssm.data.trials import Array

_SUMS = "gram", "cross", "energy", "target_gram"


@dataclass(frozen=True)
class SufficientStats:
    """Weighted sums over windows. Entry k - 1 of each array belongs to the windows of k steps."""

    gram: Array  # (H, p, p): Σ v vᵀ
    cross: Array  # (H, D, p): Σ y[t + k] vᵀ
    energy: Array  # (H, D): Σ y[t + k]²
    target_gram: Array  # (D, D): Σ y[t + 1] y[t + 1]ᵀ, for the covariance of the one-step residuals
    lags: int = 1
    n_inputs: int = 0
    input_lags: int = 1

    @property
    def horizon(self) -> int:
        return len(self.gram)

    @property
    def n_channels(self) -> int:
        return self.cross.shape[1]

    @property
    def n_state(self) -> int:
        """Entries of v that hold the channels' past. The constant comes next."""
        return self.n_channels * self.lags

    @property
    def n_regressors(self) -> int:
        """Entries of v that one step uses: the columns of [A, b, B]."""
        return self.n_state + 1 + self.n_inputs * self.input_lags

    @property
    def count(self) -> Array:
        """The windows' total weight, by step."""
        return self.gram[:, self.n_state, self.n_state]

    @property
    def driving_columns(self) -> Array:
        return driving_columns(self.n_state, self.n_inputs, self.input_lags, self.horizon)

    def columns_of(self, lags: int, input_lags: int) -> Array:
        """The entries of v that a model with fewer lags uses."""
        driving = self.n_state + np.arange(1 + self.n_inputs * input_lags)
        return np.r_[: self.n_channels * lags, driving, self.n_regressors : self.gram.shape[1]]

    def with_lags(self, lags: int, input_lags: int) -> "SufficientStats":
        """The sums of the same windows for a model with fewer lags."""
        if (lags, input_lags) == (self.lags, self.input_lags):
            return self
        kept = self.columns_of(lags, input_lags)
        gram, cross = self.gram.take(kept, 1).take(kept, 2), self.cross.take(kept, 2)
        return replace(self, gram=gram, cross=cross, lags=lags, input_lags=input_lags)

    def upto(self, horizon: int) -> "SufficientStats":
        """The sums that a shorter horizon would have collected."""
        p = self.n_regressors + (horizon - 1) * self.n_inputs
        gram, cross = self.gram[:horizon, :p, :p], self.cross[:horizon, :, :p]
        return replace(self, gram=gram, cross=cross, energy=self.energy[:horizon])

    def __add__(self, other: "SufficientStats") -> "SufficientStats":
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in _SUMS})

    def __sub__(self, other: "SufficientStats") -> "SufficientStats":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "SufficientStats":
        return replace(self, **{name: getattr(self, name) * factor for name in _SUMS})


@lru_cache(maxsize=256)
def driving_columns(n_state: int, n_inputs: int, input_lags: int, horizon: int) -> Array:
    """(H, 1 + M * input_lags): the entries of v that b and B multiply at each step."""
    later = np.arange(horizon)[:, None] - np.arange(input_lags)  # rows after u[t + 1]
    blocks = np.where(later > 0, later + input_lags - 1, -later)
    inputs = (1 + blocks[..., None] * n_inputs + np.arange(n_inputs)).reshape(horizon, -1)
    return n_state + np.column_stack([np.zeros(horizon, int), inputs])


def lagged_sums(
    y: Array,
    horizon: int,
    *,
    lags: int = 1,
    inputs: Array | None = None,
    input_lags: int = 1,
    stay: Array | None = None,
    target: Array | None = None,
    n_starts: int | None = None,
) -> SufficientStats:
    """Sums over the windows of one trial, (T, D), which should be centred and of about unit scale.

    The window t -> t + k has weight `stay[t + 1] * ... * stay[t + k] * target[t + k]`. It is left out if
    its start, its end or one of its inputs has a NaN; it may pass over missing rows of y. `n_starts` keeps
    the first so many starts, for a chunk whose last rows overlap the next chunk.
    """
    T, D = y.shape
    inputs = np.empty((T, 0)) if inputs is None else inputs
    M, first = inputs.shape[1], max(lags, input_lags - 1)  # the first row that has all its past
    n = T - first if n_starts is None else min(n_starts, T - first)
    p = D * lags + 1 + (horizon + input_lags - 1) * M
    if n <= 0:
        gram, cross = np.zeros((horizon, p, p)), np.zeros((horizon, D, p))
        return SufficientStats(gram, cross, np.zeros((horizon, D)), np.zeros((D, D)), lags, M, input_lags)

    def after(rows: Array) -> Array:
        """Rows from the first start's first target on, with zeros beyond the trial's end."""
        padded = np.zeros((n + horizon - 1, *rows.shape[1:]))
        padded[: T - first] = rows[first : first + len(padded)]
        return padded

    v = np.empty((n, p))
    for lag in range(lags):
        v[:, lag * D : (lag + 1) * D] = y[first - 1 - lag :][:n]
    v[:, D * lags] = 1
    q = D * lags + 1 + M * input_lags
    v[:, D * lags + 1 : q] = stack_lags(inputs[first + 1 - input_lags : first + n], input_lags)
    started = _whole_rows(v[:, :q])
    if not (present := _whole_rows(y)).all():
        y = np.where(present[:, None], y, 0)
    if not (driven := _whole_rows(inputs)).all():
        inputs = np.where(driven[:, None], inputs, 0)
        stay = driven * (1.0 if stay is None else stay)
    if M:
        v[:, q:] = _ahead(after(inputs), n)[1:].transpose(2, 0, 1).reshape(n, -1)
    v[~started] = 0

    future = after(y)
    if stay is None and target is None:
        sums, weight = _plain_sums(v, future, after(present) > 0, started), started
    else:
        weights = _ahead(after(present if target is None else present * target), n) * started
        if stay is not None:
            weights = weights * _running_product(_ahead(after(stay), n))
        sums, weight = _weighted_sums(v, future, weights), weights[0]
    targets = future[:n] if (weight == 1).all() else future[:n] * np.sqrt(weight, dtype=float)[:, None]
    return SufficientStats(*sums, targets.T @ targets, lags, M, input_lags)


def _whole_rows(rows: Array) -> Array:
    return ~np.isnan(rows @ np.ones(rows.shape[1]))


def _ahead(rows: Array, n: int) -> Array:
    """A view (H, ..., n) whose entry k holds rows k to k + n."""
    return sliding_window_view(rows, n, axis=0)


def _running_product(factors: Array) -> Array:
    # Row by row is several times quicker than cumprod down a strided axis.
    product = np.array(factors)
    for k in range(1, len(product)):
        product[k] *= product[k - 1]
    product[product < 1e-100] = 0  # subnormal numbers would slow every product that follows
    return product


def _weighted_sums(v: Array, future: Array, weights: Array) -> tuple[Array, Array, Array]:
    (H, n), p, D = weights.shape, v.shape[1], future.shape[1]
    gram, cross, energy = np.empty((H, p, p)), np.empty((H, D, p)), np.empty((H, D))
    columns, targets = np.ascontiguousarray(v.T), np.ascontiguousarray(future.T)
    squares = targets**2
    for k, weight in enumerate(weights):
        weighted = (columns * weight).T
        gram[k], cross[k] = columns @ weighted, targets[:, k : k + n] @ weighted
        energy[k] = squares[:, k : k + n] @ weight
    return gram, cross, energy


def _plain_sums(v: Array, future: Array, present: Array, started: Array) -> tuple[Array, Array, Array]:
    """Without weights, the steps' Gram matrices differ only by the starts whose target is absent."""
    n, D, H = len(v), future.shape[1], len(future) - len(v) + 1
    gram = np.repeat((v.T @ v)[None], H, axis=0)
    last = len(present) - int(present[::-1].argmax())
    if last >= n and present[:last].all():  # only the trial's end is absent: each step loses one more start
        lost = v[max(last - H + 1, 0) :][::-1]
        losses = np.cumsum(lost[:, :, None] * lost[:, None, :], axis=0)
        first = last - n + 1
        gram[first : first + len(lost)] -= losses
        gram[first + len(lost) :] = 0
    else:
        for k in range(H):
            lost = v[~present[k : k + n]]
            gram[k] -= lost.T @ lost

    if started.all():
        moved = np.cumsum(future[n:] ** 2 - future[: H - 1] ** 2, axis=0)
        energy = np.einsum("ti,ti->i", future[:n], future[:n]) + np.vstack([np.zeros(D), moved])
    else:
        energy = _ahead(future**2, n) @ started.astype(float)
    by_fft = H >= 30 and n > 16 * H  # about where it overtakes BLAS, for few channels and for many
    return gram, _correlate(future, v, H) if by_fft else _ahead(future, n) @ v, energy


def _correlate(future: Array, v: Array, H: int) -> Array:
    """Σ future[t + k] v[t]ᵀ for all k < H, by overlap-save: the cost per row does not grow with H."""
    from scipy import fft

    size = 2 ** int(np.ceil(np.log2(3 * H)))
    hop = size - H + 1
    blocks = -(-len(v) // hop)

    def padded(rows: Array, length: int) -> Array:
        return np.concatenate([rows, np.zeros((length - len(rows), rows.shape[1]))])

    targets = sliding_window_view(padded(future, blocks * hop + H - 1), size, axis=0)[::hop]
    starts = padded(v, blocks * hop).reshape(blocks, hop, -1)
    left = fft.rfft(targets.transpose(2, 0, 1), axis=0)  # (frequencies, blocks, D)
    right = fft.rfft(starts.transpose(1, 0, 2), size, axis=0)
    return fft.irfft(left.transpose(0, 2, 1) @ np.conjugate(right, out=right), size, axis=0)[:H]
