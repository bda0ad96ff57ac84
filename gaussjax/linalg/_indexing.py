"""Small array helpers: broadcasting, and gathers and sums over indices known to be in range."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from gaussjax._core.checks import is_concrete


def same_rank(*arrays: Any) -> list[Any]:
    """With leading axes added, as broadcasting would: JAX can be set to refuse that unasked.

    Scalars need none, and stay scalars.
    """
    rank = max(map(np.ndim, arrays))
    return [a[(None,) * (rank - a.ndim)] if 0 < np.ndim(a) < rank else a for a in arrays]


def product(*arrays: Any) -> Array:
    """Entry by entry, for arrays of any ranks that broadcast together."""
    return functools.reduce(operator.mul, same_rank(*arrays))


def fresh_views(*names: str) -> Callable[[Any, str], Any]:
    """A `__getattribute__` for objects that outlive a model, and hold host arrays by these names.

    JAX 0.10 remembers by identity the precision to which it converted a constant, even once float64
    has been turned on. A new view has no such past.
    """

    def get(self: Any, name: str) -> Any:
        value = object.__getattribute__(self, name)
        return value.view() if name in names and isinstance(value, np.ndarray) else value

    return get


def narrow(indices: ArrayLike) -> np.ndarray:
    """32-bit indices where they fit, which halves the traffic of a gather."""
    array = np.asarray(indices)
    return array.astype(np.int32 if array.max(initial=0) < 2**31 - 1 else np.int64, copy=False)


def _opaque(indices: Any, beside: Any) -> Any:
    # XLA would fold arithmetic on a long constant in its slow interpreter.
    if not isinstance(indices, np.ndarray):
        return indices
    return narrow(indices) if is_concrete(beside) else lax.optimization_barrier(narrow(indices))


def _are_on_host(*arrays: Any) -> bool:
    return all(isinstance(array, np.ndarray) for array in arrays)


def take(values: Any, indices: Any) -> Any:
    """`values[indices]`. Host arrays stay on the host."""
    if _are_on_host(values, indices):
        return values[indices]
    chosen = jnp.asarray(values).at[_opaque(indices, values)]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_or_zero(values: Any, indices: Any) -> Any:
    """Like `take`, where the index one past the end stands for zero."""
    xp = np if _are_on_host(values) else jnp
    return take(xp.concatenate([values, xp.zeros((1, *values.shape[1:]), values.dtype)]), indices)


def sum_into(values: Any, indices: Any, size: int) -> Any:
    """Adds up the values that have the same index, along the first axis."""
    if _are_on_host(values, indices) and values.ndim <= 2:
        return _sum_on_host(values, indices, size).astype(float, copy=False)
    total = jnp.zeros((size, *values.shape[1:]), jnp.result_type(values))
    chosen = total.at[_opaque(indices, values)]
    return chosen.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _sum_on_host(values: np.ndarray, indices: np.ndarray, size: int) -> Any:
    if values.ndim == 1:
        return np.bincount(indices, values, size)
    width = values.shape[1]
    cells = indices[:, None].astype(int) * width + np.arange(width)
    return np.bincount(cells.ravel(), values.ravel(), size * width).reshape(size, width)
