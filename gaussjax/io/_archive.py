"""The container of a saved result: a NumPy archive that holds arrays and one JSON manifest."""

import json
import os
import zipfile
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np

from gaussjax._checks import ENABLE_FLOAT64
from gaussjax.io._atomic import replacing

FORMAT, VERSION = "gaussjax", 1


def write_archive(path: str | os.PathLike, content: Any, arrays: dict[str, np.ndarray]) -> None:
    is_double = jnp.result_type(float) == jnp.float64
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "float64": bool(is_double),
        "content": content,
    }
    text = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, manifest=text, **arrays)  # type: ignore[arg-type]


def read_archive(path: str | os.PathLike) -> tuple[Any, dict[str, np.ndarray]]:
    name = os.fspath(path)
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{name} is not a file that gj.save wrote.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                manifest = _read_manifest(archive)
                is_known = manifest.get("format") == FORMAT and manifest.get("version") == VERSION
                arrays = {key: archive[key] for key in archive.files} if is_known else {}
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            EOFError,
            OSError,
            NotImplementedError,
        ) as error:
            raise ValueError(f"{name} is truncated or damaged: {error}") from None
    if manifest.get("format") != FORMAT or not isinstance(manifest.get("version"), int):
        raise ValueError(f"{name} is not a file that gj.save wrote.")
    if not is_known:
        raise ValueError(
            f"{name} has format version {manifest['version']}, from a newer gaussjax. This one "
            f"reads version {VERSION}. Upgrade gaussjax."
        )
    if manifest.get("float64") and jnp.result_type(float) != jnp.float64:
        raise ValueError(f"{name} was saved in float64. Run {ENABLE_FLOAT64} before loading it.")
    return manifest.get("content"), arrays


def _read_manifest(archive: Any) -> dict:
    manifest = json.loads(bytes(archive["manifest"])) if "manifest" in archive.files else None
    return manifest if isinstance(manifest, dict) else {}
