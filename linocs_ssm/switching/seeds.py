"""First guesses at the states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from linocs_ssm.data.options import check_choice
from linocs_ssm.data.trials import Array


def first_labels(trials: Sequence[Array], K: int, method: str, rng: Any) -> list[Array]:
    """One state for each row. `rng` is a `RandomState`, or `numpy.random` itself."""
    check_choice("init_method", method, ["random", "kmeans"])
    rows = np.vstack(trials)
    if method == "kmeans" and len(rows) >= K:
        from sklearn.cluster import KMeans

        present = ~np.isnan(rows)
        filled = np.where(present, rows, np.nansum(rows, 0) / np.maximum(present.sum(0), 1))
        labels = KMeans(K, random_state=rng.randint(2**31)).fit_predict(filled)
    else:
        labels = rng.choice(K, size=len(rows))
    return np.split(labels, np.cumsum([len(trial) for trial in trials])[:-1])
