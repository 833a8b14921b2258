"""Everything public says what it returns, and has an example that runs."""

import doctest
import inspect
import re
from importlib import import_module

import matplotlib.pyplot as plt
import pytest

MODULES = [
    "linocs_ssm",
    "linocs_ssm.plots",
    "linocs_ssm.synthetic",
    "linocs_adapters.ssm",
    "linocs_adapters.dynamax",
    "linocs_adapters.dlds",
]


def is_ours(thing):
    return callable(thing) and getattr(thing, "__module__", "").startswith("linocs_")


def public():
    """Exported functions and classes, and the core's methods. A host documents the methods of its models."""
    for module in map(import_module, MODULES):
        for name in {*module.__all__, *{"DLDS"} & set(dir(module))}:
            if is_ours(thing := getattr(module, name)):
                yield thing
                if inspect.isclass(thing) and thing.__module__.startswith("linocs_ssm"):
                    methods = inspect.getmembers(thing, inspect.isfunction)
                    yield from (method for key, method in methods if is_ours(method) and key[0] != "_")


THINGS = {f"{thing.__module__}.{thing.__qualname__}": thing for thing in public()}


@pytest.mark.parametrize("name", sorted(THINGS))
def test_a_docstring_says_what_comes_back(name):
    thing = THINGS[name]
    text = inspect.getdoc(thing) or ""
    assert text
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation is not None:
        assert re.search(r"^(Returns|Yields)\n-+$", text, re.MULTILINE)


@pytest.mark.parametrize("name", sorted(THINGS))
def test_a_docstrings_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = inspect.getdoc(THINGS[name]) or "", []
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(example, out=report.append)
    plt.close("all")
    assert attempted, "There is no example."
    assert not failed, "".join(report)
