"""The superfast Schur algorithm: O(N log² N) for any positive definite Toeplitz matrix.

It follows Ammar and Gragg (1988).

One step on the series f = (acf[1], acf[2], ...) and g = (acf[0], acf[1], ...) takes the reflection
coefficient k = -f[0] / g[0] and sets f, g = (f + k g) / z, g + k f. Any m steps compose into two
polynomials P and Q of degree below m, so a block of steps is applied by FFT. The parts of a block
run in a loop, which makes the program grow with the depth of the recursion alone.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from gaussjax.linalg._fft.fourier import fast_length

_LARGEST_LEAF = 128
# Wide blocks do about the same work as halving, and leave a third of the levels to compile.
_RADICES = (2, 3, 4, 5, 6, 8)


def recursion_plan(n: int) -> tuple[int, int, int]:
    """The parts to a block, the levels of blocks, and the padded number of steps."""
    leaves = math.ceil(n / _LARGEST_LEAF)
    depth = math.ceil(math.log(leaves, _RADICES[-1]))
    radix = next(r for r in _RADICES if r**depth >= leaves)
    return radix, depth, radix**depth * fast_length(math.ceil(n / radix**depth))


def spectrum_of_delay(radix: int, part: int, dtype: np.dtype) -> Array:
    """z^part on the grid of a real FFT of length radix * part, where it has period `radix`."""
    turns = jnp.exp(-2j * jnp.pi * jnp.arange(radix, dtype=dtype) / radix)
    return jnp.tile(turns, part)[: radix * part // 2 + 1]


@jax.jit
def schur(acf: Float[Array, " n"], n: int | Array) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The first column of T⁻¹ and log det T, for the first n entries of acf, with acf[0] = 1.

    The log-determinant is not finite unless T is positive definite.
    """
    room = acf.shape[0]
    radix, depth, size = recursion_plan(room)
    padded = jnp.pad(acf, (0, size + 1 - room))
    series = jnp.stack([padded[1:], padded[:-1]])
    (p, q), reflections = _block(series, jnp.asarray(n - 1, jnp.int32), radix, depth)
    predictor = jnp.where(jnp.arange(room) < n, p[:room] + jnp.pad(q[: room - 1], (1, 0)), 0)
    shrinkage = jnp.log1p(-(reflections**2))
    logdet = jnp.sum((n - 1 - jnp.arange(size, dtype=acf.dtype)) * shrinkage)
    return predictor * jnp.exp(-jnp.sum(shrinkage)), logdet


def _block(
    series: Float[Array, "2 m"], steps_left: Array, radix: int, depth: int
) -> tuple[Float[Array, "2 m"], Float[Array, " m"]]:
    """(P, Q) and the reflection coefficients of m steps. Those beyond `steps_left` are zero."""
    if depth == 0:
        return _leaf(series, steps_left)
    size = series.shape[1]
    part = size // radix
    delay = spectrum_of_delay(radix, part, series.dtype)

    def advance(index: Array, state: tuple) -> tuple:
        (series, (p1, q1), elapsed, reflections), done = state, index * part
        polynomials, own = _block(series[:, :part], steps_left - done, radix, depth - 1)
        padded = jnp.pad(polynomials, ((0, 0), (0, size - part)))
        p, q, f, g = jnp.fft.rfft(jnp.concatenate([padded, series]))
        moved = jnp.stack([(p * f + q * g) * delay.conj(), q.conj() * f + p.conj() * g])
        is_needed = jnp.arange(size) < jnp.minimum(size, steps_left) - part - done
        series = jnp.where(is_needed, jnp.fft.irfft(moved, size), 0)
        composed = jnp.stack([p * p1 + q * elapsed * q1.conj(), p * q1 + q * elapsed * p1.conj()])
        return series, composed, elapsed * delay, reflections.at[index].set(own)

    one = jnp.ones_like(delay)
    start = (
        series,
        jnp.stack([one, jnp.zeros_like(one)]),
        one,
        jnp.zeros((radix, part), series.dtype),
    )
    parts = jnp.minimum((steps_left + part - 1) // part, radix)
    _, composed, _, reflections = lax.fori_loop(jnp.int32(0), parts, advance, start)
    return jnp.fft.irfft(composed, size), reflections.ravel()


def _leaf(series: Float[Array, "2 m"], steps_left: Array) -> tuple[Array, Array]:
    # Row 0 is (f, P, Q) and row 1 is (g, Q*, P*), so that one rotation updates all of them.
    size = series.shape[1]
    unit = jnp.zeros(size + 1, series.dtype).at[0].set(1)
    zero = jnp.zeros_like(unit)

    def step(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        upper, lower = state
        reflection = jnp.where(index < steps_left, -upper[0, index] / lower[0, index], 0)
        rotated = lower + reflection * upper
        return (upper + reflection * lower, jnp.pad(rotated[:, :-1], ((0, 0), (1, 0)))), reflection

    f, g = jnp.pad(series, ((0, 0), (0, 1)))
    start = (jnp.stack([f, unit, zero]), jnp.stack([g, zero, unit]))
    (upper, _), reflections = lax.scan(step, start, jnp.arange(size, dtype=jnp.int32))
    return upper[1:, :size], reflections
