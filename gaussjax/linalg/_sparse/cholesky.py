"""The sparse Cholesky factorisation, with derivative rules that skip it where they can."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gaussjax._core.checks import as_sample_shape, check_key, is_concrete
from gaussjax._core.module import AnyArray
from gaussjax._core.programs import compiled
from gaussjax._core.rules import with_rule_kept
from gaussjax.linalg._factor import Factor
from gaussjax.linalg._indexing import narrow, sum_into, take
from gaussjax.linalg._operator import Operator, require_positive_definite
from gaussjax.linalg._sparse import frontal as _frontal
from gaussjax.linalg._sparse.frontal import Panels
from gaussjax.linalg._sparse.matrix import Matrix, SparseMatrix
from gaussjax.linalg._sparse.pattern import Indices, Pattern
from gaussjax.linalg._sparse.symbolic import Elimination, analyse

_PROBES = 4


class SparseFactor(Factor):
    """The factor of a lower triangle. An invalid one gives finite results that mean nothing.

    Its passes gather whole nodes, so inside they work on columns. A caller that has columns too
    writes `solve(columns.T).T`, and XLA cancels both pairs of transposes.
    """

    elimination: Elimination
    values: Float[Array, " entries"]
    # Without derivatives.
    matrix_diagonal: Float[Array, " n"]
    panels: Panels

    def __init__(self, elimination: Elimination, values: Float[Array, " entries"]):
        frozen = lax.stop_gradient(values)
        panels = _factorise(elimination, frozen)
        pivots = _frontal.inverse_pivots(elimination, panels)
        on_diagonal = jnp.where(elimination.rows == elimination.columns, frozen, 0)
        self.matrix_diagonal = diagonal = sum_into(on_diagonal, elimination.rows, len(pivots))
        # A pivot at rounding level is a singular matrix that happened to get through.
        self.valid = jnp.all(4 * jnp.finfo(values.dtype).eps * diagonal * pivots**2 < 1)
        self.panels = tuple(jnp.where(self.valid, panel, 0) for panel in panels)
        self.elimination, self.values = elimination, values

    @property
    def size(self) -> int:
        return len(self.elimination.node_places)

    @property  # type: ignore[misc]
    def logdet(self) -> Float[Array, ""]:  # type: ignore[override]
        return _logdet(self.values, self.elimination, self.panels)

    def selected_inverse(self) -> Float[Array, " entries"]:
        return _inverse(self.values, self.elimination, self.panels)

    def multiply(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return self._multiply_columns(rows.T).T

    def _multiply_columns(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        rows, others = self.elimination.rows, self.elimination.columns
        half = (self.values * _multiplicity(self.elimination) / 2)[:, None]
        below = sum_into(half * take(columns, others), rows, self.size)
        return below + sum_into(half * take(columns, rows), others, self.size)

    def solve(self, rows: Array) -> Array:
        def divide(_: Callable, columns: Array) -> Array:
            return _solve(self.elimination, self.panels, columns)

        columns = rows.T.astype(self.values.dtype)
        return lax.custom_linear_solve(self._multiply_columns, columns, divide, symmetric=True).T

    def inverse_trace(self, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """Hutchinson's (1989) rough estimate of tr(Σ⁻¹ diag(weights)). It has no derivative."""
        probes = _signs(self.size * _PROBES).reshape(-1, _PROBES).astype(weights.dtype)
        blocks = _frontal.by_front(self.elimination, jnp.sqrt(weights)[:, None] * probes)
        halves = _frontal.forward(self.elimination, self.panels, blocks)
        return jnp.stack([jnp.sum(half**2) for half in halves]).sum() / _PROBES

    def colour(self, white: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Turns white noise into draws whose precision is the matrix."""
        return _colour(self.values, white.T, self.elimination, self.panels).T


def _signs(count: int) -> Array:
    """As if random, by a hash that compiles far sooner than JAX's generator."""
    bits = lax.iota(jnp.uint32, count)
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B), (16, 0x9E3779B1)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return jnp.where(bits >> 31, 1, -1)


def _multiplicity(elimination: Elimination) -> Array:
    return jnp.where(elimination.rows == elimination.columns, 1, 2)


_factorise = compiled(_frontal.factorise)
_selected_inverse = compiled(_frontal.selected_inverse)


@compiled
def _solve(elimination: Elimination, panels: Panels, columns: Array) -> Array:
    halfway = _frontal.forward(elimination, panels, _frontal.by_front(elimination, columns))
    return _frontal.backward(elimination, panels, halfway)


@jax.custom_jvp
def _logdet(values: Array, elimination: Elimination, panels: Panels) -> Array:
    pivots = _frontal.inverse_pivots(elimination, panels)
    return -2 * jnp.sum(jnp.log(jnp.where(pivots > 0, pivots, 1)))


@_logdet.defjvp
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slopes = with_rule_kept(_inverse, *primals) * _multiplicity(primals[1])
    return with_rule_kept(_logdet, *primals), jnp.sum(slopes * tangents[0])


@jax.custom_jvp
def _inverse(values: Array, elimination: Elimination, panels: Panels) -> Array:
    return _selected_inverse(elimination, panels)


@_inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def afresh(values: Array) -> Array:
        return _selected_inverse(primals[1], _factorise(primals[1], values))

    return jax.jvp(afresh, primals[:1], tangents[:1])


@jax.custom_jvp
def _colour(values: Array, white: Array, elimination: Elimination, panels: Panels) -> Array:
    return _frontal.backward(elimination, panels, _frontal.by_front(elimination, white))


@_colour.defjvp
def _colour_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def afresh(values: Array, white: Array) -> Array:
        return _colour.fun(values, white, primals[2], _factorise(primals[2], values))

    return jax.jvp(afresh, primals[:2], tangents[:2])


@functools.lru_cache(maxsize=16)
def _lower_half(pattern: Pattern) -> tuple[Pattern, Indices, np.ndarray]:
    """The lower triangle, the place there of each entry or its mirror image, and its share."""
    rows, columns = pattern.rows, pattern.columns
    lower, places = Pattern.of(np.maximum(rows, columns), np.minimum(rows, columns), pattern.shape)
    # What is cached has 32 bits, so that it is the same with and without float64.
    return lower, narrow(places), np.where(rows == columns, 1, 0.5).astype(np.float32)


def factorise(matrix: SparseMatrix) -> SparseFactor:
    """The factor of a matrix's symmetric part."""
    lower, places, share = _lower_half(matrix._pattern)
    return _factor_of(analyse(lower), matrix.values * share, places)


@compiled
def _factor_of(elimination: Elimination, shares: Array, places: Array) -> SparseFactor:
    # XLA would otherwise expand constant indices at compile time.
    elimination, places = lax.optimization_barrier((elimination, places))
    return SparseFactor(elimination, sum_into(shares, places, len(elimination.rows)))


_logdet_of = compiled(lambda factor: factor.logdet)


class SparseCholesky(Operator):
    """A sparse symmetric positive definite matrix, factorised.

    The pattern is analysed on the host, once. Everything else works under `jit` and `vmap`, with
    derivatives of any order.

    Args:
        matrix: a `SparseMatrix` or a SciPy sparse matrix, with both triangles.

    Example:
        linalg.SparseCholesky(mesh.mass() + mesh.stiffness()).logdet()
    """

    _pattern: Pattern = eqx.field(static=True)
    _cholesky: SparseFactor

    def __init__(self, matrix: Matrix):
        matrix = SparseMatrix.of(matrix)
        if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise ValueError(f"The matrix must be square and not empty, but is {matrix.shape}.")
        if is_concrete(matrix):
            _check_symmetric(matrix)
        self._pattern, self._cholesky = matrix._pattern, factorise(matrix)

    @property
    def size(self) -> int:
        return self._pattern.shape[0]

    def logdet(self) -> Float[Array, ""]:
        return self._checked(_logdet_of(self._cholesky))

    def selected_inverse(self) -> SparseMatrix:
        """The entries of the inverse where the matrix has entries, such as the diagonal.

        Returns:
            A `SparseMatrix` of the same pattern.

        Example:
            linalg.SparseCholesky(mesh.mass() + mesh.stiffness()).selected_inverse()
        """
        return self._whole(self._checked(self._cholesky.selected_inverse()))

    def sample_precision(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "... n"]:
        """Exact zero-mean Gaussian draws whose covariance is the inverse of this matrix.

        Args:
            key: a JAX random key.
            sample_shape: how many draws, as a shape.

        Returns:
            Shape `sample_shape + (n,)`.

        Example:
            linalg.SparseCholesky(mesh.mass() + mesh.stiffness()).sample_precision(key)
        """
        check_key(key)
        shape = as_sample_shape(sample_shape)
        return self._checked(self._draws(key, math.prod(shape))).reshape(*shape, self.size)

    def to_dense(self) -> Float[Array, "n n"]:
        return self._whole(self._cholesky.values).to_dense()

    def _whole(self, lower: Array) -> SparseMatrix:
        return SparseMatrix(self._pattern, take(lower, _lower_half(self._pattern)[1]))

    def _checked(self, result: Array) -> Array:
        return require_positive_definite(self._cholesky.valid, result)

    def _draws(self, key: PRNGKeyArray, count: int) -> Float[Array, "count n"]:
        white = jax.random.normal(key, (self.size, max(count, 1)), self._cholesky.values.dtype)
        return compiled(SparseFactor.colour)(self._cholesky, white.T)[:count]

    def _multiply_rows(self, rows: AnyArray) -> Array:
        return compiled(SparseFactor.multiply)(self._cholesky, rows)

    def _factor(self) -> SparseFactor:
        return self._cholesky

    def _sample_rows(self, key: PRNGKeyArray, count: int) -> Array:
        return self._checked(self._multiply_rows(self._draws(key, count)))


def _check_symmetric(matrix: SparseMatrix) -> None:
    known = matrix.to_scipy()
    gaps = abs(known - known.T).tocoo()
    if gaps.nnz and gaps.data.max() > 1e3 * np.finfo(known.dtype).eps * np.abs(known.data).max():
        row, column = (int(index[gaps.data.argmax()]) for index in gaps.coords)
        raise ValueError(
            f"The matrix must be symmetric, but entry [{row}, {column}] is {known[row, column]:g} "
            f"and [{column}, {row}] is {known[column, row]:g}. Pass both triangles."
        )
