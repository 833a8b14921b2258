"""Linderman's ssm with lookahead operators: `import linocs_adapters.ssm as ssm`.

Every name that is not listed here is ssm's own, submodules included.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import Any as _Any

from linocs_adapters.ssm import host as _host
from linocs_adapters.ssm.components import (
    LookaheadAR,
    LookaheadDiagonalAR,
    LookaheadDiagonalRobustAR,
    LookaheadIndependentAR,
    LookaheadNoInputAR,
    LookaheadNoInputRobustAR,
    LookaheadRobustAR,
)
from linocs_adapters.ssm.hmm import HMM, HSMM
from linocs_adapters.ssm.lds import LDS, SLDS
from linocs_adapters.ssm.namespace import StockModules as _StockModules
from linocs_adapters.ssm.namespace import patch
from linocs_adapters.ssm.refinement import refine
from linocs_adapters.ssm.scores import score_by_horizon
from linocs_ssm.switching.estimator import SwitchingLinocs

__all__ = [
    "HMM",
    "HSMM",
    "LDS",
    "SLDS",
    "LookaheadAR",
    "LookaheadDiagonalAR",
    "LookaheadDiagonalRobustAR",
    "LookaheadIndependentAR",
    "LookaheadNoInputAR",
    "LookaheadNoInputRobustAR",
    "LookaheadRobustAR",
    "SwitchingLinocs",
    "patch",
    "refine",
    "score_by_horizon",
]

_sys.meta_path.insert(0, _StockModules())


def __getattr__(name: str) -> _Any:
    if name == "DLDS":  # on first use, since it loads Numba
        return _import_module(f"{__name__}.dlds").DLDS
    try:
        return getattr(_host.ssm, name)
    except AttributeError:
        raise AttributeError(f"Neither {__name__} nor ssm has the attribute {name!r}") from None


def __dir__() -> list[str]:
    return sorted({*__all__, "DLDS", *(name for name in dir(_host.ssm) if not name.startswith("_"))})
