"""Learn interaction networks from noisy time series, by training on many steps ahead at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from linocs_ssm.analysis import plots
    from linocs_ssm.analysis.bootstrap import bootstrap
    from linocs_ssm.analysis.graphs import collapse, to_networkx
    from linocs_ssm.data.files import read
    from linocs_ssm.data.spikes import spike_rates
    from linocs_ssm.decomposed.estimator import DecomposedLinocs
    from linocs_ssm.linear.estimator import LinearLinocs
    from linocs_ssm.lookahead.storage import load
    from linocs_ssm.varying.estimator import TimeVaryingLinocs

__all__ = [
    "DecomposedLinocs",
    "LinearLinocs",
    "TimeVaryingLinocs",
    "bootstrap",
    "collapse",
    "load",
    "plots",
    "read",
    "spike_rates",
    "to_networkx",
]

# Each name is imported on first use, so that a linear fit never waits for Numba or matplotlib.
_HOMES = {
    "DecomposedLinocs": "decomposed.estimator",
    "LinearLinocs": "linear.estimator",
    "TimeVaryingLinocs": "varying.estimator",
    "bootstrap": "analysis.bootstrap",
    "collapse": "analysis.graphs",
    "load": "lookahead.storage",
    "read": "data.files",
    "spike_rates": "data.spikes",
    "to_networkx": "analysis.graphs",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.analysis.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
