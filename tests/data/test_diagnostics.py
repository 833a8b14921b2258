"""Flaws of a recording get a warning, and sound recordings get none."""

import numpy as np
import pandas as pd
import pytest

from linocs_ssm import synthetic
from linocs_ssm.data.diagnostics import warn_of_flaws
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import as_inputs, as_trials

pytestmark = pytest.mark.filterwarnings("error")

Y = synthetic.sparse_network(1000, n_channels=4, n_edges=3, random_state=0).y
Y = Y / Y.std(0)
TIME = np.arange(1000)[:, None]
RNG = np.random.default_rng(0)


def review(X, inputs=None, **options):
    trials = as_trials(X, lazy=True)
    warn_of_flaws(trials, measure(trials).deviation, inputs=as_inputs(inputs, trials), **options)


def marked(y, value, rows=(50, 51, 700)):
    y = np.array(y, float)
    y[list(rows), 2] = value
    return y


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (marked(Y, -9999), "-9999 in channel 2.*NaN.*missing=-9999"),
        (marked(Y, 9.97e36), r"9.97e\+36 in channel 2"),
        (marked(abs(200 * Y), -999), "-999 in channel 2"),
        (marked(RNG.poisson(0.3, (1000, 3)), -99), "-99 in channel 2"),
        (marked(Y > 0, -999), "-999 in channel 2"),
        (marked(10 * Y + 50, -200), "-200 in channel 2"),
        (pd.DataFrame(Y, columns=range(1990, 1994)), "named like times.*transposed"),
        (np.column_stack([np.sort(RNG.uniform(0, 60, 500)), RNG.integers(0, 5, 500)]), "steps: 0.*spike"),
        (marked(Y, -9999, range(300)), "-9999 in channel 2"),
        (marked(RNG.normal(size=(100_000, 3)), -999, [77_777]), "-999 in channel 2"),
        (Y.reshape(20, 50, 4).transpose(0, 2, 1), r"\(trials, channels, rows\)"),
        (np.hstack([Y, 0.5 * TIME]), "equal steps.*: 4"),
        (np.sort(RNG.uniform(0, 60, 500)), "spike times"),
        (Y.reshape(10, 100, 4) + RNG.normal(0, 2, (10, 1, 4)), "baselines.*operator will describe.*detrend="),
        (Y + TIME / 150, "trend.*detrend="),
        (Y + 3 * np.sin(2 * np.pi * TIME / 24), "period of about 24 rows.*detrend="),
        (Y + 30 * np.sin(2 * np.pi * TIME / 7), "period of about 7 rows"),
    ],
)
def test_a_flaw_is_named_with_its_remedy(X, message):
    with pytest.warns(UserWarning, match=message):
        review(X)


@pytest.mark.parametrize(
    "X",
    [
        Y,
        Y.reshape(50, 20, 4),
        RNG.normal(size=(1000, 10)).cumsum(0).reshape(20, 50, 10),
        RNG.poisson(0.02, (1000, 20)),
        RNG.lognormal(0, 1.5, (300, 10)),
        1.05 ** np.arange(300),
        synthetic.rotation(random_state=0).y,
        synthetic.lorenz(noise=0.1, random_state=0).y,
    ],
)
def test_slow_sparse_skewed_growing_and_rotating_data_are_no_flaw(X):
    review(X)


def test_what_is_removed_or_driven_by_inputs_is_no_flaw():
    wave = np.sin(2 * np.pi * TIME / 24)
    review(Y + 3 * wave, inputs=wave)
    review(Y + TIME / 150, detrended=True)
