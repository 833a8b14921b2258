"""All that is known of older layouts: files of format 1, and pickles that name our former classes.

Each module of this package may define two tables.

`UPGRADES` maps an estimator's class name to a function of its old attributes, options included, that returns
its family's parts in format 2, as plain data. Files of format 1 and old pickles both hold those attributes.

`MOVED` maps the old dotted name of a module or class to its present one. A class that is gone maps to
`Fields` or `Row`, and the object that held it converts it in `__setstate__`. A module that is gone gets a
stand-in, which serves those names.
"""

import pkgutil
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class Fields:
    """Stands in for a former class or dataclass, and keeps its attributes."""


class Row(tuple[Any, ...]):
    """Stands in for a former named tuple, and keeps its values in order."""

    def __new__(cls, *values: Any) -> "Row":
        return super().__new__(cls, values)


def install() -> None:
    """Let pickle import our former modules. The finder comes last, so it never hides a real one."""
    if _FormerModules not in sys.meta_path:
        sys.meta_path.append(_FormerModules)


def _moved_from(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds what that module once held."""

    def find(name: str) -> Any:
        moved = {} if name.startswith("__") else _table("MOVED")
        if module in moved:
            return getattr(import_module(moved[module]), name)
        if (home := moved.get(f"{module}.{name}")) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(home) if isinstance(home, str) else home

    return find


def saved_estimator(key: str, content: Any) -> tuple[str, dict[str, Any]] | None:
    """The class and attributes in an entry of a manifest, if it is an estimator of format 1."""
    return (content["class"], content["options"] | content["fitted"]) if key == "estimator" else None


def upgrade(kind: type, old: dict[str, Any]) -> dict[str, Any]:
    """The state of an estimator in format 2, from its attributes in format 1."""
    from linocs_ssm.io.legacy.shared import shared_parts

    old.pop("_sklearn_version", None)
    upgrades = _table("UPGRADES")
    family = next((upgrades[base.__name__] for base in kind.__mro__ if base.__name__ in upgrades), None)
    if family is None or "converged_" not in old:
        return old | {"_parts": {}}
    parts = shared_parts(old) | family(old)
    return {name: value for name, value in old.items() if not name.endswith("_")} | {"_parts": parts}


@cache
def _table(name: str) -> dict[str, Any]:
    modules = (import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__))
    return {key: value for module in modules for key, value in getattr(module, name, {}).items()}


class _FormerModules:
    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith("linocs_") and any(f"{old}.".startswith(f"{name}.") for old in _table("MOVED")):
            return ModuleSpec(name, cls, is_package=True)  # type: ignore[arg-type]
        return None

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        vars(module)["__getattr__"] = _moved_from(module.__name__)
