"""The public face of a `Factor`: it takes columns, checks its input, and raises on failure."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gaussjax._core.checks import (
    as_finite,
    as_sample_shape,
    check_key,
    is_concrete,
    is_false,
    is_rejecting,
)
from gaussjax._core.module import AnyArray, Module
from gaussjax._core.programs import compiled
from gaussjax.linalg._factor import Factor

_REMEDY = (
    "Check that it is a valid covariance; if it is merely singular, add noise to its diagonal."
)


def apply_to_columns(function: Callable[[Array], Array], z: ArrayLike, n: int) -> Array:
    """Apply a function of (k, n) rows to a vector, or to the columns of a matrix."""
    array = as_finite(z, "The right-hand side", allow_nan=True)
    if array.ndim not in (1, 2) or array.shape[0] != n:
        raise ValueError(
            f"The right-hand side must have shape ({n},) or ({n}, k), but has shape {array.shape}."
        )
    return function(array[None])[0] if array.ndim == 1 else function(array.T).T


def check_positive_definite(
    valid: ArrayLike, result: object, what: str, remedy: str = _REMEDY
) -> None:
    """Raise unless `result` is traced. Under `grad` it is, though `valid` is still known."""
    if is_concrete(result) and is_false(valid) and not is_rejecting():
        raise ValueError(f"{what} is not positive definite, to working precision. {remedy}")


def require_positive_definite(valid: Array, result: Array, what: str = "The matrix") -> Array:
    """Raise if the matrix is invalid. Under a trace, give NaN instead."""
    check_positive_definite(valid, result, what)
    return _nan_unless(valid, result)


@compiled
def _nan_unless(valid: Array, result: Array) -> Array:
    return jnp.where(valid, result, jnp.nan)


@compiled
def _solve(factor: Factor, rows: Array) -> Array:
    return factor.solve(rows)


class Operator(Module):
    """A symmetric positive definite matrix that is never stored in full.

    Where the matrix is not positive definite, `solve`, `logdet` and `sample` raise `ValueError`, or
    give NaN under a JAX transformation.

    Example:
        isinstance(linalg.Toeplitz([2.0, 0.5]), linalg.Operator)
    """

    # Makes NumPy leave `array @ operator` to `__rmatmul__`.
    __array_ufunc__ = None
    _name_in_errors: ClassVar[str] = "The matrix"

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def __matmul__(self, z: ArrayLike) -> Float[Array, "n *k"]:
        return apply_to_columns(self._multiply_rows, z, self.size)

    def __rmatmul__(self, z: ArrayLike) -> Float[Array, "*k n"]:
        return (self @ jnp.asarray(z).T).T

    def solve(self, z: ArrayLike) -> Float[Array, "n *k"]:
        """The inverse times a vector, or times the k columns of a matrix.

        Args:
            z: shape (n,) or (n, k).

        Returns:
            An array in the shape of z.

        Raises:
            ValueError: if the matrix is not positive definite.

        Example:
            linalg.Toeplitz([2.0, 0.5, 0.1]).solve(np.ones(3))
        """
        return apply_to_columns(self._solve_rows, z, self.size)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "... n"]:
        """Exact zero-mean Gaussian draws with this covariance.

        Args:
            key: a JAX random key.
            sample_shape: how many draws, as a shape.

        Returns:
            Shape `sample_shape + (n,)`.

        Example:
            linalg.Toeplitz([2.0, 0.5, 0.1]).sample(key, (5,))
        """
        check_key(key)
        shape = as_sample_shape(sample_shape)
        draws = self._sample_rows(key, math.prod(shape))
        valid = jnp.isfinite(draws).all()
        return require_positive_definite(valid, draws).reshape(*shape, self.size)

    def logdet(self) -> Float[Array, ""]:
        """The logarithm of the determinant.

        Returns:
            One number.

        Raises:
            ValueError: if the matrix is not positive definite.

        Example:
            linalg.Toeplitz([2.0, 0.5, 0.1]).logdet()
        """
        factor = self._factor()
        return require_positive_definite(factor.valid, factor.logdet, self._name_in_errors)

    @abc.abstractmethod
    def to_dense(self) -> Float[Array, "n n"]:
        """The full matrix.

        Returns:
            Shape (n, n).

        Example:
            linalg.Toeplitz([2.0, 0.5, 0.1]).to_dense()
        """

    @abc.abstractmethod
    def _multiply_rows(self, rows: Float[AnyArray, "k n"]) -> Float[Array, "k n"]: ...

    @abc.abstractmethod
    def _sample_rows(self, key: PRNGKeyArray, count: int) -> Float[Array, "count n"]: ...

    def _factor(self) -> Factor:
        """A subclass gives this, or else its own `logdet` and `_solve_rows`."""
        raise NotImplementedError(f"{type(self).__name__} must define logdet and _solve_rows.")

    def _solve_rows(self, rows: Float[AnyArray, "k n"]) -> Float[Array, "k n"]:
        factor = self._factor()
        return require_positive_definite(factor.valid, _solve(factor, rows), self._name_in_errors)
