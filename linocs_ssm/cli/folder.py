"""Replace the result in a folder as a whole, and leave the user's other files as they are."""

import ctypes
import json
import os
import re
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

from linocs_ssm.io.storage import replacing

SUMMARY = "summary.json"  # also lists the result's files
MOST_LINKS = 2000
_OURS = re.compile(
    r"model\.npz|summary\.json|overview\.png|(region-)?edges\.csv"
    r"|network\.(npz|png)|summary\.txt|(same-step|outliers)\.csv"
    r"|(same-step|graph-\d+|between-regions|within-region-\d+)\.(graphml|gexf)"
)


def check_folder(folder: Path) -> None:
    """Refuse, before any long work, a folder that could not be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is not a folder. Pass another --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"{nearest} may not be written to. Pass another --out.")


def publish(folder: Path, files: Mapping[str, bytes]) -> None:
    """Make `files` the result in `folder`.

    No file system renames several files at once, but Linux and macOS swap two folders at once. So a
    stand-in, with the new result and links to the user's files, takes the folder's place while the folder
    itself is brought up to date. Where that cannot be done, the files are replaced in full view: a kill in
    that instant leaves part of one result, and still no half-written file and no mix.
    """
    folder = folder.resolve()
    if taken := [name for name in files if (folder / name).is_dir()]:
        raise ValueError(f"{folder / taken[0]} is a folder, and the result needs its name. Move it.")
    beside, draft = folder.parent / f".{folder.name}.linocs-draft", folder / ".linocs-draft"
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with _locked(folder.parent):
            _remove(beside, draft)  # what a killed run left
            try:
                if not folder.exists():
                    _write(beside, files)
                    beside.rename(folder)
                    return
                earlier = _earlier(folder) | set(files)
                _write(draft, files)
                with _stand_in(folder, beside, draft, earlier) as real:
                    _replace(real, real / draft.name, earlier)
            finally:
                _remove(beside, draft)
    except OSError as error:
        raise OSError(f"The result could not be written to {folder}: {error.strerror or error}.") from error


def _earlier(folder: Path) -> set[str]:
    names = [path.name for path in folder.glob("graph-*.graphml")]
    with suppress(OSError, ValueError, KeyError, TypeError):
        names += map(str, json.loads((folder / SUMMARY).read_bytes())["files"])
    return set(filter(_OURS.fullmatch, names))


def _write(draft: Path, files: Mapping[str, bytes]) -> None:
    draft.mkdir()
    for name, content in files.items():
        with replacing(draft / name) as file:
            file.write(content)


def _replace(folder: Path, draft: Path, earlier: set[str]) -> None:
    """The old files leave before a new one comes. The summary, which lists them, is last out, first in."""
    leaving = sorted((name for name in earlier if os.path.lexists(folder / name)), key=SUMMARY.__eq__)
    coming = sorted(os.listdir(draft), key=SUMMARY.__ne__)
    moves = [(folder / name, draft / f"earlier-{name}") for name in leaving]
    moves += [(draft / name, folder / name) for name in coming]
    started = []
    try:
        for source, target in moves:
            started.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(started):
            if not os.path.lexists(source):
                target.rename(source)
        raise


@contextmanager
def _stand_in(folder: Path, beside: Path, draft: Path, earlier: set[str]) -> Iterator[Path]:
    """Yield the path at which the real folder is. It comes back, since a shell may be working in it."""
    inode = folder.stat().st_ino
    try:
        with suppress(OSError):
            if len(list(islice(folder.rglob("*"), MOST_LINKS))) < MOST_LINKS:
                skipped = {str(folder): earlier | {draft.name}}
                shutil.copytree(folder, beside, True, lambda at, _: skipped.get(str(at), ()), os.link)
                for path in draft.iterdir():
                    os.link(path, beside / path.name)
                _swap(folder, beside)
        yield folder if folder.stat().st_ino == inode else beside
    finally:
        if folder.stat().st_ino != inode:
            _swap(folder, beside)
            for path in list(beside.rglob("*")):  # what another program made there meanwhile
                home = folder / path.relative_to(beside)
                if os.path.lexists(path) and not os.path.lexists(home) and home.name not in earlier:
                    path.rename(home)


def _swap(first: Path, second: Path) -> None:
    system = ctypes.CDLL(None, use_errno=True) if os.name == "posix" else None
    one, other, here, exchange = os.fsencode(first), os.fsencode(second), -100, 2
    if system is not None and hasattr(system, "renameat2"):
        failed = system.renameat2(here, one, here, other, exchange)
    elif system is not None and hasattr(system, "renamex_np"):
        failed = system.renamex_np(one, other, exchange)
    else:
        raise OSError("this system cannot swap two folders")
    if failed:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two runs take turns, where the system has locks."""
    handle = None
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            fcntl.flock(handle, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if handle is not None:
            os.close(handle)


def _remove(*drafts: Path) -> None:
    for draft in drafts:
        shutil.rmtree(draft, ignore_errors=True)
