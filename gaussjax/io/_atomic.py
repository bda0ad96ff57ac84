"""Writing a file so that a failure loses nothing."""

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(name: str | os.PathLike) -> Iterator[Path]:
    """A path to write to, whose content reaches `name` only once it is complete."""
    given = Path(name)
    if given.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder. Name a file", os.fspath(name))
    is_stream = given.is_fifo() or given.is_char_device()
    if given.exists() and not (is_stream or given.is_file()):
        raise ValueError(f"{given} is a socket or a disk. Name a file.")
    if given.exists() and not os.access(given, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", os.fspath(name))
    yield from _pouring(given) if is_stream else _renaming(given)


def _renaming(name: Path) -> Iterator[Path]:
    path = Path(os.path.realpath(name))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    draft = path.with_name(f".gaussjax-{secrets.token_hex(8)}{name.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _pouring(name: Path) -> Iterator[Path]:
    """A pipe or a device is written to, since a rename would put a regular file in its place."""
    with tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder, f"draft{name.suffix}"))
        try:
            # Without this flag, a pipe that nothing reads would wait for ever.
            handle = os.open(name, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0))
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            raise ValueError(f"Nothing reads from {name}. Start its reader first.") from None
        with open(handle, "wb") as stream, draft.open("rb") as file:
            if os.name == "posix":
                os.set_blocking(handle, True)
            shutil.copyfileobj(file, stream)
