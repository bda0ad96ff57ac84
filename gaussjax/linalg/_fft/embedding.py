"""What all circulant embeddings share: roots of their eigenvalues, and complex white noise."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax.special._series import horner

_CHUNK_POINTS = 2**18


def only_rounding_is_negative(eigenvalues: Array) -> Bool[Array, ""]:
    """Whether setting the negative eigenvalues to zero changes a matrix by mere rounding error."""
    eps = jnp.finfo(eigenvalues.dtype).eps
    deficit = jnp.maximum(-eigenvalues, 0)
    largest = jnp.max(eigenvalues)
    # The mean deficit bounds the change of any entry.
    typical = jnp.sqrt(jnp.mean((eigenvalues / largest) ** 2))
    is_small = jnp.max(deficit) <= 64 * eps * largest
    within = is_small & (jnp.mean(deficit) <= 16 * eps * typical * largest)
    return within | jnp.all(eigenvalues == 0)


def clipped_sqrt(eigenvalues: Array) -> Array:
    positive = eigenvalues > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, eigenvalues, 1)), 0)


def _complex_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Box and Muller's method, which takes half the time of inverting the distribution twice."""
    level, turn = jax.random.uniform(key, (2, *shape), dtype)
    # Taylor series are exact to rounding on a quarter of the angle, and faster than XLA's sine.
    angle = (turn - 0.5) * (math.pi / 2)
    series = [[(-1) ** k / math.factorial(2 * k + odd) for k in range(9)] for odd in (0, 1)]
    cos, sin = (horner(coefficients, angle**2) for coefficients in series)
    return jnp.sqrt(-2 * jnp.log(1 - level)) * lax.complex(cos, angle * sin) ** 4


def draw_pairs(
    key: PRNGKeyArray, count: int, like: Array, transform: Callable[[Array], Array]
) -> Float[Array, "count ..."]:
    """`count` real draws: the real and imaginary parts of `transform(complex white noise)`.

    The noise has a leading axis, and then the shape and precision of `like`. It is made a chunk
    at a time, so that memory follows the size of the output.
    """
    pairs = max(math.ceil(count / 2), 1)
    chunks = math.ceil(pairs / max(_CHUNK_POINTS // like.size, 1))
    shape = (math.ceil(pairs / chunks), *like.shape)

    def chunk(key: PRNGKeyArray) -> Array:
        draws = transform(_complex_normal(key, shape, like.real.dtype))
        return jnp.concatenate([draws.real, draws.imag])

    draws = lax.map(chunk, jax.random.split(key, chunks))
    return draws.reshape(-1, *draws.shape[2:])[:count]
