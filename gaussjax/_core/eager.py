"""Work outside JAX's transformations, where each operation on a new shape would be compiled."""

from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

with jax.core.eval_context():
    _NO_TRACE = jax.extend.core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether this call is outside every JAX transformation, so that the host is in charge."""
    return jax.extend.core.get_opaque_trace_state() == _NO_TRACE


def is_staging() -> bool:
    """Whether operations, even on known values, are being recorded for a program."""
    return not is_eager() and isinstance(jnp.zeros((), bool), jax.core.Tracer)


def array_module() -> Any:
    """NumPy, or JAX's NumPy under a transformation."""
    return np if is_eager() else jnp


def local(tree: Any) -> Any:
    """With arrays on which `array_module` and Python's operators compile nothing."""
    return jax.tree.map(_to_numpy, tree) if is_eager() else tree


def _to_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def on_device(array: ArrayLike) -> Array:
    """`jnp.asarray`, which compiles a program for each shape that it is given eagerly."""
    return jax.device_put(array) if is_eager() else jnp.asarray(array)
