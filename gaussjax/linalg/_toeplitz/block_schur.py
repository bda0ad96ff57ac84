"""Schur's algorithm for block Toeplitz matrices, whose block (i, j) is acf[j - i].

The scalar algorithm of `schur.py` carries over with p x p coefficients, except that the forward and
the backward predictor no longer mirror each other. A block of steps is then a full 2 x 2 matrix of
polynomials. Arrays here have time as their last axis.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from gaussjax._core.programs import compiled
from gaussjax.linalg._toeplitz.schur import recursion_plan, spectrum_of_delay

# The variances of the forward and of the backward prediction error.
Pair = tuple[Array, Array]


def small_inverse(matrix: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """The inverse and log-determinant of a positive definite matrix, without a LAPACK call.

    Such calls cost more than the arithmetic at this size, and batches of them can deadlock.
    """
    logdet = jnp.zeros((), matrix.dtype)
    for k in range(len(matrix)):
        pivot, on_axis = matrix[k, k], jnp.arange(len(matrix)) == k
        column = jnp.where(on_axis, -1, matrix[:, k])
        rest = jnp.where(on_axis[:, None] | on_axis[None], 0, matrix)
        matrix, logdet = rest - jnp.outer(column, column) / pivot, logdet + jnp.log(pivot)
    return -matrix, logdet


def times(left: Array, right: Array) -> Array:
    """Matrix products over the two leading axes, for every entry of the last."""
    return sum(left[:, k, None] * right[None, k] for k in range(len(right)))  # type: ignore[return-value]


def _rotate(upper: Array, lower: Array, at: Array, variance: Array) -> tuple[Array, Array, Array]:
    """One step, which cancels the p x p block of `upper` at time `at`."""
    p = len(variance)
    overlap = upper[:, :p, at]
    forward = overlap @ small_inverse(lower[:, :p, at])[0]
    backward = overlap.T @ small_inverse(variance)[0]
    variance = variance - forward @ overlap.T
    new_upper = upper - times(forward[..., None], lower)
    return new_upper, lower - times(backward[..., None], upper), (variance + variance.T) / 2


def delayed(series: Array) -> Array:
    return jnp.pad(series[..., :-1], ((0, 0), (0, 0), (1, 0)))


@jax.jit
def block_schur(
    acf: Float[Array, "p p n"], n: int | Array
) -> tuple[Float[Array, "2 p p n"], Float[Array, ""]]:
    """The first and last block rows of T⁻¹, and log det T, finite only if T is definite.

    T has the first n blocks of acf.
    """
    p, _, room = acf.shape
    radix, depth, size = recursion_plan(room)
    is_used = (jnp.arange(room) < n)[None, None]
    padded = jnp.pad(
        jnp.where(is_used, acf, 0).swapaxes(0, 1), ((0, 0), (0, 0), (0, size + 1 - room))
    )
    series = jnp.concatenate([padded[..., 1:], padded[..., :-1]])
    start, count = acf[..., 0], jnp.asarray(n - 1, jnp.int32)
    steps, variances, logdet = _block(series, (start, start), count, radix, depth)
    steps = jnp.pad(steps, ((0, 0), (0, 0), (0, 1)))
    predictors = steps[:, :p] + delayed(steps[:, p:])
    # Each idle step past the end has delayed the backward predictor once more.
    backward = predictors[p:, :, ::-1][..., :room]
    forward = jnp.roll(predictors[:p, :, :room][..., ::-1], n, axis=-1)
    rows = [
        times(small_inverse(variance)[0][..., None], jnp.where(is_used, predictor, 0))
        for variance, predictor in zip(variances[::-1], (backward, forward), strict=True)
    ]
    return jnp.stack(rows), logdet + small_inverse(start)[1]


def _block(
    series: Float[Array, "both p m"], variances: Pair, steps_left: Array, radix: int, depth: int
) -> tuple[Float[Array, "both both m"], Pair, Array]:
    """m steps as one matrix polynomial, the prediction variances after them, and their log det."""
    if depth == 0:
        return _leaf(series, variances, steps_left)
    _, p, size = series.shape
    part = size // radix
    delay = spectrum_of_delay(radix, part, series.dtype)
    # The lower rows of a block of steps are kept without their final factor z.
    one_step = jnp.exp(-2j * jnp.pi * jnp.arange(len(delay), dtype=series.dtype) / size)
    final_factor = jnp.where(jnp.arange(2 * p)[:, None, None] < p, 1, one_step)

    def advance(state: tuple, done: Array) -> tuple[tuple, Array]:
        series, composed, variances = state
        head, left = series[..., :part], steps_left - done
        steps, variances, logdet = _block(head, variances, left, radix, depth - 1)
        spectrum = final_factor * jnp.fft.rfft(steps, size)
        product = times(spectrum, jnp.fft.rfft(series))
        moved = jnp.fft.irfft(product * delay.conj()[None, None], size)
        series = jnp.where(jnp.arange(size) < size - part - done, moved, 0)
        return (series, times(spectrum, composed), variances), logdet

    identity = jnp.eye(2 * p, dtype=delay.dtype)[..., None] * jnp.ones_like(delay)[None, None]
    starts = part * jnp.arange(radix, dtype=jnp.int32)
    (_, composed, variances), logdets = lax.scan(advance, (series, identity, variances), starts)
    return jnp.fft.irfft(composed * final_factor.conj(), size), variances, logdets.sum()


def _leaf(series: Array, variances: Pair, steps_left: Array) -> tuple[Array, Pair, Array]:
    _, p, size = series.shape
    impulse = (jnp.arange(size + 1) == 0)[None, None]
    identity = jnp.eye(2 * p, dtype=series.dtype)[..., None] * impulse
    both = jnp.concatenate([jnp.pad(series, ((0, 0), (0, 0), (0, 1))), identity], axis=1)

    def step(state: tuple, index: Array) -> tuple[tuple, Array]:
        upper, lower, (forward, backward) = state
        active = index < steps_left
        new_upper, new_lower, variance = _rotate(upper, lower, index, forward)
        upper, lower = jnp.where(active, new_upper, upper), jnp.where(active, new_lower, lower)
        forward = jnp.where(active, variance, forward)
        variances = forward, jnp.where(active, lower[:, :p, index], backward)
        return (upper, delayed(lower), variances), jnp.where(active, small_inverse(variance)[1], 0)

    start, indices = (both[:p], both[p:], variances), jnp.arange(size, dtype=jnp.int32)
    (upper, lower, variances), logdets = lax.scan(step, start, indices)
    return jnp.concatenate([upper[:, p:, :-1], lower[:, p:, 1:]]), variances, logdets.sum()


@compiled
def block_sweep(
    acf: Float[Array, "p p n"], rows: Float[Array, "k n p"], inverse: bool
) -> Float[Array, "k n p"]:
    """Multiply by the Cholesky factor of T, or by its inverse: O(N²) time and O(N) memory."""
    n = acf.shape[-1]

    def step(state: tuple, t: Array) -> tuple[tuple, Array]:
        upper, lower, variance, work = state
        root = jnp.linalg.cholesky(lower[..., t])
        unroot = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
        columns = jnp.where(jnp.arange(n) >= t, times(unroot[..., None], lower), 0)
        white = work[..., t] @ unroot.T if inverse else rows[:, t]
        work = work + times((-white if inverse else white)[..., None], columns)
        rotated = _rotate(upper, delayed(lower), jnp.minimum(t + 1, n - 1), variance)
        return (*rotated, work), white

    work = rows.swapaxes(1, 2) if inverse else jnp.zeros_like(rows.swapaxes(1, 2))
    (_, _, _, work), white = lax.scan(step, (acf, acf, acf[..., 0], work), jnp.arange(n))
    return white.swapaxes(0, 1) if inverse else work.swapaxes(1, 2)
