"""A few numbers by which a model knows its training data again, in any order of trials and after rounding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linocs_ssm.data.spread import Spread
from linocs_ssm.data.trials import Array, Trials, read_rows

OPENING_ROWS = 64
TOLERANCE = 1e-3  # in standard deviations


@dataclass(frozen=True)
class Fingerprint:
    """Arrays have an entry for each channel and then for each input. None stands for what is not known."""

    mean: Array
    deviation: Array | None = None
    n_rows: int | None = None
    opening: Array | None = None  # a mix of the trials' first rows, which tells standardised recordings apart

    @classmethod
    def of(cls, spreads: Sequence[Spread], sources: Sequence[Trials] = ()) -> "Fingerprint":
        """`spreads` and `sources` are of the channels, then of the inputs."""
        mean, deviation = (
            np.concatenate([getattr(s, name) for s in spreads]) for name in ("mean", "deviation")
        )
        opening = np.concatenate(list(map(_opening, sources, spreads))) if sources else None
        return cls(mean, deviation, spreads[0].rows, opening)

    def differences(self, data: "Fingerprint") -> Array:
        """Which channels and inputs of `data`, whose fingerprint is whole, are not these."""
        slack = TOLERANCE * np.asarray(data.deviation) + 1e-6 * abs(data.mean)
        pairs = [(self.mean, data.mean), (self.deviation, data.deviation), (self.opening, data.opening)]
        return np.asarray(
            np.any([abs(own - other) > slack for own, other in pairs if own is not None], axis=0)
        )


def _opening(trials: Trials, spread: Spread) -> Array:
    heads = (np.nan_to_num(read_rows(array, 0, OPENING_ROWS) - spread.mean) for array in trials.arrays)
    mixed = sum(np.cos(np.arange(len(head)) ** 2.0) @ head for head in heads)
    return np.asarray(mixed / np.sqrt(OPENING_ROWS * len(trials.arrays)))
