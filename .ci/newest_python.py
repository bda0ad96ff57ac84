"""Prints the path of the newest Python on the PATH or in pyenv. It gets the newest JAX."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version_of(path: Path) -> tuple[int, ...]:
    """Empty for a shim without a Python behind it, one without venv, or a pre-release."""
    code = "import ensurepip, platform; print(platform.python_version())"
    text = subprocess.run([path, "-c", code], capture_output=True, text=True).stdout.strip()
    return tuple(map(int, text.split("."))) if re.fullmatch(r"[\d.]+", text) else ()


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
print(max([Path(sys.executable), *found], key=version_of))
