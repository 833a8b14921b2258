"""The standardised units that the solvers work in, and the way back to the user's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.trials import Array, Trials, read_rows, refuse_infinity


@dataclass(frozen=True)
class Spread:
    """Count, mean and summed squared deviations of each channel's present cells. Spreads add."""

    rows: int
    count: Array
    mean: Array
    squares: Array

    @classmethod
    def of(cls, rows: Array) -> "Spread":
        ones, shifted = np.ones(len(rows)), rows - rows[0]
        count, first, total = np.full(rows.shape[1], len(rows)), rows[0], ones @ shifted
        if not np.isfinite(total).all():
            present = ~np.isnan(rows)
            count, first = present.sum(0), np.nan_to_num(rows[present.argmax(0), np.arange(rows.shape[1])])
            shifted = np.where(present, rows - first, 0)
            total = ones @ shifted
        offset = total / np.maximum(count, 1)
        squares = np.einsum("ti,ti->i", shifted, shifted) - total * offset
        return cls(len(rows), count, first + offset, np.maximum(squares, 0))

    def __add__(self, other: "Spread") -> "Spread":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Spread(self.rows + other.rows, count, self.mean + gap * share, squares)

    @property
    def deviation(self) -> Array:
        return np.sqrt(self.squares / np.maximum(self.count, 1))

    def is_complete(self, channels: Array) -> bool:
        """Whether those channels have no missing cell."""
        return bool((self.count[channels] == self.rows).all())


@dataclass(frozen=True)
class Scaling:
    """z = (y - mean) / scale, on the `live` channels. The others are constant or missing."""

    mean: Array
    scale: Array
    live: Array

    @classmethod
    def of(cls, spread: Spread, *, standardize: bool = True, centre: bool = True) -> "Scaling":
        """Without `standardize` all channels share one scale, which leaves the minimum where it is."""
        deviation = spread.deviation
        live = deviation > 4 * np.finfo(float).eps * abs(spread.mean)
        scale = np.where(live, deviation, 1.0)
        if not standardize and live.any():
            scale = np.full_like(scale, np.sqrt(np.mean(deviation[live] ** 2)))
        return cls(np.where(live & (not centre), 0.0, spread.mean), scale, live)

    def forward(self, rows: Array) -> Array:
        """(..., D) in the user's units to (..., live) in standard ones. Always a new array."""
        if self.live.all():
            return (rows - self.mean) / self.scale
        return np.ascontiguousarray(((rows - self.mean) / self.scale)[..., self.live])

    def backward(self, rows: Array) -> Array:
        full = np.zeros((*rows.shape[:-1], len(self.live)))
        full[..., self.live] = rows
        return full * self.scale + self.mean

    def matrix(self, A: Array, source: "Scaling | None" = None, lags: int = 1) -> Array:
        """Operators (..., live, live * lags) in the user's units. `source` is the columns' scaling."""
        source = source or self
        full = np.zeros((*A.shape[:-2], len(self.live), len(source.live) * lags))
        full[..., np.flatnonzero(self.live)[:, None], np.flatnonzero(np.tile(source.live, lags))] = A
        full *= self.scale[:, None] / np.tile(source.scale, lags)
        return full

    def dynamics(self, A: Array, b: Array, lags: int = 1) -> tuple[Array, Array]:
        """A (..., live, live * lags) and b (..., live) in the user's units."""
        A = self.matrix(A, lags=lags)
        return A, self.backward(b) - A @ np.tile(self.mean, lags)


def measure(trials: Trials, argument: str = "X") -> Spread:
    """One pass over the trials in bounded memory, which also refuses infinity."""
    if trials.n_channels == 0:
        return Spread(sum(trials.lengths), np.zeros(0, int), np.zeros(0), np.zeros(0))
    spreads = []
    for number, array in enumerate(trials.arrays):
        place = argument if trials.layout == "one" else f"trial {number} of {argument}"
        spreads.append(add_up(partial(_measure, place, trials.names), [array], 0, array.shape[0]))
    return reduce(Spread.__add__, spreads)


def _measure(place: str, names: Sequence[str] | None, piece: Piece) -> Spread:
    with np.errstate(invalid="ignore", over="ignore"):
        spread = Spread.of(piece.arrays[0])
    if not np.isfinite(spread.squares).all():
        refuse_infinity(piece.arrays[0], place, names, piece.first)
        raise ValueError(f"{place} holds numbers too large to square. Divide it by a power of ten.")
    return spread


def review(trials: Trials, spread: Spread, scaling: Scaling, *, dependence: bool = True) -> None:
    """Warn of channels whose edges the data cannot determine."""
    labels, live = np.array(trials.labels), scaling.live
    if spread.rows < 2:
        raise ValueError(
            "X has one row (n_samples=1), and dynamics need at least two. Put time down the rows."
        )
    if not live.any():
        raise ValueError("Every channel of X is constant or missing, so there are no dynamics to fit.")
    for fault, which in (("all missing", spread.count == 0), ("constant", ~live & (spread.count > 0))):
        if which.any():
            warn(f"These channels are {fault}, and get no edges: {listed(labels[which])}.")
    if spread.rows <= live.sum():
        warn(
            f"X has {trials.n_channels} channels but only {spread.rows} rows, so the fit rests on its "
            "regularisation. It may be transposed: time must run down the rows."
        )
    elif dependence and len(tied := labels[live][_dependent(trials, scaling)]):
        warn(
            f"These channels are linear combinations of each other: {listed(tied)}. "
            "Predictions hold, but the edges between them are not determined."
        )


def review_inputs(inputs: Trials, scaling: Scaling) -> None:
    """Warn of inputs whose effects the data cannot determine."""
    labels = np.array(inputs.labels)
    if not scaling.live.all():
        warn(f"These inputs are constant or missing, and get no effect: {listed(labels[~scaling.live])}.")
    if scaling.live.sum() > 1 and len(tied := labels[scaling.live][_dependent(inputs, scaling)]):
        warn(
            f"These inputs are linear combinations of each other: {listed(tied)}. "
            "Predictions hold, but their separate effects are not determined."
        )


def _dependent(trials: Trials, scaling: Scaling) -> Array:
    """Which live channels take part in an exact linear dependence.

    The first rows clear most recordings. They cannot convict: sparse channels coincide there by chance.
    """
    first = read_rows(trials.arrays[0], 0, max(2 * int(scaling.live.sum()), 1000))
    if (tied := _null_channels(_products(scaling, Piece([first], 0, 0, len(first))))) is None or tied.any():
        job = partial(_products, scaling)
        tied = _null_channels(sum(add_up(job, [array], 0, array.shape[0]) for array in trials.arrays))
    return np.zeros(int(scaling.live.sum()), bool) if tied is None else tied


def _products(scaling: Scaling, piece: Piece) -> Array:
    """Summed products of (1, row) over the complete rows."""
    rows = scaling.forward(piece.arrays[0])
    rows = np.column_stack([np.ones(len(rows)), rows])[~np.isnan(rows).any(1)]
    return rows.T @ rows


def _null_channels(products: Any) -> Array | None:
    """The channels in a combination that does not vary, or None if the rows are too few to tell."""
    if (count := products[0, 0]) <= len(products):
        return None
    covariance = products[1:, 1:] / count - np.outer(products[0, 1:], products[0, 1:]) / count**2
    # A channel that is flat in these rows alone is no dependence, so it gets a unit variance.
    values, vectors = np.linalg.eigh(covariance + np.diag(covariance.diagonal() < 1e-11))
    return np.asarray((vectors[:, values < 1e-11] ** 2).sum(1) > 1e-6)
