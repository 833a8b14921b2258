"""Spike times to firing rates, by a Gaussian kernel (section 4.5 of the paper)."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from scipy.special import ndtr

from linocs_ssm.data.containers import is_a
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import distinct
from linocs_ssm.data.options import check_amount
from linocs_ssm.data.trials import Array
from linocs_ssm.io.request import BIN_SIZE

KERNEL_REACH = 5  # in standard deviations


def spike_rates(
    spike_times: Iterable[Any] | Mapping[Any, Any],
    *,
    bin_size: float | str = BIN_SIZE,
    sigma: float | None = None,
    intervals: Any = None,
) -> Any:
    """Turn spike times into firing rates, which the estimators can fit.

    Parameters
    ----------
    spike_times : list or dict of arrays, neo spike trains, or a pynapple TsGroup
        Each unit's times. Plain numbers are seconds. neo and pynapple give their own units and names.
    bin_size : seconds, or "auto"
        "auto" chooses the bin from the delays with which units follow each other.
    sigma : seconds, optional
        Each spike is spread over the bins by a Gaussian of this standard deviation: a tenth of a bin by
        default, and 0 for plain counts. A wider kernel leaks each spike into the bin before it, which gives
        true edges a false reverse.
    intervals : (start, stop), a list of them, a neo Epoch or a pynapple IntervalSet, optional
        One gives that stretch, and a list gives a list of trials. A trial uses its own spikes only, and drops
        a last bin that is not whole. The default is the time support of neo's or pynapple's trains, and
        otherwise the stretch from the first spike to the last.

    Returns
    -------
    DataFrame (bins, units), or a list of them
        Spikes a second, indexed by the centres of the bins.

    Examples
    --------
    >>> from linocs_ssm import spike_rates
    >>> spike_rates({"a": [0.1, 0.2, 0.7], "b": [0.6]}, bin_size=0.5, sigma=0).to_numpy()
    array([[4., 0.],
           [2., 2.]])
    """
    import pandas as pd

    bin_size, sigma = _in_seconds(bin_size), _in_seconds(sigma)
    check_amount("bin_size", bin_size, positive=True, also=["auto"])
    check_amount("sigma", sigma, also=[None])
    units = _units(spike_times)
    trains = _trains(units)
    observed = {name: seen for name, times in units.items() if (seen := _support(times)) is not None}
    if intervals is None and is_a(spike_times, "pynapple", "TsGroup"):
        observed = dict.fromkeys(units, cast(Any, spike_times).time_support.values)
    if intervals is None and len(observed) == len(units):
        intervals = _union(list(observed.values()), BIN_SIZE if isinstance(bin_size, str) else bin_size)
    intervals = _in_seconds(intervals)
    bin_size = chosen_bin_size(units, intervals) if isinstance(bin_size, str) else bin_size
    sigma = bin_size / 10 if sigma is None else sigma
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
    blank_unobserved(trials, observed)
    return trials[0] if np.ndim(intervals) == 1 else trials


def chosen_bin_size(units: Mapping[Any, Any], intervals: Any) -> float:
    from linocs_ssm.io.bins import choose_bin_size

    return choose_bin_size(_trains(units), None if intervals is None else _spans(intervals))


def blank_unobserved(frames: Iterable[Any], observed: Mapping[Any, Any]) -> None:
    """Mark as missing each bin outside the (start, stop) spans in which its unit was recorded."""
    for frame in frames:
        times = frame.index.to_numpy()
        for name, spans in observed.items():
            if name in frame and len(spans):
                starts, stops = np.sort(np.asarray(spans), axis=0).T
                if (outside := starts.searchsorted(times, "right") <= stops.searchsorted(times)).any():
                    frame.loc[outside, name] = np.nan


def _units(spike_times: Any) -> dict[Any, Any]:
    if is_a(spike_times, "neo", "Segment"):
        spike_times = spike_times.spiketrains
    if isinstance(spike_times, Mapping) or (
        is_a(spike_times, "pandas", "Series") and spike_times.dtype == object
    ):
        return dict(spike_times.items())
    single = is_a(spike_times, "neo", "SpikeTrain") or is_a(spike_times, "pynapple", "Ts")
    if not (single or isinstance(spike_times, Iterable)) or is_a(spike_times, "pandas", "DataFrame"):
        raise ValueError(
            f"spike_times is a {type(spike_times).__name__}. Pass one array of times for each unit, in a "
            "list or by name."
        )
    trains = [spike_times] if single else list(spike_times)
    names = [train.name if is_a(train, "neo", "SpikeTrain") else None for train in trains]
    labels = (
        distinct(name or number for number, name in enumerate(names)) if any(names) else range(len(names))
    )
    return dict(zip(labels, trains, strict=True))


def _in_seconds(value: Any) -> Any:
    """Times that know their unit as plain seconds. Anything else stays as it is."""
    if is_a(value, "neo", "Epoch"):
        return _in_seconds(value.times)[:, None] + np.outer(_in_seconds(value.durations), [0, 1])
    if is_a(value, "quantities", "Quantity"):
        return (value.magnitude.astype(float) * value.units.rescale("s").item())[()]
    if is_a(value, "pynapple", "Ts", "Tsd"):
        return value.t
    if is_a(value, "pynapple", "IntervalSet"):
        return value.values[0] if len(value) == 1 else value.values
    if isinstance(value, (list, tuple)) and len(value) and not isinstance(value[0], float):
        return [_in_seconds(item) for item in value]
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        return np.asarray(value) / np.timedelta64(1, "s")
    return value


def _support(train: Any) -> Array | None:
    """The (start, stop) spans in which a train was recorded, if it tells them."""
    if is_a(train, "neo", "SpikeTrain"):
        return np.array([_in_seconds([train.t_start, train.t_stop])])
    if not is_a(train, "pynapple", "Ts", "Tsd") or not len(train):
        return None
    spans = train.time_support.values
    return None if np.array_equal(spans, [train.t[[0, -1]]]) else spans  # its default tells nothing


def _union(supports: list[Array], shortest: float) -> Array:
    """The stretches in which any unit was recorded: (start, stop) if there is one, else a row for each."""
    starts, stops = np.sort(np.vstack(supports), axis=0).T
    apart = starts[1:] > stops[:-1]
    spans = np.column_stack([starts[np.append(True, apart)], stops[np.append(apart, True)]])
    long = spans[spans[:, 1] - spans[:, 0] >= shortest]
    spans = long if len(long) else spans
    return spans[0] if len(spans) == 1 else spans


def _trains(units: Mapping[Any, Any]) -> list[Array]:
    trains = [_train(_in_seconds(times), name) for name, times in units.items()]
    if not any(map(len, trains)):
        raise ValueError("spike_times holds no spikes. Pass one array of times, in seconds, for each unit.")
    times = np.concatenate(trains)
    if len(times) > 20 and not (times % 1).any() and np.ptp(times) > len(times):
        warn("The spike times are whole numbers, taken for seconds. If they count samples, divide them.")
    return trains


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
