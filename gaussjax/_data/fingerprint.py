"""Comparing data by content, so that equal models share their compiled programs."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np


def fingerprint(value: Any) -> bytes:
    """A digest of arrays, tables and plain values, in any nesting of tuples, lists and dicts."""
    if isinstance(value, Mapping):
        return fingerprint(tuple(value.items()))
    if isinstance(value, tuple):
        content = b"(" + b"".join(map(fingerprint, value))
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
        data = repr(array.tolist()).encode() if array.dtype.kind in "OT" else array.tobytes()
        content = f"{array.dtype}{array.shape}".encode() + data
    elif isinstance(value, list):
        return fingerprint(tuple(value))
    else:
        content = repr(value).encode()
    return hashlib.blake2b(content, digest_size=16).digest()
