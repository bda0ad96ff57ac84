"""Working through long arrays a piece at a time, to bound memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gaussjax._core.eager import is_eager

_ELEMENTS_AT_ONCE = 2**21


def map_in_chunks(function: Callable[[Any], Any], items: Any, cost: int) -> Any:
    """`function(items)`, for a function that treats each index of the leading axis separately.

    `cost` is the number of array elements that one item needs. Reverse mode recomputes each chunk
    rather than storing it.
    """
    count = len(jax.tree.leaves(items)[0])
    chunks = math.ceil(count / max(_ELEMENTS_AT_ONCE // cost, 1))
    if chunks <= 1:
        return function(items)
    size = math.ceil(count / chunks)

    def split(leaf: Any) -> Any:
        # Repeating the last item keeps the padding valid, and its gradients finite.
        padding = [(0, chunks * size - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(chunks, size, *leaf.shape[1:])

    results = lax.map(jax.checkpoint(function, prevent_cse=False), jax.tree.map(split, items))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def map_in_blocks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`function(items)` on the host, for a compiled function that treats each item separately.

    It only ever sees `size` items, so one program serves any number of them.
    """
    items = jax.tree.map(np.asarray, items)
    if not (count := len(jax.tree.leaves(items)[0])):
        return jax.tree.map(np.asarray, function(items))

    def block(first: int) -> Any:
        index = np.minimum(np.arange(first, first + size), count - 1)
        return jax.tree.map(np.asarray, function(jax.tree.map(lambda leaf: leaf[index], items)))

    blocks = map(block, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def map_in_pieces(function: Callable[[Any], Any], items: Any, size: int, cost: int) -> Any:
    """`map_in_blocks` on the host, and `map_in_chunks` under a transformation."""
    if is_eager():
        return map_in_blocks(function, items, size)
    return map_in_chunks(function, items, cost)
