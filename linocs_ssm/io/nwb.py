"""The units of an NWB file as firing rates, with their regions."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from linocs_ssm.data.trials import Array, distinct
from linocs_ssm.io.arrays import as_text
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.spikes import spike_rates

_REGION_COLUMNS = ("region", "location", "brain_region", "brain_area", "area", "structure")


def read_units(
    path: Path, trials: Any, bin_size: float, sigma: float | None, notes: list[str]
) -> tuple[list[Any], dict[str, str] | None]:
    """One DataFrame of rates for each trial, and each unit's region if the file tells it."""
    try:
        from pynwb import NWBHDF5IO
    except ImportError:
        raise ValueError(f"Reading {path} needs pynwb. Run: pip install pynwb") from None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pynwb reviews the whole file, and only the units matter here
        with NWBHDF5IO(path, "r") as io:
            session = io.read()
            units = session.units
            if units is None or "spike_times" not in units.colnames:
                raise ValueError(f"{path} has no units table with spike times. Sort the spikes first.")
            names = distinct(units.id[:])
            trains = dict(zip(names, units["spike_times"][:], strict=True))
            regions = _regions(units)
            observed = units["obs_intervals"][:] if "obs_intervals" in units.colnames else [[]] * len(names)
            intervals = _intervals(session, trials, path, bin_size, notes)
    rates = spike_rates(trains, bin_size=bin_size, sigma=sigma, intervals=intervals)
    frames = rates if isinstance(rates, list) else [rates]
    for name, spans in zip(names, observed, strict=True):
        for frame in frames if len(spans) else []:
            frame.loc[~_within(frame.index.to_numpy(), np.asarray(spans)), name] = np.nan
    notes.append(f"{path}: {len(names)} units, as spikes a second in bins of {bin_size:g} s.")
    return frames, dict(zip(names, regions, strict=True)) if regions else None


def _within(times: Array, spans: Array) -> Array:
    """A time is in a span if more spans have started than stopped."""
    return np.sort(spans[:, 0]).searchsorted(times, "right") > np.sort(spans[:, 1]).searchsorted(times)


def _intervals(session: Any, trials: Any, path: Path, bin_size: float, notes: list[str]) -> Any:
    if not isinstance(trials, str):
        return trials
    tables = dict(session.intervals or {})
    listing = ", ".join(map(repr, tables)) or "none"
    if trials == "auto" and "trials" not in tables:
        if tables:
            notes.append(f"{path} is read as one trial. Pass trials=NAME to cut it by one of {listing}.")
        return None
    name = "trials" if trials == "auto" else trials
    if name not in tables:
        raise ValueError(f"{path} has no table of intervals {name!r}. It has: {listing}.")
    spans = np.column_stack([tables[name]["start_time"][:], tables[name]["stop_time"][:]])
    kept = spans[:, 1] - spans[:, 0] >= bin_size * (1 - 1e-6)
    if not kept.any():
        raise ValueError(f"{path}: no interval of {name!r} lasts bin_size={bin_size} s. Pass trials=None.")
    rest = "" if kept.all() else f", without {(~kept).sum()} that have no end or are shorter than a bin"
    notes.append(f"{path}: {kept.sum()} trials from its table {name!r}{rest}.")
    return spans[kept]


def _regions(units: Any) -> list[str] | None:
    """From a column of the units table, or else through each unit's electrodes or electrode group."""
    column = next((name for name in units.colnames if name.lower() in _REGION_COLUMNS), None)
    if column is not None:
        found = list(units[column][:])
    elif "electrodes" in units.colnames:
        link = units["electrodes"]
        rows = getattr(link, "target", link)  # with several electrodes a unit, `link` is an index into `rows`
        places, numbers = rows.table["location"][:], np.asarray(rows.data[:])
        each = numbers[:, None] if rows is link else np.split(numbers, link.data[:-1])
        found = [Counter(places[i] for i in own).most_common(1)[0][0] if len(own) else "" for own in each]
    elif "electrode_group" in units.colnames:
        found = [group.location for group in units["electrode_group"][:]]
    else:
        return None
    return [as_name(as_text(region)) or "unknown" for region in found]
