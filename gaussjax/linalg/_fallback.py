"""Running a slow method only where a fast one failed, under `vmap` too."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

Result = TypeVar("Result")


@jax.custom_batching.custom_vmap
def _throughout_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_throughout_batch.def_vmap
def _reduce_batch(axis_size: int, in_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _throughout_batch(jnp.all(flag)), False


def with_fallback(ok: Bool[Array, ""], result: Result, fallback: Callable[[], Result]) -> Result:
    """`result` where `ok`, else `fallback()`.

    A `lax.cond` on a batched flag would run both branches. Reducing the flag over the batch
    keeps it a real branch, taken only if some member of the batch needs it.
    """

    def repair() -> Result:
        return jax.tree.map(lambda fast, slow: jnp.where(ok, fast, slow), result, fallback())

    return lax.cond(_throughout_batch(ok), lambda: result, repair)
