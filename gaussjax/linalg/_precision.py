"""The inverse of a covariance matrix, in whatever form its structure allows."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gaussjax._core.chunks import map_in_chunks
from gaussjax.linalg._fft.displacement import displaced_diagonal, displaced_submatrix


class Precision(eqx.Module):
    """A factorised covariance. Vectors are rows.

    `logdet` is that of the covariance. If it is not positive definite, `valid` is false and the
    other results mean nothing.
    """

    logdet: Float[Array, ""]
    valid: Bool[Array, ""]

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def solve(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]: ...

    def gram(self, rows: Float[Array, "k n"]) -> Float[Array, "k k"]:
        """rows Σ⁻¹ rows'."""
        return rows @ self.solve(rows).T

    def quadratic(self, rows: Float[Array, "k n"]) -> Float[Array, " k"]:
        """The diagonal of `gram`."""
        return jax.vmap(lambda row: self.gram(row[None])[0, 0])(rows)

    def generators(self) -> Float[Array, "2 n"] | None:
        """g with Σ⁻¹ = L(g[0]) L(g[0])' - L(g[1]) L(g[1])' for triangular Toeplitz L, if any."""
        return None

    def submatrix(self, index: Int[Array, " m"]) -> Float[Array, "m m"]:
        """These rows and columns of Σ⁻¹."""
        if (generators := self.generators()) is not None:
            return displaced_submatrix(generators, index)
        return map_in_chunks(
            lambda some: self.solve(self._units(some))[:, index], index, 4 * self.size
        )

    def diagonal(self, index: Int[Array, " m"]) -> Float[Array, " m"]:
        """These entries of the diagonal of Σ⁻¹."""
        if (generators := self.generators()) is not None:
            return displaced_diagonal(generators)[index]
        return map_in_chunks(lambda some: self.quadratic(self._units(some)), index, self.size)

    def _units(self, index: Int[Array, " m"]) -> Float[Array, "m n"]:
        return jax.nn.one_hot(index, self.size, dtype=float)


class Differenced(Precision):
    """D' Σ⁻¹ D: the precision of a path whose level is unknown, given that of its increments.

    Increment j is entry `pairs[1, j]` minus entry `pairs[0, j]`. Without `pairs` it is entry
    j + paths minus entry j, for `paths` interleaved paths.
    """

    increments: Precision
    paths: int = eqx.field(static=True)
    pairs: Int[Array, "2 m"] | None

    def __init__(self, increments: Precision, paths: int, pairs: Array | None = None):
        self.increments, self.paths, self.pairs = increments, paths, pairs
        self.logdet, self.valid = increments.logdet, increments.valid

    @property
    def size(self) -> int:
        return self.increments.size + self.paths

    def difference(self, rows: Float[Array, "k n"]) -> Float[Array, "k m"]:
        if self.pairs is None:
            return rows[:, self.paths :] - rows[:, : -self.paths]
        return rows[:, self.pairs[1]] - rows[:, self.pairs[0]]

    def solve(self, rows: Array) -> Array:
        solved = self.increments.solve(self.difference(rows))
        return jax.linear_transpose(self.difference, rows.astype(solved.dtype))(solved)[0]

    def gram(self, rows: Array) -> Array:
        return self.increments.gram(self.difference(rows))

    def quadratic(self, rows: Array) -> Array:
        return self.increments.quadratic(self.difference(rows))

    def generators(self) -> Array | None:
        generators = self.increments.generators() if self.pairs is None else None
        if generators is None:
            return None
        # With one more row, the inverse keeps its form if the second generator runs on by one term.
        overhang = jnp.stack([jnp.zeros_like(generators[0, 0]), generators[0, 0]])
        return jnp.diff(jnp.concatenate([generators, overhang[:, None]], axis=1), prepend=0)
