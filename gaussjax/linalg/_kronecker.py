"""The inverse of a Kronecker product plus a multiple of the identity.

Eigenvectors have no derivative where eigenvalues coincide, as they do on symmetric layouts. So the
eigenvectors are frozen. In their basis a factor is a diagonal, which carries the first derivatives,
plus an off-diagonal part that is zero in value and enters the log-determinant at second order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gaussjax._core.rules import with_rule_kept
from gaussjax.linalg._factor import Factor
from gaussjax.linalg._fft.fourier import Convolver
from gaussjax.linalg._indexing import product
from gaussjax.linalg._lapack import eigh
from gaussjax.linalg._toeplitz.factor import ToeplitzFactor, factorise

# The weights of the off-diagonal part, as a function of the other arguments.
Weigh: TypeAlias = Callable[..., Array]


def multiply_axes(matrices: Sequence[Array | None], tensor: Array) -> Array:
    """Apply each matrix along its own axis, among the last axes of `tensor`."""
    for axis, matrix in enumerate(matrices, start=tensor.ndim - len(matrices)):
        if matrix is not None:
            tensor = jnp.moveaxis(jnp.tensordot(tensor, matrix, (axis, 1)), -1, axis)
    return tensor


def _outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: product(a[..., None], b), vectors)


def _eigenbasis(matrix: Array) -> tuple[Array, Array, Array]:
    """Frozen eigenvectors, differentiable eigenvalues, and whether the matrix is non-singular."""
    values, vectors = eigh(lax.stop_gradient(matrix))
    regular = values[0] > 4 * jnp.finfo(matrix.dtype).eps * values[-1]
    return vectors, _diagonal_in_basis(matrix, vectors, values), regular


@jax.custom_jvp
def _diagonal_in_basis(matrix: Array, vectors: Array, values: Array) -> Array:
    return values


@_diagonal_in_basis.defjvp
def _diagonal_in_basis_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = jnp.sum(primals[1] * (tangents[0] @ primals[1]), axis=0)
    return with_rule_kept(_diagonal_in_basis, *primals), change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _off_diagonal_term(weigh: Weigh, matrix: Array, vectors: Array, rest: tuple) -> Array:
    """-sum(W O²) / 2, for the off-diagonal part O and W = weigh(*rest). Its value is zero."""
    return jnp.zeros((), matrix.dtype)


@_off_diagonal_term.defjvp
def _off_diagonal_term_jvp(weigh: Weigh, primals: tuple, tangents: tuple) -> tuple:
    value = with_rule_kept(functools.partial(_off_diagonal_term, weigh), *primals)
    slope = with_rule_kept(functools.partial(_off_diagonal_slope, weigh), *primals)
    return value, jnp.sum(slope * tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _off_diagonal_slope(weigh: Weigh, matrix: Array, vectors: Array, rest: tuple) -> Array:
    return jnp.zeros_like(matrix)


@_off_diagonal_slope.defjvp
def _off_diagonal_slope_jvp(weigh: Weigh, primals: tuple, tangents: tuple) -> tuple:
    matrix, vectors, rest = _last_order(primals)
    weights = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, weigh(*rest))
    rotated = vectors.T @ tangents[0] @ vectors
    return jnp.zeros_like(matrix), -vectors @ (weights * rotated) @ vectors.T


@jax.custom_jvp
def _last_order(values: tuple) -> tuple:
    return values


@_last_order.defjvp
def _last_order_jvp(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        'The Kronecker solver has two derivatives. For more, use solver="dense".'
    )


class KroneckerFactor(Factor):
    """The inverse of kron(*matrices) + variance I, by one eigendecomposition for each factor."""

    logdet: Float[Array, ""]
    matrices: list[Array]
    variance: Float[Array, ""]
    vectors: list[Array]
    spectrum: Array

    def __init__(self, matrices: Sequence[Array], variance: Float[Array, ""]):
        vectors, values, regular = zip(*map(_eigenbasis, matrices), strict=True)
        spectrum = _outer(values) + variance
        self.valid = jnp.all(spectrum > 0) & ((variance > 0) | jnp.all(jnp.array(regular)))
        spectrum = jnp.where(self.valid, spectrum, 1)
        self.matrices, self.variance, self.vectors = list(matrices), variance, list(vectors)
        self.spectrum = lax.stop_gradient(spectrum)
        weighs = [functools.partial(_axis_weights, axis) for axis in range(len(matrices))]
        axes = zip(weighs, matrices, vectors, strict=True)
        rest = sum(_off_diagonal_term(*axis, (values, spectrum)) for axis in axes)
        self.logdet = jnp.log(spectrum).sum() + rest

    @property
    def size(self) -> int:
        return self.spectrum.size

    def solve(self, rows: Array) -> Array:
        def divide(_: Callable, tensor: Array) -> Array:
            rotated = multiply_axes([vectors.T for vectors in self.vectors], tensor)
            return multiply_axes(self.vectors, rotated / self.spectrum[None])

        def multiply(tensor: Array) -> Array:
            return multiply_axes(self.matrices, tensor) + self.variance * tensor

        tensor = rows.reshape(-1, *self.spectrum.shape).astype(self.spectrum.dtype)
        return lax.custom_linear_solve(multiply, tensor, divide, symmetric=True).reshape(rows.shape)


def _axis_weights(axis: int, values: Sequence[Array], spectrum: Array) -> Array:
    others = _outer([jnp.ones_like(v) if k == axis else v for k, v in enumerate(values)])
    ratios = jnp.moveaxis(others / spectrum, axis, 0).reshape(len(values[axis]), -1)
    return ratios @ ratios.T


class KroneckerToeplitzFactor(Factor):
    """The inverse of kron(matrix, T) + variance I, for a long Toeplitz matrix T.

    In the eigenbasis of `matrix` it is one Toeplitz matrix for each eigenvalue.
    """

    logdet: Float[Array, ""]
    matrix: Float[Array, "s s"]
    acf: Float[Array, " t"]
    variance: Float[Array, ""]
    vectors: Float[Array, "s s"]
    blocks: ToeplitzFactor

    def __init__(self, matrix: Float[Array, "s s"], acf: Float[Array, " t"], variance: Array):
        self.matrix, self.acf, self.variance = matrix, acf, variance
        self.vectors, values, regular = _eigenbasis(matrix)
        blocks = lax.map(lambda value: _block(value, acf, variance), values)
        self.blocks = lax.stop_gradient(blocks)
        self.valid = jnp.all(blocks.valid) & ((variance > 0) | regular)
        rest = _off_diagonal_term(_block_weights, matrix, self.vectors, (values, acf, variance))
        self.logdet = blocks.logdet.sum() + rest

    @property
    def size(self) -> int:
        return len(self.matrix) * len(self.acf)

    def solve(self, rows: Array) -> Array:
        convolver = Convolver(len(self.acf))

        def divide(_: Callable, tensor: Array) -> Array:
            solved = jax.vmap(ToeplitzFactor.solve, (0, 1), 1)(self.blocks, self.vectors.T @ tensor)
            return self.vectors @ solved

        def multiply(tensor: Array) -> Array:
            in_time = convolver.multiply(convolver.eigenvalues(self.acf), tensor)
            return self.matrix @ in_time + self.variance * tensor

        tensor = rows.reshape(-1, len(self.matrix), len(self.acf)).astype(self.acf.dtype)
        return lax.custom_linear_solve(multiply, tensor, divide, symmetric=True).reshape(rows.shape)


def _block(value: Array, acf: Array, variance: Array) -> ToeplitzFactor:
    return factorise((value * acf).at[0].add(variance))


def _block_weights(values: Array, acf: Array, variance: Array) -> Array:
    """tr(A⁻¹ T B⁻¹ T) for each pair of blocks: a divided difference of tr(A⁻¹ T)."""

    def with_slope(function: Callable[[Array], Array], value: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (value,), (jnp.ones_like(value),))

    def trace(value: Array) -> Array:
        return with_slope(lambda v: _block(v, acf, variance).logdet, value)[1]

    traces, slopes = lax.map(functools.partial(with_slope, trace), values)
    rise = traces[:, None] - traces[None]
    close = jnp.abs(rise) <= 1e-4 * traces[None]
    run = jnp.where(close, 1, values[None] - values[:, None])
    return jnp.where(close, jnp.sqrt(jnp.outer(slopes, slopes)), rise / run)
