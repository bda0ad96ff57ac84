"""A costly function of a positive number, from a table of polynomials on parts of each octave.

A number's own bits give its place in the table, so that no logarithm is taken.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from gaussjax.special._series import chebyshev_coefficients, chebyshev_nodes

# Sixteen panels to an octave, and eight terms each, leave a few units of rounding error.
_BITS, _TERMS = 4, 8
_LOWEST, _OCTAVES = -30, 40


def tabulate(function: Callable[[Array], Array]) -> Float[Array, "panels terms"]:
    """For `look_up`."""
    within = 1 + (np.arange(2**_BITS)[:, None] + (chebyshev_nodes(_TERMS) + 1) / 2) / 2**_BITS
    nodes = np.ldexp(within, _LOWEST + np.arange(_OCTAVES)[:, None, None]).reshape(-1, _TERMS)
    values = function(jnp.asarray(nodes, float))
    # Each panel's own level comes off first, so that it adds no rounding error to the slope.
    return chebyshev_coefficients(values - values[:, :1]).at[:, 0].add(values[:, 0])


def look_up(table: Float[Array, "panels terms"], z: Array, power: Array) -> Array:
    """A function that is constant above 1,000, and 1 - c z^power below 1e-9."""
    precision, whole = jnp.finfo(z.dtype), jnp.dtype(f"int{8 * z.dtype.itemsize}")
    shift, bias = precision.nmant - _BITS, precision.maxexp - 1
    z = jnp.minimum(z, 2.0 ** (_LOWEST + _OCTAVES) - 1)
    bits = lax.bitcast_convert_type(lax.stop_gradient(z), whole)
    exponent, part = bits >> precision.nmant, (bits >> shift) & (2**_BITS - 1)
    mantissa = z * lax.bitcast_convert_type((2 * bias - exponent) << precision.nmant, z.dtype)
    octave = (exponent - bias - _LOWEST).astype(jnp.int32)
    terms = _take(table, (jnp.clip(octave, 0, _OCTAVES - 1) << _BITS) + part.astype(jnp.int32))
    x = 2 * ((mantissa - 1) * 2**_BITS - part) - 1
    last = before = jnp.zeros_like(x)
    for term in reversed(range(_TERMS)):
        last, before = terms[..., term] + 2 * x * last - before, last
    value = last - x * before
    shares = jnp.exp2(-power * np.arange(bias, dtype=z.dtype))
    return jnp.where(
        octave < 0, 1 - (1 - value) * _take(shares, jnp.clip(-octave, 0, bias - 1)), value
    )


def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
