"""The container of a saved result: a NumPy archive of arrays, a JSON manifest and a checksum."""

import hashlib
import io
import json
import math
import os
import stat
import zipfile
from typing import Any, BinaryIO, NamedTuple

import jax.numpy as jnp
import numpy as np

from gaussjax._core.checks import ENABLE_FLOAT64
from gaussjax.io._atomic import replacing

FORMAT, VERSION = "gaussjax", 2


class Archive(NamedTuple):
    content: Any
    arrays: dict[str, np.ndarray]
    version: int = VERSION


def write_archive(path: str, archive: Archive) -> None:
    manifest = {
        "format": FORMAT,
        "version": archive.version,
        "float64": bool(jnp.result_type(float) == jnp.float64),
        "content": archive.content,
    }
    arrays = {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8), **archive.arrays}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays, checksum=_checksum(arrays))  # type: ignore[arg-type]


def read_archive(path: str) -> Archive:
    foreign = ValueError(f"{path} is not a file that gj.save wrote.")
    # Opening a pipe would wait for a writer, and an archive is read from its end.
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"{path} is a folder, a pipe or a device. gj.load reads a regular file.")
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise foreign
        try:
            arrays = _read_arrays(file)
            manifest = json.loads(arrays["manifest"].tobytes()) if arrays else None
        except MemoryError:
            raise
        except Exception as error:  # zipfile and NumPy meet damage with a dozen kinds of error.
            raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise foreign
    if type(version := manifest.get("version")) is not int or version < 1:
        raise foreign
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer gaussjax. This one reads "
            f"versions up to {VERSION}. Upgrade gaussjax."
        )
    checksum = arrays.pop("checksum", np.zeros(0))
    if (version > 1 or checksum.size) and not np.array_equal(checksum, _checksum(arrays)):
        raise ValueError(
            f"{path} is truncated or damaged: its content does not match its checksum."
        )
    if manifest.get("float64") and jnp.result_type(float) != jnp.float64:
        raise ValueError(f"{path} was saved in float64. Run {ENABLE_FLOAT64} before loading it.")
    return Archive(manifest.get("content"), arrays, version)


def _checksum(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.descr, array.shape]).encode())
        digest.update(array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """All of them, or none if there is no manifest."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if "manifest.npy" not in archive.namelist():
            return {}
        if any(member.compress_size > size for member in members):
            raise ValueError("an array is larger than the file.")
        # A member's CRC is tested only at its end, which np.load need not reach.
        return {m.filename.removesuffix(".npy"): _parsed(archive.read(m)) for m in members}


def _parsed(data: bytes) -> np.ndarray:
    stream, npy = io.BytesIO(data), np.lib.format
    is_short = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ValueError("it holds a pickle, and loading that could run code.")
    if math.prod(shape) * dtype.itemsize != (size := len(data) - stream.tell()):
        raise ValueError(f"an array of shape {shape} has {size:,} bytes.")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
