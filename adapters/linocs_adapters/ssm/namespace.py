"""Every form of import: ssm's submodules under our name, and our models under ssm's."""

import sys
from contextlib import AbstractContextManager, ExitStack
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


def patch() -> AbstractContextManager[Any]:
    """Make every later import of ssm's models give the lookahead ones.

    Call it before `from ssm import LDS`, `from ssm.lds import SLDS` or `import ssm.plots`. Names that were
    imported earlier stay ssm's own. While it holds, one of ssm's own models cannot be pickled.

    Returns
    -------
    A context manager that undoes the patch on exit. Without `with`, the patch stays.

    Examples
    --------
    >>> import linocs_adapters.ssm
    >>> with linocs_adapters.ssm.patch():
    ...     from ssm.lds import LDS
    >>> type(LDS(4, 2).dynamics).__name__
    'LookaheadAR'
    """
    ours, undo = sys.modules[__package__], ExitStack()
    served = {"ssm": [*ours.__all__, "DLDS"], **{f"ssm.{n}": getattr(ours, n).__all__ for n in OURS}}
    for path, names in served.items():
        # Properties change what importers see, and leave the globals through which ssm calls `super`.
        module = sys.modules[path]
        undo.callback(setattr, module, "__class__", type(module))
        module.__class__ = type("Patched", (ModuleType,), {name: _served(name) for name in names})
    return undo


def _served(name: str) -> property:
    return property(lambda _: getattr(sys.modules[__package__], name))
