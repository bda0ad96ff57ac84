"""JAX's persistent cache of compiled programs, in a folder that is kept small and sound."""

import atexit
import contextlib
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 256 * 2**20
# The size and the time of each entry when it was first seen.
_LEDGER = "gaussjax-entries.json"


def enable_cache(directory: str | os.PathLike | None = None) -> Path | None:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    This turns on JAX's persistent cache, for all that the process compiles. Beyond 256 MB, the
    oldest entries are deleted. A damaged or read-only cache only costs time. The entries are code,
    so choose no folder that others can write to.

    Args:
        directory: by default `gaussjax` in the user's cache folder, such as `~/.cache/gaussjax`.

    Returns:
        The folder, or None if it cannot be made.

    Example:
        gj.enable_cache()
    """
    if not isinstance(directory, str | os.PathLike | None):
        raise ValueError(f"directory must be a path, but is {directory!r}.")
    try:
        folder = Path(_users_folder() / "gaussjax" if directory is None else directory)
        folder = folder.expanduser().absolute()
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The second means that the user has no home.
        return None
    _tidy(folder)
    atexit.register(_tidy, folder)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    # A fit is made of programs that JAX would take to be too quick to keep.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.set_cache_dir(str(folder))
    compilation_cache.reset_cache()
    return folder


def has_own_setting() -> bool:
    """Whether the user has given JAX's cache a folder, or turned it off."""
    settings: Any = jax.config
    return bool(settings.jax_compilation_cache_dir) or not settings.jax_enable_compilation_cache


def _users_folder() -> Path:
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    if (given := Path(os.environ.get(variable, ""))).is_absolute():
        return given
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _tidy(folder: Path) -> None:
    """JAX never mends an entry, and its own limit on the size needs another package."""
    known, kept, total = _read_ledger(folder), {}, 0
    for path, status in sorted(_entries(folder), key=lambda entry: -entry[1].st_mtime):
        mark = [status.st_size, status.st_mtime_ns]
        if known.get(path.name, mark) == mark and (total := total + status.st_size) <= _MOST_BYTES:
            kept[path.name] = mark
        else:
            with contextlib.suppress(OSError):
                path.unlink()
    if kept != known:
        with contextlib.suppress(OSError):
            (folder / _LEDGER).write_text(json.dumps(kept))


def _entries(folder: Path) -> list[tuple[Path, os.stat_result]]:
    """JAX's files alone, which are named after a function and a hash."""
    found = []
    for path in folder.glob(f"*-{'[0-9a-f]' * 64}-cache"):
        with contextlib.suppress(OSError):  # Another process may have deleted it.
            found.append((path, path.stat()))
    return found


def _read_ledger(folder: Path) -> dict[str, list[int]]:
    try:
        return dict(json.loads((folder / _LEDGER).read_text()))
    except (OSError, ValueError, TypeError):
        return {}
