"""Format 2: a model as its kind, its options and its named parts, all of them plain data.

Saved files and pickles hold the same parts, so neither depends on our attributes or internal classes.
"""

import inspect
import os
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, get_args, get_origin, get_type_hints

from linocs_ssm.io import legacy

VERSION = 2


class Saveable:
    """What can be saved and loaded: an estimator, or a result that is a dataclass.

    `_schema` maps each part's name to the attribute that holds it, or to (attribute, type) for a dataclass or
    named tuple, whose fields are then stored by name. A class adds to the schemas of its bases. The fields of
    a dataclass are its schema. A part's name and meaning are released with the first file that holds it.
    """

    _schema: ClassVar[dict[str, Any]] = {}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an npz file, which `linocs_ssm.load` reads. It holds no pickle.

        Parameters
        ----------
        path : str or Path
            A file of that name is replaced only once the new one is whole.

        Examples
        --------
        >>> import tempfile
        >>> from linocs_ssm import LinearLinocs, load, synthetic
        >>> model = LinearLinocs(horizon=3).fit(synthetic.rotation(200, random_state=0).y)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.npz")
        ...     bool((load(f"{folder}/model.npz").A_ == model.A_).all())
        True
        """
        from linocs_ssm.io.storage import save

        save(self, path)

    def _saved_options(self) -> dict[str, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        parts = parts_of(self)
        held = {attribute for name, (attribute, _) in schema_of(type(self)).items() if name in parts}
        others = {name: value for name, value in vars(self).items() if name not in held}
        return {"_version": VERSION, "_parts": parts, **others}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state) if "_version" in state else legacy.upgrade(type(self), dict(state))
        if state.pop("_version", VERSION) > VERSION:
            raise ValueError(
                "This model was pickled by a newer version. Run: pip install --upgrade linocs-ssm"
            )
        parts = state.pop("_parts")
        for name, (attribute, kind) in schema_of(type(self)).items():
            if name in parts:
                state[attribute] = _rebuilt(parts[name], kind)
        if not is_dataclass(self):  # options that the model is older than
            options = inspect.signature(type(self)).parameters.values()
            state = {p.name: p.default for p in options if p.default is not p.empty} | state
        vars(self).update(state)


def schema_of(kind: type) -> dict[str, tuple[str, Any]]:
    """Each part's attribute and type."""
    if is_dataclass(kind):
        hints = get_type_hints(kind)
        return {field.name: (field.name, hints[field.name]) for field in fields(kind)}
    entries = (entry for base in reversed(kind.__mro__) for entry in vars(base).get("_schema", {}).items())
    return {name: (held, None) if isinstance(held, str) else held for name, held in entries}


def parts_of(model: Saveable) -> dict[str, Any]:
    own, schema = vars(model), schema_of(type(model))
    return {name: _plain(own[held], kind) for name, (held, kind) in schema.items() if held in own}


def _structure(kind: Any) -> Any:
    """The dataclass or named tuple that an annotation such as `X | None` or `list[X]` holds, if any."""
    if get_origin(kind) is not None:
        return next(filter(None, map(_structure, get_args(kind))), None)
    structured = isinstance(kind, type) and (is_dataclass(kind) or hasattr(kind, "_fields"))
    return kind if structured and not issubclass(kind, Saveable) else None


def _plain(value: Any, kind: Any) -> Any:
    if (kind := _structure(kind)) is None or value is None:
        return value
    if isinstance(value, list):
        return [_plain(item, kind) for item in value]
    hints, names = get_type_hints(kind), getattr(kind, "_fields", None) or [f.name for f in fields(kind)]
    return {name: _plain(getattr(value, name), hints.get(name)) for name in names}


def _rebuilt(value: Any, kind: Any) -> Any:
    if (kind := _structure(kind)) is None or value is None:
        return value
    if isinstance(value, list):
        return [_rebuilt(item, kind) for item in value]
    hints = get_type_hints(kind)
    return kind(**{name: _rebuilt(item, hints.get(name)) for name, item in value.items()})
