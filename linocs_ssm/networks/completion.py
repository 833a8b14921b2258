"""The lagged sums that the recording would have had without its gaps, and with its slowest variance."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.ndimage import maximum_filter1d
from scipy.sparse.linalg import LinearOperator, cg

from linocs_ssm.data.trials import Array
from linocs_ssm.networks.likelihood import Predictor
from linocs_ssm.networks.sums import LaggedSums, Windows


def drawn(windows: Windows, missing: Array, predictor: Predictor, rng: np.random.Generator) -> Windows:
    """The windows with their `missing` cells (rows, D) drawn from the model, given all the other cells.

    The cells that bring the whitened errors closest to white noise are such a draw. Conjugate gradients find
    them at D² a row, where a smoother's covariances would cost D³.
    """
    D, width = windows.n_channels, windows.rows.shape[1]
    whiten = np.linalg.inv(np.linalg.cholesky(predictor.S))
    maps = np.split(whiten @ predictor.error_map, predictor.error_map.shape[1] // width, axis=1)
    sizes = [np.linalg.norm(own) for own in maps]
    maps = maps[: 1 + np.flatnonzero(np.array(sizes) > 0.003 * sizes[0])[-1]]
    reached = maximum_filter1d(missing.any(1), len(maps), origin=(len(maps) - 1) // 2)
    ends = np.flatnonzero(reached & windows.recorded)

    def errors(rows: Array) -> Array:
        return np.asarray(sum(rows[ends - back] @ own[:, : rows.shape[1]].T for back, own in enumerate(maps)))

    def pulls(errors: Array) -> Array:
        total = np.zeros(missing.shape)
        for back, own in enumerate(maps):
            total[ends - back] += errors @ own[:, :D]
        return total[missing]

    def spread(cells: Array) -> Array:
        table = np.zeros(missing.shape)
        table[missing] = cells
        return table

    stiffness, (rows_of, channels_of) = (
        np.sum([own[:, :D].T @ own[:, :D] for own in maps], 0),
        missing.nonzero(),
    )
    whole, row_inverse = missing.sum(1)[rows_of] == D, np.linalg.inv(stiffness)

    def guess(cells: Array) -> Array:
        step = cells / stiffness.diagonal()[channels_of]
        step[whole] = (cells[whole].reshape(-1, D) @ row_inverse).ravel()
        return step

    shape = (len(whole),) * 2
    offset = np.hstack(maps) @ predictor.sums.mean[: len(maps) * width]
    wanted = rng.standard_normal((len(ends), D)) + offset - errors(windows.rows)
    curvature = LinearOperator(shape, lambda cells: pulls(errors(spread(cells))), dtype=float)
    scaling = LinearOperator(shape, guess, dtype=float)
    rows = windows.rows.copy()
    rows[:, :D] += spread(cg(curvature, pulls(wanted), rtol=1e-2, maxiter=50, M=scaling)[0])
    return replace(windows, rows=rows)


def averaged(draws: list[LaggedSums]) -> LaggedSums:
    covariance, mean = (np.mean([getattr(own, name) for own in draws], 0) for name in ("covariance", "mean"))
    return replace(draws[0], covariance=covariance, mean=mean)


def with_slow_variance(sums: LaggedSums, predictor: Predictor, n_terms: int) -> LaggedSums:
    """Each term of a baseline or a drift also takes away the dynamics' own slowest variance. Put that back.

    Without it short trials look less persistent than they are, and edges gain a reverse.
    """
    D, width = sums.n_channels, sums.width
    settling = np.linalg.pinv(predictor.error_map.reshape(D, -1, width)[:, :, :D].sum(1))
    taken, left = n_terms / sums.count * settling @ predictor.S @ settling.T, sums.covariance[:D, :D]
    shares, axes = linalg.eigh(taken, left)
    axes = left @ axes
    taken = np.pad(axes * (shares / (1 + shares)) @ axes.T, (0, width - D))
    return replace(sums, covariance=sums.covariance + np.tile(taken, (sums.depth + 1,) * 2))
