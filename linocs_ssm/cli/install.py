"""`linocs install-ssm`: ssm is published as source that plain `pip install ssm` cannot build."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

BUILD_TOOLS = ["cython", "numpy", "setuptools", "wheel"]
COMPILERS = {
    "darwin": "run `xcode-select --install`",
    "win32": "install the Microsoft C++ Build Tools",
    "linux": "run `sudo apt-get install build-essential python3-dev` (Fedora: gcc-c++ and python3-devel)",
}


def install_ssm() -> None:
    """Install ssm's PyPI release into the running environment, unless some ssm is there already."""
    found = find_spec("ssm")
    if found is not None and found.origin is not None:
        print(f"ssm is already installed, in {Path(found.origin).parent}. It was left as it is.")
        return
    way_out = f"To get one, {COMPILERS.get(sys.platform, 'install gcc or clang')}, then run this again."
    if missing := _missing_tool():
        raise OSError(
            f"ssm is built from source, which needs a C compiler, and {missing} was not found. {way_out}"
        )
    install = _installer()
    print("Building ssm from source. This takes a minute or two.", flush=True)
    _run([*install, *BUILD_TOOLS], "The tools that build ssm could not be installed.")
    # No cache: a wheel that was built for another environment may not match this one's NumPy.
    _run(
        [*install, "--no-build-isolation", "--no-cache-dir", "ssm==0.0.1"],
        f"ssm could not be built. It needs a working C and C++ compiler. {way_out}",
    )
    _run([sys.executable, "-c", "import linocs_adapters.ssm"], "ssm was installed, but does not import.")
    print("ssm is installed. Use it as: import linocs_adapters.ssm as ssm")


def _missing_tool() -> str | None:
    for variable in ("CC", "CXX"):  # neither is set on Windows, where only the build can tell
        command = shlex.split(os.environ.get(variable) or sysconfig.get_config_var(variable) or "")
        if command and shutil.which(command[0]) is None:
            return command[0]
    return None if Path(sysconfig.get_path("include"), "Python.h").exists() else "Python.h"


def _installer() -> list[str]:
    if find_spec("pip") is not None:
        return [sys.executable, "-m", "pip", "install", "--quiet"]
    if uv := shutil.which("uv"):  # the environments that uv makes have no pip
        return [uv, "pip", "install", "--quiet", "--python", sys.executable]
    raise OSError(f"This environment has no pip. Run `{sys.executable} -m ensurepip`, then run this again.")


def _run(command: list[str], failure: str) -> None:
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    )
    if done.returncode:
        print(*done.stdout.splitlines()[-30:], sep="\n", file=sys.stderr)
        raise OSError(f"{failure} The end of the log is above.")
