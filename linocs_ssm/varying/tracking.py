"""Operators for rows that the fit has not seen: followed from the past alone, and held from then on.

A fitted A[t] has seen the rows after t, so it cannot show skill. A `Tracker` knows only the usual operator
and two numbers: how fast the operator drifts, and how far a new row corrects the state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.varying.judge import GAINS
from linocs_ssm.varying.steps import Steps

DRIFTS = (0.0, *10.0 ** np.arange(-7, 1.1, 0.5))
TUNED_AHEAD = 10
TUNED_STEPS = 2000  # windows that a tuning scores, spread over the recording


class Tracker(NamedTuple):
    usual: Array  # (D, P)
    directions: Array  # (J, D, P), orthonormal. With none, every allowed entry moves.
    allowed: Array  # (D, P) of 0 and 1
    drift: float = 0.0  # variance that a step adds to the operator, as a share of the noise's
    gain: float = 1.0

    @classmethod
    def of(cls, usual: Array, allowed: Array | None, basis: Array | None = None) -> "Tracker":
        D, P = usual.shape
        moving, directions = np.ones((D, P)), np.empty((0, D, P))
        moving[:, :D] = True if allowed is None else allowed
        if basis is not None:
            _, sizes, rows = np.linalg.svd(basis.reshape(len(basis), -1), full_matrices=False)
            directions = np.ascontiguousarray(rows[sizes >= 1e-6 * sizes[0]]).reshape(-1, D, P) * moving
        return cls(np.ascontiguousarray(usual), directions, moving)

    def predict(self, steps: Steps, wanted: Array, ahead: Array) -> Array:
        """(wanted steps, len(ahead), D): the rows `ahead` steps after each wanted step's source."""
        from linocs_ssm.varying.filters import track

        data = steps.sources, steps.targets, steps.drive, steps.begins
        return track(*self[:3], float(self.drift), float(self.gain), *data, wanted, ahead)

    def errors(self, steps: Steps, wanted: Array, counted: Array, ahead: int) -> Array:
        """For each wanted step, the squared error of its window on the targets of `counted` steps."""
        rows = np.minimum(np.flatnonzero(wanted)[:, None] + np.arange(ahead), len(steps) - 1)
        with np.errstate(over="ignore"):
            squares = (self.predict(steps, wanted, np.arange(1, ahead + 1)) - steps.targets[rows]) ** 2
        return np.nansum(np.minimum(squares, 1e100) * counted[rows][:, :, None], axis=(1, 2))


def tuned(tracker: Tracker, steps: Steps, drifts: bool) -> Tracker:
    """The drift and gain that best predict the rows of `steps`, 1 to `TUNED_AHEAD` steps ahead."""
    everything, wanted = np.ones(len(steps), bool), np.zeros(len(steps), bool)
    wanted[:: -(-len(steps) // TUNED_STEPS)] = True
    known: dict[tuple[float, float], float] = {}

    def error(pair: tuple[float, float]) -> float:
        if pair not in known:
            candidate = tracker._replace(drift=pair[0], gain=pair[1])
            known[pair] = float(candidate.errors(steps, wanted, everything, TUNED_AHEAD).sum())
        return known[pair]

    def best_gain(drift: float, gains: Sequence[float]) -> tuple[float, float]:
        best = drift, gains[0]
        for gain in gains[1:]:
            if error((drift, gain)) >= error(best):
                break
            best = drift, gain
        return best

    gains = GAINS.tolist()
    drift, gain = best_gain(0.0, gains)
    for grid in (DRIFTS[:1] + DRIFTS[1::2], DRIFTS) if drifts else ():
        near = (rate for rate in grid if grid is not DRIFTS or drift / 4 <= rate <= drift * 4)
        drift, gain = best_gain(min(((rate, gain) for rate in near), key=error)[0], gains)
    return tracker._replace(drift=float(drift), gain=gain)
