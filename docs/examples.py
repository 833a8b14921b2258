"""Run the manual's examples. As a script, redraw their figures and show where their output has changed.

An example is a `python` block of a page, or a cell of a tutorial. A `text` block straight after it is what it
prints. There `...` stands for anything, and a number may be off by a tenth, or by 2 in its last decimal.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
TUTORIALS = sorted(DOCS.parent.glob("tutorials/*.py"))
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\s*(?:^```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = r"[-+]?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"


def markdown(path):
    """A page's text. A tutorial's cells become prose and code, with each figure after its cell."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text
    parts = []
    for cell in text.split("# %%")[1:]:
        kind, _, body = cell.partition("\n")
        if "markdown" in kind:
            parts.append(re.sub(r"^# ?", "", body.strip(), flags=re.MULTILINE))
        else:
            parts.append(f"```python\n{body.strip()}\n```")
            parts += [f"![What the code above draws](../figures/{name})" for name in figures(body)]
    return "\n\n".join(parts) + "\n"


def figures(code):
    return re.findall(r'savefig\("([\w-]+\.png)"', code)


def run(path):
    """Run a page's examples in order. Returns (shown, printed) for each that prints something else."""
    namespace, wrong = {"__name__": "__main__"}, []
    for number, (code, shown) in enumerate(EXAMPLE.findall(markdown(path)), 1):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, f"{path.name}, example {number}", "exec"), namespace)
        if shown and not agrees(shown, printed.getvalue()):
            wrong.append((shown, printed.getvalue()))
    return wrong


def agrees(shown, printed):
    pattern, numbers = "", []
    for token in re.findall(rf"\.\.\.|{NUMBER}|\S", shown):
        if re.fullmatch(NUMBER, token):
            pattern, numbers = rf"{pattern}\s*(?>({NUMBER}))", [*numbers, token]
        else:
            pattern += ".*?" if token == "..." else rf"\s*{re.escape(token)}"
    found = re.fullmatch(rf"{pattern}\s*", printed, re.DOTALL)
    return bool(found) and all(map(_close, numbers, found.groups()))


def _close(shown, printed):
    decimals = 0 if "e" in shown else len(shown.partition(".")[2])
    one, other = (float(text.replace(",", "")) for text in (shown, printed))
    return abs(one - other) <= max(0.1 * abs(one), 2.01 * 10**-decimals * bool(decimals))


def redraw(path):
    """Run a page in an empty folder, and keep the figures that the manual shows, in few colours."""
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for shown, printed in run(path):
            print(f"{path.name} shows:\n{shown}but prints:\n{printed}")
        for name in re.findall(r"figures/([\w-]+\.png)", markdown(path)):
            if Path(name).exists():
                image = Image.open(name).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
                image.save(DOCS / "figures" / name, optimize=True)


if __name__ == "__main__":
    for page in [Path(word).resolve() for word in sys.argv[1:]] or [*PAGES, *TUTORIALS]:
        redraw(page)
