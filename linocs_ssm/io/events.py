"""Files that hold spike times, which are binned into rates and never taken for channels."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from linocs_ssm.data.diagnostics import like_spike_times
from linocs_ssm.data.keys import INDEX
from linocs_ssm.data.messages import listed
from linocs_ssm.data.names import CHANNEL, PERHAPS_TIME, TIME, TRIAL, is_called
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.columns import select
from linocs_ssm.io.request import Found, Request
from linocs_ssm.io.spikes import chosen_bin_size, spike_rates
from linocs_ssm.io.tables import Table

SPIKE_TIME = re.compile(r"spikes?(?:[ _.]?(?:times?|timestamps?))?(?:[ _.]*\(?(?:m?s|sec)\)?)?")
UNIT = re.compile(r"(?:spikes?[ _.]?)?(?:(?:cluster|unit|neuron|sender)s?(?:[ _.]?ids?)?|ids?)")


def binned(trains: Mapping[str, Any], intervals: Any, place: str, request: Request) -> Found:
    """Rates from each unit's times in seconds. A bin that is chosen here holds for the later files too."""
    if request.bin_size == "auto":
        request.bin_size = chosen_bin_size(trains, intervals)
        request.note(f"{place}: the spikes' timing calls for bin_size={request.bin_size:g} seconds.")
    bin_size = request.bin_size
    rates = spike_rates(trains, bin_size=bin_size, sigma=request.sigma, intervals=intervals)
    request.note(
        f"{place}: the spike times of {len(trains)} units, as spikes a second in bins of {bin_size:g} s."
    )
    found = select(rates if isinstance(rates, list) else [rates], request, place)
    found.dt = found.bin_size = float(bin_size)
    return found


def given_intervals(request: Request) -> Any:
    return None if isinstance(request.trials, str) else request.trials


def spike_table(table: Table) -> Found | None:
    """The rates of a table with a row for each spike: its time, its unit and perhaps its trial."""
    names, request = [name for name in table.frame if name != INDEX], table.request
    time = next((name for name in names if is_called(name, SPIKE_TIME, TIME, PERHAPS_TIME)), None)
    unit = next((name for name in names if is_called(name, UNIT, CHANNEL)), None)
    trial = next((name for name in names if is_called(name, TRIAL)), None)
    if time is None or unit is None or request.time is None or time not in table.plain:
        return None
    # With further columns, it could be a long table of measurements, unless the names speak of spikes.
    others = [name for name in names if name not in (time, unit, trial)]
    if others and not re.search(r"spike.?time|cluster|amplitude|waveform", " ".join(names).lower()):
        return None
    times, units = table.numbers(time), table.frame[unit]
    coded = unit in table.words or (unit in table.plain and not (table.numbers(unit) % 1).any())
    if not (coded and np.isfinite(times).all() and like_spike_times(np.unique(times)[:, None]).all()):
        return None
    in_ms = re.search(r"(?<![a-z])ms\b", time.lower())
    if not (in_ms or (times % 1).any()):
        raise ValueError(
            f"{table.place}: the spike times in {time!r} are whole numbers, so they may count samples or "
            "milliseconds. Save them in seconds, or put ms in the column's name."
        )
    times = times / 1000 if in_ms else times
    table.note(
        f"each row is a spike of a {unit!r}, with {time!r} taken to be in {'milli' * bool(in_ms)}seconds."
        + f" Left out: {listed(map(repr, others))}." * bool(others)
    )
    intervals = given_intervals(request)
    if trial is not None and request.trials is not None and intervals is None:
        times, intervals = _end_to_end(times, table.frame[trial].factorize()[0])
    trains = {
        as_name(f"{label:.0f}" if isinstance(label, float) else str(label)): times[rows]
        for label, rows in units.groupby(units).indices.items()
    }
    return binned(trains, intervals, table.place, request)


def _end_to_end(times: Any, trials: Any) -> tuple[Any, Any]:
    """Times on one clock, and each trial's interval, whether or not each trial has a clock of its own."""
    spans = np.array(
        [(own.min(), own.max()) for own in (times[trials == n] for n in range(trials.max() + 1))]
    )
    ordered = spans[np.argsort(spans[:, 0])]
    if (ordered[1:, 0] >= ordered[:-1, 1]).all():
        return times, spans[spans[:, 1] > spans[:, 0]]
    starts = 2 * np.ceil(np.ptp(times)) * np.arange(len(spans))
    return times + starts[trials], starts[:, None] + [times.min(), times.max()]
