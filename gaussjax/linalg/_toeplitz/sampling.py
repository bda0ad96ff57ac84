"""Exact draws of a stationary series, by circulant embedding.

This is the Davies-Harte method (Davies and Harte 1987). The embedding is enlarged until it is
valid as in Wood and Chan (1994), and has blocks as in Chan and Wood (1999).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from gaussjax._core.checks import is_concrete, outside_jit
from gaussjax._core.programs import compiled
from gaussjax.linalg._fallback import with_fallback
from gaussjax.linalg._fft.embedding import clipped_sqrt, draw_pairs, only_rounding_is_negative
from gaussjax.linalg._fft.fourier import Folding
from gaussjax.linalg._toeplitz.block_schur import block_sweep
from gaussjax.linalg._toeplitz.cholesky import colour

_LARGEST_EMBEDDING = 2**25


def sample_acf(key: PRNGKeyArray, acf: Float[Array, " n"], count: int) -> Float[Array, "count n"]:
    """Draws when no lag beyond the last is known. They are NaN if `acf` is not a covariance."""
    # Holding the last value keeps a convex decay convex, and such an embedding is valid.
    return sample_series(key, lambda lags: _extend(acf, lags), acf.shape[0], count, enlarge=False)


@compiled
def _extend(acf: Array, lags: Array) -> Array:
    return acf[jnp.minimum(lags, acf.shape[0] - 1)]


def sample_series(
    key: PRNGKeyArray,
    autocovariance: Callable[[np.ndarray], Array],
    n: int,
    count: int,
    *,
    enlarge: bool = True,
) -> Float[Array, "count n *p"]:
    """Draws of n points, given the autocovariance as a function of whole lags.

    If that function gives p x p blocks, the draws have shape (count, n, p).

    The embedding doubles until it is valid, which needs values that are not traced. If none is
    valid, or the O(N²) Cholesky factor would be cheaper, that factor colours white noise instead.
    """
    folding = Folding.at_least(max(2 * n - 2, 2), even=True)
    lags = np.arange(folding.size // 2 + 1)
    limit = min(n * n // 32, _LARGEST_EMBEDDING) if enlarge else 0
    with outside_jit():
        pieces = [autocovariance(lags)]
        roots, valid = _embed(pieces, folding)
        while is_concrete(valid) and not valid and 2 * folding.size <= limit:
            folding = Folding.at_least(2 * folding.size, even=True)
            # Pieces of one length share one compiled kernel.
            while len(pieces) * len(lags) <= folding.size // 2:
                pieces.append(autocovariance(lags + len(pieces) * len(lags)))
            roots, valid = _embed(pieces, folding)
    if not is_concrete(valid):
        slowly = jax.checkpoint(lambda: _draw_slowly(key, pieces[0], n, count))
        return with_fallback(valid, _draw(key, roots, folding, n, count), slowly)
    return _draw(key, roots, folding, n, count) if valid else _draw_slowly(key, pieces[0], n, count)


@compiled
def _embed(pieces: list[Array], folding: Folding) -> tuple[Array, Bool[Array, ""]]:
    """Square roots of the embedding's spectrum, and whether they are exact."""
    acf, position = jnp.concatenate(pieces), folding.positions()
    column = acf[jnp.minimum(position, folding.size - position)]
    if acf.ndim == 1:
        eigenvalues = folding.fft(column).real
        return clipped_sqrt(eigenvalues / folding.size), only_rounding_is_negative(eigenvalues)

    scale = jnp.sqrt(jnp.diagonal(acf[0]))
    column = jnp.moveaxis(column / jnp.outer(scale, scale)[None, None], (0, 1), (2, 3))
    column = jnp.where(2 * position > folding.size, column.swapaxes(0, 1), column)
    # Both factorisations take the Hermitian part, which settles the block at half the size.
    spectrum = jnp.moveaxis(folding.fft(column), (0, 1), (2, 3)) / folding.size

    def by_eigenvalues() -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(spectrum)
        return vectors * clipped_sqrt(values)[..., None, :], only_rounding_is_negative(values)

    lower = jnp.linalg.cholesky(spectrum)
    definite = jnp.isfinite(lower).all()
    roots, valid = with_fallback(definite, (lower, definite), by_eigenvalues)
    return jnp.moveaxis(scale[None, None, :, None] * roots, (2, 3), (0, 1)), valid


@compiled
def _draw(key: PRNGKeyArray, roots: Array, folding: Folding, n: int, count: int) -> Array:
    def transform(noise: Array) -> Array:
        if roots.ndim == 2:
            return folding.unfold(folding.fft(roots[None] * noise), n)
        mixed = jnp.sum(roots[None] * noise[:, None], axis=2)
        return folding.unfold(folding.fft(mixed), n).swapaxes(1, 2)

    return draw_pairs(key, count, roots if roots.ndim == 2 else roots[0], transform)


@compiled
def _draw_slowly(key: PRNGKeyArray, acf: Array, n: int, count: int) -> Array:
    acf = acf[:n]
    noise = jax.random.normal(key, (count, *acf.shape[:2]), acf.dtype)
    if acf.ndim == 3:
        return block_sweep(jnp.moveaxis(acf, 0, -1), noise, inverse=False)
    # Rounding leaves a singular matrix with eigenvalues just below zero, which stop the recursion.
    rounding = 64 * jnp.finfo(acf.dtype).eps * jnp.sum(jnp.abs(acf))
    definite = jnp.isfinite(colour(lax.stop_gradient(acf), jnp.ones((1, n), acf.dtype))).all()
    return colour(acf.at[0].add(jnp.where(definite, 0, rounding)), noise)
