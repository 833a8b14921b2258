"""The tutorials, and the examples in the README and the docs, run as they are written."""

import re
import runpy
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_saves_its_figure(script):
    runpy.run_path(str(script), run_name="__main__")
    assert plt.imread(f"{script.stem}.png")[..., :3].std() > 0.05


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda path: path.name)
def test_a_pages_examples_run_in_order(page):
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    assert set(namespace) > {"__name__", "__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_exported_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for module in ("linocs_ssm", "linocs_ssm.synthetic", "linocs_adapters.ssm", "linocs_adapters.dlds"):
        assert [name for name in import_module(module).__all__ if f"`{name}`" not in text] == []


def test_the_functions_that_the_method_page_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py):(\w+)`", (ROOT / "docs/method.md").read_text(encoding="utf-8"))
    assert named
    for path, name in named:
        (source,) = (
            base / path
            for base in (ROOT / "linocs_ssm", ROOT / "adapters/linocs_adapters")
            if (base / path).exists()
        )
        assert re.search(rf"(def|class) {name}\b", source.read_text(encoding="utf-8")), (path, name)
