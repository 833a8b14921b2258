"""Draws for missing cells, each from the dynamics of the state that its row is most likely in."""

from itertools import pairwise

import numpy as np

from linocs_ssm.data.gaps import Filler, has_holes
from linocs_ssm.data.scaling import Scaling, Spread
from linocs_ssm.data.trials import Array

SHORTEST_VISIT = 10


def fill_holes(rows: Array, inputs: Array, labels: Array, lags: int) -> Array:
    """Rows (T, D) whose only NaN are whole rows. A label of -1 marks the first rows of a trial.

    The draws are seeded, so that EM sees the same data each time and can converge.
    """
    scaling, rng = Scaling.of(Spread.of(rows)), np.random.default_rng(0)
    z = scaling.forward(rows)
    if has_holes(z):
        absent, D = np.isnan(z).all(1, keepdims=True), z.shape[1]
        z = np.hstack([z, Scaling.of(Spread.of(inputs)).forward(inputs)])  # inputs tell of the cells too
        edges = [0, *np.flatnonzero((labels[1:] < 0) & (labels[:-1] >= 0)) + 1, len(z)]
        trials = [z[start:stop] for start, stop in pairwise(edges)]
        pooled = Filler.learn(trials, lags, rng)  # for the visits that are too short to learn from
        filled = np.vstack([pooled.draws(trial, 1, rng)[0] for trial in trials])
        changes = [0, *np.flatnonzero(np.diff(labels)) + 1, len(z)]
        visits = [
            slice(start, stop) for start, stop in pairwise(changes) if stop - start >= SHORTEST_VISIT + lags
        ]
        for k in range(labels.max() + 1):
            own = [visit for visit in visits if labels[visit.start] == k]
            if sum(visit.stop - visit.start for visit in own) >= 10 * z.shape[1] * lags:
                centre = np.nan_to_num(Spread.of(np.vstack([filled[visit] for visit in own])).mean)
                filler = Filler.learn([z[visit] - centre for visit in own], lags, rng)
                for visit in own:
                    filled[visit] = filler.draws(z[visit] - centre, 1, rng)[0] + centre
        z = np.where(absent, np.nan, filled[:, :D])
    return np.where(np.isnan(rows), scaling.backward(z), rows)
