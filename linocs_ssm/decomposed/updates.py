"""The decomposed fit in the pieces that other packages' training loops ask for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.decomposed.estimator import DecomposedLinocs
from linocs_ssm.decomposed.solution import Solution

ROUND_TOL = 1e-5  # the loop comes back for more
FRESH_START = 1.05  # a loss this many times that of a whole fit marks a poorer minimum


class Path(NamedTuple):
    """One trial's steps in the user's units: x[t+1] = A[t] x[t] + B[t] u[t+1] + b[t]."""

    coefficients: Array
    A: Array
    b: Array
    B: Array


def solve(
    trials: Any, inputs: Any, n_operators: int, options: dict[str, Any]
) -> tuple[Solution, DecomposedLinocs]:
    """A whole fit, which also settles the automatic choices for the updates that follow."""
    model = DecomposedLinocs(n_operators, **options).fit(trials, inputs=inputs)
    return model._solution_, model


def resume(solution: Solution, trials: Sequence[Array], inputs: Sequence[Array]) -> Solution:
    """An M-step: the same trials, seen a little differently."""
    return solution.refined(solution.steps(trials, inputs), tol=ROUND_TOL)


def paths(found: Solution, lengths: Sequence[int], readout: Array) -> list[Path]:
    edges = np.cumsum([length - 1 for length in lengths])[:-1]
    parts = (np.split(part, edges) for part in (found.coefficients @ readout, *found.operators()))
    return [Path(*trial) for trial in zip(*parts, strict=True)]


def noise_covariance(found: Sequence[Path], trials: Sequence[Array], inputs: Sequence[Array]) -> Array:
    """Of the one-step residuals, kept positive definite."""
    residuals = np.vstack(
        [
            x[1:] - np.einsum("tij,tj->ti", path.A, x[:-1]) - np.einsum("tij,tj->ti", path.B, u[1:]) - path.b
            for path, x, u in zip(found, trials, inputs, strict=True)
        ]
    )
    whole = residuals[~np.isnan(residuals).any(1)]
    variances = np.nan_to_num(np.nanvar(np.vstack(trials), axis=0))
    floor = 1e-8 * np.diag(variances + 1e-8 * variances.max())
    return (whole.T @ whole / len(whole) if len(whole) else np.diag(variances)) + floor


def principal_axes(trials: Sequence[Array]) -> Array:
    """The rotation (D, D) that makes latent dimensions uncorrelated.

    Once standardised, every direction then weighs alike in the errors and in the penalties.
    """
    rows = np.vstack(trials)
    rows = np.nan_to_num(rows - np.nanmean(rows, axis=0))
    axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1]
    return axes * np.where(np.diag(axes) < 0, -1, 1)


def curvature(A: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Blocks of minus the log likelihood's Hessian: in x[t] twice, in x[t+1] and x[t], in x[t+1] twice."""
    precision = np.linalg.inv(covariance)
    pulled = precision @ A
    return A.transpose(0, 2, 1) @ pulled, -pulled, np.tile(precision, (len(A), 1, 1))


class Alternation:
    """x[t+1] = sum_j c[t, j] f[j] x[t] on one recording, a half at a time, in the user's units."""

    def __init__(self, rows: Array, n_operators: int, options: dict[str, Any]) -> None:
        self.rows, self.n_operators = rows, n_operators
        self.whole = solve(rows, None, n_operators, {**options, "fit_offset": False})[0]
        self.steps = self.whole.steps([rows], [np.empty((len(rows), 0))])

    def coefficients(self, basis: Array) -> Array:
        """The best (T - 1, J) for a basis, from the nearest that it can come to the whole fit's operators."""
        given, whole = self._standard(basis), self.whole
        nearest = whole.basis.reshape(len(whole.basis), -1) @ np.linalg.pinv(
            given.reshape(len(given), -1), 1e-8
        )
        start = replace(whole, basis=given, coefficients=whole.coefficients @ nearest)
        return start.refined(self.steps, basis=False, tol=ROUND_TOL).coefficients

    def basis(self, basis: Array, coefficients: Array) -> Array:
        """The best (J, D, D) for the coefficients, or the whole fit's if that is clearly better.

        Alternating from a random start ends in a poor minimum, which half a step cannot leave.
        """
        start = replace(self.whole, basis=self._standard(basis), coefficients=coefficients)
        found = start.refined(self.steps, coefficients=False, tol=ROUND_TOL)
        if found.loss <= FRESH_START * self.whole.loss + ROUND_TOL * self.steps.targets.size:  # both may be 0
            return self.whole.units.channels.matrix(found.basis)
        return self.whole.presented()[0]

    def _standard(self, basis: Array) -> Array:
        scaling = self.whole.units.channels
        return (basis * scaling.scale / scaling.scale[:, None])[(..., *np.ix_(scaling.live, scaling.live))]
