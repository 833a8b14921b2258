import errno
import itertools
import json
import os
import signal
import sys
from pathlib import Path

import pytest

from linocs_ssm.cli import folder as module
from linocs_ssm.cli.folder import publish

# The forked child only renames files, so the parent's threads cannot block it.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:os.fork:RuntimeWarning")

USERS = {"notes.txt": b"mine", "graph-0.gexf": b"from Gephi", "figures/a.png": b"picture"}


def result(mark, n_graphs):
    files = dict.fromkeys(["edges.csv", *(f"graph-{n}.graphml" for n in range(n_graphs))], mark * 100)
    return files | {"summary.json": json.dumps({"files": [*files, "summary.json"]}).encode()}


OLD, NEW = result(b"old", 3), result(b"new", 1)


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and ".linocs-draft" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def earlier_result(folder):
    publish(folder, OLD)
    (folder / "figures").mkdir()
    for name, content in USERS.items():
        (folder / name).write_bytes(content)
    return folder


def cannot_swap(*_):
    raise OSError(errno.EINVAL, "not on this file system")


def killed_at(step, folder):
    """Publish in a child, and kill -9 it just before its `step`th change to the disk. Whether it died."""
    if child := os.fork():
        return os.WIFSIGNALED(os.waitpid(child, 0)[1])
    changes = itertools.count()

    def watch(event, _):
        if (
            event in ("open", "os.rename", "os.link", "os.mkdir", "os.remove", "os.rmdir")
            and next(changes) == step
        ):
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        sys.addaudithook(watch)
        publish(folder, NEW)
    finally:
        os._exit(0)


def test_a_new_result_replaces_the_old_in_the_same_folder_and_spares_other_files(tmp_path, monkeypatch):
    folder = earlier_result(tmp_path / "out")
    monkeypatch.chdir(folder)
    publish(Path("."), NEW)
    assert contents(Path(".")) == contents(folder) == NEW | USERS
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize("swaps", [True, False])
def test_a_kill_at_any_moment_leaves_one_result_and_the_next_run_clears_up(tmp_path, monkeypatch, swaps):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # a kill loses no written byte, and flushing is slow
    if not swaps:
        monkeypatch.setattr(module, "_swap", cannot_swap)
    seen = []
    for step in itertools.count():
        folder = earlier_result(tmp_path / str(step) / "out")
        if not killed_at(step, folder):
            break
        seen.append(left := contents(folder))
        assert left in (OLD | USERS, NEW | USERS) or not swaps
        assert any(USERS.items() <= left.items() <= (run | USERS).items() for run in (OLD, NEW))
        publish(folder, NEW)
        assert contents(folder) == NEW | USERS
        assert not list(folder.parent.rglob(".*"))
    assert OLD | USERS in seen and NEW | USERS in seen


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize(("call", "succeeds"), [("fsync", 1), ("rename", 2), ("rename", 6)])
def test_ctrl_c_or_a_full_disk_leaves_the_earlier_result(tmp_path, monkeypatch, fault, call, succeeds):
    folder, real, calls = earlier_result(tmp_path / "out"), getattr(os, call), itertools.count()

    def failing(*arguments):
        if next(calls) == succeeds:
            raise fault
        return real(*arguments)

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(type(fault)):
        publish(folder, NEW)
    assert contents(folder) == OLD | USERS
    assert not list(tmp_path.rglob(".*"))
