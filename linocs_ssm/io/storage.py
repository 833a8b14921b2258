"""Fitted models on disk: an npz file of arrays, and one JSON text that says how they fit together."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from linocs_ssm.data.trials import Array
from linocs_ssm.io import legacy
from linocs_ssm.io.schema import VERSION, Saveable, schema_of

FORMAT = "linocs-ssm"
_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def save(model: Saveable, path: str | os.PathLike[str]) -> None:
    with replacing(path) as file:
        write(model, file)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file beside `path`, which takes its name only when it is whole."""
    target = Path(path).resolve()
    draft = target.with_name(f".linocs-{uuid.uuid4().hex}.tmp")
    if not target.parent.is_dir():
        raise ValueError(f"The folder of {path} does not exist. Make it first.")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write(model: Saveable, file: IO[bytes]) -> None:
    arrays: dict[str, Any] = {}
    manifest = {"format": FORMAT, "version": VERSION, "model": _encode(model, "", arrays)}
    np.savez(file, manifest=np.array(json.dumps(manifest).encode()), **arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model or a network that `save` or the `linocs` command wrote.

    Nothing in the file is unpickled or run, so a stranger's file is safe to open. Files from earlier versions
    open too.

    Parameters
    ----------
    path : str or Path
        The npz file.

    Returns
    -------
    estimator or Network
        What was saved, ready to use.

    Examples
    --------
    >>> import tempfile
    >>> from linocs_ssm import LinearLinocs, load, synthetic
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     LinearLinocs(horizon=3).fit(synthetic.rotation(200, random_state=0).y).save(f"{folder}/model.npz")
    ...     load(f"{folder}/model.npz").horizon_
    3
    """
    if not Path(path).is_file():
        raise ValueError(f"{path} is not a file. Pass the .npz file that save or `linocs fit` wrote.")
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            manifest = json.loads(archive["manifest"].item()) if "manifest" in archive else {}
            if manifest.get("format") != FORMAT:
                raise _Refused("is not a saved model. Pass the file that save or `linocs fit` wrote.")
            if manifest["version"] > VERSION:
                raise _Refused(
                    f"has the newer format {manifest['version']}, and this version reads up to {VERSION}. "
                    "Run: pip install --upgrade linocs-ssm"
                )
            if not isinstance(model := _decode(manifest["model"], archive), Saveable):
                raise TypeError("its manifest names no model")
            return model
    except _Refused as refusal:
        raise ValueError(f"{path} {refusal}") from None
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own
        raise ValueError(
            f"{path} is cut short, damaged or not a saved model ({error}). Copy or save it again."
        ) from error


class _Refused(Exception):
    """A whole file that cannot be loaded here."""


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """JSON for `value`. Whatever is not JSON's own becomes {kind: content}, and arrays go to `arrays`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return _encode(value.item(), name, arrays)
    if isinstance(value, Saveable):
        return {"model": _describe(value, name, arrays)}
    if isinstance(value, (list, tuple, range)):
        items = [_encode(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, dict):
        pairs = ((key, f"{name}.{key if str(key).isidentifier() else i}") for i, key in enumerate(value))
        return {"dict": [[_encode(key, at, arrays), _encode(value[key], at, arrays)] for key, at in pairs]}
    if isinstance(value, np.random.Generator):
        return {"generator": _encode(value.bit_generator.state, name, arrays)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": _encode(value.get_state(), name, arrays)}
    if hasattr(value, "columns"):
        labelled = [value.to_numpy(), list(value.index), list(value.columns)]
        return {"frame": _encode(labelled, name, arrays)}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype == object:
            return {"objects": _encode(array.tolist(), name, arrays)}
        while name in arrays:
            name += "+"
        arrays[name] = array
        return {"array": name}
    raise ValueError(
        f"{name} is a {type(value).__name__}, which cannot be saved. Set it to plain data first."
    )


def _describe(model: Saveable, name: str, arrays: dict[str, Array]) -> dict[str, Any]:
    kind, prefix = type(model).__name__, f"{name}." if name else ""
    if _find(kind) is not type(model):
        raise ValueError(f"load would not find the class {kind}. Use pickle for a subclass.")
    options, state = model._saved_options(), model.__getstate__()
    added = {key: value for key, value in state.items() if key.endswith("_")}
    # An array that is a public attribute keeps its name in the archive, so np.load(path)["A_"] finds it.
    entries = {key: key if held[0] == "_" else held for key, (held, _) in schema_of(type(model)).items()}
    return {
        "kind": kind,
        "options": {key: _encode(value, f"{prefix}options.{key}", arrays) for key, value in options.items()},
        "parts": {
            key: _encode(value, prefix + entries[key], arrays) for key, value in state["_parts"].items()
        },
        "added": {key: _encode(value, prefix + key, arrays) for key, value in added.items()},
    }


def _decode(value: Any, archive: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "array":
        return archive[content]
    if kind == "model":
        options, parts, added = (_decode_each(content[key], archive) for key in ("options", "parts", "added"))
        return _build(content["kind"], options | added | {"_version": VERSION, "_parts": parts})
    if (old := legacy.saved_estimator(kind, content)) is not None:
        return _build(old[0], _decode_each(old[1], archive))
    content = _decode(content, archive)
    if kind == "generator" and content["bit_generator"] in _BIT_GENERATORS:
        bits = getattr(np.random, content["bit_generator"])()
        bits.state = content
        return np.random.Generator(bits)
    if kind == "random_state":
        state = np.random.RandomState()
        state.set_state(content)
        return state
    if kind == "frame":
        import pandas as pd

        return pd.DataFrame(*content)
    return (
        np.array(content, dtype=object)
        if kind == "objects"
        else {"tuple": tuple, "dict": dict}[kind](content)
    )


def _decode_each(values: dict[str, Any], archive: Any) -> dict[str, Any]:
    return {key: _decode(value, archive) for key, value in values.items()}


def _find(kind: str) -> type[Saveable] | None:
    """A class that the package exports. A file can name no other."""
    found = getattr(import_module("linocs_ssm"), kind, None)
    return found if isinstance(found, type) and issubclass(found, Saveable) else None


def _build(kind: str, state: dict[str, Any]) -> Saveable:
    if (found := _find(kind)) is None:
        raise _Refused(f"holds a {kind}, which is not installed. Run: pip install --upgrade linocs-ssm")
    model = object.__new__(found)
    model.__setstate__(state)
    return model
