"""LinearLinocs on networks whose operator and noise are known."""

import numpy as np
from scipy.linalg import solve_discrete_are
from tables import publish

from linocs_ssm import LinearLinocs, synthetic

SEEDS = range(5)


def operators():
    models = LinearLinocs(1, ridge=0), LinearLinocs(10, ridge=0, anchor="observed"), LinearLinocs()
    rows = []
    for case, noise, missing in (
        ("None", 0, 0),
        ("0.3", 0.3, 0),
        ("0.3, and 10% of cells missing", 0.3, 0.1),
    ):
        errors = []
        for seed in SEEDS:
            system = synthetic.sparse_network(noise=noise, random_state=seed)
            y = np.where(np.random.default_rng(seed).random(system.y.shape) < missing, np.nan, system.y)
            errors.append([np.linalg.norm(m.fit(y).A_ - system.A) / np.linalg.norm(system.A) for m in models])
        rows.append([case, *np.median(errors, axis=0)])
    method = """
The error of `A_` relative to the true operator's norm, on `synthetic.sparse_network`: 20 channels and 5,000
rows, median of five seeds. Noise is in units of a channel's standard deviation. The paper's objective is at
horizon 10. With missing cells, all three use our way of filling them.
"""
    header = ["Measurement noise", "Least squares", "Paper's objective", "Defaults"]
    publish("linear", "Recovering one network", method, header, rows)


def predictions():
    models = LinearLinocs(1, ridge=0), LinearLinocs(1, ridge=0, lags=4), LinearLinocs()
    rows = []
    for noise in (0.3, 0.8):
        figures = []
        for seed in SEEDS:
            system = synthetic.sparse_network(8000, n_channels=8, noise=noise, random_state=seed)
            A, x, y = system.A, system.x, system.y
            Q, R = np.cov((x[1:] - x[:-1] @ A.T).T), np.diag((y - x).var(0))
            least = np.trace(solve_discrete_are(A.T, np.eye(8), Q, R) + R)
            misses = ((model.fit(y[:4000]).predict(y) - y)[4000:] for model in models)
            figures.append([(miss**2).sum(1).mean() / least for miss in misses])
            for steps in (1, 10):
                mean, std = models[-1].predict(y, steps, return_std=True)
                figures[-1].append((abs(mean - y) < 1.645 * std)[4000:].mean())
        *ratios, near, far = np.median(figures, axis=0)
        rows.append([noise, *ratios, f"{near:.1%}", f"{far:.1%}"])
    method = """
The squared error one step ahead, over that of the Kalman filter with the true parameters, which no method can
beat. Eight channels of `synthetic.sparse_network`, with 4,000 rows to fit and 4,000 to score, median of five
seeds. "Inside" is the share of values within the default fit's 90% intervals.
"""
    header = ["Noise", "Least squares", "The same, 4 lags", "Defaults", "Inside, 1 step", "Inside, 10 steps"]
    publish("filter", "Predictions under noise", method, header, rows)


if __name__ == "__main__":
    operators()
    predictions()
