"""Imports run one way, and heavy ones wait until they are needed."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import linocs_ssm

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^\| `(\w+)` \|", PAGE.partition("## Layers")[2].partition("\n## ")[0], re.MULTILINE)
HOSTS = {"ssm", "dynamax", "jax", "dlds_discrete", "autograd"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_of_the_core_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("linocs_ssm/*/*.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_those_below_it_and_no_host(layer):
    for path in ROOT.glob(f"linocs_ssm/{layer}/**/*.py"):
        for name in imports(path):
            package, part, *_ = [*name.split("."), ""]
            assert package not in {*HOSTS, "linocs_adapters"}, (path, name)
            assert package != "linocs_ssm" or part in LAYERS[: LAYERS.index(layer) + 1], (path, name)


def test_the_ssm_adapter_imports_no_jax():
    found = {name.split(".")[0] for path in ROOT.glob("adapters/*/ssm/*.py") for name in imports(path)}
    assert "linocs_ssm" in found and not found & {"jax", "dynamax"}


def test_a_linear_fit_loads_nothing_heavy():
    code = (
        "import sys, numpy, linocs_ssm;"
        "linocs_ssm.LinearLinocs().fit(numpy.random.default_rng(0).normal(size=(99, 2)));"
        "print(*{'numba', 'matplotlib', 'networkx', 'ssm', 'autograd', 'dask', 'pynwb'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_every_exported_name_exists():
    assert all(getattr(linocs_ssm, name) for name in linocs_ssm.__all__)


@pytest.mark.parametrize(
    "family", [linocs_ssm.SwitchingLinocs, linocs_ssm.TimeVaryingLinocs, linocs_ssm.DecomposedLinocs]
)
def test_the_families_share_their_verbs_and_options(family):
    linear = linocs_ssm.LinearLinocs
    verbs = "fit predict forecast simulate sample score score_by_horizon summary save"
    for verb in verbs.split():
        ours, theirs = (inspect.signature(getattr(owner, verb)).parameters for owner in (linear, family))
        assert [name for name in theirs if name in ours] == list(ours)
    for option in (
        "horizon",
        "max_horizon",
        "weights",
        "threshold",
        "anchor",
        "ridge",
        "detrend",
        "standardize",
        "fit_offset",
        "support",
        "random_state",
        "n_jobs",
    ):
        assert family().get_params()[option] == linear().get_params()[option]
