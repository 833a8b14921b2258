"""The tutorials, and the examples in the README and the docs, run and print what the text shows."""

import re
import runpy
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
manual = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/examples.py")))
WITH_CODE = [page for page in manual.PAGES + manual.TUTORIALS if "```python" in manual.markdown(page)]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda path: path.name)
def test_a_pages_examples_print_what_it_shows_and_draw_their_figures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wrong = manual.run(page)
    plt.close("all")
    assert not wrong, "".join(f"Shown:\n{shown}Printed:\n{printed}" for shown, printed in wrong)
    for name in manual.figures(manual.markdown(page)):
        assert plt.imread(name)[..., :3].std() > 0.05


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("16 edges, error 0.031. More", True),
        ("17 edges, error 0.029.", True),
        ("12 edges, error 0.031.", False),
        ("16 edges, error 0.31.", False),
        ("16 edges, error -0.031.", False),
        ("16 edges, error nan.", False),
        ("16 links, error 0.031.", False),
    ],
)
def test_the_comparison_of_output_forgives_rounding_and_nothing_else(printed, same):
    assert manual.agrees("16 edges, error 0.031. ...", printed) is same


@pytest.mark.parametrize("page", manual.PAGES + manual.TUTORIALS, ids=lambda path: path.name)
def test_a_pages_links_lead_to_files(page):
    text = manual.markdown(page).replace("](../figures/", "](../docs/figures/")
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readmes_figures_stand_in_one_row_of_the_table_that_they_link_to():
    rows = re.findall(r"^\| .*\((docs/benchmarks/.*\.md)\)(.*)$", manual.markdown(ROOT / "README.md"), re.M)
    assert rows
    for table, row in rows:
        quoted, lines = set(re.findall(r"\d+\.\d+", row)), manual.markdown(ROOT / table).splitlines()
        assert quoted and any(quoted <= set(re.findall(r"\d+\.\d+", line)) for line in lines), row


def test_the_page_of_benchmarks_lists_every_table():
    text = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert [
        own.name for own in ROOT.glob("docs/benchmarks/*.md") if f"(benchmarks/{own.name})" not in text
    ] == []


@pytest.mark.parametrize(
    "package",
    [
        "linocs_ssm",
        "linocs_ssm.plots",
        "linocs_ssm.synthetic",
        "linocs_adapters.ssm",
        "linocs_adapters.dynamax",
        "linocs_adapters.dlds",
    ],
)
def test_the_reference_lists_every_exported_name(package):
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in import_module(package).__all__ if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", ["method.md", "architecture.md"])
def test_the_source_that_a_page_names_exists(page):
    named = re.findall(r"`(\w+/[\w/]+\.py)(?::(\w+))?`", (ROOT / "docs" / page).read_text(encoding="utf-8"))
    assert named
    for path, name in named:
        found = [ROOT / base / path for base in (".", "linocs_ssm", "adapters/linocs_adapters")]
        text = "".join(source.read_text(encoding="utf-8") for source in found if source.exists())
        assert re.search(rf"(def|class) {name}\b" if name else ".", text), (path, name)
