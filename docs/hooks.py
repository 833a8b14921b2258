"""The pages that MkDocs makes from the README, the tutorials, the docstrings and the benchmarks."""

import re
import warnings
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
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of dynamax's dependencies
        module = import_module(name)
    keys = sorted({*module.__all__, *{"DLDS"} & set(dir(module))}, key=str.lower)
    homes = {key: getattr(getattr(module, key), "__module__", "") for key in keys}
    entries = [
        f"::: {home}.{getattr(module, key).__qualname__}\n    options: {{heading: {key}, toc_label: {key}}}"
        for key, home in homes.items()
        if home.startswith(name.partition(".")[0])
    ]
    return "\n\n".join([f"# {name}", module.__doc__, *entries])
