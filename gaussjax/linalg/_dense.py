"""Dense Cholesky factorisation, with derivative rules that skip the factorisation."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from gaussjax._core.rules import with_rule_kept
from gaussjax.linalg._fallback import with_fallback
from gaussjax.linalg._fft.embedding import clipped_sqrt
from gaussjax.linalg._lapack import cholesky, solve_rows
from gaussjax.linalg._precision import Precision


def is_rounding(pivots: Array, diagonal: Array) -> Array:
    """A pivot at rounding level is a singular matrix that happened to get through."""
    return pivots <= 4 * jnp.finfo(pivots.dtype).eps * diagonal


def _is_regular(matrix: Array, lower: Array) -> Array:
    pivots = jnp.diagonal(lower) ** 2
    return ~jnp.any(jnp.isnan(pivots) | is_rounding(pivots, jnp.diagonal(matrix)))


class DenseFactor(Precision):
    """The inverse of a symmetric matrix. An invalid one is replaced by the identity."""

    matrix: Float[Array, "n n"]
    lower: Float[Array, "n n"]

    def __init__(self, matrix: Float[Array, "n n"]):
        frozen = lax.stop_gradient(matrix)
        lower = cholesky(frozen)
        self.valid = _is_regular(frozen, lower)
        self.matrix = matrix
        self.lower = jnp.where(self.valid, lower, jnp.eye(len(matrix), dtype=matrix.dtype))
        self.logdet = _logdet(matrix, self.lower)

    @property
    def size(self) -> int:
        return len(self.matrix)

    def solve(self, rows: Array) -> Array:
        return lax.custom_linear_solve(
            lambda x: x @ self.matrix,
            rows.astype(self.matrix.dtype),
            lambda _, b: solve_rows(self.lower, b),
            symmetric=True,
        )

    def quadratic(self, rows: Array) -> Array:
        return jnp.sum(rows * self.solve(rows), axis=1)


@jax.custom_jvp
def _logdet(matrix: Array, lower: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


@_logdet.defjvp
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = with_rule_kept(_inverse, *primals)
    return with_rule_kept(_logdet, *primals), jnp.sum(inverse * tangents[0])


@jax.custom_jvp
def _inverse(matrix: Array, lower: Array) -> Array:
    return solve_rows(lower, jnp.eye(len(lower), dtype=lower.dtype))


@_inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = with_rule_kept(_inverse, *primals)
    return inverse, -inverse @ tangents[0] @ inverse


def whiten_dense(matrix: Float[Array, "n n"], rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    lower = jnp.linalg.cholesky(matrix)
    white = solve_triangular(lower, rows.T, lower=True).T
    return jnp.where(_is_regular(matrix, lower), white, jnp.nan)


def square_root(matrix: Float[Array, "n n"], *, trusted: bool = False) -> Float[Array, "n n"]:
    """R with R R' = matrix, which may be singular.

    It is NaN if an eigenvalue is negative beyond rounding error, unless the matrix is `trusted`.
    """
    # Points without variance, such as a path at time 0, would stop Cholesky's method.
    silent = jnp.all(matrix == 0, axis=1)
    scale = jnp.max(jnp.diagonal(matrix))
    padded = matrix + jnp.diag(jnp.where(silent, jnp.where(scale > 0, scale, 1), 0))
    definite = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(padded))).all()

    def by_eigenvalues() -> Array:
        values, vectors = jnp.linalg.eigh(padded)
        rounding = 64 * jnp.finfo(matrix.dtype).eps * values[-1]
        return jnp.where(
            trusted | (values[0] >= -rounding), vectors * clipped_sqrt(values)[None], jnp.nan
        )

    lower = jnp.linalg.cholesky(
        jnp.where(definite, padded, jnp.eye(len(matrix), dtype=matrix.dtype))
    )
    return jnp.where(silent[:, None], 0, with_fallback(definite, lower, by_eigenvalues))
