"""Take xarray's objects apart into trials, by the names and coordinates of their dimensions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from linocs_ssm.data.containers import Container, timed_frame
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.names import CHANNEL, CONDITION, PERHAPS_TIME, PERHAPS_TRIAL, TIME, is_called


def from_dataset(X: Any, argument: str) -> Container:
    """Each variable is a channel, unless there is only one, with a dimension of channels."""
    dims = max((set(own.dims) for own in X.data_vars.values()), key=len, default=set())
    names = [name for name, own in X.data_vars.items() if set(own.dims) == dims]
    if others := [name for name in X.data_vars if name not in names]:
        warn(f"These variables of {argument} have other dimensions, and are left out: {listed(others)}.")
    if len(names) == 1 and sum(not is_called(dim, PERHAPS_TRIAL) for dim in dims) > 1:
        return from_data_array(X[names[0]], argument).then(lambda result: result.to_dataset())
    array = X[names].to_array("variable")
    return from_data_array(array, argument).then(lambda result: result.to_dataset("variable"))


def from_data_array(X: Any, argument: str) -> Container:
    labels = {
        own.dims[0]: name
        for name, own in X.coords.items()
        if own.ndim == 1
        and own.dims[0] not in X.coords
        and not is_called(own.dims[0], PERHAPS_TRIAL)
        and (is_called(name, TIME, CHANNEL) or own.dtype.kind in "MU")
    }
    if labels:  # coordinates that lie along a dimension of another name
        back = {name: dim for dim, name in labels.items()}
        return from_data_array(X.swap_dims(labels), argument).then(lambda result: result.swap_dims(back))
    trial, time, channel = _axes(X, argument)
    ordered = X.transpose(*(dim for dim in (trial, time, channel) if dim is not None))
    values = ordered.to_numpy().reshape(X.sizes.get(trial, 1), X.sizes[time], X.sizes.get(channel, 1))
    times, names = X.indexes.get(time), X.indexes.get(channel)
    if hasattr(times, "to_datetimeindex"):  # the calendars of climate models
        times = None if times.is_monotonic_increasing else np.asarray((times - times[0]).total_seconds())
    tables = [timed_frame(own, times, None if names is None else list(names)) for own in values]

    def assemble(results: list[Any], same_rows: bool) -> Any:
        data = np.stack([result.to_numpy() for result in results])
        like = ordered
        if not same_rows:
            like = ordered.drop_vars([name for name, own in X.coords.items() if time in own.dims])
            like = like.isel({time: np.zeros(data.shape[1], int)})
            like = like if times is None else like.assign_coords({time: results[0].index.rename(time)})
        return like.copy(data=data.reshape(like.shape)).transpose(*X.dims)

    labelled = trial in X.indexes and X.indexes[trial].is_unique
    return Container(
        tables, assemble, trial is None, [(key,) for key in X.indexes[trial]] if labelled else None
    )


def _axes(X: Any, argument: str) -> tuple[Any, Any, Any]:
    """The dimensions of trials, time and channels, by their names and coordinates, or else their order."""
    left = list(X.dims)
    if not 0 < len(left) < 4:
        raise ValueError(
            f"{argument} has the dimensions {X.dims}. Keep trials, time and channels, with .stack or .sel."
        )

    def take(*tests: Callable[[Any], bool]) -> Any:
        dim = next((dim for test in tests for dim in reversed(left) if test(dim)), None)
        if dim is not None:
            left.remove(dim)
        return dim

    time = take(
        lambda dim: is_called(dim, TIME),
        lambda dim: X[dim].dtype.kind in "Mm",
        lambda dim: is_called(dim, PERHAPS_TIME),
        lambda dim: X.ndim == 1,
    )
    trial = take(
        lambda dim: is_called(dim, PERHAPS_TRIAL) and (X.ndim > 2 or time is not None),
        lambda dim: is_called(dim, CONDITION) and X.ndim > 2,
    )
    if trial is None and X.ndim == 3 and time is not None:
        named = [dim for dim in left if is_called(dim, CHANNEL)]
        named = named or [dim for dim in left if X[dim].dtype.kind in "OUST"]
        if len(named) == 2 or not (named or X.dims[1] == time):
            raise ValueError(
                f"Of the dimensions {tuple(left)} of {argument}, it is not clear which holds the channels. "
                f"Rename one to 'trial', or join both with .stack(channel={tuple(left)})."
            )
        left.remove(trial := next(dim for dim in left if dim not in named))
        warn(f"The dimension {trial!r} of {argument} is taken to count trials. If it does, call it 'trial'.")
    channel = take(lambda dim: is_called(dim, CHANNEL), lambda dim: X[dim].dtype.kind in "OUST")
    if trial is None and X.ndim == 3:
        trial = left.pop(0)
    time = left.pop(0) if time is None else time
    return trial, time, left[0] if left else channel
