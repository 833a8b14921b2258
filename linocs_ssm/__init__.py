"""Learn interaction networks from noisy time series, by training on many steps ahead at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from linocs_ssm.io import legacy as _legacy

if TYPE_CHECKING:
    from linocs_ssm import plots
    from linocs_ssm.decomposed.estimator import DecomposedLinocs
    from linocs_ssm.io.files import read
    from linocs_ssm.io.spikes import spike_rates
    from linocs_ssm.io.storage import load
    from linocs_ssm.linear.estimator import LinearLinocs
    from linocs_ssm.networks.bootstrap import bootstrap
    from linocs_ssm.networks.graphs import collapse, to_networkx
    from linocs_ssm.networks.inference import infer_network
    from linocs_ssm.networks.result import Network
    from linocs_ssm.networks.states import NetworkDifference, compare_networks, infer_state_networks
    from linocs_ssm.switching.estimator import SwitchingLinocs
    from linocs_ssm.varying.estimator import TimeVaryingLinocs

__all__ = [
    "DecomposedLinocs",
    "LinearLinocs",
    "Network",
    "NetworkDifference",
    "SwitchingLinocs",
    "TimeVaryingLinocs",
    "bootstrap",
    "collapse",
    "compare_networks",
    "infer_network",
    "infer_state_networks",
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
    "SwitchingLinocs": "switching.estimator",
    "Network": "networks.result",
    "NetworkDifference": "networks.states",
    "TimeVaryingLinocs": "varying.estimator",
    "bootstrap": "networks.bootstrap",
    "collapse": "networks.graphs",
    "compare_networks": "networks.states",
    "infer_network": "networks.inference",
    "infer_state_networks": "networks.states",
    "load": "io.storage",
    "read": "io.files",
    "spike_rates": "io.spikes",
    "to_networkx": "networks.graphs",
}

_legacy.install()


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
