"""Read the files that a command names, and remember how, so that later files are read alike."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from linocs_ssm.cli.parser import READING, in_flags
from linocs_ssm.data.messages import listed, warn
from linocs_ssm.data.names import distinct
from linocs_ssm.data.timeline import TimeWarning
from linocs_ssm.io.cells import as_name
from linocs_ssm.io.files import Recording, opening, read_as
from linocs_ssm.io.grids import read_grid
from linocs_ssm.io.request import Request
from linocs_ssm.io.storage import load

MOST_NOTES = 12
_OF_THE_FORMAT = ("variable", "transpose", "axes", "header", "decimal", "encoding")


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if name in arguments}


def read_files(
    arguments: Namespace, defaults: dict[str, Any] | None = None, say: Callable[[str], None] = print
) -> Recording:
    """The recording, by the flags that were given and else by `defaults`. Says what the reader decided."""
    flags, defaults = given(arguments, READING), defaults or {}
    remembered = [name for name in defaults if name not in flags]
    recording = read_as(Request(**defaults | flags, remembered=remembered), arguments.files)
    warnings.simplefilter("ignore", TimeWarning)  # the fit would say again what the reader has said
    for note in recording.notes[:MOST_NOTES]:
        say(in_flags(note))
    if len(recording.notes) > MOST_NOTES:
        say(f"And {len(recording.notes) - MOST_NOTES} more notes on the files.")
    return recording


def remembered(arguments: Namespace, recording: Recording) -> dict[str, Any]:
    """What to keep with a result, for `read_as_fitted`."""
    bins = {"bin_size": recording.bin_size} if recording.bin_size else {}
    ending = arguments.files[0].suffix.lower()
    return {"reading": given(arguments, READING) | bins, "ending": ending, "dt": recording.dt}


def saved_result(path: Path) -> tuple[Any, Any]:
    """What the file holds, and its estimator: itself, or a network's model."""
    saved = load(path)
    if not hasattr(model := getattr(saved, "model", saved), "forecast"):
        raise ValueError(f"{path} holds a {type(saved).__name__}. Pass a model.npz or a network.npz.")
    vars(model).setdefault("_command_", {})
    return saved, model


def read_as_fitted(arguments: Namespace, model: Any, say: Callable[[str], None] = print) -> Recording:
    """New files with the channels, inputs, trials, time, exclusions and bins of the fit."""
    kept = model._command_
    same_format = arguments.files[0].suffix.lower() == kept.get("ending")
    options = {
        name: own
        for name, own in kept.get("reading", {}).items()
        if same_format or name not in _OF_THE_FORMAT
    }
    roles = {"channels": "feature_names_in_", "inputs": "input_names_in_"}
    options |= {option: list(getattr(model, name)) for option, name in roles.items() if hasattr(model, name)}
    recording = read_files(arguments, options, say)
    if recording.dt and kept.get("dt") and not 0.9 < recording.dt / kept["dt"] < 1.1:
        warn(
            f"The model was fitted at a time step of {kept['dt']:.4g}, and {arguments.files[0]} has "
            f"{recording.dt:.4g}. Each row counts as one of the model's steps."
        )
    parts = {"X": "channels", "inputs": "inputs"}
    others = {part: option for part, option in parts.items() if option in arguments and option in options}
    return replace(
        recording,
        **{part: _renamed(getattr(recording, part), options[own], say) for part, own in others.items()},
    )


def _renamed(X: Any, names: list[str], say: Callable[[str], None]) -> Any:
    """Columns that a flag names in place of the fitted ones, as u_test for u_train, take their names."""
    own = list(trials_of(X)[0])
    if set(own) & set(names) or len(own) != len(names):
        return X
    say(f"In this order, {listed(own)} stand for the model's {listed(names)}.")
    return [trial.set_axis(names, axis=1) for trial in trials_of(X)]


def trials_of(X: Any) -> list[Any]:
    return X if isinstance(X, list) else [X]


def described(recording: Recording) -> str:
    trials = trials_of(recording.X)
    count = trials[0].shape[1]
    size = f"{count} channel{'s' * (count > 1)} and {sum(map(len, trials)):,} rows"
    return size if len(trials) == 1 else f"{size} in {len(trials)} trials"


def channels_of(recording: Recording) -> list[str]:
    first = trials_of(recording.X)[0]
    return distinct(getattr(first, "columns", range(first.shape[1])))


def regions_of(arguments: Namespace, recording: Recording) -> dict[str, str] | None:
    """Each channel's region: from --regions, or else from the files."""
    return listed_regions(arguments, channels_of(recording)) or recording.regions


def listed_regions(arguments: Namespace, channels: list[str]) -> dict[str, str] | None:
    if "regions" not in arguments:
        return None
    with opening(arguments.regions):
        rows = read_grid(arguments.regions, Request()).rows()
        table = {as_name(cells[0]): as_name(cells[1]) for _, cells in rows if len(cells) > 1}
    if lacking := [channel for channel in channels if not table.get(channel)]:
        raise ValueError(
            f"{arguments.regions} has no region for {lacking[0]!r}. It needs rows of: channel, region."
        )
    return {channel: table[channel] for channel in channels}
