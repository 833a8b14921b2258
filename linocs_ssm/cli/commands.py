"""`linocs fit`, `linocs predict` and `linocs graph`.

What `graph` and `predict` need beyond the estimator is kept in its `_command_` attribute, and so in
model.npz: the channels' scales and regions, how it was read, the error bars and the regions' models.
"""

import sys
from argparse import Namespace
from functools import partial
from importlib import import_module
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

import linocs_ssm
from linocs_ssm.cli import results
from linocs_ssm.cli.folder import check_folder, publish
from linocs_ssm.cli.parser import FITTING, SELECTING
from linocs_ssm.cli.reading import given, listed_regions, read_as_fitted, read_files, regions_of, remembered
from linocs_ssm.data.memory import check_memory
from linocs_ssm.data.messages import warn
from linocs_ssm.data.options import check_count
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import as_trials, distinct
from linocs_ssm.io.files import Recording
from linocs_ssm.io.storage import load, replacing
from linocs_ssm.networks.graphs import check_selection
from linocs_ssm.networks.operators import STATISTICS, changes_in_time

MOST_EDGES = 100_000  # in a graph, unless --top asks for more
_ESTIMATORS = {
    "linear": ("linocs_ssm", "LinearLinocs"),
    "varying": ("linocs_ssm", "TimeVaryingLinocs"),
    "decomposed": ("linocs_ssm", "DecomposedLinocs"),
    "switching": ("linocs_ssm", "SwitchingLinocs"),
}


def fit(arguments: Namespace) -> None:
    check_folder(arguments.out)
    selection = _selection(arguments, changing=arguments.model in ("varying", "decomposed"))
    model = _estimator(arguments)
    recording = read_files(arguments)
    regions = regions_of(arguments, recording)
    print(f"Fitting a {arguments.model} model to {_described(recording)}.", flush=True)
    _fit(model, recording.X, recording.inputs)
    model._command_ |= {"regions": regions} | remembered(arguments, recording)
    _fit_regions(model, recording, arguments)
    _finish(model, recording, selection, arguments)


def graph(arguments: Namespace) -> None:
    check_folder(arguments.out)
    model = _load(arguments.saved)
    selection = _selection(arguments, changing=changes_in_time(model))
    recording = read_as_fitted(arguments, model) if arguments.files else None
    if recording and "scales" not in model._command_:
        model._command_["scales"] = _scales(recording.X, recording.inputs)
    if regions := listed_regions(arguments, _labels(model)):
        model._command_ |= {"regions": regions, "between": None, "within": {}}
        if recording:
            _fit_regions(model, recording, arguments)
    _finish(model, recording, selection, arguments)


def predict(arguments: Namespace) -> None:
    out, model = arguments.out, _load(arguments.saved)
    if out and (out.is_dir() or out.resolve() in map(Path.resolve, [arguments.saved, *arguments.files])):
        raise ValueError(f"--out {out} is a folder, or a file that is read. Name a new CSV file.")
    say = partial(print, file=sys.stdout if out else sys.stderr)
    recording = read_as_fitted(arguments, model, say)
    cells = sum(trial.size for trial in _listed(recording.X))
    check_memory(100 * cells, "The table of predictions", "Predict a part of the recording at a time.")
    trials = [pd.DataFrame(trial) for trial in _listed(recording.X)]
    inputs = None if recording.inputs is None else _listed(recording.inputs)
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
    return results.csv_text(header[-len(keys) :] + header[: -len(keys)], rows)


def _estimator(arguments: Namespace) -> Any:
    module, name = _ESTIMATORS[arguments.model]
    model = getattr(import_module(module), name)()
    options, takes = given(arguments, FITTING), model.get_params()
    if "states" in arguments:
        if arguments.model not in ("switching", "decomposed"):
            raise ValueError("--states needs --model switching or --model decomposed.")
        options["n_states" if "n_states" in takes else "n_operators"] = arguments.states
    if unknown := [option for option in options if option not in takes]:
        raise ValueError(f"--model {arguments.model} has no --{unknown[0].replace('_', '-')}. Leave it out.")
    running = {"random_state": arguments.seed, "n_jobs": arguments.jobs}
    return model.set_params(**options, **{key: value for key, value in running.items() if key in takes})


def _selection(arguments: Namespace, changing: bool) -> dict[str, Any]:
    """The options of to_networkx, checked now so that a slip does not cost a fit."""
    selection = given(arguments, [*SELECTING, "self_loops", "step"])
    check_selection(*map(selection.get, ("fdr", "threshold", "top", "lag")))
    if "resamples" in arguments:
        check_count("n_resamples", arguments.resamples, least=10)
    if changing and selection.get("fdr") is not None:
        raise ValueError("--fdr is for linear and switching models. Use --top or --threshold with this one.")
    if not changing and ("step" in selection or "trial" in selection):
        raise ValueError("--step and --trial are for varying and decomposed models. Leave them out.")
    if step := selection.get("step"):
        selection["step"] = step[0] if len(step) == 1 else tuple(step)
    return selection


def _load(path: Path) -> Any:
    model = load(path)
    vars(model).setdefault("_command_", {})
    return model


def _labels(model: Any) -> list[str]:
    return distinct(getattr(model, "feature_names_in_", range(model.n_features_in_)))


def _listed(X: Any) -> list[Any]:
    return X if isinstance(X, list) else [X]


def _described(recording: Recording) -> str:
    trials = _listed(recording.X)
    size = f"{trials[0].shape[1]} channels and {sum(map(len, trials)):,} rows"
    return size if len(trials) == 1 else f"{size} in {len(trials)} trials"


def _scales(X: Any, inputs: Any) -> Any:
    return np.concatenate(
        [measure(as_trials(part, lazy=True)).deviation for part in (X, inputs) if part is not None]
    )


def _fit(model: Any, X: Any, inputs: Any) -> Any:
    model.fit(X, inputs=inputs)
    model._command_ = {"scales": _scales(X, inputs)}
    return model


def _region_data(regions: dict[str, str], X: Any) -> tuple[list[Any], dict[str, list[Any]]]:
    """The regions' means, and each region's own channels."""
    frames = [pd.DataFrame(trial).rename(columns=str) for trial in _listed(X)]
    members = {
        region: [c for c in regions if regions[c] == region] for region in dict.fromkeys(regions.values())
    }
    means = [pd.DataFrame({region: f[own].mean(axis=1) for region, own in members.items()}) for f in frames]
    return means, {region: [f[own] for f in frames] for region, own in members.items() if len(own) > 1}


def _fit_regions(model: Any, recording: Recording, arguments: Namespace) -> None:
    """The paper's two linear analyses: between the regions' mean rates, and within each region alone."""
    regions = model._command_.get("regions")
    if not regions or len(set(regions.values())) < 2:
        return
    same = type(model) is linocs_ssm.LinearLinocs
    options = model.get_params() | {"support": None} if same else {"random_state": arguments.seed}
    print(f"Fitting linear models between and within {len(set(regions.values()))} regions.", flush=True)

    def fitted(X: Any, place: str) -> Any:
        try:
            return _fit(linocs_ssm.LinearLinocs(**options), X, recording.inputs)
        except ValueError as error:
            warn(f"There is no network {place}. {error}")

    means, parts = _region_data(regions, recording.X)
    within = {region: fitted(X, f"within {region}") for region, X in parts.items()}
    model._command_["between"] = fitted(means, "between the regions")
    model._command_["within"] = {region: own for region, own in within.items() if own is not None}


def _add_error_bars(model: Any, recording: Recording, arguments: Namespace) -> None:
    kept = model._command_
    jobs = [(model, recording.X)]
    if kept.get("between") or kept.get("within"):
        means, parts = _region_data(kept["regions"], recording.X)
        jobs += [(kept["between"], means), *((own, parts[region]) for region, own in kept["within"].items())]
    options = {"n_resamples": arguments.resamples} if "resamples" in arguments else {}
    print("Resampling blocks for error bars.", flush=True)
    for own, X in jobs:
        if own is not None:
            found = linocs_ssm.bootstrap(
                own, X, inputs=recording.inputs, random_state=arguments.seed, n_jobs=arguments.jobs, **options
            )
            own._command_["statistics"] = {
                name: getattr(found, name) for name in ("estimate", *STATISTICS.values())
            }


def _finish(model: Any, recording: Recording | None, selection: dict[str, Any], arguments: Namespace) -> None:
    if selection.get("fdr") is not None and recording:
        _add_error_bars(model, recording, arguments)
    elif selection.get("fdr") is not None and "statistics" not in model._command_:
        raise ValueError(
            f"{arguments.saved} was fitted without --fdr, so it has no error bars. "
            "Name the files that it was fitted to after it, and they are computed now."
        )
    networks = results.networks(model, {"top": MOST_EDGES} | selection)
    if "top" not in selection and any(own.number_of_edges() == MOST_EDGES for own in networks.main):
        message = f"A graph keeps its {MOST_EDGES:,} largest edges, unless --top says otherwise."
        warn(f"{message} model.npz has the whole operator.")
    files = results.render(model, networks, recording, selection, arguments)
    publish(arguments.out, files)
    print(f"\n{results.report(model, networks, selection)}\n\nWrote {', '.join(files)} to {arguments.out}.")
