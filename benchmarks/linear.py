"""LinearLinocs' defaults against least squares. Real recordings are read from the folder in LINOCS_DATA."""

import os
import time
from pathlib import Path

import numpy as np
from tables import row, table

from linocs_ssm import LinearLinocs, read, synthetic

SEEDS = range(5)


def networks():
    table("20 channels, 5,000 rows", "Least squares", "Paper's objective, horizon 10", "Defaults")
    models = LinearLinocs(1, ridge=0), LinearLinocs(10, ridge=0, anchor="observed"), LinearLinocs()
    for case, noise, missing in (
        ("No noise", 0, 0),
        ("Noise 0.3", 0.3, 0),
        ("and 10% of cells missing", 0.3, 0.1),
    ):
        errors = []
        for seed in SEEDS:
            system = synthetic.sparse_network(noise=noise, random_state=seed)
            y = np.where(np.random.default_rng(seed).random(system.y.shape) < missing, np.nan, system.y)
            errors.append([np.linalg.norm(m.fit(y).A_ - system.A) / np.linalg.norm(system.A) for m in models])
        row(case, *np.median(errors, axis=0))


def recordings(folder):
    def trials(*patterns, **options):
        X = read([path for pattern in patterns for path in sorted(folder.glob(pattern))], **options).X
        return [np.asarray(trial) for trial in (X if isinstance(X, list) else [X])]

    def split(name, **options):
        (y,) = trials(f"{name}/data.csv", **options)
        return [y[: int(0.7 * len(y))]], [y[int(0.7 * len(y)) :]]

    table("Recording", "Steps", "Least squares", "One step, best ridge", "Defaults", "Chosen", "Seconds")
    mocap = trials("mocap6/seq_*.csv")
    for name, steps, (train, test) in (
        ("Pendulum angles", 50, split("double_pendulum", channels=["theta1", "theta2"])),
        ("fMRI, 28 regions", 3, split("fmri_rest_nitime")),
        ("Motion capture", 10, (mocap[:2] + mocap[3:5], mocap[2::3])),
        ("Worm, 98 neurons", 10, split("celegans_atanas2023")),
    ):
        scale = np.vstack(train).std(0)
        train, test = ([y / scale for y in part] for part in (train, test))
        scores = []
        for options in ({"horizon": 1, "ridge": 0}, {"horizon": 1}, {}):
            start = time.perf_counter()
            model = LinearLinocs(max_horizon=steps, **options).fit(train)
            seconds = time.perf_counter() - start
            scores.append(model.score_by_horizon(test, steps).mean())
        row(
            name,
            steps,
            *scores,
            f"horizon {model.horizon_}, ridge {model.ridge_:g}, {model.anchor_}",
            seconds,
        )

    table("Steering mirror, lags", "Least squares", "One step, best ridge", "Defaults", "Seconds")
    *train, test = trials("steering_mirror/train_*.csv", "steering_mirror/test_*.csv")
    for lags in (4, 10):
        errors = []
        for options in ({"horizon": 1, "ridge": 0}, {"horizon": 1, "max_horizon": 32}, {}):
            start = time.perf_counter()
            model = LinearLinocs(lags=lags, **options)
            model.fit([run[:, 3:] for run in train], inputs=[run[:, :3] for run in train])
            seconds = time.perf_counter() - start
            error = (
                model.simulate(test[:lags, 3:], len(test) - lags, inputs=test[lags:, :3]) - test[lags:, 3:]
            )
            errors.append(np.sqrt((error**2).mean() / test[:, 3:].var(0).mean()))
        row(lags, *errors, seconds)


if __name__ == "__main__":
    networks()
    if "LINOCS_DATA" in os.environ:
        recordings(Path(os.environ["LINOCS_DATA"]))
