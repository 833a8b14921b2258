import numpy as np
import pytest

from linocs_ssm.data import gaps
from linocs_ssm.data.gaps import Filler


def test_draws_follow_the_conditional_gaussian():
    rng = np.random.default_rng(0)
    T, D, order = 9, 2, 2
    filters = 0.4 * rng.normal(size=(order + 1, D, D)) + [np.eye(2), np.zeros((2, 2)), np.zeros((2, 2))]
    whiten = sum(np.kron(np.eye(T, k=-j)[order:], filters[j]) for j in range(order + 1))
    opening, precision = np.cov(rng.normal(size=(order * D, 12))), whiten.T @ whiten
    precision[: order * D, : order * D] += np.linalg.inv(opening)
    y = rng.normal(size=T * D)
    missing = np.isin(np.arange(T * D), [0, 3, 6, 7, 9, 14, 17])
    covariance = np.linalg.inv(precision[missing][:, missing])
    mean = -covariance @ precision[missing][:, ~missing] @ y[~missing]

    copies = (
        Filler(filters, opening)
        .complete(np.where(missing, np.nan, y).reshape(T, D), 40_000, rng)
        .reshape(-1, T * D)
    )
    assert (copies[:, ~missing] == y[~missing]).all()
    np.testing.assert_allclose(copies[:, missing].mean(0), mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(copies[:, missing].T), covariance, atol=0.04 * covariance.max())


@pytest.mark.parametrize("cells", [gaps.BAND_CELLS, 200], ids=["at once", "in pieces"])
def test_a_smooth_signal_is_filled_closely_and_whole_missing_rows_stay_missing(cells, monkeypatch):
    monkeypatch.setattr(gaps, "BAND_CELLS", cells)
    rng = np.random.default_rng(1)
    y = rng.normal(np.sin(0.3 * np.arange(600)[:, None] + [0, 1, 2]), 0.02)
    gappy = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    gappy[50] = np.nan
    (filled,) = Filler.learn([gappy], 1, rng).draws(gappy, 1, rng)
    np.testing.assert_array_equal(np.isnan(filled).any(1), np.isnan(gappy).all(1))
    assert np.nanstd((filled - y)[np.isnan(gappy)]) < 0.05
