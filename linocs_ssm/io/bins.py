"""The width of bin that best shows which unit follows which."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from linocs_ssm.data.trials import Array

WIDTHS = (0.001, 0.002, 0.003, 0.005, 0.007, 0.01, 0.015, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2)  # seconds
WITHOUT_EVIDENCE = 0.05
MOST_CELLS = 4e7  # bins times units
FEWEST_BINS = 5  # in the shortest interval


def choose_bin_size(trains: Sequence[Array], spans: Array | None = None) -> float:
    """The width, in seconds, at which spikes follow each other into the next bin most one-sidedly.

    A bin that is too wide holds cause and effect together, and one that is too narrow puts them several bins
    apart. Either way, j before i is then no more common than i before j. `spans` (n, 2) are the trials.
    """
    times, units = np.concatenate(trains), np.repeat(np.arange(len(trains)), [len(own) for own in trains])
    duration, shortest = (
        (np.ptp(times),) * 2 if spans is None else (np.diff(spans).sum(), np.diff(spans).min())
    )
    if spans is not None:
        starts, stops = np.sort(spans, axis=0).T
        inside = starts.searchsorted(times, "right") > stops.searchsorted(times, "right")
        times, units = times[inside], units[inside]
    widths = [w for w in WIDTHS if duration / w * len(trains) <= MOST_CELLS and shortest >= FEWEST_BINS * w]
    if not (widths and len(times)):
        return WITHOUT_EVIDENCE
    evidence = [_one_sidedness(np.floor(times / width), units, len(trains)) for width in widths]
    if max(evidence) > 0:
        return widths[int(np.argmax(evidence))]
    return min(widths, key=lambda width: abs(np.log(width / WITHOUT_EVIDENCE)))


def _one_sidedness(bins: Array, units: Array, n_units: int) -> float:
    """The pairs' squared z for a lead of one bin, beyond what chance gives the largest of them.

    z counts on a log scale from there, so that many pairs outweigh one.
    """
    occupied, rows = np.unique(bins, return_inverse=True)
    counts = sparse.csr_array((np.ones(len(rows)), (rows, units)), shape=(len(occupied), n_units))
    leading = np.flatnonzero(np.diff(occupied) == 1)
    later, earlier = counts[leading + 1], counts[leading]
    leads, variance = (later.T @ earlier).toarray(), (later.power(2).T @ earlier.power(2)).toarray()
    squares = (leads - leads.T) ** 2 / np.maximum(variance + variance.T, 1)
    chance = 2 * np.log(100 * n_units**2)
    return float(np.log(np.maximum(squares / chance, 1)).sum())
