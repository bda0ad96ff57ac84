"""Dense Cholesky factorisation, with derivative rules that skip the factorisation."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from gaussjax._core.module import AnyArray
from gaussjax._core.rules import with_rule_kept
from gaussjax.linalg._factor import Factor, Masked
from gaussjax.linalg._fallback import with_fallback
from gaussjax.linalg._fft.embedding import clipped_sqrt
from gaussjax.linalg._lapack import cholesky, solve_rows


def is_rounding(pivots: Array, diagonal: Array) -> Array:
    """A pivot at rounding level is a singular matrix that happened to get through."""
    return pivots <= 4 * jnp.finfo(pivots.dtype).eps * diagonal


def _is_regular(lower: Array) -> Array:
    """It does without the matrix, which can then be factorised in place."""
    pivots = jnp.diagonal(lower) ** 2
    return ~jnp.any(jnp.isnan(pivots) | is_rounding(pivots, jnp.sum(lower**2, axis=1)))


class DenseFactor(Factor):
    """A Cholesky factor. An invalid matrix is replaced by the identity."""

    logdet: Float[Array, ""]
    matrix: Float[Array, "n n"]
    lower: Float[Array, "n n"]

    def __init__(self, matrix: Float[Array, "n n"]):
        frozen = lax.stop_gradient(matrix)
        # The transpose is already in LAPACK's order.
        lower = cholesky(frozen.T)
        self.valid = _is_regular(lower)
        self.matrix = matrix
        self.lower = jnp.where(self.valid, lower, jnp.eye(len(matrix), dtype=matrix.dtype))
        self.logdet = _logdet(matrix, self.lower)

    @property
    def size(self) -> int:
        return len(self.matrix)

    def solve(self, rows: Array) -> Array:
        rows, lower = rows.astype(self.matrix.dtype), self.lower
        return lax.custom_linear_solve(
            lambda x: x @ self.matrix, rows, lambda _, b: solve_rows(lower, b), symmetric=True
        )

    quadratic = Factor.quadratic_by_solve


def with_unit_padding(matrix: Float[Array, "n n"], real: Bool[AnyArray, " n"] | None) -> Array:
    """The entries that are not real become independent, with variance 1."""
    if real is None:
        return matrix
    return jnp.where(real[:, None] & real[None], matrix, jnp.eye(len(real), dtype=matrix.dtype))


def padded_factor(matrix: Float[Array, "n n"], real: Bool[AnyArray, " n"] | None) -> Factor:
    return masked(DenseFactor(with_unit_padding(matrix, real)), real)


def masked(factor: Factor, real: Bool[AnyArray, " n"] | None) -> Factor:
    return factor if real is None else Masked(factor, real)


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


def inverse_from(lower: Float[Array, "n n"], halvings: int = 2) -> Float[Array, "n n"]:
    """(L L')⁻¹, by blocks, which skips most of the products with zeros."""

    def inverted(lower: Array, halvings: int) -> tuple[Array, Array]:
        if not halvings or (half := len(lower) // 2) < 256:
            root = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
            return root, root.T @ root
        (a, of_a), (c, of_c) = (
            inverted(own, halvings - 1) for own in (lower[:half, :half], lower[half:, half:])
        )
        b = -c @ (lower[half:, :half] @ a)
        cross = c.T @ b
        return jnp.block([[a, 0 * b.T], [b, c]]), jnp.block(
            [[of_a + b.T @ b, cross.T], [cross, of_c]]
        )

    return inverted(lower, halvings)[1]


def whiten_dense(matrix: Float[Array, "n n"], rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    lower = jnp.linalg.cholesky(matrix)
    white = solve_triangular(lower, rows.T, lower=True).T
    return jnp.where(_is_regular(lower), white, jnp.nan)


def square_root(matrix: Float[Array, "n n"], *, trusted: bool = False) -> Float[Array, "n n"]:
    """R with R R' = matrix, which may be singular.

    It is NaN if an eigenvalue is negative beyond rounding error, unless the matrix is `trusted`.
    """
    # Points without variance, such as fBm at time 0, would stop Cholesky's method.
    silent = jnp.all(matrix == 0, axis=1)
    scale = jnp.max(jnp.diagonal(matrix))
    padded = matrix + jnp.diag(jnp.where(silent, jnp.where(scale > 0, scale, 1), 0))
    definite = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(padded))).all()

    def by_eigenvalues() -> Array:
        values, vectors = jnp.linalg.eigh(padded)
        is_valid = trusted | (values[0] >= -64 * jnp.finfo(matrix.dtype).eps * values[-1])
        return jnp.where(is_valid, vectors * clipped_sqrt(values)[None], jnp.nan)

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    lower = jnp.linalg.cholesky(jnp.where(definite, padded, identity))
    return jnp.where(silent[:, None], 0, with_fallback(definite, lower, by_eigenvalues))
