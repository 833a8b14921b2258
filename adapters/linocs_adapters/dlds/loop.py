"""Put the lookahead steps into dlds-discrete's loop, and take them out again."""

import inspect
import random
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from linocs_adapters.dlds.steps import Updates

DEFAULTS = {"sigma_mix_f": 0.0, "GD_decay": 1.0, "action_along_time": "mean"}


@contextmanager
def lookahead(**options: Any) -> Iterator[None]:
    """Within this, `train_model_include_D` uses the lookahead steps. Options are `DecomposedLinocs`'s.

    The loop shakes the basis with noise whenever its error stalls. These steps converge in a few rounds,
    and the last shake would be the result, so `sigma_mix_f` defaults to 0 here. `GD_decay` defaults to 1 and
    `action_along_time` to "mean", as there is no gradient step for them to shape.

    Returns
    -------
    A context manager, which restores dlds-discrete's own steps and defaults when it ends.

    Examples
    --------
    >>> import contextlib, io
    >>> from linocs_adapters import dlds
    >>> with contextlib.redirect_stdout(io.StringIO()):  # the package prints as it loads
    ...     from dlds_discrete import main_functions
    >>> with dlds.lookahead(horizon=8):
    ...     print(main_functions.update_c.__module__)
    linocs_adapters.dlds.steps
    """
    updates, host = Updates(**options), _host()
    train = host.train_model_include_D
    originals = host.update_c, host.update_f_all, train.__defaults__
    defaults = {name: found.default for name, found in inspect.signature(train).parameters.items()}
    lacks_random = not hasattr(host, "random")  # it uses the module, and never imports it
    try:
        vars(host).setdefault("random", random)
        host.update_c, host.update_f_all = updates.update_c, updates.update_f_all
        train.__defaults__ = tuple({**defaults, **DEFAULTS}.values())
        yield
    finally:
        host.update_c, host.update_f_all, train.__defaults__ = originals
        if lacks_random:
            del host.random


def _host() -> Any:
    try:
        return import_module("dlds_discrete.main_functions")
    except ImportError as error:
        raise ImportError(
            f"dlds-discrete cannot be imported ({error}). Run: pip install --no-deps dlds-discrete && "
            "pip install colormap dill mat73 seaborn webcolors"
        ) from error
