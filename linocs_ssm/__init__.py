"""Learn interaction networks from noisy time series, by training on many steps ahead at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from linocs_ssm.linear.estimator import LinearLinocs

# Each name is imported on first use, so that a linear fit never waits for Numba or matplotlib.
_HOMES = {
    "LinearLinocs": "linear.estimator",
}

__all__ = ["LinearLinocs"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
