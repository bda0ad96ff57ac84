"""Exact draws from GIG(p, a, b), whose density is proportional to v^(p-1) exp(-(a v + b/v) / 2).

For p >= 0, the logarithm s of v over a suitable scale has the concave log-density

    -(up (exp(s) - 1 - s) + down (exp(-s) - 1 + s)),     up - down = p,   4 up down = a b.

Its tangents at 0 and at one point on each side make a hat for rejection (Devroye 2014). Any two
points give exact draws, and those where it has fallen by about 1 reject the fewest. A negative p
is the reciprocal of a positive one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gaussjax.special._series import horner

# A round of the loop has a fixed cost, about that of this many attempts.
_ROUND_COST = 64
# No valid input comes near this many failures in a row: at least 3 attempts in 4 are accepted.
_MOST_ATTEMPTS = 200


class _Hat(NamedTuple):
    """Flat from -`left` to `right`, then falling by e over each `left_tail` or `right_tail`."""

    up: Array
    down: Array
    left: Array
    left_tail: Array
    right: Array
    right_tail: Array


@jax.jit
def sample_gig(
    key: PRNGKeyArray, p: ArrayLike, a: ArrayLike, b: ArrayLike
) -> Float[Array, "*shape"]:
    """One draw for each entry of the broadcast arguments. No derivative passes through it.

    Parameters that define no distribution give NaN. A draw beyond the range of floats, as half of
    those from a gamma of shape 0.001 are, becomes the nearest positive finite number.
    """
    dtype = jnp.result_type(p, a, b, float)
    p, a, b = jnp.broadcast_arrays(*(lax.stop_gradient(jnp.asarray(x, dtype)) for x in (p, a, b)))
    order, root = jnp.abs(p), jnp.sqrt(a) * jnp.sqrt(b)
    up = (order + jnp.hypot(order, root)) / 2
    valid = jnp.isfinite(up) & (up > 0) & ((a > 0) | (p < 0)) & ((b > 0) | (p > 0))
    up = jnp.where(valid, up, 1)
    down = jnp.where(valid, root / 2 * (root / 2 / up), 0)

    s = _sample_logarithm(key, up.ravel(), down.ravel()).reshape(p.shape)
    half = jnp.exp(jnp.where(p < 0, -s, s) / 2)
    draw = jnp.where(p < 0, b / (2 * up), 2 * up / a) * half * half
    return jnp.where(valid, jnp.clip(draw, jnp.finfo(dtype).tiny, jnp.finfo(dtype).max), jnp.nan)


@jax.jit
def sample_inverse_gaussian(
    key: PRNGKeyArray, a: ArrayLike, b: ArrayLike
) -> Float[Array, "*shape"]:
    """GIG(-1/2, a, b), as one of the two roots of Michael, Schucany and Haas (1976)."""
    dtype = jnp.result_type(a, b, float)
    a, b = jnp.broadcast_arrays(jnp.asarray(a, dtype), jnp.asarray(b, dtype))
    first, second = _uniforms(key, a.shape, dtype)
    root = jnp.sqrt(a) * jnp.sqrt(b)
    half_square = lax.erf_inv(first) ** 2
    # The roots are b / larger and larger / a, so nothing is subtracted.
    larger = root + half_square + jnp.sqrt(half_square) * jnp.sqrt(half_square + 2 * root)
    is_low = second * (larger + root) <= larger
    draw = jnp.where(is_low, b, larger) / jnp.where(is_low, larger, a)
    return jnp.where(b > 0, jnp.maximum(draw, jnp.finfo(dtype).tiny), jnp.nan)


def _uniforms(key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype) -> tuple[Array, Array]:
    """Two arrays, strictly between 0 and 1."""
    both = jax.random.uniform(key, (2, *shape), dtype) + jnp.finfo(dtype).eps / 2
    return both[0], both[1]


def _sample_logarithm(key: PRNGKeyArray, up: Array, down: Array) -> Array:
    """Each lane works through its own entries, moving on as soon as a draw is accepted.

    Luck evens out along a lane, so an entry costs about 1.4 attempts. Trying every entry until the
    last is accepted would cost 5 or 6.
    """
    size = len(up)
    if size == 0:
        return up
    depth = math.ceil(math.sqrt(size / _ROUND_COST))
    lanes = math.ceil(size / depth)
    hat = _hat(up, down)

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, index, _ = state
        return (index.min() < size) & (count < depth * _MOST_ATTEMPTS)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, index, draws = state
        current = _Hat(*(part.at[index].get(mode="clip") for part in hat))
        s = _attempt(jax.random.fold_in(key, count), current)
        draws = draws.at[index].set(s, mode="drop", unique_indices=True)
        return count + 1, jnp.where(jnp.isnan(s), index, index + lanes), draws

    start = jnp.int32(0), lax.iota(jnp.int32, lanes), jnp.full_like(up, jnp.nan)
    return lax.while_loop(is_unfinished, advance, start)[2]


def _rough_log1p(x: Array) -> Array:
    """Good to 1%, in vector instructions. The eighth root brings any float64 within float32."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(1 + x))).astype(jnp.float32)
    return jnp.where(x < 0.01, x, 8 * jnp.log(root).astype(x.dtype))


def _fall(up: Array, down: Array, s: Array) -> tuple[Array, Array]:
    """Minus the log-density, and its slope."""
    growth, square = jnp.exp(s), s * s
    # Near 0 the differences would cancel, just where a large `up` multiplies them.
    even = square * horner([1 / math.factorial(k) for k in (2, 4, 6, 8)], square)
    odd = s * square * horner([1 / math.factorial(k) for k in (3, 5, 7, 9)], square)
    is_near = square < 0.01
    shrinkage = jnp.where(down > 0, 1 / growth, 0)
    fall = up * (growth - 1 - s) + down * (shrinkage - 1 + s)
    slope = up * (growth - 1) - down * (shrinkage - 1)
    return (
        jnp.where(is_near, (up + down) * even + (up - down) * odd, fall),
        jnp.where(is_near, (up + down) * (s + odd) + (up - down) * even, slope),
    )


def _hat(up: Array, down: Array) -> _Hat:
    normal = 2 / (up + down)
    right = _rough_log1p(jnp.sqrt(normal) + 0.75 / up)
    # On the left, either the exponential wall or the linear slope gets there first.
    wall = _rough_log1p((0.5 + jnp.sqrt(0.25 + down)) / down)
    left = jnp.minimum(wall, jnp.hypot(jnp.sqrt(normal), 1 / (up - down)))
    (left_fall, left_slope), (right_fall, right_slope) = (
        _fall(up, down, point) for point in (-left, right)
    )
    left_edge, right_edge = left + left_fall / left_slope, right - right_fall / right_slope
    return _Hat(up, down, left_edge, -1 / left_slope, right_edge, 1 / right_slope)


def _attempt(key: PRNGKeyArray, hat: _Hat) -> Array:
    """A draw from the hat where it is accepted, and NaN elsewhere."""
    first, second = _uniforms(key, hat.up.shape, hat.up.dtype)
    area = hat.left_tail + hat.left + hat.right + hat.right_tail
    below, above = first * area, (1 - first) * area
    is_left = below < hat.left_tail
    height = jnp.minimum(jnp.where(is_left, below / hat.left_tail, above / hat.right_tail), 1)
    edge = jnp.where(is_left, -hat.left, hat.right)
    in_tail = edge + jnp.where(is_left, hat.left_tail, -hat.right_tail) * jnp.log(height)
    s = jnp.where(height < 1, in_tail, below - hat.left_tail - hat.left)
    return jnp.where(second * height <= jnp.exp(-_fall(hat.up, hat.down, s)[0]), s, jnp.nan)
