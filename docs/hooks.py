"""The pages that MkDocs makes from the README, the tutorials, the docstrings and the benchmarks."""

import re
from importlib import import_module

from examples import DOCS, TUTORIALS, markdown
from mkdocs.structure.files import File

MODULES = [
    "linocs_ssm",
    "linocs_ssm.plots",
    "linocs_ssm.synthetic",
    "linocs_adapters.ssm",
    "linocs_adapters.dynamax",
    "linocs_adapters.dlds",
]


def on_config(config):
    sections = {name: pages for entry in config.nav for name, pages in entry.items()}
    sections["Tutorials"][:] = [f"tutorials/{script.stem}.md" for script in TUTORIALS]
    (api,) = (entry["API"] for entry in sections["Reference"] if "API" in entry)
    api[:] = [{module: f"api/{module}.md"} for module in MODULES]


def on_files(files, config):
    pages = {"index.md": markdown(DOCS.parent / "README.md").replace("](docs/", "](")}
    for script in TUTORIALS:
        ending = f"\nRun it in a clone with `python tutorials/{script.name}`.\n"
        pages[f"tutorials/{script.stem}.md"] = markdown(script).replace("](../docs/", "](../") + ending
    pages |= {f"api/{module}.md": _api(module) for module in MODULES}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(text, page, **_):
    """Links are written to work in the repository. Here tutorials are pages, and benchmarks one page."""
    if page.file.src_uri == "benchmarks.md":
        return re.sub(r"^- \[.*\]\(benchmarks/([\w-]+)\.md\)$", _section, text, flags=re.MULTILINE)
    text = re.sub(r"\]\((?:\.\./)?(tutorials/\w+)\.py\)", r"](\1.md)", text)
    return re.sub(r"benchmarks/([\w-]+)\.md\)", r"benchmarks.md#table-\1)", text)


def _section(link):
    title, _, rest = markdown(DOCS / "benchmarks" / f"{link[1]}.md").partition("\n")
    return f"{title} {{#table-{link[1]}}}\n{rest.replace('](../', '](')}"


def _api(name):
    module = import_module(name)
    things = [getattr(module, key) for key in sorted({*module.__all__, *{"DLDS"} & set(dir(module))})]
    entries = [f"::: {thing.__module__}.{thing.__qualname__}" for thing in things if callable(thing)]
    return "\n\n".join([f"# {name}", module.__doc__, *entries])
