"""Check what a model is built from and fitted to, before ssm meets it with a bare assertion."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linocs_adapters.ssm.components import OPTIONS, Lookahead, adopt, has_operator
from linocs_adapters.ssm.host import running, ssm
from linocs_adapters.ssm.repairs import repair
from linocs_adapters.ssm.views import with_gaps
from linocs_ssm.data.diagnostics import warn_of_flaws
from linocs_ssm.data.messages import warn
from linocs_ssm.data.spread import measure
from linocs_ssm.data.trials import Array, Trials, as_inputs, as_trials

KEYWORDS = {"observations": "observation_kwargs", "dynamics": "dynamics_kwargs"}


class Data(NamedTuple):
    """ssm's four lists, with one entry for each trial."""

    datas: list[Array]
    inputs: list[Array]
    masks: list[Array]
    tags: list[Any]


def build(model: Any, stock_init: Callable[..., None], role: str, args: Any, kwargs: Any) -> None:
    """Let ssm build the model, random draws and all, then give its `role` the lookahead update."""
    call, keyword = inspect.signature(stock_init).bind(model, *args, **kwargs), KEYWORDS[role]
    unknown = call.arguments.get("kwargs", {})
    beside = {name: unknown.pop(name) for name in OPTIONS if name in unknown}
    given = dict(call.arguments.pop(keyword, None) or {})
    if twice := [name for name in beside if name in given]:
        raise ValueError(f"{twice[0]} is given twice. Keep the one in {keyword}.")
    refuse_options({**call.arguments, **unknown, "kwargs": None}, role)
    if ignored := [name for name in unknown if name.endswith("kwargs")]:
        warn(f"{type(model).__name__} has no argument {ignored[0]}, so ssm ignores it.")
    given |= beside
    options = {name: given.pop(name) for name in OPTIONS if name in given}
    call.arguments[keyword] = given
    try:
        with running():
            stock_init(*call.args, **call.kwargs)
    except TypeError as error:
        if not any(f"unexpected keyword argument {name!r}" in str(error) for name in given):
            raise
        raise ValueError(f"{keyword}: {error}. The lookahead options are: {', '.join(OPTIONS)}.") from error
    for name in ("transitions", "emissions"):
        if hasattr(model, name) and isinstance(call.arguments.get(name, ""), str):
            repair(getattr(model, name))
    part = getattr(model, role)
    if isinstance(call.arguments.get(role, ""), str) and has_operator(part):
        setattr(model, role, adopt(part, **options))
    elif options:
        raise ValueError(
            f"{keyword} holds {', '.join(options)}, but {role} is not the name of an autoregressive kind. "
            "Name such a kind, or give the options to the component: LookaheadAR(K, D, horizon=20)."
        )


def refuse_options(kwargs: dict[str, Any], role: str) -> None:
    """Refuse lookahead options among ssm's keywords or in their dictionaries: it would drop them."""
    for name, value in kwargs.items():
        inside = [key for key in value if key in OPTIONS] if isinstance(value, dict) else []
        if name in OPTIONS or inside:
            option = inside[0] if inside else name
            raise ValueError(
                f"{option} has no effect {f'in {name}' if inside else 'here'}. "
                f"Give it when the model is built: {KEYWORDS[role]}={{{option!r}: ...}}."
            )


def warn_if_stock(part: Any, role: str) -> None:
    if not isinstance(part, Lookahead) and has_operator(getattr(part, "parent", part)):
        warn(
            f"The {role} are ssm's own {type(part).__name__}, which fit one step ahead only. For the "
            f"lookahead, give {role} by name and without hierarchical tags, or pass a LookaheadAR.",
        )


def admit(model: Any, datas: Any, inputs: Any, masks: Any, tags: Any) -> Data:
    """The four lists in full. NaN moves to the masks, and masked cells are interpolated, as ssm expects."""
    trials = as_trials(datas, argument="datas", n_channels=getattr(model, "N", model.D))
    driven = _inputs(model, inputs, trials)
    present = [~np.isnan(rows) for rows in trials.arrays]
    if not all(line.is_plain for line in trials.timelines.values()):
        cause = "The index of datas is out of order or leaves out steps"
        if masks is not None:
            raise ValueError(f"{cause}, so masks cannot be matched to it. Mark missing cells with NaN.")
        warn(f"{cause}. The results have a row for every step, in time order.")
    if masks is not None:
        masks = [np.asarray(mask, bool) for mask in _listed(masks)]
        if [mask.shape for mask in masks] != [rows.shape for rows in present]:
            raise ValueError("masks must hold one boolean array for each trial, of that trial's shape.")
        present = [mask & known for mask, known in zip(masks, present, strict=True)]
    tags = [None] * len(present) if tags is None else _listed(tags)
    if len(tags) != len(present):
        raise ValueError(f"tags has {len(tags)} entries for {len(present)} trials. Give one for each.")
    filled = [
        rows if mask.all() else ssm.preprocessing.interpolate_data(rows, mask)
        for rows, mask in zip(trials.arrays, present, strict=True)
    ]
    return Data(filled, driven, present, tags)


def warn_of_strays(data: Data) -> None:
    """Of marks for missing values, and of counters. The model's own sizes rule out swapped axes."""
    trials = as_trials(with_gaps(data.datas, data.masks))
    warn_of_flaws(replace(trials, names=trials.labels), measure(trials).deviation, detrended=True)


def with_steps(data: Data, lags: int) -> Data:
    """Without the trials that are too short to hold one step. They say nothing of the dynamics."""
    kept = [trial for trial in zip(*data, strict=True) if len(trial[0]) > lags]
    if not kept:
        raise ValueError(
            f"The longest trial has {max(map(len, data.datas))} rows, and one step with lags={lags} needs "
            f"{lags + 1}. Pass longer trials, with time running down the rows."
        )
    return Data(*map(list, zip(*kept, strict=True)))


def _inputs(model: Any, inputs: Any, trials: Trials) -> list[Array]:
    if inputs is None:
        return [np.zeros((length, model.M)) for length in trials.lengths]
    driven = as_inputs(inputs if any(map(np.size, _listed(inputs))) else None, trials).arrays
    # A part that was built by hand may take more inputs than its model.
    width, M = driven[0].shape[1], max(getattr(part, "M", 0) for part in (model, *vars(model).values()))
    if width < M:
        raise ValueError(f"inputs has {width} columns, but the model has M={M}. Build it with M={width}.")
    if width > M:
        warn(f"The model has M={M}, so it ignores {width - M} column(s) of inputs.")
    for number, rows in enumerate(driven):
        if np.isnan(rows).any():
            row = np.isnan(rows).any(1).argmax()
            raise ValueError(f"trial {number} of inputs is missing a value at row {row}. Fill it in.")
    return driven


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (list, tuple)) or np.ndim(value) == 3 else [value]
