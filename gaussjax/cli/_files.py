"""Writing files so that nothing is lost."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gaussjax.cli._tables.writer import write_csv
from gaussjax.io._atomic import replacing


def check_outputs(outputs: Mapping[str, str | None], source: str | None = None) -> None:
    """Outputs are by flag. This runs before the work, which may be long."""
    used = {} if source in (None, "-") else {"the input": Path(os.path.realpath(source or ""))}
    for flag, name in outputs.items():
        if name is None:
            continue
        path = Path(os.path.realpath(name))
        for owner, other in used.items():
            if path == other or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"{flag} {name} would overwrite {owner}. Choose another name.")
        if (path.exists() and not path.is_file()) or name.endswith(os.sep):
            raise ValueError(f"{flag} {name} is not a regular file. Name a file.")
        if not path.parent.is_dir():
            raise ValueError(f"{flag} {name}: the folder {path.parent} does not exist.")
        if not all(os.access(p, os.W_OK) for p in (path.parent, path) if p.exists()):
            raise ValueError(f"{flag} {name} cannot be written: permission denied.")
        used[f"the file of {flag}"] = path


def save_csv(name: str, columns: Mapping[str, Iterable[Any]], *, marked: bool = False) -> None:
    """`marked` adds the byte-order mark, without which Excel misreads text that is not ASCII."""
    encoding = "utf-8-sig" if marked else "utf-8"
    with replacing(name) as draft, draft.open("w", encoding=encoding, newline="") as file:
        write_csv(file, columns)
