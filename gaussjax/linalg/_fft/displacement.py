"""Entries of B = L(g[0]) L(g[0])' - L(g[1]) L(g[1])', where L(v) is triangular Toeplitz.

Along a diagonal, B[i, j] = B[i-1, j-1] + g[0, i] g[0, j] - g[1, i] g[1, j].
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gaussjax._core.module import AnyArray
from gaussjax.linalg._fft.fourier import Convolver

# One column by FFT costs about as much as the matrix products that it saves for this many.
_INDICES_PER_ANCHOR = 24
_POINTS_AT_ONCE = 2**20


def displaced_diagonal(generators: Float[Array, "2 n"]) -> Float[Array, " n"]:
    return jnp.cumsum(generators[0] ** 2 - generators[1] ** 2)


def displaced_submatrix(
    generators: Float[Array, "2 n"], index: Int[AnyArray, " m"]
) -> Float[Array, "m m"]:
    """B at the given rows and columns, without a solve for each.

    A few evenly spaced anchor columns come from FFTs. Every wanted entry lies a short walk down a
    diagonal from one of them, and all the walks together are one matrix product.
    """
    n, m = generators.shape[1], index.shape[0]
    anchors = math.ceil(m / _INDICES_PER_ANCHOR)
    batches = math.ceil(anchors / max(_POINTS_AT_ONCE // n, 1))
    batch = math.ceil(anchors / batches)
    spacing = math.ceil(n / (batch * batches))
    anchor, walk = jnp.divmod(index, spacing)

    # window(end, length) is g[end], g[end - 1], ..., with zeros outside g.
    backwards = jnp.pad(generators[:, ::-1], ((0, 0), (0, n)))

    def window(end: Array, length: int) -> Array:
        return lax.dynamic_slice_in_dim(backwards, n - 1 - end, length, axis=1)

    convolver = Convolver(n)
    spectra = convolver.spectrum(generators)
    row = index[:, None] - walk[None]

    def add_anchors(total: Array, first: Array) -> tuple[Array, None]:
        ends = (first + jnp.arange(batch)) * spacing
        products = spectra[None] * convolver.spectrum(jax.vmap(lambda end: window(end, n))(ends))
        columns = convolver.unfold(convolver.backward(products[:, 0] - products[:, 1]))
        wanted = (row >= 0) & ((anchor >= first) & (anchor < first + batch))[None]
        entries = columns[jnp.clip(anchor - first, 0, batch - 1), jnp.maximum(row, 0)]
        return total + jnp.where(wanted, entries, 0), None

    windows = jax.vmap(lambda end: window(end, spacing))(index)
    is_walked = jnp.arange(spacing)[None, None] < walk[:, None, None]
    signed = jnp.where(is_walked, windows * jnp.array([[[1], [-1]]]), 0)
    walks = windows.reshape(m, -1) @ signed.reshape(m, -1).T
    step = jax.checkpoint(add_anchors, prevent_cse=False)
    return lax.scan(step, walks, batch * jnp.arange(batches))[0]
