"""The inverse of a block Toeplitz matrix, in O(N log² N) time and O(N) memory.

The first and last block rows determine the inverse (Gohberg and Heinig 1974), as the first column
does in `factor.py`, and the derivative rule has the same form. Vectors hold the p components of one
time next to each other.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gaussjax._core.rules import with_rule_kept
from gaussjax.linalg._factor import Factor
from gaussjax.linalg._fft.fourier import Convolver
from gaussjax.linalg._toeplitz.block_schur import block_schur, delayed, small_inverse, times


class BlockFactor(Factor):
    """Block (i, j) of the matrix is acf[j - i], and acf[-k] is the transpose of acf[k]."""

    logdet: Float[Array, ""]
    edges: Float[Array, "2 p p n"]
    # If it is padded, the number of blocks along the matrix.
    used: Int[Array, ""] | None

    def __init__(self, acf: Float[Array, "n p p"], used: Int[Array, ""] | None = None):
        self.edges, self.logdet, self.valid = _factorise(jnp.moveaxis(acf, 0, -1), used)
        self.used = used

    @property
    def size(self) -> int:
        return self.edges.shape[-1] * self.edges.shape[-2]

    def solve(self, rows: Array) -> Array:
        series = rows.reshape(len(rows), -1, self.edges.shape[-2]).swapaxes(1, 2)
        return (
            _solve(Convolver(series.shape[-1], self.used), self.edges, series)
            .swapaxes(1, 2)
            .reshape(rows.shape)
        )


def _generators(
    edges: Array, n: int | Array
) -> tuple[Float[Array, "terms p n"], Float[Array, "terms p n"]]:
    """g and h such that T⁻¹ is the sum over c of L(g[c]) L(h[c])'."""
    first, last = edges
    shifted = delayed(last)
    weights = small_inverse(first[..., 0])[0], -small_inverse(last[..., n - 1])[0]
    weighted = [times(w[..., None], g) for w, g in zip(weights, (first, shifted), strict=True)]
    return jnp.concatenate([first, shifted]), jnp.concatenate(weighted)


def _solve(
    convolver: Convolver, edges: Array, series: Float[Array, "k p n"]
) -> Float[Array, "k p n"]:
    g, h = map(convolver.spectrum, _generators(edges, convolver.length))
    halves = convolver.backward(times(convolver.spectrum(series), h.conj().swapaxes(0, 1)))
    return convolver.unfold(convolver.backward(times(convolver.forward(halves), g)))


def _multiply(
    convolver: Convolver, acf: Array, series: Float[Array, "k p n"]
) -> Float[Array, "k p n"]:
    spectrum = convolver.spectrum(acf)
    symbol = spectrum + spectrum.conj().swapaxes(0, 1) - acf[..., 0, None, None]
    return convolver.unfold(convolver.backward(times(convolver.spectrum(series), symbol)))


@jax.custom_jvp
def _factorise(acf: Float[Array, "p p n"], used: Array | None) -> tuple[Array, Array, Array]:
    p, _, room = acf.shape
    n = room if used is None else used
    # Components in very different units would swamp each other in the FFTs.
    scale = jnp.sqrt(jnp.diagonal(acf[..., 0]))
    units = jnp.outer(scale, scale)[..., None]
    edges, logdet = block_schur(acf / units, n)
    logdet = logdet + 2 * n * jnp.log(scale).sum()
    valid = jnp.isfinite(logdet)
    ends = jax.nn.one_hot(jnp.array([0, n - 1])[:, None, None], room, dtype=acf.dtype)
    identity = jnp.eye(p, dtype=acf.dtype)[None, ..., None] * ends
    return jnp.where(valid, edges / units[None], identity), jnp.where(valid, logdet, 0), valid


@_factorise.defjvp
def _factorise_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    edges, logdet, valid = with_rule_kept(_factorise, *primals)
    p, _, room = (change := tangents[0]).shape
    convolver = Convolver(room, primals[1])
    moved = _multiply(convolver, change, edges.reshape(2 * p, p, room))
    edges_change = -_solve(convolver, edges, moved).reshape(edges.shape)
    # Block diagonal l of T⁻¹ sums to the sum over c and i of (n - i - l) g[c, i] h[c, i + l]'.
    g, h = _generators(edges, convolver.length)
    ramped = convolver.spectrum(
        h * (convolver.length - jnp.arange(room, dtype=h.dtype))[None, None]
    )
    products = times(convolver.spectrum(g).conj().swapaxes(0, 1), ramped)
    sums = convolver.unfold(convolver.backward(products))
    logdet_change = jnp.sum(sums * change * jnp.where(jnp.arange(room) == 0, 1, 2)[None, None])
    return (edges, logdet, valid), (edges_change, logdet_change, np.zeros((), jax.dtypes.float0))
