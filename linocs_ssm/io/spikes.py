"""Spike times to firing rates, by a Gaussian kernel (section 4.5 of the paper)."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.options import check_amount
from linocs_ssm.data.trials import Array

BIN_SIZE = 0.05
KERNEL_REACH = 5  # in standard deviations


def spike_rates(
    spike_times: Iterable[Any] | Mapping[Any, Any],
    *,
    bin_size: float = BIN_SIZE,
    sigma: float | None = None,
    intervals: Any = None,
) -> Any:
    """Firing rates in spikes a second: a DataFrame with one row a bin and one column a unit.

    `spike_times` holds each unit's times in seconds, in a list or by name. Each spike is spread over the
    bins by a Gaussian of standard deviation `sigma` seconds: a tenth of a bin by default, and 0 for
    plain counts. One (start, stop) in `intervals` gives that stretch, and a list of them gives a list of
    trials. A trial uses its own spikes only, and drops a last bin that is not whole.

    A wider kernel leaks each spike into the bin before it, which gives true edges a false reverse.
    """
    import pandas as pd

    check_amount("bin_size", bin_size, positive=True)
    check_amount("sigma", sigma, also=[None])
    sigma = bin_size / 10 if sigma is None else sigma
    units = dict(spike_times) if isinstance(spike_times, Mapping) else dict(enumerate(spike_times))
    trains = [_train(times, name) for name, times in units.items()]
    if not any(map(len, trains)):
        raise ValueError("spike_times holds no spikes. Pass one array of times, in seconds, for each unit.")
    if intervals is None:
        first, last = min(t[0] for t in trains if len(t)), max(t[-1] for t in trains if len(t))
        intervals = bin_size * np.floor([first / bin_size, last / bin_size + 1])
    spans = _spans(intervals)
    lengths = np.floor((spans[:, 1] - spans[:, 0]) / bin_size + 1e-6)
    if not lengths.any():
        raise ValueError(f"Every interval is shorter than bin_size={bin_size} seconds. Use smaller bins.")
    check_memory(
        16 * lengths.sum() * len(trains),
        f"Binning {len(trains)} units over {lengths.sum() * bin_size:,.0f} seconds",
        f"Raise bin_size={bin_size}, and check that the times are in seconds.",
    )
    if not lengths.all():
        short = int(lengths.argmin())
        raise ValueError(f"Interval {short} is shorter than bin_size={bin_size} seconds. Leave it out.")
    trials = []
    for start, length in zip(spans[:, 0], lengths.astype(int), strict=True):
        own = (train[slice(*train.searchsorted([start, start + length * bin_size]))] for train in trains)
        counts = np.column_stack([_spread((t - start) / bin_size, length, sigma / bin_size) for t in own])
        centres = pd.Index(start + bin_size * (np.arange(length) + 0.5), name="time")
        trials.append(pd.DataFrame(counts / bin_size, index=centres, columns=list(units)))
    return trials[0] if np.ndim(intervals) == 1 else trials


def _spread(positions: Array, length: int, width: float) -> Array:
    """Each bin's share of the spikes, all in units of bins. What passes an end is mirrored back in."""
    home = np.minimum(positions.astype(int), length - 1)
    if width == 0:
        return np.bincount(home, minlength=length).astype(float)
    counts, reach = np.zeros(length), int(np.ceil(KERNEL_REACH * width))
    for offset in range(-reach, reach + 1):
        edge = home + offset - positions
        folded = (home + offset) % (2 * length)
        share = ndtr((edge + 1) / width) - ndtr(edge / width)
        counts += np.bincount(np.minimum(folded, 2 * length - 1 - folded), share, length)
    return counts


def _train(times: Any, name: Any) -> Array:
    train = np.asarray(times)
    if train.ndim != 1 or train.dtype.kind not in "iuf" or not np.isfinite(train).all():
        raise ValueError(
            f"The spike times of unit {name} are not a flat array of finite numbers. "
            "Pass one array of times, in seconds, for each unit."
        )
    return np.sort(train.astype(float))


def _spans(intervals: Any) -> Array:
    spans = np.atleast_2d(intervals)
    if spans.ndim != 2 or spans.shape[1] != 2 or spans.dtype.kind not in "iuf":
        raise ValueError("intervals must be one (start, stop) in seconds, or a list of them.")
    if (wrong := ~(np.isfinite(spans).all(1) & (spans[:, 0] < spans[:, 1]))).any():
        start, stop = spans[wrong.argmax()]
        raise ValueError(
            f"Interval {wrong.argmax()} runs from {start} to {stop}. It must stop after it starts."
        )
    return spans.astype(float)
