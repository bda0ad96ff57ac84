"""Polynomials, and the functions and interpolants made of them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from gaussjax._core.module import AnyArray

_TERMS_PER_PASS = 8


def horner(coefficients: Any, x: Array) -> Array:
    """The polynomial with these coefficients, lowest first. Unrolled, so that it fuses."""
    total = jnp.zeros_like(x)
    for index in reversed(range(len(coefficients))):
        total = total * x + coefficients[index]
    return total


def long_horner(coefficients: Float[Array, " k"], x: Array) -> Array:
    """`horner` in a loop, which compiles faster when there are many terms."""

    def step(total: Array, coefficient: Array) -> tuple[Array, None]:
        return total * x + coefficient, None

    return lax.scan(step, jnp.zeros_like(x), coefficients, reverse=True, unroll=_TERMS_PER_PASS)[0]


def chebyshev_nodes(count: int) -> Float[np.ndarray, " count"]:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chebyshev_coefficients(values: Float[AnyArray, "*batch count"]) -> Any:
    """Of the polynomial through these values at `chebyshev_nodes`."""
    count = values.shape[-1]
    basis = np.polynomial.chebyshev.chebvander(chebyshev_nodes(count), count - 1) * 2 / count
    basis[:, 0] /= 2
    return values @ basis.astype(values.dtype)


def clenshaw(coefficients: Float[Array, " k"], x: Array) -> Array:
    """The Chebyshev series with these coefficients, for x in [-1, 1]."""

    def step(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + 2 * x * pair[0] - pair[1], pair[0]), None

    zero = jnp.zeros_like(x)
    (last, before), _ = lax.scan(
        step, (zero, zero), coefficients, reverse=True, unroll=_TERMS_PER_PASS
    )
    return last - x * before


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z, with all its derivatives at 0."""
    is_small = jnp.abs(z) < 0.25
    small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
    series = horner([1 / math.factorial(k + 1) for k in range(13)], small)
    return jnp.where(is_small, series, jnp.expm1(large) / large)
