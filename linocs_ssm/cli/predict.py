"""`linocs predict`: a table of predictions or forecasts, with their intervals."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any

import pandas as pd

from linocs_ssm.cli.reading import read_as_fitted, saved_result, trials_of
from linocs_ssm.cli.results import csv_text
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.names import distinct
from linocs_ssm.data.options import check_count
from linocs_ssm.io.storage import replacing


def run(arguments: Namespace) -> None:
    out, model = arguments.out, saved_result(arguments.saved)[1]
    if out and (out.is_dir() or out.resolve() in map(Path.resolve, [arguments.saved, *arguments.files])):
        raise ValueError(f"--out {out} is a folder, or a file that is read. Name a new CSV file.")
    say = partial(print, file=sys.stdout if out else sys.stderr)
    recording = read_as_fitted(arguments, model, say)
    cells = sum(trial.size for trial in trials_of(recording.X))
    check_memory(100 * cells, "The table of predictions", "Predict a part of the recording at a time.")
    trials = [pd.DataFrame(trial) for trial in trials_of(recording.X)]
    inputs = None if recording.inputs is None else trials_of(recording.inputs)
    level = getattr(arguments, "interval", None)
    if level is not None and not (isinstance(level, float) and 0 < level < 1):
        raise ValueError(f"--interval {level} is not a share between 0 and 1. For 95%, pass --interval 0.95.")
    options = {"inputs": inputs} | ({} if level is None else {"return_std": True})
    if "forecast" in arguments:
        found = _forecasts(model, trials, arguments.forecast, options)
    else:
        steps = getattr(arguments, "steps", 1)
        score = model.score(trials, steps=steps, inputs=inputs)
        say(f"R² {steps} step{'s' * (steps > 1)} ahead: {score:.4g}")
        found = model.predict(trials, steps=steps, **options)
    tables = (
        found if level is None else [_with_bounds(mean, std, level) for mean, std in zip(*found, strict=True)]
    )
    text = _prediction_table(tables)
    if out is None:
        sys.stdout.write(text)
        return
    with replacing(out) as file:
        file.write(text.encode())
    say(f"Wrote {out}.")


def _forecasts(model: Any, trials: list[Any], steps: int, options: dict[str, Any]) -> Any:
    check_count("--forecast", steps)
    # Row numbers are carried on as times are.
    trials = [trial.rename_axis(trial.index.name or "row") for trial in trials]
    if options["inputs"] is not None:  # the future's inputs are needed, and the file's last rows hold them
        if min(map(len, trials)) <= steps:
            raise ValueError(
                f"With inputs, --forecast {steps} redoes each trial's last rows, so it needs more."
            )
        pairs = zip(options["inputs"], trials, strict=True)
        options["inputs"] = [driven.set_axis(trial.index) for driven, trial in pairs]
        trials = [trial.iloc[:-steps] for trial in trials]
    return model.forecast(trials, steps, **options)


def _with_bounds(mean: Any, std: Any, level: float) -> Any:
    """The predictions, and then the ends of each channel's interval."""
    margin = NormalDist().inv_cdf(0.5 + level / 2) * std
    return pd.concat(
        [mean, (mean - margin).add_suffix("_lower"), (mean + margin).add_suffix("_upper")], axis=1
    )


def _prediction_table(tables: list[Any]) -> str:
    keys = ["trial"] * (len(tables) > 1) + [tables[0].index.name or "row"]
    header = distinct([*tables[0].columns, *keys])
    rows = (
        [*[number] * (len(tables) > 1), time, *values]
        for number, table in enumerate(tables)
        for time, values in zip(table.index.astype(str), table.to_numpy().tolist(), strict=True)
    )
    return csv_text(header[-len(keys) :] + header[: -len(keys)], rows)
