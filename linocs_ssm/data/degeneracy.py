"""Warn of channels and inputs whose effects the data cannot determine."""

from functools import partial
from typing import Any

import numpy as np

from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.pieces import Piece, add_up
from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array, Trials, read_rows
from linocs_ssm.data.units import Scaling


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
