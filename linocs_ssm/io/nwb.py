"""An NWB file's units as firing rates, or one of its continuous series, with their regions."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import listed
from linocs_ssm.data.names import distinct
from linocs_ssm.data.timeline import Origin
from linocs_ssm.io.archives import as_text
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.columns import in_time_order, select
from linocs_ssm.io.events import binned
from linocs_ssm.io.request import BIN_SIZE, Found, Request, in_bytes, needs
from linocs_ssm.io.spikes import blank_unobserved
from linocs_ssm.io.tables import Table

_REGION_COLUMNS = ("region", "location", "brain_region", "brain_area", "area", "structure")
_NAME_COLUMNS = ("label", "name", "channel_name")
_NOT_CONTINUOUS = {"ImageSeries", "SpikeEventSeries", "IntervalSeries", "AnnotationSeries", "IndexSeries"}


def read_nwb(path: Path, request: Request) -> Found:
    """The units, if the file has any and `variable` names nothing else."""
    pynwb = needs("pynwb", "nwb", path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pynwb reviews the whole file, and only one part matters here
        io = pynwb.NWBHDF5IO(path, "r")
        session = io.read()
    with io:
        series = _continuous(session, pynwb.TimeSeries)
        shown = [f"{name!r} {own.data.shape}" for name, own in series.items()]
        units = ["units"] if session.units is not None and "spike_times" in session.units.colnames else []
        if units and request.variable is None:
            name = "units"
            if series:
                request.note(f"{path} also has series, which variable=NAME reads: {listed(shown)}.")
        else:
            name = request.choose([*units, *series], str(path), "series", [*map(repr, units), *shown])
        found = (
            _read_units(session, path, request)
            if name in units
            else _read_series(series[name], session, path, request)
        )
        if session.invalid_times is not None:
            request.note(
                f"{path}: the rows within its {len(session.invalid_times)} invalid times are missing."
            )
            found.frames = [
                frame.mask(_within(frame.index, session.invalid_times), axis=0) for frame in found.frames
            ]
        return found


def _spans(table: Any) -> Any:
    return np.column_stack([table["start_time"][:], table["stop_time"][:]])


def _within(times: Any, table: Any) -> Any:
    starts, stops = np.sort(_spans(table), axis=0).T
    return pd.Series(starts.searchsorted(times, "right") > stops.searchsorted(times, "right"), times)


def _continuous(session: Any, kind: Any) -> dict[str, Any]:
    """The series of numbers, by name, or by path where names repeat."""
    found = [
        own
        for own in session.objects.values()
        if isinstance(own, kind)
        and not _NOT_CONTINUOUS & {base.__name__ for base in type(own).__mro__}
        and own.data.dtype.kind in "biuf"
        and len(own.data.shape) < 3
        and own.data.shape[0] > 1
    ]
    counts = Counter(own.name for own in found)
    names = [own.name if counts[own.name] == 1 else f"{own.parent.name}/{own.name}" for own in found]
    return dict(sorted(zip(distinct(names), found, strict=True), key=lambda pair: pair[0]))


def _read_series(series: Any, session: Any, path: Path, request: Request) -> Found:
    place = f"{path}, series {series.name!r}"
    size = in_bytes(series.data.size * series.data.dtype.itemsize)
    check_memory(32 * series.data.size, f"Reading {place} ({size})", "Downsample it, and save it as .npy.")
    values = np.asarray(series.data[()], float).reshape(series.data.shape[0], -1)
    if request.transpose or _lies_across(series):
        request.note(f"{place} has a channel to a row, so it is turned round.")
        values = values.T
    request.check_width(values.shape[1], place, size)
    if series.timestamps is None:
        times = series.starting_time + np.arange(len(values)) / series.rate
    elif len(times := np.asarray(series.timestamps[()], float)) != len(values):
        raise ValueError(f"{place} has {len(values)} rows for {len(times)} times. Mend its timestamps.")
    names, regions = _channels(series, values.shape[1])
    table = Table(place, pd.DataFrame(values, columns=names), request)
    gains = getattr(series, "channel_conversion", None)
    values = table.block(names)
    values = values * series.conversion * (1 if gains is None else gains[()]) + series.offset
    whole = pd.DataFrame(values, pd.Index(times, name="time"), names)
    step = float(np.median(abs(np.diff(times))))
    spans = _intervals(session, path, request, 2 * step)
    frames = [whole]
    if spans is not None:
        cuts = (
            whole[(times >= start - step / 1e3) & (times < stop - step / 1e3)]
            for start, stop in np.atleast_2d(spans)
        )
        if not (frames := [frame for frame in cuts if len(frame)]):
            raise ValueError(f"{place} has no rows within the trials. Pass trials=None.")
    found = select(frames, request, place)
    found.frames, found.dt = in_time_order(found.frames, Origin(place, "mend its timestamps"), request)
    found.regions = dict(zip(names, regions, strict=True)) if regions else None
    request.note(f"{place}: {len(names)} channels at {1 / (found.dt or step):.6g} Hz, in {series.unit}.")
    return found


def _link(series: Any) -> Any:
    """The rows of the electrodes or regions of interest that a series has, or None."""
    return series.fields.get("electrodes", series.fields.get("rois"))


def _lies_across(series: Any) -> bool:
    """Whether time runs along the second axis, against the standard, as its channels or timestamps show."""
    rows, columns = (*series.data.shape, 1)[:2]
    if series.timestamps is not None:
        return rows != len(series.timestamps) == columns
    return _link(series) is not None and columns != len(_link(series).data) == rows


def _channels(series: Any, count: int) -> tuple[list[str], list[str] | None]:
    """The names and regions of a series' columns, from the electrodes or regions of interest that it has."""
    if (link := _link(series)) is not None and len(rows := np.asarray(link.data[()])) == count:
        table = link.table

        def column(names: tuple[str, ...]) -> list[str] | None:
            own = next((table[name][:] for name in table.colnames if name.lower() in names), None)
            return None if own is None else [as_name(as_text(own[row])) or "unknown" for row in rows]

        return distinct(column(_NAME_COLUMNS) or np.asarray(table.id[:])[rows]), column(_REGION_COLUMNS)
    if count == 1:
        return [as_name(series.name)], None
    spatial = type(series).__name__ == "SpatialSeries" and count < 4
    return [*"xyz"[:count]] if spatial else [str(number) for number in range(count)], None


def _read_units(session: Any, path: Path, request: Request) -> Found:
    units = session.units
    names = distinct(units.id[:])
    trains = dict(zip(names, units["spike_times"][:], strict=True))
    shortest = BIN_SIZE if isinstance(request.bin_size, str) else request.bin_size
    found = binned(trains, _intervals(session, path, request, shortest), str(path), request)
    if "obs_intervals" in units.colnames:
        blank_unobserved(found.frames, dict(zip(names, units["obs_intervals"][:], strict=True)))
    if regions := _regions(units):
        found.regions = dict(zip(names, regions, strict=True))
    return found


def _intervals(session: Any, path: Path, request: Request, shortest: float) -> Any:
    if not isinstance(trials := request.trials, str):
        return trials
    tables = {name: own for name, own in (session.intervals or {}).items() if name != "invalid_times"}
    listing = ", ".join(map(repr, tables)) or "none"
    if trials == "auto" and "trials" not in tables:
        if tables:
            request.note(f"{path} is read as one trial. Pass trials=NAME to cut it by one of {listing}.")
        return None
    name = "trials" if trials == "auto" else trials
    if name not in tables:
        raise ValueError(f"{path} has no table of intervals {name!r}. It has: {listing}.")
    spans = _spans(tables[name])
    kept = spans[:, 1] - spans[:, 0] >= shortest * (1 - 1e-6)
    if not kept.any():
        raise ValueError(f"{path}: no interval of {name!r} lasts {shortest:g} s. Pass trials=None.")
    rest = "" if kept.all() else f", without {(~kept).sum()} that have no end or are too short"
    request.note(f"{path}: {kept.sum()} trials from its table {name!r}{rest}.")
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
