"""Make `linocs_adapters.ssm.util` and the like the very modules that `ssm.util` and the like are."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

PREFIX = f"{__package__}."
OURS = ("hmm", "lds")  # these two hold the lookahead models, under the names that ssm gives its own


class StockModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        name = fullname.removeprefix(PREFIX)
        if name == fullname or name in OURS or find_spec(f"ssm.{name}") is None:
            return None
        return ModuleSpec(fullname, self)

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"ssm.{module.__name__.removeprefix(PREFIX)}")
