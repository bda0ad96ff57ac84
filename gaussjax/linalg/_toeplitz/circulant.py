"""Circulant matrices."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gaussjax._core.checks import as_count, as_vector, is_concrete
from gaussjax._core.module import AnyArray
from gaussjax.linalg._fft.embedding import clipped_sqrt, draw_pairs, only_rounding_is_negative
from gaussjax.linalg._operator import require_positive_definite
from gaussjax.linalg._toeplitz.matrix import Toeplitz

_NAME = "The circulant matrix of acf"


class Circulant(Toeplitz):
    """The covariance of a periodic series: a Toeplitz matrix with acf[k] = acf[n - k].

    The FFT diagonalises it, so that `solve`, `logdet` and `sample` each cost one or two FFTs.

    Args:
        acf: the first column, shape (n,). If `size` is given, only its distinct entries: the first
            size // 2 + 1.
        size: n, if `acf` holds only the n // 2 + 1 distinct entries.

    Example:
        linalg.Circulant([2.0, 0.5, 0.0, 0.5]).solve(np.ones(4))
    """

    def __init__(self, acf: ArrayLike, size: int | None = None):
        column = as_vector(acf, "acf")
        if size is not None:
            if column.shape[0] != as_count(size, "size") // 2 + 1:
                raise ValueError(
                    f"A circulant matrix of size {size} has {size // 2 + 1} distinct entries, "
                    f"but acf has {column.shape[0]}."
                )
            column = jnp.concatenate([column, column[1 : (size + 1) // 2][::-1]])
        elif is_concrete(column):
            _check_symmetry(np.asarray(column))
        super().__init__(column)

    def eigenvalues(self) -> Float[Array, " n"]:
        """The eigenvalues, which are the power spectrum.

        Returns:
            Shape (n,), in the order of the FFT's frequencies.

        Example:
            linalg.Circulant([2.0, 0.5, 0.0, 0.5]).eigenvalues()
        """
        return jnp.fft.fft(self.acf).real

    def factorised(self) -> "Circulant":
        return self

    def logdet(self) -> Float[Array, ""]:
        eigenvalues = self.eigenvalues()
        valid = jnp.all(eigenvalues > 0)
        return require_positive_definite(valid, jnp.log(eigenvalues).sum(), _NAME)

    def _solve_rows(self, rows: AnyArray) -> Array:
        eigenvalues = jnp.fft.rfft(self.acf).real
        solution = jnp.fft.irfft(jnp.fft.rfft(rows) / eigenvalues[None], self.size)
        return require_positive_definite(jnp.all(eigenvalues > 0), solution, _NAME)

    def _sample_rows(self, key: PRNGKeyArray, count: int) -> Array:
        eigenvalues = self.eigenvalues()
        roots = clipped_sqrt(eigenvalues / self.size)
        draws = draw_pairs(key, count, roots, lambda noise: jnp.fft.fft(roots[None] * noise))
        return jnp.where(only_rounding_is_negative(eigenvalues), draws, jnp.nan)


def _check_symmetry(column: np.ndarray) -> None:
    tolerance = np.sqrt(np.finfo(column.dtype).eps) * np.abs(column).max()
    unequal = np.flatnonzero(np.abs(column[1:] - column[:0:-1]) > tolerance) + 1
    if unequal.size:
        k = unequal[0]
        raise ValueError(
            f"acf must be symmetric, with acf[k] = acf[n - k], but acf[{k}] is {column[k]:g} and "
            f"acf[{len(column) - k}] is {column[-k]:g}. To give the first half alone, pass size=."
        )
