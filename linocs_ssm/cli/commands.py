"""`linocs fit` and `linocs graph`.

What `graph` and `predict` need beyond the estimator is kept in its `_command_` attribute, and so in
model.npz: the channels' scales and regions, how it was read, the error bars and the regions' models.
"""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import linocs_ssm
from linocs_ssm.cli import network, results
from linocs_ssm.cli.folder import check_folder
from linocs_ssm.cli.parser import FITTING, MODELS, SELECTING
from linocs_ssm.cli.reading import (
    described,
    given,
    listed_regions,
    read_as_fitted,
    read_files,
    regions_of,
    remembered,
    saved_result,
    trials_of,
)
from linocs_ssm.data.messages import warn
from linocs_ssm.data.names import distinct
from linocs_ssm.data.options import check_count
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import as_trials
from linocs_ssm.io.files import Recording
from linocs_ssm.networks.graphs import check_selection
from linocs_ssm.networks.operators import STATISTICS, changes_in_time

MOST_EDGES = 100_000  # in a graph, unless --top asks for more


def fit(arguments: Namespace) -> None:
    check_folder(arguments.out)
    selection = _selection(arguments, changing=arguments.model in ("varying", "decomposed"))
    model = _estimator(arguments)
    recording = read_files(arguments)
    regions = regions_of(arguments, recording)
    print(f"Fitting a {arguments.model} model to {described(recording)}.", flush=True)
    _fit(model, recording.X, recording.inputs)
    model._command_ |= {"regions": regions} | remembered(arguments, recording)
    _fit_regions(model, recording, arguments)
    _finish(model, recording, selection, arguments)


def graph(arguments: Namespace) -> None:
    check_folder(arguments.out)
    saved, model = saved_result(arguments.saved)
    selection = _selection(arguments, changing=changes_in_time(model))
    recording = read_as_fitted(arguments, model) if arguments.files and saved is model else None
    if recording and "scales" not in model._command_:
        model._command_["scales"] = _scales(recording.X, recording.inputs)
    if regions := listed_regions(arguments, _labels(model)):
        model._command_ |= {"regions": regions, "between": None, "within": {}}
        if recording:
            _fit_regions(model, recording, arguments)
    (_finish if saved is model else network.finish)(saved, recording, selection, arguments)


def _estimator(arguments: Namespace) -> Any:
    model = getattr(linocs_ssm, MODELS[arguments.model])()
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


def _labels(model: Any) -> list[str]:
    return distinct(getattr(model, "feature_names_in_", range(model.n_features_in_)))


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
    frames = [pd.DataFrame(trial).rename(columns=str) for trial in trials_of(X)]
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
    results.deliver(files, results.report(model, networks, selection), arguments.out)
